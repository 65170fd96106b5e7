"""Files are shifted or resampled only when they demonstrably share a sound."""

import numpy as np
import pytest
import soundfile
import soxr

import dereverb
from dereverb.recordings.input.alignment import confirmed_mismatch
from tests.support.audio.sounds import RATE, agreement_db, codes, room


@pytest.mark.parametrize("batch", range(8))
def test_unrelated_talkers_are_never_touched(audio, batch):
    paths = sorted(audio.glob("speech-test/*.flac"))
    for seed in range(25 * batch, 25 * batch + 25):
        random = np.random.default_rng(seed)
        size = round(random.uniform(2.5, 5) * RATE)
        pair = [
            soundfile.read(paths[n], size, dtype="float32")[0]
            for n in random.permutation(len(paths))[:2]
        ]
        assert confirmed_mismatch(*pair, RATE) == (0, 0), seed


@pytest.mark.parametrize(("ppm", "lag"), [(0, 900), (100, 0), (-400, -3000), (15_000, 0)])
def test_a_real_arrays_drift_and_offset_are_found(audio, ppm, lag):
    heard = soundfile.read(audio / "recordings/meeting-room-8ch.wav", dtype="float32")[0]
    drift, frames = confirmed_mismatch(
        heard[:, 0], soxr.resample(np.roll(heard[:, 4], lag), 1, 1 + ppm / 1e6), RATE
    )
    assert 1e6 * drift == pytest.approx(ppm, rel=0.1, abs=20)
    assert frames == pytest.approx(lag, abs=0.008 * RATE)


@pytest.mark.parametrize("layout", ["auto", "separate"])
@pytest.mark.parametrize("names", [("remote-host", "remote-guest"), ("leg-a", "leg-b")])
def test_parties_are_never_moved(audio, tmp_path, names, layout):
    paths = [audio / f"found/{name}.flac" for name in names]
    options = {"method": "none", "keep_channels": True, "layout": layout, "on_warning": print}
    report = dereverb.enhance_file(paths, tmp_path / "out.wav", **options)
    assert not {"clock_drift", "inputs_realigned"} & set(codes(report.warnings))
    for path, channel in zip(paths, soundfile.read(tmp_path / "out.wav")[0].T, strict=True):
        original = soundfile.read(path)[0]
        assert agreement_db(original, channel[: len(original)]) > 60


@pytest.mark.parametrize("options", [{"layout": "separate"}, {"playback": 1, "method": "wpe"}])
def test_what_is_said_to_be_no_array_is_not_aligned(tmp_path, options):
    paths = [tmp_path / f"{n}.wav" for n in range(2)]
    for n, path in enumerate(paths):
        soundfile.write(path, np.roll(room(6.0)[:, n], 800 * n), RATE)
    told, guessed = (
        codes(dereverb.enhance_file(paths, tmp_path / "out.wav", on_warning=print, **each).warnings)
        for each in (options, {})
    )
    assert "inputs_realigned" not in told
    assert "inputs_realigned" in guessed


@pytest.mark.parametrize("hiss", [0, 1e-3])
def test_files_are_lined_up_with_the_first_microphone_that_works(tmp_path, hiss):
    heard = room(6.0)
    dead = np.random.default_rng(0).normal(0, hiss, len(heard))
    paths = [tmp_path / f"{name}.wav" for name in ("late", "dead", "reference")]
    for path, sound in zip(paths, [np.roll(heard[:, 1], 800), dead, heard[:, 0]], strict=True):
        soundfile.write(path, sound, RATE)
    options = {"method": "none", "mics": [1, 2, 0], "on_warning": print}
    report = dereverb.enhance_file(paths, tmp_path / "out.wav", **options)
    (moved,) = (each.message for each in report.warnings if each.code == "inputs_realigned")
    assert moved.startswith(f"{paths[0]} is 50 ms behind {paths[2]}")
