"""Enhances the files of an upload or a job, within the server's limits."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

from dereverb.audio.formats import FORMATS, FileFormat
from dereverb.audio.pcm import ENCODINGS, Encoding
from dereverb.dsp.types import Samples
from dereverb.errors import writing
from dereverb.options import Options
from dereverb.recordings.files import BYTES_PER_INPUT, Recording, Report
from dereverb.recordings.progress import OnProgress
from dereverb.server.capacity.budget import DISK, MEMORY, Budget
from dereverb.server.http.query import UploadQuery, options_in
from dereverb.server.refusals import Refusal
from dereverb.server.resources import Resources


@dataclass(frozen=True)
class Enhancement:
    files: Sequence[tuple[BinaryIO, str]]
    options: Options
    file_format: FileFormat
    encoding: Encoding | None
    keeps_tags: bool = True

    @classmethod
    def of(cls, files: Sequence[tuple[BinaryIO, str]], query: UploadQuery) -> "Enhancement":
        encoding = query.output_encoding and ENCODINGS[query.output_encoding]
        return cls(files, options_in(query), FORMATS[query.format], encoding)

    def open(self) -> Recording:
        return Recording(self.files, self.options, on_warning=lambda _: None)

    def result_bytes(self, recording: Recording, frames: int) -> int:
        """At most, for this much input. It may carry the input's video and tags."""
        plan, width = recording.plan, (self.encoding or recording.source.format.encoding).width
        samples = math.ceil(frames / plan.sample_rate + 1) * plan.output_rate * plan.output_channels
        sizes = (os.fstat(file.fileno()).st_size for file, _ in self.files)
        covers = sum(2 * len(cover.data) for cover in recording.source.metadata.covers)
        return samples * max(width, 2) + (sum(sizes) if self.file_format.holds_video else covers)

    def run(
        self,
        output: BinaryIO,
        resources: Resources,
        budget: Budget,
        on_progress: OnProgress | None = None,
    ) -> tuple[Report, float]:
        """Returns the report, and the seconds of CPU that it took."""
        began, frames = time.thread_time(), 0

        def make_room(frames: int) -> None:
            plan, limit = recording.plan, resources.settings.max_duration_seconds
            if frames / plan.sample_rate > limit + 1e-6:
                raise Refusal(
                    "audio_too_long",
                    f"The audio is longer than the limit of {limit:g} s. "
                    "Split it, or raise DEREVERB_MAX_DURATION_SECONDS.",
                )
            floats = frames * plan.output_rate * plan.output_channels // plan.sample_rate
            first_pass = 4 * floats * (plan.options.loudness is not None)
            budget.need(DISK, "result", self.result_bytes(recording, frames) + first_pass)

        def on_block(block: Samples, _: Samples) -> None:
            nonlocal frames
            make_room(frames := frames + len(block))

        budget.need(MEMORY, "enhancing", len(self.files) * BYTES_PER_INPUT)
        with writing("the result"), self.open() as recording:
            resources.admission.check_channels(recording.source.format.channels)
            budget.need(MEMORY, "enhancing", recording.memory)
            make_room(recording.source.frames or 0)
            report = recording.enhance_into(
                output, self.file_format, self.encoding, on_block, on_progress, self.keeps_tags
            )
        return report, time.thread_time() - began
