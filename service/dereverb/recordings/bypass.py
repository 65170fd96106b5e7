"""Lets spans of a recording pass unprocessed."""

import numpy as np

from dereverb.dsp.cross_fade import cross_fade
from dereverb.dsp.types import Samples

_FADE_SECONDS = 0.03


class Bypass:
    """The cross-fades lie outside the spans, so every sample inside one is the dry sample."""

    def __init__(self, spans: list[tuple[float, float]], rate: int) -> None:
        self._spans, self._rate, self._position = spans, rate, 0

    def cross_fade(self, enhanced: Samples, dry: Samples) -> Samples:
        times = (self._position + np.arange(len(dry))) / self._rate
        self._position += len(dry)
        distance = np.full(len(dry), _FADE_SECONDS)  # To the nearest span.
        for start, end in self._spans if len(dry) else ():
            if start - _FADE_SECONDS < times[-1] and times[0] < end + _FADE_SECONDS:
                np.minimum(distance, np.maximum(start - times, times - end).clip(0), out=distance)
        return cross_fade(dry, enhanced, np.square(np.sin(np.pi / 2 * distance / _FADE_SECONDS)))
