"""Keeps each talker's place between the channels, which enhancing them one by one would move."""

import numpy as np

from dereverb.dsp.types import Samples

BLOCKS_PER_SECOND = 40
_SMOOTHING = 0.1  # Of the energies, in a block.
_MAX_GAIN = 3.0
_FAINT = 0.003  # Of the energy. A channel with less holds no part of the image, and is left alone.
_TINY = 1e-30


class StereoLink:
    """Slow gains give each channel the share of the energy that it had in the input."""

    def __init__(self, channels: int, rate: int) -> None:
        self.block = rate // BLOCKS_PER_SECOND
        self._energies, self._gains = np.zeros((2, channels)), np.ones(channels)

    def process(self, enhanced: Samples, dry: Samples) -> Samples:
        """Takes whole blocks of (samples, channels), but for the last."""
        linked = np.empty_like(enhanced)
        for start in range(0, len(dry), self.block):
            part = slice(start, start + self.block)
            energies = [np.square(each[part], dtype=float).sum(axis=0) for each in (dry, enhanced)]
            self._energies += _SMOOTHING * (energies - self._energies)
            before, after = (self._energies + _TINY) / (self._energies + _TINY).sum(axis=1)[:, None]
            gains = np.sqrt(before / after).clip(1 / _MAX_GAIN, _MAX_GAIN)
            gains **= before**2 / (before**2 + _FAINT**2)
            linked[part] = enhanced[part] * np.linspace(self._gains, gains, len(dry[part]))
            self._gains = gains
        return linked
