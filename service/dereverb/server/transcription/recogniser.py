"""What the audio routes need of a recogniser."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import BinaryIO, Literal

from starlette.responses import Response

from dereverb.server.background.processes import Background
from dereverb.server.uploads.upload import Upload

DEFAULT_MODEL = "whisper-1"  # What OpenAI's clients ask for. It stands for whatever runs here.
Task = Literal["transcriptions", "translations"]


class Recogniser(ABC):
    processes: Sequence[Background] = ()  # Of its own.

    @abstractmethod
    async def models(self) -> list[str]:
        """The names that a request may give as its `model`."""

    @abstractmethod
    def check(self, task: Task, upload: Upload) -> None:
        """Refuse a request that cannot be met, before any work is spent on it."""

    @abstractmethod
    async def recognise(self, task: Task, audio: BinaryIO, upload: Upload) -> Response:
        """`audio` is a mono WAV file, of 16 bits at 16 kHz."""

    def keep_alive(self) -> None:  # noqa: B027
        """The supervisor calls this often, to have `processes` replaced if they die."""
