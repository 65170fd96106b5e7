import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.dsp.methods.smif import method as smif
from dereverb.dsp.stft import SMIF_WINDOW, Framing
from tests.support.audio import paper
from tests.support.audio.sounds import RATE, agreement_db, files_in, level_db, room

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("smif-8mics", {}),
        ("smif-mc-8mics", {"method": "smif-mc"}),
        ("smif-mics01", {"mics": "0,1"}),
        ("smif-mics0246-ctf6", {"mics": [0, 2, 4, 6], "ctf_length": 6}),
    ],
)
def test_matches_the_authors_program(audio, name, options):
    samples, rate = soundfile.read(audio / "recordings/meeting-room-8ch.wav")
    expected, _ = soundfile.read(audio / f"expected/{name}.flac")
    settled = slice(2 * rate, None)
    assert agreement_db(expected[settled], dereverb.enhance(samples, rate, **options)[settled]) > 60


@pytest.mark.parametrize(
    ("mics", "rate", "ours", "theirs"),
    [
        (2, RATE, {}, {}),
        (4, RATE, {}, {}),
        (3, RATE, {"method": "smif-mc", "ctf_length": 2}, {"pairwise": False, "taps": 2}),
        (2, 8000, {"ctf_length": 12}, {"taps": 12}),
        (3, 8000, {"t60": 0.9}, {"taps": 6}),
        (16, 8000, {"ctf_length": 2}, {"taps": 2}),
        (2, 44100, {}, {}),
        (3, 8000, *[{"step_size": 0.2, "floor_db": -6, "forgetting": 0.98}] * 2),
    ],
)
def test_matches_the_plain_transcription(monkeypatch, mics, rate, ours, theirs):
    monkeypatch.setattr(smif, "START_SECONDS", 0)  # The paper adds no input at the start.
    samples = room(1.0, mics, rate)
    expected = paper.smif(samples, Framing.at(rate, SMIF_WINDOW).hop, **theirs)
    assert agreement_db(expected, dereverb.enhance(samples, rate, **ours)) > 60


def start_beside_the_rest(heard, **options):
    """The gain of the first half second, less that from 2 s on, in dB."""
    enhanced = dereverb.enhance(heard, RATE, **options)
    first, rest = (
        level_db(enhanced[part]) - level_db(heard[part, 0])
        for part in (slice(RATE // 2), slice(2 * RATE, None))
    )
    return first - rest


@pytest.mark.parametrize("options", [{}, {"method": "smif-mc"}, {"mics": [0, 1]}])
def test_the_first_half_second_is_as_loud_as_the_rest(options):
    assert abs(start_beside_the_rest(room(6.0), **options)) < 2


def test_and_so_it_is_in_real_rooms(audio):
    for path in files_in(audio, "recordings/*"):
        assert abs(start_beside_the_rest(soundfile.read(path)[0][: 8 * RATE], layout="array")) < 2


def test_digital_silence_does_not_use_up_the_start():
    heard = np.vstack([np.zeros((3 * RATE, 4)), room()])
    late = dereverb.enhance(heard, RATE)[3 * RATE :][: RATE // 2]
    assert level_db(late) == pytest.approx(
        level_db(dereverb.enhance(room(), RATE)[: RATE // 2]), abs=0.5
    )


def test_the_first_of_mics_is_the_reference():
    samples = room()
    reordered = dereverb.enhance(samples[:, [2, 0, 3]], RATE)
    assert np.array_equal(dereverb.enhance(samples, RATE, mics="2,0,3"), reordered)


def test_frames_are_near_48_ms_and_never_longer():
    for rate in [*range(8000, 192_001, 997), 11025, 22050, 44100, 88200, 192_000]:
        assert 0.97 * 0.048 <= Framing.at(rate, SMIF_WINDOW).length / rate <= 0.048


def test_the_whole_band_is_kept():
    noise = np.random.default_rng(0).normal(0, 0.05, (3 * 192_000, 2))
    spectrum = np.abs(np.fft.rfft(dereverb.enhance(noise, 192_000)))
    lowest, *_, highest = (band.mean() for band in np.array_split(spectrum, 12))
    assert highest == pytest.approx(lowest, rel=0.1)
