"""What the audio routes need of a recogniser."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from starlette.responses import Response

from dereverb.errors import OptionError
from dereverb.options import NO_SPANS, Options, with_defaults
from dereverb.server.background.processes import Background
from dereverb.server.resources import Resources
from dereverb.server.transcription.pieces import RATE
from dereverb.server.uploads.upload import Upload

DEFAULT_MODEL = "whisper-1"  # What OpenAI's clients ask for. It stands for whatever runs here.
Task = Literal["transcriptions", "translations"]


class Hints(NamedTuple):
    language: str | None = "en"  # An ISO 639-1 code, or None to have it found.
    keyterms: tuple[str, ...] = ()


class Word(NamedTuple):
    text: str  # With its capitals and punctuation.
    start: float  # Seconds.
    end: float
    confidence: float = 1.0


class Heard(NamedTuple):
    words: Sequence[Word] = ()
    language: str | None = None


def recognisers_options(parsed: Options, named: Iterable[str], usual: Mapping[str, Any]) -> Options:
    """Those that a query has named, over a route's usual ones, for mono at 16 kHz."""
    if parsed.output_rate not in (None, RATE):
        raise OptionError("invalid_option", f"Recognisers get {RATE} Hz. Leave out output_rate.")
    if parsed.keep_channels:
        raise OptionError("invalid_option", "Recognisers get mono. Leave out keep_channels.")
    given = {name: getattr(parsed, name) for name in named}
    return Options.parse({"bypass": NO_SPANS} | with_defaults(usual, given) | {"output_rate": RATE})


class Recogniser(ABC):
    name: str
    listeners_held: int | None = None  # How many live transcripts it keeps up with, if it knows.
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

    def check_live(self, hints: Hints) -> None:  # noqa: B027
        """Refuse a live stream that cannot be transcribed."""

    @abstractmethod
    async def hear(
        self, speech: NDArray[np.int16], hints: Hints, is_final: bool, resources: Resources
    ) -> Heard:
        """One utterance at 16 kHz, of under 30 s. Unless it is final, speed counts for more."""

    def keep_alive(self) -> None:  # noqa: B027
        """The supervisor calls this often, to have `processes` replaced if they die."""
