"""Whole recordings through a `Stream`, a block at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

from dereverb.audio.atomic import atomic_file, refuse_to_overwrite
from dereverb.audio.merge import merge, merge_memory
from dereverb.audio.pcm import Encoding, Format, encoding_named
from dereverb.audio.reader import open_source
from dereverb.audio.source import Source
from dereverb.audio.wav_reader import read_raw
from dereverb.audio.writer import Container, open_writer
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import (
    AudioError,
    DereverbWarning,
    OnWarning,
    OptionError,
    WarningLog,
    issue_warning,
)
from dereverb.options import Options
from dereverb.plan import Plan
from dereverb.stream import Stream

AnyPath = str | os.PathLike[str]
Input = Path | tuple[BinaryIO, str]  # An open file comes with the name to call it by.
OnBlock = Callable[
    [Samples, Samples], object
]  # Given each block, and the output that it completed.

BYTES_PER_INPUT = 8 << 20  # For its decoder and its blocks.
CONTAINERS: dict[str, Container] = {
    "": "wav",
    ".wav": "wav",
    ".rf64": "wav",
    ".flac": "flac",
    ".raw": "raw",
    ".pcm": "raw",
}


@dataclass(frozen=True)
class Report:
    """What was done to a recording."""

    method: str
    mics: tuple[int, ...]
    seconds: float
    warnings: tuple[DereverbWarning, ...]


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
        self._warn = WarningLog(on_warning)
        with ExitStack() as cleanup:
            self.source = merge([self._open(each, raw, cleanup) for each in inputs], self._warn)
            self._inputs = len(inputs)
            self.use(options)
            self._cleanup = cleanup.pop_all()

    def use(self, options: Options) -> None:
        layout = self.source.format
        self.plan = Plan.make(layout.sample_rate, layout.channels, options)

    @property
    def memory(self) -> int:
        """Bytes that enhancing it takes at most."""
        lining_up = merge_memory(self.source.format.channels) if self._inputs > 1 else 0
        return self.plan.memory + (self._inputs + 3) * BYTES_PER_INPUT + lining_up

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def enhance_into(
        self,
        file: BinaryIO,
        container: Container,
        on_block: OnBlock = lambda block, enhanced: None,
        encoding: Encoding | None = None,
    ) -> Report:
        plan, frames = self.plan, 0
        options = plan.options.model_dump()
        stream = Stream(plan.sample_rate, plan.channels, on_warning=self._warn, **options)
        layout = Format(plan.output_rate, 1, encoding or self.source.format.encoding)
        expected = self.source.frames and self.source.frames * plan.output_rate // plan.sample_rate
        with closing(open_writer(file, container, layout, expected)) as writer:
            for block in self._blocks():
                writer.write(enhanced := stream.process(block))
                frames += len(block)
                on_block(block, enhanced)
            writer.write(rest := stream.flush())
            on_block(rest[:0].reshape(0, plan.channels), rest)
        return Report(plan.method, plan.mics, frames / plan.sample_rate, tuple(self._warn.seen))

    def _blocks(self) -> Iterator[Samples]:
        try:
            yield from self.source.blocks
        except OSError as error:
            raise _unreadable(self.source.name, error) from None

    def _open(self, each: Input, raw: Format | None, cleanup: ExitStack) -> Source:
        name = str(each) if isinstance(each, Path) else each[1]
        try:
            file = cleanup.enter_context(each.open("rb")) if isinstance(each, Path) else each[0]
            return (
                read_raw(file, name, raw) if raw else open_source(file, name, self._warn, cleanup)
            )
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
    """Enhance a file, or a list of one per microphone, into a .wav, .flac or .raw file.

    Keywords are the fields of `Options`. The output appears whole or not at all.
    """
    inputs = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    output = Path(output)
    container = container_for(output)
    encoding = encoding_named(output_encoding, "output_encoding") if output_encoding else None
    refuse_to_overwrite(output, inputs)
    with Recording(inputs, Options.parse(options), on_warning) as recording:  # noqa: SIM117
        with atomic_file(output) as file:
            return recording.enhance_into(file, container, encoding=encoding)


def container_for(output: Path) -> Container:
    if output.suffix.lower() not in CONTAINERS:
        message = f"Cannot write {output.suffix} files. Name the output .wav, .flac or .raw."
        raise OptionError("invalid_option", message)
    return CONTAINERS[output.suffix.lower()]


def _unreadable(name: str, error: OSError) -> AudioError:
    return AudioError("unreadable_audio", f"Cannot read {name}: {error.strerror}. Check the path.")
