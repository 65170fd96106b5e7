"""Several files, one per microphone, as one recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dereverb.audio.read.source import Source
from dereverb.audio.read.stack import BufferedSource, stack
from dereverb.dsp.types import Samples
from dereverb.errors import AudioError, DereverbWarning, OnWarning
from dereverb.recordings.alignment import drift, lag

_PROBE_FRAMES = 1 << 19  # Offsets are measured on this much of the start.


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
    inputs = [BufferedSource(source) for source in sources]
    stacked = stack(inputs)

    def blocks() -> Iterator[Samples]:
        _align(inputs, warn)
        yield from stacked.blocks
        _compare_lengths(inputs, warn)

    return replace(stacked, blocks=blocks())


def merge_memory(channels: int) -> int:
    """Bytes for the start of every channel, and for the transforms that compare two."""
    return _PROBE_FRAMES * (8 * channels + 160)


def _compare_lengths(inputs: list[BufferedSource], warn: OnWarning) -> None:
    shortest, *_, longest = sorted(inputs, key=lambda each: each.length)
    if (missing := (longest.length - shortest.length) / longest.source.format.sample_rate) > 1:
        message = f"{shortest.source.name} is {missing:.1f} s shorter than the longest file."
        warn(DereverbWarning("unequal_lengths", f"{message} Check that they belong together."))


def _align(tracks: list[BufferedSource], warn: OnWarning) -> None:
    first, rate = tracks[0].source, tracks[0].source.format.sample_rate
    reference = tracks[0].peek(_PROBE_FRAMES)[:, 0]
    for track in tracks[1:]:
        name = track.source.name
        if share := drift(reference, track.peek(_PROBE_FRAMES)[:, 0], rate):
            track.resample(share)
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
