"""What a file process does with an upload or a job, within the server's limits."""

import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dereverb.audio.formats import FORMATS_AND_SAME
from dereverb.audio.pcm import ENCODINGS
from dereverb.audio.read.tracks import seconds_in
from dereverb.audio.write.media import MAX_BITS_PER_SECOND
from dereverb.audio.write.target import Target
from dereverb.dsp.types import Samples
from dereverb.errors import writing
from dereverb.recordings.files import BYTES_PER_INPUT, Recording
from dereverb.recordings.probe import Request
from dereverb.recordings.report import Report
from dereverb.recordings.track import OPENING_SAMPLES
from dereverb.server.background.tasks import Context
from dereverb.server.capacity.admission import check_channels
from dereverb.server.capacity.budget import DISK, MEMORY, Need
from dereverb.server.http.query import UploadQuery, options_in
from dereverb.server.refusals import Refusal
from dereverb.server.settings import Settings

_CLAIM_AHEAD_SECONDS = 5  # Of a recording that is longer than it said, or did not say.


class Needs(NamedTuple):
    memory: Need
    scratch: Need
    result_bytes: int


@dataclass(frozen=True)
class Enhancement:
    """Its tasks take the inputs as their first files, and `run` takes the output as its last."""

    names: Sequence[str]
    request: Request
    settings: Settings

    @classmethod
    def of(
        cls, names: Sequence[str], query: UploadQuery, settings: Settings, measures: bool
    ) -> "Enhancement":
        encoding = ENCODINGS[query.output_encoding] if query.output_encoding else None
        file_format = FORMATS_AND_SAME[query.format]
        request = Request(options_in(query), file_format, encoding, measures=measures)
        return cls(names, request, settings)

    def run(self, context: Context) -> Report:
        *inputs, output = context.files
        claimed = seen = 0

        def claim(frames: int) -> int:
            needs = self._needs(recording, inputs, frames)
            context.claim(needs.memory)
            context.claim(needs.scratch)
            return frames

        def on_input(block: Samples) -> None:
            nonlocal claimed, seen
            seen += len(block)
            self._check_length(seen / rate)
            if seen > claimed:
                claimed = claim(seen + _CLAIM_AHEAD_SECONDS * rate)

        with writing("the result"), self._open(inputs, context) as recording:
            rate = recording.plan.sample_rate
            promised = recording.probe.source.frames or 0
            self._check_length(promised / rate)
            self._prepare(recording, promised, context)
            claimed = claim(promised)
            return recording.enhance_into(lambda _: output, context.on_progress, on_input)

    def store(self, copies: Sequence[Path], context: Context) -> Needs:
        """Refuses what `run` would at its start. Otherwise it copies the inputs, for a job."""
        with self._open(context.files, context) as recording:
            rate = recording.plan.sample_rate
            frames = recording.probe.source.frames or math.ceil(
                rate * max(map(seconds_in, context.files))
            )
            self._check_length(frames / rate)
            self._prepare(recording, frames, context)
            needs = self._needs(recording, context.files, frames)
        with writing("the job"):
            for file, path in zip(context.files, copies, strict=True):
                with path.open("wb") as copy:
                    file.seek(0)
                    shutil.copyfileobj(file, copy)
                    copy.flush()
                    os.fsync(copy.fileno())
        return needs

    def _open(self, inputs: Sequence[BinaryIO], context: Context) -> Recording:
        context.claim(Need(MEMORY, "enhancing", len(inputs) * BYTES_PER_INPUT))
        return Recording(list(zip(inputs, self.names, strict=True)), self.request, lambda _: None)

    def _prepare(self, recording: Recording, frames: int, context: Context) -> None:
        """Settles the method, which decides how much memory and disk the rest will need."""
        check_channels(recording.plan.channels, self.settings)
        context.claim(
            Need(MEMORY, "enhancing", recording.memory_to_prepare(frames or OPENING_SAMPLES))
        )
        recording.prepare()

    def _check_length(self, seconds: float) -> None:
        if seconds > (limit := self.settings.max_duration_seconds) + 1e-6:
            raise Refusal(
                "audio_too_long",
                f"The audio is longer than the limit of {limit:g} s. "
                "Split it, or raise DEREVERB_MAX_DURATION_SECONDS.",
            )

    def _needs(self, recording: Recording, inputs: Sequence[BinaryIO], frames: int) -> Needs:
        """At most, for this much input. The result may carry the input's video and covers."""
        seconds = math.ceil(frames / recording.plan.sample_rate + 1)
        target = recording.probe.target.with_channels(recording.plan.written_channels)
        result = seconds * sum(map(_bytes_per_second, (target, *target.dubs)))
        if target.file_format.holds_video:
            result += sum(os.fstat(file.fileno()).st_size for file in inputs)
        else:
            result += 2 * target.metadata.size
        memory = Need(MEMORY, "enhancing", recording.memory_needed(frames))
        return Needs(
            memory, Need(DISK, "result", result + recording.spooled_bytes(seconds)), result
        )


def _bytes_per_second(target: Target) -> int:
    pcm_format = target.pcm_format
    if target.file_format.is_lossy:
        return pcm_format.channels * MAX_BITS_PER_SECOND // 6  # A third more, as the rate varies.
    return pcm_format.channels * pcm_format.sample_rate * max(pcm_format.encoding.width, 2)
