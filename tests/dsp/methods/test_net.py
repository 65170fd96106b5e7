import numpy as np
import pytest
import soundfile
import soxr
from pystoi import stoi
from scipy.signal import butter, sosfilt

import dereverb
from benchmarks.quality import scenes
from dereverb.dsp.methods.net import features, weights
from dereverb.dsp.methods.net.network import Network
from tests.support.sounds import RATE, agreement_db, level_db, room, scene
from training import plain


def net(samples, rate=RATE, **options):
    return dereverb.enhance(samples, rate, method="smif-net", **options)


@pytest.mark.parametrize("tiles", [13, features.TILES])
def test_the_kernels_agree_with_the_plain_form(tiles):
    random = np.random.default_rng(0)
    per_frame = random.standard_normal((40, features.PER_FRAME), np.float32)
    per_bin = random.standard_normal((40, tiles, features.PER_BIN, 16), np.float32)
    reference, linear = random.standard_normal((2, 40, 32 * tiles), np.float32).view(np.complex64)
    ours = Network(tiles).process(features.Features(per_frame, per_bin), reference[:, None], linear)
    with np.load(weights.FILE) as stored:
        gain, share = plain.gains(stored, per_frame, per_bin)
    assert np.abs(ours - gain * (linear + share * (reference - linear))).max() < 5e-3
    assert gain.std() > 0.05


def test_the_weights_are_small():
    assert weights.FILE.stat().st_size < 3e6


@pytest.mark.parametrize("mics", [1, 2, 5, 16])
def test_any_number_of_microphones_gains(mics):
    heard, direct = scene(5.0, mics)
    assert stoi(direct, net(heard), RATE) > stoi(direct, heard[:, 0], RATE) + 0.03


@pytest.mark.parametrize("rate", [8000, 11_025, 22_050, 96_000])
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
    for path in sorted(audio.glob("speech-test/*.flac"))[::15]:
        speech = soundfile.read(path)[0]
        speech = speech[np.argmax(np.abs(speech) > 0.2 * np.abs(speech).max()) :]
        enhanced = net(speech)
        assert level_db(enhanced) == pytest.approx(level_db(speech), abs=1)
        assert level_db(enhanced[:3200]) == pytest.approx(level_db(speech[:3200]), abs=3)


@pytest.mark.parametrize("size", [0, features.LIMIT])
def test_the_integer_layers_neither_overflow_nor_divide_by_zero(size):
    """Inputs at their limit, with the signs of each unit's weights, give the largest sums."""
    with np.load(weights.FILE) as stored:
        per_frame = size * np.sign(stored["trunk_in.weight"], dtype=np.float32)
        signs = np.sign(stored["bin_in.weight"][:, : features.PER_BIN].T)
        per_bin = np.tile(size * signs, (len(per_frame), features.TILES, 1, 1))
        gain, _ = plain.gains(stored, per_frame, per_bin)
    ones = np.ones(gain.shape, np.complex64)
    seen = features.Features(per_frame, np.ascontiguousarray(per_bin))
    assert np.abs(Network(features.TILES).process(seen, ones[:, None], ones) - gain).max() < 0.02
