"""Implements the protocol of /v1/stream, as a state machine with no I/O."""

from typing import Any

from dereverb.audio.pcm import Encoding, warn_if_clipped
from dereverb.errors import DereverbError, DereverbWarning, OptionError, WarningLog
from dereverb.server.streams.messages import Outgoing, notice, parse_control
from dereverb.server.streams.session import CONFIGURABLE, Event, Session

_CONTROLS = "KeepAlive", "Finalize", "Reset", "CloseStream", "Configure"


class StreamProtocol:
    """Implements `SocketProtocol` for /v1/stream, which answers audio with enhanced audio.

    Each method returns the messages to send. `closed` says that no more will follow.
    """

    def __init__(
        self,
        identity: str,
        session: Session,
        output_encoding: Encoding,
        reply_ms: int | None = None,
    ) -> None:
        """Sets up the protocol for one stream.

        If `reply_ms` is given, every binary message but the last before a flush is that long.
        """
        self._reply_ms = reply_ms or 0
        samples = round(self._reply_ms * session.stream.output_rate / 1000)
        self._reply_bytes = samples * output_encoding.width
        self._unsent = b""
        self.closed = False
        self.session = session
        self._identity = identity
        self._output_encoding = output_encoding
        self._clipping: list[DereverbWarning] = []
        self._warn_once = WarningLog(self._clipping.append)

    @property
    def _latency_ms(self) -> float:
        return round(self.session.stream.latency * 1000 + self._reply_ms, 1)

    def open(self) -> list[Outgoing]:
        session = self.session
        ready = {
            "type": "Ready",
            "id": self._identity,
            "sample_rate": session.sample_rate,
            "channels": session.channels,
            "encoding": session.encoding,
            "output_encoding": str(self._output_encoding),
            **session.stream.options,
            "latency_ms": self._latency_ms,
        }
        return [ready, *self._as_messages(session.take_events())]

    def note_bytes(self, data: bytes) -> None:
        pass

    def receive_audio(self, payload: Any) -> list[Outgoing]:
        return self._as_messages(self.session.feed(payload))

    def receive_text(self, text: str) -> list[Outgoing]:
        control, fields = parse_control(text, _CONTROLS)
        if control == "Configure":
            return [self._configure(fields)]
        if control == "KeepAlive":
            return []
        if control == "CloseStream":
            return self.close()
        messages = self._flushed(self.session.flush())
        if control == "Reset":
            self.session.stream.reset()
        return [*messages, {"type": "Finalized"}]

    def receive_empty(self, payload: bytes) -> list[Outgoing]:
        return []

    def for_client(self, messages: list[Outgoing]) -> list[Outgoing]:
        return messages

    def close(self, error: DereverbError | None = None) -> list[Outgoing]:
        """Ends the stream, and returns the remaining output and then Metadata or the error."""
        self.closed = True
        session = self.session
        if error:
            return [*self._flushed(session.flush()), self.describe_error(error)]
        messages = self._flushed(session.end())
        metadata = {
            "type": "Metadata",
            "id": self._identity,
            "samples_in": session.samples_in,
            "samples_out": session.samples_out,
            "duration": session.samples_in / session.sample_rate,
            "channels": session.channels,
            "layout": session.stream.layout,
        }
        return [*messages, metadata]

    def describe_error(self, error: DereverbError) -> Outgoing:
        return notice("Error", error)

    def _configure(self, changes: dict[str, Any]) -> Outgoing:
        """Applies a Configure message, and returns the reply.

        A wrong value gives only a warning, so the stream goes on with what it has learnt of the
        room.
        """
        try:
            self.session.configure(changes)
        except OptionError as error:
            return notice("Warning", error)
        stream = self.session.stream
        in_force = {name: stream.options[name] for name in CONFIGURABLE}
        return {"type": "Configured", **in_force, "latency_ms": self._latency_ms}

    def _as_messages(self, events: list[Event]) -> list[Outgoing]:
        """Turns a session's events into messages of encoded audio and warnings."""
        messages: list[Outgoing] = []
        for event in events:
            if isinstance(event, DereverbWarning):
                messages.append(notice("Warning", event))
                continue
            if not self._output_encoding.is_float:
                warn_if_clipped(event, self._warn_once)
            if self._clipping:
                messages.append(notice("Warning", self._clipping.pop()))
            messages += self._as_replies(self._output_encoding.encode(event))
        return messages

    def _flushed(self, events: list[Event]) -> list[Outgoing]:
        """Returns the messages for these events, and then any audio that was held back."""
        messages = self._as_messages(events)
        if self._unsent:
            messages.append(self._unsent)
            self._unsent = b""
        return messages

    def _as_replies(self, pcm: bytes) -> list[bytes]:
        """Cuts PCM into replies of `reply_ms`, if that is set, and holds back the remainder."""
        if not (size := self._reply_bytes):
            return [pcm]
        pcm = self._unsent + pcm
        whole = len(pcm) - len(pcm) % size
        self._unsent = pcm[whole:]
        return [pcm[start : start + size] for start in range(0, whole, size)]
