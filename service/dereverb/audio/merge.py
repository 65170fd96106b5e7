"""Several files, one per microphone, as one recording."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import soxr

from dereverb.audio.alignment import drift, lag
from dereverb.audio.pcm import Format
from dereverb.audio.source import BLOCK_SAMPLES, Source
from dereverb.checkpoints import checkpoint
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import AudioError, DereverbWarning, OnWarning

_PROBE_FRAMES = 1 << 19  # Offsets are measured on this much of the start.


class _Track:
    """One file, read in blocks of a chosen size."""

    def __init__(self, source: Source) -> None:
        self.source, self._blocks = source, source.blocks
        self.length = 0  # How much has come from the file so far.
        self._pending = np.zeros((0, source.format.channels), np.float32)

    def peek(self, frames: int) -> Samples:
        pieces, held = [self._pending], len(self._pending)
        while held < frames and (block := next(self._blocks, None)) is not None:
            checkpoint()
            pieces.append(block)
            held += len(block)
            self.length += len(block)
        if len(pieces) > 1:
            self._pending = np.concatenate(pieces)
        return self._pending[:frames]

    def take(self, frames: int) -> Samples:
        """Past the end of the file come zeros."""
        block = self.peek(frames)
        self._pending = self._pending[frames:]
        return np.pad(block, ((0, frames - len(block)), (0, 0)))

    def slow_down(self, share: float) -> None:
        """Before any is taken: resample it, to lose this share of its samples."""
        blocks, channels = itertools.chain([self._pending], self._blocks), self._pending.shape[1]
        resampler, nothing = soxr.ResampleStream(1 + share, 1, channels), self._pending[:0].copy()

        def resampled() -> Iterator[Samples]:
            yield from map(resampler.resample_chunk, blocks)
            yield resampler.resample_chunk(nothing, last=True)

        self._blocks, self._pending, self.length = resampled(), nothing, 0

    def advance(self, frames: int) -> None:
        """Move the sound earlier, or later if `frames` is negative."""
        self._pending = np.pad(self._pending, ((max(-frames, 0), 0), (0, 0)))[max(frames, 0) :]


def merge(sources: Sequence[Source], warn: OnWarning) -> Source:
    """The channels of all, lined up with the first file, and as long as the longest."""
    first = sources[0]
    if len(sources) == 1:
        return first
    rate = first.format.sample_rate
    for other in sources:
        if other.format.sample_rate != rate:
            raise AudioError(
                "mismatched_inputs",
                f"The sample rates differ: {first.name} is {rate} Hz, and {other.name} is "
                f"{other.format.sample_rate} Hz. Resample them to one rate.",
            )
    return side_by_side(sources, warn)


def side_by_side(sources: Sequence[Source], warn: OnWarning | None = None) -> Source:
    """Sources of one rate. With `warn`, they are separate recordings and have to be lined up."""
    channels = sum(source.format.channels for source in sources)
    encodings = [source.format.encoding for source in sources]
    encoding = max(encodings, key=lambda each: (each.is_float, each.width))
    frames = max(source.frames or 0 for source in sources) or None
    blocks = _interleave([_Track(source) for source in sources], BLOCK_SAMPLES // channels, warn)
    layout = Format(sources[0].format.sample_rate, channels, encoding)
    return Source(sources[0].name, layout, frames, blocks)


def merge_memory(channels: int) -> int:
    """Bytes for the start of every channel, and for the transforms that compare two."""
    return _PROBE_FRAMES * (8 * channels + 160)


def _interleave(tracks: list[_Track], size: int, warn: OnWarning | None) -> Iterator[Samples]:
    if warn:
        _line_up(tracks, warn)
    for start in itertools.count(0, size):
        block = np.hstack([track.take(size) for track in tracks])
        for track in tracks:
            track.peek(_PROBE_FRAMES // 4)  # Reading ahead of any offset makes `length` final.
        longest = max(track.length for track in tracks)
        yield block[: longest - start]
        if start + size >= longest:
            break
    shortest = min(tracks, key=lambda track: track.length).source
    missing = (longest - min(track.length for track in tracks)) / shortest.format.sample_rate
    if warn and missing > 1:
        message = f"{shortest.name} is {missing:.1f} s shorter than the longest file."
        warn(DereverbWarning("unequal_lengths", f"{message} Check that they belong together."))


def _line_up(tracks: list[_Track], warn: OnWarning) -> None:
    first, rate = tracks[0].source, tracks[0].source.format.sample_rate
    reference = tracks[0].peek(_PROBE_FRAMES)[:, 0]
    for track in tracks[1:]:
        name = track.source.name
        if share := drift(reference, track.peek(_PROBE_FRAMES)[:, 0], rate):
            track.slow_down(share)
            message = (
                f"The clock of {name} is {share * 1e6:+.0f} ppm off that of {first.name}, so it "
                "was resampled to match. One recorder for all microphones does better."
            )
            warn(DereverbWarning("clock_drift", message))
        if frames := lag(reference, track.peek(_PROBE_FRAMES)[:, 0], rate):
            track.advance(frames)
            message = (
                f"{name} is {abs(frames) / rate * 1000:.0f} ms "
                f"{'behind' if frames > 0 else 'ahead of'} {first.name}, and was lined up."
            )
            warn(DereverbWarning("inputs_realigned", message))
