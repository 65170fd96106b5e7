"""The websocket protocol, as a state machine with no I/O: messages in, messages out."""

import json
import re
from typing import Any

from dereverb.audio.pcm import ENCODINGS, Format, warn_if_clipped
from dereverb.audio.read.raw import RawDecoder
from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.engine.stream import Stream
from dereverb.errors import DereverbError, DereverbWarning, WarningLog
from dereverb.options import suggest
from dereverb.server.http.query import StreamQuery
from dereverb.server.refusals import Refusal

Outgoing = bytes | dict[str, Any]
_CONTROLS = "KeepAlive", "Finalize", "Reset", "CloseStream"
_LONGEST_CONTROL = 4096
_CONTROL_AS_BYTES = re.compile(rb'\s*\{[ -~\s]*"type"\s*:\s*"\w+"[ -~\s]*\}[\s\0]*')


def looks_like_control(data: bytes) -> bool:
    return len(data) < 200 and _CONTROL_AS_BYTES.fullmatch(data) is not None


def notice(kind: str, cause: DereverbError | DereverbWarning) -> Outgoing:
    return {"type": kind, "code": cause.code, "message": cause.message}


class Session:
    """Each method returns the messages to send. `closed` says that no more will follow."""

    def __init__(self, identity: str, plan: Plan, query: StreamQuery) -> None:
        self.closed = False
        self.samples_in = self.samples_out = 0
        self.format = Format(plan.sample_rate, plan.channels, ENCODINGS[query.encoding])
        self._identity, self._plan = identity, plan
        self._output_encoding = ENCODINGS[query.output_encoding or query.encoding]
        self._outbox = outbox = list[Outgoing]()
        self._warn = WarningLog(lambda warning: outbox.append(notice("Warning", warning)))
        self._decoder = RawDecoder(self.format, self._warn)
        self._stream = Stream.for_plan(plan, self._warn)

    def open(self) -> list[Outgoing]:
        plan = self._plan
        ready = {
            "type": "Ready",
            "id": self._identity,
            "sample_rate": plan.sample_rate,
            "channels": plan.channels,
            "encoding": str(self.format.encoding),
            "output_encoding": str(self._output_encoding),
            **plan.options_in_force(),
            "latency_ms": round(self._stream.latency * 1000, 1),
        }
        return [ready, *self._collect()]

    def receive_audio(self, data: bytes) -> list[Outgoing]:
        if looks_like_control(data):
            message = "A control message came as binary, which is for audio. Send it as text."
            raise Refusal("invalid_message", message)
        self._process(self._decoder.decode(data))
        return self._collect()

    def receive_text(self, text: str) -> list[Outgoing]:
        control = _parse_control(text)
        if control == "KeepAlive":
            return []
        if control == "CloseStream":
            return self.close()
        self._flush()
        if control == "Reset":
            self._stream.reset()
        return [*self._collect(), {"type": "Finalized"}]

    def close(self, error: DereverbError | None = None) -> list[Outgoing]:
        """The output that is still owed, then Metadata, or the error."""
        self.closed = True
        self._flush()
        if error:
            return [*self._collect(), notice("Error", error)]
        if self._decoder.leftover:
            message = (
                f"The last {len(self._decoder.leftover)} byte(s) are not a whole sample of every "
                "channel, and were dropped. Check channels and encoding."
            )
            self._warn(DereverbWarning("partial_sample", message))
        metadata = {
            "type": "Metadata",
            "id": self._identity,
            "samples_in": self.samples_in,
            "samples_out": self.samples_out,
            "duration": self.samples_in / self._plan.sample_rate,
            "channels": self._plan.channels,
            "layout": self._stream.layout,
        }
        return [*self._collect(), metadata]

    def discard(self) -> None:
        """Free the state now: an exception's traceback can keep the session itself for long."""
        del self._stream

    def _process(self, block: Samples) -> None:
        self.samples_in += len(block)
        self._answer(self._stream.process(block))

    def _flush(self) -> None:
        self._process(self._decoder.flush())
        self._answer(self._stream.flush())

    def _answer(self, enhanced: Samples) -> None:
        if len(enhanced):
            if not self._output_encoding.is_float:
                warn_if_clipped(enhanced, self._warn)
            self.samples_out += len(enhanced)
            self._outbox.append(self._output_encoding.encode(enhanced))

    def _collect(self) -> list[Outgoing]:
        messages = self._outbox.copy()
        self._outbox.clear()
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
