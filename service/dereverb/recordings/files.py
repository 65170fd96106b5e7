"""Whole recordings through a `Stream`, a block at a time."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

from dereverb.audio.formats import FileFormat, format_of
from dereverb.audio.pcm import Encoding, Format, encoding_named, warn_if_clipped
from dereverb.audio.read.detect import open_with_file
from dereverb.audio.read.source import Source
from dereverb.audio.read.wav import read_raw
from dereverb.audio.write.atomic import atomic_file, refuse_to_overwrite
from dereverb.audio.write.writers import open_writer
from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.engine.stream import Stream
from dereverb.errors import (
    AudioError,
    DereverbWarning,
    OnWarning,
    WarningLog,
    issue_warning,
)
from dereverb.options import MAX_MICS, Options
from dereverb.recordings.merge import merge, merge_memory
from dereverb.recordings.passes import WARM_START_SAMPLES, OnBlock, run

AnyPath = str | os.PathLike[str]
Input = Path | tuple[BinaryIO, str]  # An open file comes with the name to call it by.

BYTES_PER_INPUT = 8 << 20  # For its decoder and its blocks.


@dataclass(frozen=True)
class Report:
    """What was done to a recording."""

    method: str
    mics: tuple[int, ...]
    seconds: float
    warnings: tuple[DereverbWarning, ...]
    layout: str = "array"  # Or separate, or surround.


class Recording:
    """One file, or one per microphone, opened and checked against the options."""

    def __init__(
        self,
        inputs: Sequence[Input],
        options: Options,
        on_warning: OnWarning,
        raw: Format | None = None,
    ) -> None:
        if not inputs:
            raise AudioError("unreadable_audio", "There is no input. Give at least one file.")
        self._warn, self._frames = WarningLog(on_warning), 0
        self._inputs = len(inputs)
        self._video: tuple[BinaryIO, str] | None = None  # The first input that has a picture.
        with ExitStack() as cleanup:
            sources = [self._open(each, raw, options.track, cleanup) for each in inputs]
            self.source = merge(sources, self._warn)
            pcm_format, options = self.source.format, self._as_declared(options)
            self.plan = Plan.make(pcm_format.sample_rate, pcm_format.channels, options)
            self._cleanup = cleanup.pop_all()

    @property
    def memory(self) -> int:
        """Bytes that enhancing it takes at most."""
        source, inputs = self.source, max(self._inputs, self.source.tracks)
        lining_up = merge_memory(source.format.channels) if inputs > 1 else 0
        rehearsal = min(
            WARM_START_SAMPLES, (source.frames or WARM_START_SAMPLES) * source.format.channels
        )
        held = 12 * rehearsal * self.plan.options.rehearse
        return self.plan.memory + (inputs + 3) * BYTES_PER_INPUT + lining_up + held

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def enhance_into(
        self,
        file: BinaryIO,
        file_format: FileFormat,
        on_block: OnBlock = lambda block, enhanced: None,
        encoding: Encoding | None = None,
    ) -> Report:
        plan, self._frames = self.plan, 0
        stream = Stream.for_plan(plan, self._warn)
        if plan.options.layout == "surround" and self.source.speakers:
            message = (
                f"{self.source.name} declares surround sound, so its centre is taken for the "
                "dialogue, and the rest gives way to it. For microphones, set layout=array."
            )
            self._warn(DereverbWarning("surround_sound", message))
        layout = Format(plan.output_rate, 1, encoding or self.source.format.encoding)
        can_clip = not layout.encoding.is_float or bool(file_format.codec)
        expected = self.source.frames and self.source.frames * plan.output_rate // plan.sample_rate
        with closing(open_writer(file, file_format, layout, expected, self._video)) as writer:
            for enhanced in run(stream, plan, self._blocks(), self._warn, on_block):
                if can_clip:
                    warn_if_clipped(enhanced, self._warn)
                writer.write(enhanced)
        method = stream.method
        seconds, warnings = self._frames / plan.sample_rate, tuple(self._warn.seen)
        return Report(method, plan.mics, seconds, warnings, stream.layout)

    def _as_declared(self, options: Options) -> Options:
        """Where the options leave it open, the file may say what its channels are."""
        speakers = self.source.speakers
        if options.layout != "auto" or options.mics or options.playback:
            return options
        if "FC" in speakers and "LFE" in speakers:
            rest = (channel for channel, name in enumerate(speakers) if name not in ("FC", "LFE"))
            mics = speakers.index("FC"), *rest
            return options.model_copy(update={"layout": "surround", "mics": mics[:MAX_MICS]})
        return (
            options.model_copy(update={"layout": "separate"}) if self.source.tracks > 1 else options
        )

    def _blocks(self) -> Iterator[Samples]:
        try:
            for block in self.source.blocks:
                self._frames += len(block)
                yield block
        except OSError as error:
            raise _unreadable(self.source.name, error) from None

    def _open(
        self, each: Input, raw: Format | None, track: int | None, cleanup: ExitStack
    ) -> Source:
        name = str(each) if isinstance(each, Path) else each[1]
        try:
            file = cleanup.enter_context(each.open("rb")) if isinstance(each, Path) else each[0]
            if raw:
                return read_raw(file, name, raw, self._warn)
            source, file = open_with_file(file, name, self._warn, cleanup, track)
            if source.has_video and not self._video:
                self._video = file, name
            return source
        except OSError as error:
            raise _unreadable(name, error) from None


def enhance_file(
    source: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    on_warning: OnWarning = issue_warning,
    output_encoding: str | None = None,
    **options: Any,
) -> Report:
    """Enhance a file, or a list of one per microphone, into a file of the kind that its name says.

    Keywords are the fields of `Options`. The output appears whole or not at all.
    """
    inputs = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    output = Path(output)
    file_format = format_of(output)
    encoding = encoding_named(output_encoding, "output_encoding") if output_encoding else None
    refuse_to_overwrite(output, inputs)
    with Recording(inputs, Options.parse(options), on_warning) as recording:  # noqa: SIM117
        with atomic_file(output) as file:
            return recording.enhance_into(file, file_format, encoding=encoding)


def _unreadable(name: str, error: OSError) -> AudioError:
    return AudioError("unreadable_audio", f"Cannot read {name}: {error.strerror}. Check the path.")
