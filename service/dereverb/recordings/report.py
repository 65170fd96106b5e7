"""What was done to a recording. A job's document and an upload's headers are views of it."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

from dereverb.errors import DereverbWarning


@dataclass(frozen=True)
class Notice:
    """A warning, as JSON has it."""

    code: str
    message: str


def _as_warning(value: DereverbWarning | dict[str, str]) -> DereverbWarning:
    return value if isinstance(value, DereverbWarning) else DereverbWarning(**value)


def as_notice(warning: DereverbWarning) -> Notice:
    return Notice(warning.code, warning.message)


ReportedWarning = Annotated[
    DereverbWarning,
    PlainValidator(_as_warning, json_schema_input_type=Notice),
    PlainSerializer(as_notice),
]


@dataclass(frozen=True)
class Report:
    """What was done to a recording."""

    method: str  # The one that ran on most of it.
    mics: tuple[int, ...]
    seconds: float
    warnings: tuple[ReportedWarning, ...]
    layout: str = "array"  # Or separate, or surround.
    format: str | None = None  # Of the output. A job that an earlier release finished has none.
