import numpy as np
import pytest

import dereverb
from dereverb.dsp.resample import Resampler
from tests.support.audio.sounds import agreement_db, level_db, room

RATES = [(48_000, 16_000), (16_000, 8000), (44_100, 16_000), (8000, 192_000), (16_000, 88_201)]


def resample(samples, *rates):
    resampler = Resampler(*rates)
    return np.concatenate([resampler.process(np.float32(samples)), resampler.flush()])


def tone(hz, rate):
    return np.sin(2 * np.pi * hz * np.arange(rate // 2) / rate)


@pytest.mark.parametrize("rates", RATES)
def test_a_tone_comes_through_in_time(rates):
    for hz in 100, 0.42 * min(rates):
        expected, middle = tone(hz, rates[1]), slice(rates[1] // 50, rates[1] * 2 // 5)
        assert agreement_db(expected[middle], resample(tone(hz, rates[0]), *rates)[middle]) > 70


@pytest.mark.parametrize("rates", RATES[:3])
def test_what_does_not_fit_does_not_fold_back(rates):
    assert level_db(resample(tone(0.51 * rates[1], rates[0]), *rates)[200:-200]) < -75


@pytest.mark.parametrize("rates", RATES)
def test_the_stated_latency_is_short_and_true(rates):
    stream, behind = dereverb.Stream(rates[0], 2, output_rate=rates[1]), 0
    assert stream.latency < 0.053
    for block in np.array_split(room(0.5, 2, rates[0]), 333):
        behind += len(block) / rates[0] - len(stream.process(block)) / rates[1]
        assert behind <= stream.latency
