"""Joins several files, one for each microphone or speaker, into one recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dereverb.audio.read.source import Source
from dereverb.audio.read.stack import BufferedSource, stack
from dereverb.dsp.types import Samples
from dereverb.errors import AudioError, DereverbWarning, OnWarning
from dereverb.recordings.input.alignment import confirmed_mismatch, has_events

_PROBE_FRAMES = 1 << 19  # Offsets are measured on this much of the start.


class MergedFiles:
    """Stacks the files' channels as one source, as long as the longest, with the first's tags."""

    def __init__(self, sources: Sequence[Source], warn: OnWarning) -> None:
        first = sources[0]
        self._warn = warn
        for other in sources:
            if other.format.sample_rate != first.format.sample_rate:
                raise AudioError(
                    "mismatched_inputs",
                    f"The sample rates differ: {first.name} is {first.format.sample_rate} Hz, and "
                    f"{other.name} is {other.format.sample_rate} Hz. Resample them to one rate.",
                )
        self._inputs = [BufferedSource(source) for source in sources]
        stacked = stack(self._inputs)
        film = next((s for s in sources if s.has_video), first)
        metadata = replace(
            first.metadata,
            container=film.metadata.container,
            only_in_video=film.metadata.only_in_video,
        )
        self.source = replace(stacked, blocks=self._blocks(stacked), metadata=metadata)

    @staticmethod
    def memory(channels: int) -> int:
        """Returns the bytes for the start of every channel, and for the FFTs that compare two."""
        return _PROBE_FRAMES * (8 * channels + 160)

    def align(self, mics: Sequence[int]) -> None:
        """Lines up the files that hold `mics` with the first of those that is not dead.

        Call it before reading.
        """
        places = [(each, n) for each in self._inputs for n in range(each.source.format.channels)]
        probes: dict[BufferedSource, int] = {}  # Each file is compared by one of its channels.
        for each, channel in sorted((places[mic] for mic in mics), key=_is_dead):
            probes.setdefault(each, channel)
        (first, reference), *others = probes.items()
        name = first.source.name
        rate = first.source.format.sample_rate
        for each, channel in others:
            drift, lag = confirmed_mismatch(
                first.peek(_PROBE_FRAMES)[:, reference], each.peek(_PROBE_FRAMES)[:, channel], rate
            )
            if drift:
                each.resample(drift)
                message = (
                    f"The clock of {each.source.name} is {drift * 1e6:+.0f} ppm off that of "
                    f"{name}, so it was resampled to match. One recorder for all does better."
                )
                self._warn(DereverbWarning("clock_drift", message))
            if lag:
                each.peek(_PROBE_FRAMES)
                each.advance(lag)
                message = (
                    f"{each.source.name} is {abs(lag) / rate * 1000:.0f} ms "
                    f"{'behind' if lag > 0 else 'ahead of'} {name}, and was lined up."
                )
                self._warn(DereverbWarning("inputs_realigned", message))

    def _blocks(self, stacked: Source) -> Iterator[Samples]:
        """Yields the stacked blocks, and then warns if the lengths differ by over a second."""
        yield from stacked.blocks
        shortest, *_, longest = sorted(self._inputs, key=lambda each: each.length)
        if (missing := (longest.length - shortest.length) / stacked.format.sample_rate) > 1:
            message = f"{shortest.source.name} is {missing:.1f} s shorter than the longest file."
            self._warn(
                DereverbWarning("unequal_lengths", f"{message} Check that they belong together.")
            )


def _is_dead(place: tuple[BufferedSource, int]) -> bool:
    """Says whether a file's channel begins with only silence or steady noise."""
    file, channel = place
    return not has_events(file.peek(_PROBE_FRAMES)[:, channel], file.source.format.sample_rate)
