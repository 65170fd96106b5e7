"""Transcribes a recording track by track, with any of the server's recognisers."""

import functools
import os
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import BinaryIO

from dereverb.errors import writing
from dereverb.recordings.probe import Request
from dereverb.recordings.report import Report
from dereverb.server.background.tasks import Context, run_task
from dereverb.server.capacity.budget import MEMORY, Budget, Need
from dereverb.server.resources import Resources
from dereverb.server.transcription.recogniser import Recogniser
from dereverb.server.uploads.body import temporary_file
from dereverb.server.uploads.enhancement import Enhancement
from dereverb.server.uploads.upload import Upload
from dereverb.transcripts.passages import Passage, find_passages
from dereverb.transcripts.transcript import ENHANCING_SHARE, Transcript, transcribe
from dereverb.transcripts.words import Hints


@dataclass(frozen=True)
class Transcription:
    recogniser: Recogniser
    enhancement: Enhancement  # With a request from `tracks_request`.
    hints: Hints

    async def run(
        self,
        files: Sequence[BinaryIO],
        resources: Resources,
        budget: Budget,
        on_progress: Callable[[float], object] = lambda _: None,
    ) -> tuple[Transcript, Report, float]:
        """Returns the transcript, and the enhancement's report and CPU seconds."""
        budget.claim(Need(MEMORY, "recogniser", self.recogniser.working_bytes))
        async with AsyncExitStack() as cleanup:
            with writing("the result"):
                wav = temporary_file(cleanup)
            report, cpu_seconds = await run_task(
                resources.files,
                self.enhancement.run,
                [*files, wav],
                budget,
                lambda share: on_progress(ENHANCING_SHARE * share),
            )
            task = functools.partial(_find_passages, self.recogniser.passage_seconds)
            passages, _ = await run_task(resources.files, task, [wav], budget)
            # The file process has moved the position that this buffered file takes to be its own.
            os.lseek(wav.fileno(), 0, os.SEEK_SET)
            language, phrases = await transcribe(
                wav,
                passages,
                functools.partial(self.recogniser.hear_recorded, resources=resources),
                self.hints,
                lambda share: on_progress(ENHANCING_SHARE + (1 - ENHANCING_SHARE) * share),
            )
        has_speakers = self.enhancement.request.options.tells_talkers_apart
        return Transcript(report.seconds, language, has_speakers, phrases), report, cpu_seconds


def _find_passages(longest: float, context: Context) -> list[Passage]:
    return find_passages(context.files[0], longest, context.on_progress)


async def transcribe_upload(
    upload: Upload, recogniser: Recogniser, request: Request, hints: Hints
) -> tuple[Transcript, Report]:
    resources = upload.resources
    enhancement = Enhancement(upload.body.names, request, resources.settings)
    transcription = Transcription(recogniser, enhancement, hints)
    transcript, report, cpu = await transcription.run(upload.body.files, resources, upload.budget)
    resources.metrics.reported("upload", report, cpu)
    return transcript, report
