"""What the audio routes need of a recogniser."""

from typing import BinaryIO, Literal, Protocol

from starlette.responses import Response

from dereverb.server.uploads.job import Job

USUAL_MODEL = "whisper-1"  # What OpenAI's clients ask for. It stands for whatever runs here.
Task = Literal["transcriptions", "translations"]


class Recogniser(Protocol):
    async def models(self) -> list[str]:
        """The names that a request may give as its `model`."""

    def check(self, task: Task, job: Job) -> None:
        """Refuse a request that cannot be met, before any work is spent on it."""

    async def recognise(self, task: Task, audio: BinaryIO, job: Job) -> Response:
        """`audio` is a mono WAV file, of 16 bits at 16 kHz."""
