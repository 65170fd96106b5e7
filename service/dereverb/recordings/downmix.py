"""The mono mix of a recording's microphones that `bypass` puts in the method's place."""

import numpy as np

from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan

_BLOCKS_PER_SECOND = 50
_SMOOTHING = 0.05  # Of the channels' covariance, in a block.
_SOLO = 4.0  # A speaker's own channel has this many times the power of any other.
_SHARED = 0.3  # The mean correlation of channels that hold one sound.
_SURROUND_GAIN = 0.5  # Of the channels beside the centre.


class Downmix:
    """Channels that share a sound are averaged, and those that each have a speaker are summed.

    So a stereo jingle and each of the speakers after it all keep their level. The mean of an
    array's microphones would be comb-filtered, so its reference stands for it.
    """

    def __init__(self, plan: Plan) -> None:
        count, layout = len(plan.mics), plan.options.layout
        is_array = layout == "array" or (count > 2 and not plan.has_parties)
        self._if_shared = np.eye(count)[0] if is_array else np.full(count, 1 / count)
        self._adapts = count > 1 and layout in ("auto", "separate")
        self._weights = np.ones(count) if layout == "separate" else self._if_shared
        if layout == "surround":
            self._weights = np.array([1, *[_SURROUND_GAIN] * (count - 1)])
        self._block = plan.sample_rate // _BLOCKS_PER_SECOND
        self._covariance = np.zeros((count, count))
        self._held = np.zeros((0, count), np.float32)
        self._has_begun = False

    def process(self, mics: Samples) -> Samples:
        if not self._adapts:
            return np.asarray((mics * np.float32(self._weights)).sum(axis=1))
        mics = np.concatenate([self._held, mics])
        whole = len(mics) // self._block
        *blocks, self._held = np.split(mics, self._block * np.arange(1, whole + 1))
        return np.concatenate([np.zeros(0, np.float32), *map(self._mix, blocks)])

    def flush(self) -> Samples:
        rest = (self._held * np.float32(self._weights)).sum(axis=1)
        self._held = self._held[:0]
        return np.asarray(rest)

    def _mix(self, block: Samples) -> Samples:
        self._covariance += _SMOOTHING * (block.T.astype(float) @ block - self._covariance)
        earlier = self._weights
        self._weights = self._best_weights()
        ramp = np.linspace(earlier if self._has_begun else self._weights, self._weights, len(block))
        self._has_begun = True
        return np.asarray((block * ramp.astype(np.float32)).sum(axis=1))

    def _best_weights(self) -> np.ndarray:
        """While several speak at once, or nobody does, they stay as they are."""
        powers = np.sort(self._covariance.diagonal())
        of_sum = self._covariance.sum()
        if powers[-1] > _SOLO * powers[-2]:
            return np.full(len(powers), min(np.sqrt(powers[-1] / (of_sum + 1e-30)), 1))
        if of_sum > (1 + _SHARED * (len(powers) - 1)) * powers.sum():
            return self._if_shared
        return self._weights
