"""Lets spans of a recording pass unprocessed."""

from collections.abc import Iterable

import numpy as np

from dereverb.dsp.cross_fade import cross_fade
from dereverb.dsp.types import Samples
from dereverb.recordings.removal import Span

_FADE_SECONDS = 0.03


def merged(spans: Iterable[Span], seconds: float) -> list[Span]:
    """In order, joined where they meet, and cut at the recording's end."""
    joined: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] < seconds):
        if joined and start <= joined[-1][1]:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, min(end, seconds)))
    return joined


class Bypass:
    """The cross-fades lie outside the spans, so every sample inside one is the dry sample."""

    def __init__(self, spans: list[Span], rate: int) -> None:
        self._spans = spans
        self._rate = rate
        self._position = 0

    def cross_fade(self, enhanced: Samples, dry: Samples) -> Samples:
        if not self._spans:
            return enhanced
        times = (self._position + np.arange(len(dry))) / self._rate
        self._position += len(dry)
        distance = np.full(len(dry), _FADE_SECONDS)  # To the nearest span.
        for start, end in self._spans if len(dry) else ():
            if start - _FADE_SECONDS < times[-1] and times[0] < end + _FADE_SECONDS:
                np.minimum(distance, np.maximum(start - times, times - end).clip(0), out=distance)
        return cross_fade(dry, enhanced, np.square(np.sin(np.pi / 2 * distance / _FADE_SECONDS)))
