"""Recordings in files, read and written a block at a time."""

import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, Self, Unpack

from dereverb.audio.formats import SAME, FileFormat, format_of
from dereverb.audio.metadata import Metadata
from dereverb.audio.pcm import Encoding, Format, encoding_named, warn_if_clipped
from dereverb.audio.read.detect import open_source
from dereverb.audio.read.source import Source, is_surround
from dereverb.audio.read.wav import read_raw
from dereverb.audio.seeking import can_seek
from dereverb.audio.write.atomic import atomic_file, refuse_to_overwrite
from dereverb.audio.write.target import Target
from dereverb.audio.write.writers import writing_to
from dereverb.dsp.clipping import ClipCounter
from dereverb.dsp.loudness import Meter
from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.errors import (
    AudioError,
    DereverbWarning,
    OnWarning,
    OptionError,
    WarningLog,
    issue_warning,
)
from dereverb.options import MAX_MICS, FileOptions, Options
from dereverb.recordings.merge import MergedFiles
from dereverb.recordings.passes import WARM_START_SAMPLES, OnBlock, Passes
from dereverb.recordings.progress import OnProgress
from dereverb.recordings.report import Levels, Report

AnyPath = str | os.PathLike[str]
Input = Path | tuple[BinaryIO, str]  # An open file comes with the name to call it by.

BYTES_PER_INPUT = 8 << 20  # For its decoder and its blocks.
_BYTES_PER_OUTPUT_SAMPLE = 24  # It is copied on its way through the resampler and the encoder.
_MAX_NAMED = 12


class Recording:
    """One file, or one per microphone, opened and checked against the options."""

    def __init__(
        self,
        inputs: Sequence[Input],
        options: Options,
        on_warning: OnWarning,
        raw: Format | None = None,
        threads: int = 1,
    ) -> None:
        if not inputs:
            raise AudioError("unreadable_audio", "There is no input. Give at least one file.")
        self._warn, self._files = WarningLog(on_warning), list[BinaryIO]()
        with ExitStack() as cleanup:
            sources = [self._open(each, raw, options.track, cleanup) for each in inputs]
            self._merged = MergedFiles(sources, self._warn) if len(sources) > 1 else None
            self.source = self._merged.source if self._merged else sources[0]
            pcm_format, options = self.source.format, self._as_declared(options)
            plan = Plan.make(pcm_format.sample_rate, pcm_format.channels, options)
            self.plan = replace(plan, threads=threads)
            self._cleanup = cleanup.pop_all()

    def memory_needed(self, frames: int) -> int:
        """Bytes that enhancing it takes at most, if it is this long."""
        source, plan = self.source, replace(self.plan, frames=frames)
        inputs, channels = max(len(self._files), source.tracks), source.format.channels
        aligning = MergedFiles.memory(channels) if inputs > 1 else 0
        opening = min(WARM_START_SAMPLES, frames * channels)
        streams = sum(each.memory for each in plan.for_each_output().values()) + plan.working_memory
        # Output comes a second at a time, or from a method for files a segment at a time.
        held = min(plan.max_delay, frames / plan.sample_rate)
        output = (held + 1) * plan.output_rate * plan.output_channels
        tags = source.metadata.size
        buffers = (
            12 * opening * plan.options.rehearse + int(_BYTES_PER_OUTPUT_SAMPLE * output) + 3 * tags
        )
        return streams + (inputs + 3) * BYTES_PER_INPUT + aligning + buffers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def resolve(self, file_format: FileFormat) -> FileFormat:
        """For `SAME`, the first input's format."""
        if file_format != SAME:
            return file_format
        from dereverb.audio.read.own_format import own_format  # FFmpeg is slow to load.

        if not can_seek(self._files[0]):
            message = "format=same cannot look into a pipe. Name the format, or give a file."
            raise OptionError("invalid_option", message)
        found, is_own = own_format(self._files[0])
        if not is_own:
            message = (
                f"The format of {self.source.name} cannot be written, so the result is "
                f"{found.name}, which is the nearest that can. Name a format to choose another."
            )
            self._warn(DereverbWarning("format_changed", message))
        return found

    def enhance_into(
        self,
        file: BinaryIO,
        file_format: FileFormat,
        encoding: Encoding | None = None,
        on_block: OnBlock | None = None,
        on_progress: OnProgress | None = None,
        keeps_tags: bool = True,
        measures: bool = True,
    ) -> Report:
        """Unless it `measures`, which takes time, the report may lack its levels."""
        file_format = self.resolve(file_format)
        if not keeps_tags:
            self.source = replace(self.source, metadata=Metadata())
        plan, source = self.plan, self.source
        aligns = self._merged is not None and not plan.has_parties
        has_headroom = source.format.encoding.is_float
        passes = Passes(
            plan,
            self._warn,
            on_progress,
            source.frames,
            aligns,
            False,
            self._speakers(),
            has_headroom,
            measures,
        )
        if plan.options.layout == "surround" and source.declares_layout:
            message = (
                f"{source.name} declares surround sound, so its centre is taken for the dialogue. "
                "For microphones, set layout=array."
            )
            self._warn(DereverbWarning("surround_sound", message))
        if self._merged and aligns:
            with _reading(source.name):
                self._merged.align(plan.mics, passes.progress)
        target = self._target(file_format, encoding)
        can_clip = not target.pcm_format.encoding.is_float or bool(file_format.codec)
        codec = None
        if file_format.is_lossy:
            from dereverb.audio.write.media import as_decoded  # FFmpeg is slow to load.

            codec = functools.partial(as_decoded, target)
        outputs = passes.run(
            self._blocks(), lambda: self._fraction_read(passes.frames_in), on_block, codec
        )
        meter = passes.survey.enhanced
        options = plan.options
        is_changed = options.bypass or options.auto_gain or options.loudness is not None
        if is_changed:
            meter = Meter(plan.output_rate, plan.output_channels, target.speakers)
        clips = ClipCounter(plan.output_channels)
        with writing_to(file, target) as writer:
            for enhanced in outputs:
                if can_clip:
                    warn_if_clipped(enhanced.ravel(), self._warn)
                if measures:
                    clips.add(enhanced)
                    if is_changed:
                        meter.add(enhanced)
                writer.write(enhanced)
        self._name_losses(file_format)
        passes.progress.finish()
        return Report(
            passes.method,
            plan.mics,
            passes.frames_in / plan.sample_rate,
            tuple(self._warn.seen),
            passes.layout,
            file_format.name,
            _levels(passes.survey.input, passes.clips),
            _levels(passes.decoded or meter, clips),
            passes.removed_db,
            tuple(passes.bypassed),
            tuple(passes.removed),
        )

    def _speakers(self) -> tuple[str, ...]:
        """Those that the input or the user states. A codec's default for so many says nothing."""
        source = self.source
        is_stated = source.states_speakers or source.declares_layout
        return source.speakers if is_stated or self.plan.options.layout == "surround" else ()

    def _target(self, file_format: FileFormat, encoding: Encoding | None) -> Target:
        plan, source = self.plan, self.source
        pcm_format = Format(
            plan.output_rate, plan.output_channels, encoding or source.format.encoding
        )
        frames = source.frames and source.frames * plan.output_rate // plan.sample_rate
        # A lossy codec would filter an LFE, and a recorder may label its microphones as 5.1.
        is_film = plan.options.layout == "surround" or source.declares_layout
        is_labelled = plan.options.keep_channels and (is_film or not file_format.is_lossy)
        speakers = self._speakers() if is_labelled else ()
        return Target(file_format, pcm_format, frames, speakers, source.metadata, source.format)

    def _name_losses(self, file_format: FileFormat) -> None:
        if lost := list(dict.fromkeys(self.source.metadata.lost)):
            named = ", ".join(lost[:_MAX_NAMED]) + f" and {len(lost) - _MAX_NAMED} more" * (
                len(lost) > _MAX_NAMED
            )
            message = (
                f"These parts of {self.source.name} could not be carried over into "
                f"{file_format.name}: {named}. Keep the original, or ask for its own format."
            )
            self._warn(DereverbWarning("metadata_left_out", message))

    def _as_declared(self, options: Options) -> Options:
        """Where the options leave it open, the file may say what its channels are."""
        speakers = self.source.speakers
        if options.layout not in ("auto", "surround") or options.mics or options.playback:
            return options
        if is_surround(self.source):
            rest = (channel for channel, name in enumerate(speakers) if name not in ("FC", "LFE"))
            mics = speakers.index("FC"), *rest
            return options.model_copy(update={"layout": "surround", "mics": mics[:MAX_MICS]})
        is_separate = self.source.tracks > 1 and options.layout == "auto"
        return options.model_copy(update={"layout": "separate"}) if is_separate else options

    def _blocks(self) -> Iterator[Samples]:
        with _reading(self.source.name):
            yield from self.source.blocks

    def _fraction_read(self, frames: int) -> float:
        """Where the length is not known, by the place in the file. A pipe has neither."""
        if self.source.frames:
            return min(frames / self.source.frames, 1)
        try:
            descriptor = self._files[0].fileno()
            return min(os.lseek(descriptor, 0, os.SEEK_CUR) / os.fstat(descriptor).st_size, 1)
        except (OSError, ZeroDivisionError):
            return 0

    def _open(
        self, each: Input, raw: Format | None, track: int | None, cleanup: ExitStack
    ) -> Source:
        name = str(each) if isinstance(each, Path) else each[1]
        with _reading(name):
            file = cleanup.enter_context(each.open("rb")) if isinstance(each, Path) else each[0]
            self._files.append(file)
            if raw:
                return read_raw(file, name, raw, self._warn)
            return open_source(file, name, self._warn, cleanup, track)


def enhance_file(
    source: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    on_warning: OnWarning = issue_warning,
    on_progress: OnProgress | None = None,
    output_encoding: str | None = None,
    **options: Unpack[FileOptions],
) -> Report:
    """Enhance a file of sound or video. The output appears whole or not at all.

    Args:
        source: A path, or a list of one for each microphone or speaker.
        output: Its suffix chooses the format. It gets the tags that this format can hold.
        on_warning: Is given each warning.
        on_progress: Is given the share that is done, from 0 to 1. It may raise, to cancel.
        output_encoding: The sample type of a WAV or FLAC, such as linear16. By default the input's.
        options: See `FileOptions`.

    Returns:
        What was done.

    Raises:
        OptionError: An option is unknown, out of range, or does not fit the audio or the format.
        AudioError: An input cannot be read, or the inputs do not belong together.
        OutputError: The output cannot be written, or is one of the inputs.
    """
    inputs = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    output = Path(output)
    file_format = format_of(output)
    encoding = encoding_named(output_encoding, "output_encoding") if output_encoding else None
    refuse_to_overwrite(output, inputs)
    with Recording(inputs, Options.parse(options), on_warning) as recording:  # noqa: SIM117
        with atomic_file(output) as file:
            return recording.enhance_into(file, file_format, encoding, on_progress=on_progress)


def _levels(meter: Meter, clips: ClipCounter) -> Levels:
    return Levels(meter.loudness, meter.true_peak, meter.noise_floor, clips.share)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"Cannot read {name}: {error.strerror}. Check the path."
        raise AudioError("unreadable_audio", message) from None
