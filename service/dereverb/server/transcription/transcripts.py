"""Segments of a transcript, in each of OpenAI's response formats."""

import html
import json
from typing import Any

from starlette.responses import JSONResponse, PlainTextResponse, Response

from dereverb.server.transcription.languages import code_of

FORMATS = "json", "text", "srt", "vtt", "verbose_json"
Segment = dict[str, Any]


def format_asked(fields: dict[str, str]) -> str:
    return (fields.get("response_format") or "json").lower()


def is_streamed(fields: dict[str, str]) -> bool:
    return fields.get("stream", "").lower() in ("true", "1")


def listed(fields: list[tuple[str, str]], name: str) -> list[str]:
    """The values of a field that is a list, such as `keywords[]`."""
    return [
        value.strip() for key, value in fields if key.removesuffix("[]") == name and value.strip()
    ]


def languages_asked(fields: list[tuple[str, str]]) -> list[str]:
    """ISO 639-1 codes. `language` is more exact than `languages[]`, and so wins."""
    names = listed(fields, "language")[-1:] or listed(fields, "languages")
    return [code for code in dict.fromkeys(map(code_of, names)) if code != "auto"]


def text_of(segments: list[Segment]) -> str:
    return "".join(segment["text"] for segment in segments).strip()


def respond(format: str, segments: list[Segment], details: dict[str, Any]) -> Response:
    """`details` are the other fields of verbose_json."""
    if format == "json":
        return JSONResponse({"text": text_of(segments)})
    if format == "text":
        return PlainTextResponse(text_of(segments) + "\n")
    if format == "srt":
        cues = (f"{n}\n{_cue(segment, ',')}" for n, segment in enumerate(segments, 1))
        return PlainTextResponse("".join(cues))
    if format == "vtt":
        return PlainTextResponse("".join(["WEBVTT\n\n", *(_cue(each, ".") for each in segments)]))
    numbered = [{**segment, "id": n} for n, segment in enumerate(segments)]
    words = [
        {"word": word["word"].strip(), "start": word["start"], "end": word["end"]}
        for segment in numbered
        for word in segment.pop("words") or ()
    ]
    body = {"text": text_of(segments), "segments": numbered, "words": words}
    return JSONResponse(body | details)


def event(**fields: object) -> bytes:
    """A server-sent event."""
    return f"data: {json.dumps(fields)}\n\n".encode()


def _cue(segment: Segment, point: str) -> str:
    """On one line and with no arrow, so that words cannot pass for a cue's structure."""
    words = " ".join(segment["text"].replace("-->", "→").split())
    shown = html.escape(words, quote=False) if point == "." else words
    return f"{_clock(segment['start'], point)} --> {_clock(segment['end'], point)}\n{shown}\n\n"


def _clock(seconds: float, point: str) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}".replace(".", point)
