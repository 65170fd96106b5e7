import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dereverb.dsp.leveling.soft_limiter import HIGHEST, SoftLimiter
from tests.support.audio.sounds import RATE, agreement_db, room

SPEECH = room()[:, 0] / np.abs(room()[:, 0]).max()


def limited(samples, pieces=1):
    limiter = SoftLimiter(RATE)
    return np.concatenate([*map(limiter.process, np.array_split(np.float32(samples), pieces))])


@given(peak=st.floats(0.9, 1e4), pieces=st.integers(2, 400))
def test_no_sample_reaches_full_scale_however_it_is_cut(peak, pieces):
    whole = limited(SPEECH * peak)
    assert np.abs(whole).max() <= np.float32(HIGHEST)
    assert np.array_equal(limited(SPEECH * peak, pieces), whole)


def test_what_stays_below_the_knee_keeps_its_samples():
    assert np.array_equal(limited(SPEECH * 0.88), np.float32(SPEECH * 0.88))


def test_a_held_note_is_turned_down_and_not_flattened():
    note = 1.5 * np.sin(2 * np.pi * 200 * np.arange(RATE) / RATE)
    output = limited(note)[RATE // 10 :]
    expected = note[RATE // 10 :] * output.std() / note.std()
    assert agreement_db(expected, output) > 40
    assert agreement_db(expected, note.clip(-1, 1)[RATE // 10 :]) < 20
