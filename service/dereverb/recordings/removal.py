"""What the method took out of a recording: how much from the speech, and any loud sound whole.

Powers are K-weighted, for each 100 ms, before and after the method.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dereverb.dsp.loudness import BLOCKS_PER_SECOND, power_at
from dereverb.dsp.types import Samples

Span = tuple[float, float]  # Seconds.
Flags = NDArray[np.bool_]

_SHORTEST = 4 * BLOCKS_PER_SECOND
_WINDOW = 7  # Blocks: about a word.
_KEPT, _ERASED = 0.16, 0.1  # Shares of the power that the method left, in a window and in a span.
_SCRAPS = 0.15  # Of the blocks in music, a network may take this share for a voice.
_FAINT = 0.04  # Of the speech's power. What is below it is neither a word nor a loud sound.
_OVER_BACKGROUND = 8  # A sound of its own is this far above what goes on behind the speech.
_LOUD_ALONE = power_at(-45)  # Where there is no speech to compare with.


def speech_blocks(before: Samples, after: Samples) -> Flags:
    """Those in which the method kept something as loud as a word."""
    is_kept = _around(after) > _KEPT * _around(before)
    if not is_kept.any():
        return is_kept
    return np.asarray(is_kept & (after > _FAINT * np.quantile(after[is_kept], 0.7)))


def removed_from_speech(before: Samples, after: Samples, is_processed: Flags) -> float | None:
    """In dB."""
    if not (blocks := speech_blocks(before * is_processed, after * is_processed)).any():
        return None
    return float(10 * np.log10((before[blocks].sum() + 1e-30) / after[blocks].sum()))


def erased_spans(before: Samples, after: Samples) -> list[Span]:
    """Seconds of loud sound with no word in them, of which little is left."""
    is_speech = speech_blocks(before, after)
    loud, background = _LOUD_ALONE, 0.0
    if is_speech.sum() >= BLOCKS_PER_SECOND:
        loud = _FAINT * float(after[is_speech].mean())
        background = float(np.quantile(before[_around(is_speech) > 0.4], 0.05))
    is_word = after > _ERASED * before
    is_word &= after > (loud if is_speech.any() else 0)
    spans = []
    for start, end in runs_of(~is_speech):
        # Beside a loud sound, the window misses the first and last of the words.
        while start < end and is_word[start : start + _WINDOW].any() and is_speech[:start].any():
            start += 1
        while start < end and is_word[start:end][-_WINDOW:].any() and is_speech[end:].any():
            end -= 1
        (sounding,) = np.nonzero(before[start:end] > loud / 3)
        if len(sounding) < _SHORTEST:
            continue
        part = slice(start + sounding[0], start + sounding[-1] + 1)
        is_loud = np.median(before[part]) > max(loud, _OVER_BACKGROUND * background)
        is_erased = after[part].sum() < _ERASED * before[part].sum()
        if is_loud and is_erased and is_word[part].mean() < _SCRAPS:
            spans.append((int(part.start) / BLOCKS_PER_SECOND, int(part.stop) / BLOCKS_PER_SECOND))
    return spans


def runs_of(flags: Flags) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _around(values: Samples | Flags) -> Samples:
    """The mean over a window."""
    padded = np.pad(values.astype(np.float32), (_WINDOW // 2, _WINDOW // 2 + 1))
    return np.asarray(sliding_window_view(padded, _WINDOW)[:-1].mean(axis=1))
