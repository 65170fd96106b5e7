import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.dsp.methods.conditioning.hum import HumCanceller
from dereverb.dsp.stft import BATCH, SMIF_WINDOW, Analyser, Framing
from tests.support.audio.sounds import RATE, agreement_db, level_db, room, scene


def spectra_of(samples, rate=RATE):
    framing = Framing.at(rate, SMIF_WINDOW)
    analyser, size = Analyser(framing, (0,)), BATCH * framing.hop
    blocks = np.float32(samples[: len(samples) // size * size]).reshape(-1, size, 1)
    return np.concatenate([analyser.process(block).copy() for block in blocks])


def cancelled(samples, rate=RATE):
    spectra = spectra_of(samples, rate)
    HumCanceller(Framing.at(rate, SMIF_WINDOW), 1).process(spectra)
    return spectra


def buzz(hz, size, rate=RATE):
    phase = 2 * np.pi * hz * np.arange(size) / rate
    return sum(np.sin(k * phase + k * k) / k**0.7 for k in range(1, 60)) * 0.003


@pytest.mark.parametrize(("hz", "rate"), [(60, RATE), (49.95, RATE), (60.08, 8000), (50, 44_100)])
def test_buzz_goes_from_under_speech(hz, rate):
    speech = scene(8.0, 1, rate)[1]
    hum, late = buzz(hz, len(speech), rate), slice(300, None)
    left = cancelled(speech + hum, rate) - spectra_of(speech, rate)
    assert level_db(left[late].real) < level_db(spectra_of(hum, rate)[late].real) - 15


def test_sound_without_hum_is_left_alone():
    heard = room(6.0, 1)[:, 0]
    assert np.allclose(cancelled(heard), spectra_of(heard), rtol=0, atol=1e-5)


def test_a_buzz_that_stops_is_not_played_on():
    hum = buzz(50, 4 * RATE)
    hiss = np.random.default_rng(0).normal(0, 1e-4, 6 * RATE)
    after = cancelled(hiss + np.pad(hum, (0, 2 * RATE)))[360:]
    assert level_db(after.real) < level_db(spectra_of(hiss).real) + 1


@pytest.mark.parametrize("method", ["smif-net", "studio"])
def test_real_speech_comes_back_without_its_buzz(audio, method):
    heard = soundfile.read(audio / "found/buzz.flac")[0]
    alone, speech = np.resize(heard[: RATE // 2], len(heard)), slice(3 * RATE // 2, None)
    enhanced = dereverb.enhance(heard, RATE, method=method)
    assert abs(enhanced[speech] @ alone[speech]) < 10 ** (-18 / 20) * np.sum(alone[speech] ** 2)


@pytest.mark.parametrize("method", ["smif-net", "studio"])
@pytest.mark.parametrize(("rate", "strength"), [(RATE, 1), (48_000, 0.3)])
def test_an_offset_changes_nothing(method, rate, strength):
    heard, late = room(3.0, 1, rate), slice(rate, -rate // 2)
    plain, offset = (
        dereverb.enhance(heard + each, rate, method=method, strength=strength) for each in (0, 0.05)
    )
    assert abs(offset[late].mean()) < 1e-4
    assert agreement_db(plain[late], offset[late]) > 15
