import numpy as np
import pytest
import soundfile
import soxr
from pystoi import stoi
from scipy.signal import butter, lfilter, sosfilt

import dereverb
from benchmarks.quality import scenes
from dereverb.dsp.methods.net.network import WEIGHTS
from tests.support.audio.sounds import (
    BUZZ_IS_NO_SPEECH,
    RATE,
    agreement_db,
    files_in,
    level_db,
    room,
    scene,
)

pytestmark = pytest.mark.quick


def net(samples, rate=RATE, **options):
    return dereverb.enhance(samples, rate, method="smif-net", **options)


@pytest.mark.parametrize("voices", ["all", "nearest"])
def test_the_weights_are_small(voices):
    assert WEIGHTS[voices].stat().st_size < 3e6


@pytest.mark.parametrize("mics", [1, 2, 5, 16])
def test_any_number_of_microphones_gains(mics):
    heard, direct = scene(5.0, mics)
    assert stoi(direct, net(heard), RATE) > stoi(direct, heard[:, 0], RATE) + 0.03


@pytest.mark.parametrize("rate", [8000, 11_025, 22_050, 96_000])
@BUZZ_IS_NO_SPEECH
def test_any_rate_gains(rate):
    heard, direct = scene(4.0, 2, rate)
    assert stoi(direct, net(heard, rate), rate) > stoi(direct, heard[:, 0], rate) + 0.03


@pytest.mark.parametrize("rate", [44_100, 48_000])
def test_the_full_band_is_kept_and_cleaned(audio, rate):
    paths = sorted(audio.glob("training/speech-48k/*"))[::10]
    speech = np.concatenate([np.pad(soundfile.read(path)[0], (0, 48_000)) for path in paths])
    speech = soxr.resample(speech, 48_000, rate)
    noisy = speech + np.random.default_rng(0).normal(0, speech.std() / 30, len(speech))
    treble = butter(8, 9000, "high", fs=rate, output="sos")
    wanted, before, after = (sosfilt(treble, x) for x in (speech, noisy, net(noisy, rate)))
    assert after @ wanted / (wanted @ wanted) > 0.7
    assert level_db(after[-rate // 2 :]) < level_db(before[-rate // 2 :]) - 15


def test_the_level_does_not_matter():
    assert agreement_db(net(room(3.0, 1)), net(room(3.0, 1) / 4096) * 4096) > 60


@pytest.mark.parametrize("method", ["smif-beam", "smif-net"])
def test_strength_runs_from_the_linear_stage_to_the_full_gain(method):
    none, half, full = (
        dereverb.enhance(room(), RATE, method=method, strength=s) for s in (0, 0.5, 1)
    )
    assert level_db(none) > level_db(half) > level_db(full)
    assert agreement_db((none + full) / 2, half) > 15


def test_real_speech_from_one_far_microphone(audio):
    far = scenes.build(audio, "far")
    heard, direct = far.samples[: 25 * RATE, 0], far.reference[: 25 * RATE]
    assert stoi(direct, net(heard), RATE) > stoi(direct, heard, RATE) + 0.09


def test_clean_speech_passes_from_its_first_syllable(audio):
    for path in files_in(audio, "speech-test/*.flac")[::15]:
        speech = soundfile.read(path)[0]
        speech = speech[np.argmax(np.abs(speech) > 0.2 * np.abs(speech).max()) :]
        enhanced = net(speech)
        assert level_db(enhanced) == pytest.approx(level_db(speech), abs=1)
        assert level_db(enhanced[:3200]) == pytest.approx(level_db(speech[:3200]), abs=3)


def test_every_dry_voice_is_kept(audio):
    paths = sorted(audio.glob("found/voices/*.flac"))
    assert len(paths) >= 7
    for path in paths:
        heard, voice = soundfile.read(path)[0], slice(3 * RATE, None)
        assert level_db(net(heard)[voice]) == pytest.approx(level_db(heard[voice]), abs=3), path


@pytest.mark.parametrize("noise", ["hiss", "whine"])
def test_noise_above_8_khz_goes_in_vowels_too_and_sibilants_stay(audio, noise):
    noisy, rate = soundfile.read(audio / f"found/treble-{noise}.flac")
    speech = soundfile.read(audio / "found/words/treble.flac")[0]
    high = butter(12, 8500, "high", fs=rate, output="sos")

    def powers(x):
        return np.mean(x[: len(x) // 960 * 960].reshape(-1, 960) ** 2, axis=1)

    wanted, before, after = (powers(sosfilt(high, x)) for x in (speech, noisy, net(noisy, rate)))
    hiss = powers(sosfilt(high, noisy - speech)).mean()
    vowels = (powers(speech) > np.mean(speech**2)) & (wanted < hiss / 100)
    sibilants = wanted > np.quantile(wanted, 0.9)
    assert vowels.sum() > 20
    assert 10 * np.log10(after[vowels].sum() / before[vowels].sum()) < -15
    assert abs(10 * np.log10(after[sibilants].sum() / wanted[sibilants].sum())) < 4


@pytest.mark.parametrize("colour", [0, 0.95], ids=["hiss", "rumble"])
def test_a_noisy_clip_opens_without_a_burst(colour):
    noise = lfilter([1], [1, -colour], np.random.default_rng(0).normal(0, 0.01, RATE))
    opening = slice(RATE // 4)
    assert level_db(net(noise)[opening]) < level_db(noise[opening]) - 12
