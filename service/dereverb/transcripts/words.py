"""What a recogniser is told about an utterance, and what it gives back."""

from collections.abc import Sequence
from typing import NamedTuple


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
