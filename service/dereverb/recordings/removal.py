"""Finds loud sound with no speech in it, such as a jingle or applause, that the method removed.

Powers are K-weighted, for each 100 ms, before and after the method.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.loudness import BLOCKS_PER_SECOND, power_at
from dereverb.dsp.runs import Flags, moving_mean, runs_of
from dereverb.dsp.types import Samples

Span = tuple[float, float]  # Seconds.

_SHORTEST = 35  # Blocks. Its edges may be lost, and a sound of 4 s should be found.
_SHORTEST_WORD = 2  # Blocks.
_LONGEST_SYLLABLE = 5
_WORD_KEPT = 0.02  # Of its power, the method leaves at least this share of the farthest word.
_ERASED = 0.2  # And under this share of a sound that it removes, and of most of its blocks.
_FAINT = 0.04  # Of the speech's power. What is below it is no loud sound.
_OVER_BACKGROUND = 8  # A sound of its own is this far above what goes on behind the speech.
_EDGE = 0.02  # Of its mean power. It starts and ends where it passes this.
_LOUD_ALONE = power_at(-45)  # Where there is no speech to compare with.


def erased_spans(before: Samples, after: Samples, is_speech: Flags) -> list[Span]:
    is_word = np.zeros(len(before), bool)
    for start, end in runs_of(is_speech):
        is_kept = after[start:end].sum() > _WORD_KEPT * before[start:end].sum()
        is_word[start:end] = is_kept and end - start >= _SHORTEST_WORD
    loud, background = _LOUD_ALONE, 0.0
    if is_word.sum() >= BLOCKS_PER_SECOND:
        loud = _FAINT * float(after[is_word].mean())
        background = float(np.quantile(before[moving_mean(is_word, 9) > 0.3], 0.05))
    spans = []
    for start, end in runs_of(moving_mean(is_word, 3) == 0):
        edge = max(loud / 3, 2 * background, _EDGE * float(before[start:end].mean()))
        sounds = [slice(start + a, start + b) for a, b in runs_of(before[start:end] > edge)]
        # What is brief at either end, or what the method kept there, may be a missed word.
        for side in 0, -1:
            if sounds and sounds[side].stop - sounds[side].start <= _LONGEST_SYLLABLE:
                del sounds[side]
        erased = [each for each in sounds if _is_erased(before[each], after[each])]
        if not erased or erased[-1].stop - erased[0].start < _SHORTEST:
            continue
        part = slice(erased[0].start, erased[-1].stop)
        is_loud = np.median(before[part]) > max(loud, _OVER_BACKGROUND * background)
        if is_loud and _is_erased(before[part], after[part]):
            spans.append((int(part.start) / BLOCKS_PER_SECOND, int(part.stop) / BLOCKS_PER_SECOND))
    return spans


def _is_erased(before: Samples, after: Samples) -> bool:
    return bool(np.mean(after < _ERASED * before) > 0.5 and after.sum() < _ERASED * before.sum())


def outside(spans: Sequence[Span], times: NDArray[np.float64]) -> Flags:
    """Whether each of these times, which are in order, is clear of all the spans."""
    is_outside = np.ones(len(times), bool)
    for span in spans:
        is_outside[slice(*np.searchsorted(times, span))] = False
    return is_outside


def blocks_outside(spans: Sequence[Span], count: int) -> Flags:
    widened = [(start - 0.999 / BLOCKS_PER_SECOND, end) for start, end in spans]
    return outside(widened, np.arange(count) / BLOCKS_PER_SECOND)
