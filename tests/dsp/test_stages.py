import numpy as np
import pytest

from dereverb.dsp.resample import Resampler
from dereverb.dsp.stages import Chain, Gain, run_through
from dereverb.recordings.filters import CEILING, Limiter

NOISE = np.random.default_rng(0).standard_normal(9000, np.float32)


def chain():
    return Chain(Resampler(16_000, 48_000), Gain(-6), Resampler(48_000, 8000))


@pytest.mark.parametrize(
    ("make", "sound", "rate", "ratio"),
    [(chain, NOISE, 16_000, 0.5), (lambda: Limiter(8000, "2c"), NOISE.reshape(-1, 2), 8000, 1)],
    ids=["chain", "limiter"],
)
def test_a_stage_keeps_its_latency_ignores_cuts_and_forgets_on_reset(make, sound, rate, ratio):
    stage = make()
    whole = np.concatenate([*run_through(stage, [sound])])
    assert len(whole) == ratio * len(sound)
    stage.process(sound[:999])
    stage.reset()
    *pieces, rest = run_through(stage, np.array_split(sound, 37))
    assert np.array_equal(np.concatenate([*pieces, rest]), whole)
    assert 0 < len(rest) <= stage.latency * rate * ratio


def test_the_limiter_holds_the_ceiling():
    limited = np.concatenate([*run_through(Limiter(8000, "1c"), [NOISE[:, None]])])
    assert np.abs(limited).max() == pytest.approx(CEILING, rel=0.01)
