"""Several files, one per microphone, as one recording."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dereverb.audio.pcm import Format
from dereverb.audio.source import BLOCK_SAMPLES, Source
from dereverb.checkpoints import checkpoint
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import AudioError, DereverbWarning, OnWarning

_PROBE_FRAMES = 1 << 19  # Offsets are measured on this much of the start.
_LONGEST_OFFSET = 0.5
_ACOUSTIC_OFFSET = 0.008  # Up to this, an offset is taken for sound crossing the array.


class _Track:
    """One file, read in blocks of a chosen size."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.length = 0  # How much has come from the file so far.
        self._pending = np.zeros((0, source.format.channels), np.float32)

    def peek(self, frames: int) -> Samples:
        pieces, held = [self._pending], len(self._pending)
        while held < frames and (block := next(self.source.blocks, None)) is not None:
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
    channels = sum(source.format.channels for source in sources)
    encodings = [source.format.encoding for source in sources]
    encoding = max(encodings, key=lambda each: (each.is_float, each.width))
    frames = max(source.frames or 0 for source in sources) or None
    blocks = _interleave([_Track(source) for source in sources], BLOCK_SAMPLES // channels, warn)
    return Source(first.name, Format(rate, channels, encoding), frames, blocks)


def merge_memory(channels: int) -> int:
    """Bytes for the start of every channel, and for the transforms that compare two."""
    return _PROBE_FRAMES * (8 * channels + 160)


def _interleave(tracks: list[_Track], size: int, warn: OnWarning) -> Iterator[Samples]:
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
    if missing > 1:
        message = f"{shortest.name} is {missing:.1f} s shorter than the longest file."
        warn(DereverbWarning("unequal_lengths", f"{message} Check that they belong together."))


def _line_up(tracks: list[_Track], warn: OnWarning) -> None:
    first, rate = tracks[0], tracks[0].source.format.sample_rate
    for track in tracks[1:]:
        checkpoint()
        lag = _lag(first.peek(_PROBE_FRAMES)[:, 0], track.peek(_PROBE_FRAMES)[:, 0], rate)
        if lag:
            track.advance(lag)
            message = (
                f"{track.source.name} is {abs(lag) / rate * 1000:.0f} ms "
                f"{'behind' if lag > 0 else 'ahead of'} {first.source.name}, and was lined up."
            )
            warn(DereverbWarning("inputs_realigned", message))


def _lag(reference: Samples, other: Samples, rate: int) -> int:
    """How late `other` is, by cross-correlation of the phases (GCC-PHAT). 0 unless it is clear."""
    shorter = min(len(reference), len(other))
    if shorter < rate:
        return 0
    reach, near = round(_LONGEST_OFFSET * rate), round(_ACOUSTIC_OFFSET * rate)
    size = 1 << (shorter + reach).bit_length()
    taper = np.hanning(shorter)  # Or the edges of the files would line up, and not their sound.
    a, b = (
        np.fft.rfft(np.nan_to_num(x[:shorter], posinf=0, neginf=0) * taper, size)
        for x in (reference, other)
    )
    cross = a.conj() * b
    correlation = np.fft.irfft(cross / (np.abs(cross) + 1e-30))
    strength = np.abs(np.roll(correlation, reach)[: 2 * reach + 1])
    best = int(strength.argmax())
    rival = max(2 * strength[reach - near : reach + near + 1].max(), 8 * correlation.std())
    return best - reach if strength[best] > rival else 0
