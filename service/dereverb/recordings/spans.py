"""Finds loud sound with no speech in it, such as a jingle or applause.

Powers are K-weighted, for each 100 ms, before and after the method.
"""

import bisect
from collections.abc import Callable, Iterable, Sequence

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
_DIP = 0.25  # Of the power nearby. Speech falls below this between words, and most music does not.
_LONGEST_OPENING = 35  # Blocks. For this long, the speech detector may take a tune for a voice.
_WORDLESS = 20  # Blocks after an opening, which show that the sound is no voice.


def erased_spans(before: Samples, after: Samples, is_speech: Flags) -> list[Span]:
    """Those that the method removed."""
    return _spans(before, after, is_speech, lambda part: _is_erased(before[part], after[part]))


def music_spans(before: Samples, after: Samples, is_speech: Flags) -> list[Span]:
    """Also those that it half keeps, such as a lead guitar, if they go on without a pause."""

    def is_music(part: slice) -> bool:
        return _is_erased(before[part], after[part]) or _is_unbroken(before[part])

    return _spans(before, after, is_speech, is_music)


def _spans(
    before: Samples, after: Samples, is_speech: Flags, is_sought: Callable[[slice], bool]
) -> list[Span]:
    is_word = _words(before, after, is_speech)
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
        found = list(filter(is_sought, sounds))
        if not found or found[-1].stop - found[0].start < _SHORTEST:
            continue
        part = slice(found[0].start, found[-1].stop)
        is_loud = np.median(before[part]) > max(loud, _OVER_BACKGROUND * background)
        if is_loud and is_sought(part):
            spans.append((int(part.start) / BLOCKS_PER_SECOND, int(part.stop) / BLOCKS_PER_SECOND))
    return spans


def _words(before: Samples, after: Samples, is_speech: Flags) -> Flags:
    is_word = np.zeros(len(before), bool)
    for start, end in runs_of(is_speech):
        is_kept = after[start:end].sum() > _WORD_KEPT * before[start:end].sum()
        is_word[start:end] = is_kept and end - start >= _SHORTEST_WORD
    runs = runs_of(is_word)
    starts = [start for start, _ in runs]
    for last, (_, end) in enumerate(runs):
        following = slice(end, end + _WORDLESS)
        if following.stop > len(before) or is_word[following].any():
            continue
        first = bisect.bisect_left(starts, end - _LONGEST_OPENING)
        for start in starts[first : last + 1]:
            if _is_onset(before, start, end):
                is_word[start:end] = False
    return is_word


def _is_onset(before: Samples, start: int, end: int) -> bool:
    """Whether these blocks open the sound that follows. A word over it would add to its level."""
    following = before[end : end + _WORDLESS]
    level = np.median(following)
    earlier = before[max(start - _LONGEST_SYLLABLE, 0) : start]
    opening = before[start + 1 : end]
    return bool(
        (start < _LONGEST_SYLLABLE or earlier.min() < _DIP * level)
        and before[start + 1 : end + _WORDLESS].min() > _DIP * level
        and opening.mean() < 1.5 * following.mean()
    )


def _is_unbroken(before: Samples) -> bool:
    """It may fade, so each block is compared with the two seconds around it."""
    if len(before) < _SHORTEST:
        return False
    return bool(np.mean(before < _DIP * moving_mean(before, 2 * BLOCKS_PER_SECOND + 1)) < 0.05)


def _is_erased(before: Samples, after: Samples) -> bool:
    return bool(np.mean(after < _ERASED * before) > 0.5 and after.sum() < _ERASED * before.sum())


def merged(spans: Iterable[Span], seconds: float) -> list[Span]:
    """Returns the spans in order, joined where they meet, and cut at the recording's end."""
    joined: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] < seconds):
        if joined and start <= joined[-1][1]:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, min(end, seconds)))
    return joined


def outside(spans: Sequence[Span], times: NDArray[np.float64]) -> Flags:
    """Whether each of these times, which are in order, is clear of all the spans."""
    is_outside = np.ones(len(times), bool)
    for span in spans:
        is_outside[slice(*np.searchsorted(times, span))] = False
    return is_outside


def blocks_outside(spans: Sequence[Span], count: int) -> Flags:
    widened = [(start - 0.999 / BLOCKS_PER_SECOND, end) for start, end in spans]
    return outside(widened, np.arange(count) / BLOCKS_PER_SECOND)
