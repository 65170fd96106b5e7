"""Adaptive filters are wrong at first, and a voice command is over in a second."""

import numpy as np

from dereverb.dsp.stft import Framing
from dereverb.dsp.vector.compiling import Spectra


class PlainStart:
    """Goes over from the plain signal to a method's output, during its first seconds of sound."""

    def __init__(self, framing: Framing, seconds: float) -> None:
        self._frames, self._heard = round(seconds * framing.frame_rate), 0

    def blend(self, plain: Spectra, enhanced: Spectra) -> Spectra:
        """In place."""
        for frame in range(len(plain) if self._heard < self._frames else 0):
            if self._heard < self._frames:
                self._heard += bool(plain[frame].any())
                share = np.float32(1 - (self._heard / self._frames) ** 2)
                enhanced[frame] += share * (plain[frame] - enhanced[frame])
        return enhanced
