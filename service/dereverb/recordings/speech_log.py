"""What the speech detector made of each frame of a recording: 4 MB for an hour."""

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.leveling.speech import COLUMNS, POWER, SPEECH
from dereverb.dsp.loudness import BLOCKS_PER_SECOND
from dereverb.dsp.runs import Flags, moving_mean
from dereverb.dsp.stft import OVERLAP, Framing
from dereverb.dsp.types import Samples

_SMOOTHING_SECONDS = 0.06


class SpeechLog:
    def __init__(self, framing: Framing) -> None:
        self.frame_rate = framing.frame_rate
        self._data = bytearray()

    def add(self, frames: Samples) -> None:
        self._data += frames.tobytes()

    @property
    def times(self) -> NDArray[np.float64]:
        """Of the frames' middles, in seconds."""
        return (np.arange(len(self._frames)) + 1 - OVERLAP / 2) / self.frame_rate

    @property
    def power(self) -> Samples:
        """K-weighted, after the method and before any gain."""
        return self._frames[:, POWER].copy()

    @property
    def likelihood(self) -> Samples:
        """Of speech."""
        return moving_mean(self._frames[:, SPEECH], round(_SMOOTHING_SECONDS * self.frame_rate))

    def speech_blocks(self, count: int) -> Flags:
        """Whether there is speech in the middle of each of a meter's blocks."""
        middles = (np.arange(count) + 0.5) / BLOCKS_PER_SECOND
        return np.interp(middles, self.times, self.likelihood) > 0.5 if self._data else middles < 0

    @property
    def _frames(self) -> Samples:
        return np.frombuffer(self._data, np.float32).reshape(-1, COLUMNS)
