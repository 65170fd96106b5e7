import numpy as np
import pytest

from dereverb.dsp.methods.net.tracking import DelayTracker, TrackedBeam
from tests.support.audio.sounds import level_db

FRAMES, BINS = 400, 384


def noise(random, *shape):
    return random.standard_normal((*shape, 2 * BINS), np.float32).view(np.complex64)


def walker(mics, noise_level):
    """Syllables whose delays sweep, in noise: (heard, the direct sound, the delays)."""
    random = np.random.default_rng(0)
    direct = noise(random, FRAMES) * (np.arange(FRAMES) % 16 < 8)[:, None]
    delays = np.outer(np.cos(np.linspace(0, 1.5, FRAMES)), np.linspace(0, -7.3, mics))
    phases = np.exp(-2j * np.pi * delays[..., None] * np.arange(BINS) / 768)
    heard = direct[:, None] * phases + noise_level * noise(random, FRAMES, mics)
    return np.complex64(heard), direct, delays


@pytest.mark.parametrize("mics", [2, 5])
def test_the_delays_follow_a_talker_to_within_a_sample(mics):
    heard, _, delays = walker(mics, 1)
    found, _ = DelayTracker(BINS // 16, mics).process(heard)
    assert np.abs(found - delays)[20:].max() < 0.6


def test_the_beam_keeps_the_talker_and_knows_how_much_noise_is_left():
    heard, direct, _ = walker(8, 1)
    output, blocked = TrackedBeam(BINS // 16, 8).process(heard)
    left = (output - direct)[200:]
    assert level_db(left.real) < level_db((heard[:, 0] - direct).real) - 5
    in_pauses = np.arange(200, FRAMES) % 16 >= 8
    assert blocked[200:][in_pauses].mean() == pytest.approx(np.var(left[in_pauses]), rel=0.3)


@pytest.mark.parametrize("gains", [[1, 0.03], [1, 0.5, 2, 1], [0.1, 1, 1]])
def test_the_beam_keeps_the_talker_when_the_microphones_differ_in_gain(gains):
    heard, direct, _ = walker(len(gains), 0.1)
    output, _ = TrackedBeam(BINS // 16, len(gains)).process(heard * np.float32(gains)[:, None])
    assert level_db(output[200:].real) == pytest.approx(
        level_db(gains[0] * direct[200:].real), abs=1
    )


def test_silence_stays_silence():
    output, blocked = TrackedBeam(BINS // 16, 3).process(np.zeros((20, 3, BINS), np.complex64))
    assert not output.any()
    assert not blocked.any()
