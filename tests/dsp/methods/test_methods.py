import numpy as np
import pytest
import soundfile
from pystoi import stoi

import dereverb
from benchmarks.peers import nara_offline
from dereverb.dsp.methods import offline, prediction
from tests.support.audio.sounds import (
    BUZZ_IS_NO_SPEECH,
    LIVE_METHODS,
    METHODS,
    RATE,
    agreement_db,
    codes,
    enhance,
    level_db,
    room,
    scene,
)

every_method = pytest.mark.parametrize("method", METHODS)


def clarity(direct, heard):
    """STOI on the last 4 s, when a live method has settled."""
    return stoi(direct[-4 * RATE :], heard[-4 * RATE :], RATE)


@every_method
@BUZZ_IS_NO_SPEECH
def test_speech_comes_out_clearer(method):
    heard, direct = scene(8.0)
    enhanced = dereverb.enhance(heard, RATE, method=method)
    assert clarity(direct, enhanced) > clarity(direct, heard[:, 0]) + 0.03


def test_the_beam_beats_smif():
    heard, direct = scene(8.0)
    smif, beam = (dereverb.enhance(heard, RATE, method=name) for name in ("smif", "smif-beam"))
    assert clarity(direct, beam) > clarity(direct, smif) + 0.03


@every_method
def test_denoise_lowers_steady_noise_and_keeps_speech(method):
    noise = np.random.default_rng(1).normal(0, 0.002, (6 * RATE, 4))
    samples = noise + np.pad(room(), ((3 * RATE, 0), (0, 0)))
    plain, quiet = (enhance(samples, method=method, denoise=on)[0] for on in (False, True))
    pause, speech = slice(2 * RATE, 3 * RATE - 1000), slice(3 * RATE, None)
    assert -12.5 < level_db(quiet[pause]) - level_db(plain[pause]) < -5
    assert level_db(quiet[speech]) - level_db(plain[speech]) > -1.5


def test_the_predictor_is_recursive_least_squares():
    random = np.random.default_rng(0)
    x = random.standard_normal((400, 2, 32)).astype(np.float32).view(np.complex64)
    x[2:] += 0.6 * x[:-2, ::-1]
    residuals = prediction.Predictor(1, 2, 1, [2, 3], 0.99).process(x)[:, 0, 5]

    x = np.pad(x[:, :, 5], ((3, 0), (0, 0)))
    inverse, weights, variance, expected = np.eye(4), np.zeros(4), 0, []
    for p in range(3, len(x)):
        past = np.concatenate([x[p - 2], x[p - 3]])
        variance += (1 - prediction.SMOOTHING) * (np.mean(np.abs(x[p]) ** 2) - variance)
        expected.append(x[p, 0] - weights.conj() @ past)
        gain = inverse @ past / (0.99 * variance + past.conj() @ inverse @ past)
        inverse = (inverse - np.outer(gain, past.conj() @ inverse)) / 0.99
        weights = weights + gain * np.conj(expected[-1])
    assert np.abs(residuals - expected)[50:].max() < 0.01


def test_wpe_batch_agrees_with_nara_wpe():
    samples = room(4.0)
    ours = dereverb.enhance(samples, RATE, method="wpe-batch")
    assert agreement_db(nara_offline(samples.astype(float)), ours) > 40


@pytest.mark.parametrize("seconds", [0.1, 0.4, 0.8])
def test_wpe_batch_does_not_eat_a_very_short_file(audio, seconds):
    samples, rate = soundfile.read(audio / "recordings/meeting-room-8ch.wav", start=RATE // 2)
    samples = samples[: round(seconds * rate)]
    assert agreement_db(samples[:, 0], enhance(samples, rate, method="wpe-batch")[0]) > 5


@pytest.mark.parametrize("method", ["smif-batch", "wpe-batch"])
def test_batch_methods_join_their_segments(monkeypatch, method):
    heard, direct = scene(8.0)
    whole = dereverb.enhance(heard, RATE, method=method)
    monkeypatch.setattr(offline, "_SEGMENT_SECONDS", 3)
    stream = dereverb.Stream(RATE, 4, method=method)
    early = stream.process(heard)
    assert len(early) > 5 * RATE
    assert clarity(direct, np.concatenate([early, stream.flush()])) > clarity(direct, whole) - 0.05


@pytest.mark.parametrize("method", LIVE_METHODS)
def test_minutes_of_mute_give_zeros_and_then_full_quality(method):
    heard, direct = scene(8.0)
    stream = dereverb.Stream(RATE, 4, method=method, denoise=True)
    stream.process(heard)
    muted = [stream.process(np.zeros((10 * RATE, 4))) for _ in range(24)]
    assert not np.concatenate(muted)[RATE // 10 :].any()
    after = np.concatenate([stream.process(heard), stream.flush()])[-len(heard) :]
    unbroken = dereverb.enhance(np.vstack([heard, heard]), RATE, method=method, denoise=True)
    opening = slice(2 * RATE)
    expected = stoi(direct[opening], unbroken[len(heard) :][opening], RATE)
    assert stoi(direct[opening], after[opening], RATE) > expected - 0.02


@every_method
@pytest.mark.parametrize(
    "distort",
    [
        lambda x: x * 10 ** (-50 / 20),
        lambda x: x + 0.3,
        lambda x: x * 2.0**15,
        lambda x: x * 2.0**31,
    ],
    ids=["quiet", "offset", "16-bit scale", "32-bit scale"],
)
@BUZZ_IS_NO_SPEECH
def test_level_and_offset_do_not_cost_quality(method, distort):
    heard, direct = scene(8.0, 3)
    options = {"method": method, "wpe_iterations": 2}
    usual, unusual = (dereverb.enhance(x, RATE, **options) for x in (heard, distort(heard)))
    assert clarity(direct, unusual) > clarity(direct, usual) - 0.02


def hostile_signals():
    n = np.arange(2 * RATE)[:, None]
    yield np.sin(2 * np.pi * 1000 * n / RATE + np.arange(4))
    yield np.sign(np.sin(2 * np.pi * n / 192 + np.arange(4)))
    yield np.clip(room(2.0) * 300, -1, 1)
    yield np.ones((RATE, 4)) * [1, 0.5, -1, 0.25]
    yield (n % 4000 == np.arange(4)) * 3e38
    yield room(2.0) * 1e-10
    yield room(2.0) * [1e9, 1, 1e-9, 1]


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"ctf_length": 12, "step_size": 1, "forgetting": 0.5},
        {"method": "smif-beam", "ctf_length": 2, "forgetting": 1},
        {"method": "wpe", "wpe_taps": 32, "wpe_delay": 1, "forgetting": 0.5},
    ],
    ids=str,
)
def test_output_stays_finite_and_recovers(options):
    signals = [*hostile_signals()]
    for samples in [*signals, np.vstack(signals)]:
        assert np.isfinite(enhance(samples, denoise=True, **options)[0]).all()
    enhanced, _ = enhance(np.vstack([*signals[:4], room(8.0)]), **options)
    assert -20 < level_db(enhanced[-2 * RATE :]) - level_db(room(8.0)[-2 * RATE :]) < 6


@every_method
def test_nan_and_infinity_count_as_zero(method):
    broken, mended = room().copy(), room().copy()
    broken[[500, 9000, 9001], [0, 1, 2]] = np.nan, np.inf, -np.inf
    mended[[500, 9000, 9001], [0, 1, 2]] = 0
    enhanced, warnings = enhance(broken, method=method)
    assert codes(warnings) == ["non_finite_input"]
    assert np.array_equal(enhanced, dereverb.enhance(mended, RATE, method=method))


def test_one_channel_is_refused_by_a_method_that_needs_two():
    with pytest.raises(dereverb.OptionError, match=r"at least two microphones.*method=wpe"):
        dereverb.enhance(room()[:, :1], RATE, method="smif")
