"""Streaming sample rate conversion, to an exact length."""

import numpy as np
import soxr

from dereverb.dsp.vector.compiling import Samples


class Resampler:
    def __init__(self, input_rate: int, output_rate: int) -> None:
        self._input_rate, self._output_rate = input_rate, output_rate
        self._soxr = soxr.ResampleStream(input_rate, output_rate, 1, dtype="float32")
        self._taken = self._given = 0

    def process(self, samples: Samples) -> Samples:
        resampled: Samples = self._soxr.resample_chunk(samples)
        self._taken += len(samples)
        self._given += len(resampled)
        return resampled

    def flush(self) -> Samples:
        """The rest. Lengths are rounded over the whole stream, so flushes add no drift."""
        total = (2 * self._taken * self._output_rate + self._input_rate) // (2 * self._input_rate)
        owed = max(total - self._given, 0)
        rest: Samples = self._soxr.resample_chunk(np.zeros(0, np.float32), last=True)[:owed]
        self._soxr.clear()
        self._given += owed
        return np.pad(rest, (0, owed - len(rest)))
