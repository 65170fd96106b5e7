"""The protocol of /v1/stream, as a state machine with no I/O: messages in, messages out."""

import json
import re
from typing import Any

from dereverb.audio.pcm import Encoding, warn_if_clipped
from dereverb.errors import DereverbError, DereverbWarning, WarningLog
from dereverb.options import suggest
from dereverb.server.refusals import Refusal
from dereverb.server.streams.session import Event, Session

Outgoing = bytes | dict[str, Any]
_CONTROLS = "KeepAlive", "Finalize", "Reset", "CloseStream"
_LONGEST_CONTROL = 4096
_CONTROL_AS_BYTES = re.compile(rb'\s*\{[ -~\s]*"type"\s*:\s*"\w+"[ -~\s]*\}[\s\0]*')


def looks_like_control(data: bytes) -> bool:
    return len(data) < 200 and _CONTROL_AS_BYTES.fullmatch(data) is not None


def notice(kind: str, cause: DereverbError | DereverbWarning) -> Outgoing:
    return {"type": kind, "code": cause.code, "message": cause.message}


class StreamProtocol:
    """Each method returns the messages to send. `closed` says that no more will follow."""

    def __init__(self, identity: str, session: Session, output_encoding: Encoding) -> None:
        self.closed = False
        self.session = session
        self._identity = identity
        self._output_encoding = output_encoding
        self._clipping: list[DereverbWarning] = []
        self._warn_once = WarningLog(self._clipping.append)

    def open(self) -> list[Outgoing]:
        session = self.session
        ready = {
            "type": "Ready",
            "id": self._identity,
            "sample_rate": session.format.sample_rate,
            "channels": session.format.channels,
            "encoding": str(session.format.encoding),
            "output_encoding": str(self._output_encoding),
            **session.plan.options_in_force(),
            "latency_ms": round(session.stream.latency * 1000, 1),
        }
        return [ready, *self._as_messages(session.take_events())]

    def receive_audio(self, data: bytes) -> list[Outgoing]:
        if looks_like_control(data):
            message = "A control message came as binary, which is for audio. Send it as text."
            raise Refusal("invalid_message", message)
        return self._as_messages(self.session.feed(data))

    def receive_text(self, text: str) -> list[Outgoing]:
        control = _parse_control(text)
        if control == "KeepAlive":
            return []
        if control == "CloseStream":
            return self.close()
        messages = self._as_messages(self.session.flush())
        if control == "Reset":
            self.session.stream.reset()
        return [*messages, {"type": "Finalized"}]

    def close(self, error: DereverbError | None = None) -> list[Outgoing]:
        """The output that is still owed, then Metadata, or the error."""
        self.closed = True
        session = self.session
        if error:
            return [*self._as_messages(session.flush()), notice("Error", error)]
        messages = self._as_messages(session.end())
        metadata = {
            "type": "Metadata",
            "id": self._identity,
            "samples_in": session.samples_in,
            "samples_out": session.samples_out,
            "duration": session.samples_in / session.format.sample_rate,
            "channels": session.format.channels,
            "layout": session.stream.layout,
        }
        return [*messages, metadata]

    def _as_messages(self, events: list[Event]) -> list[Outgoing]:
        messages = []
        for event in events:
            if isinstance(event, DereverbWarning):
                messages.append(notice("Warning", event))
                continue
            if not self._output_encoding.is_float:
                warn_if_clipped(event, self._warn_once)
            if self._clipping:
                messages.append(notice("Warning", self._clipping.pop()))
            messages.append(self._output_encoding.encode(event))
        return messages


def _parse_control(text: str) -> str:
    try:
        kind = json.loads(text[:_LONGEST_CONTROL])["type"]
    except (ValueError, TypeError, KeyError, RecursionError):
        kind = None
    if not isinstance(kind, str):
        message = 'A text message must be JSON such as {"type":"Finalize"}. Send audio as binary.'
        raise Refusal("invalid_message", message)
    for control in _CONTROLS:
        if kind.lower() == control.lower():
            return control
    hint = suggest(kind, _CONTROLS)
    raise Refusal("invalid_message", f"Unknown message type {kind[:40]!r}. {hint}")
