"""Defines the interface of both websockets' protocols, and parses the client's text messages."""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Protocol

from dereverb.errors import DereverbError, DereverbWarning
from dereverb.options import suggest
from dereverb.server.refusals import Refusal
from dereverb.server.streams.session import Session

Outgoing = bytes | dict[str, Any]
Send = Callable[[list[Outgoing]], Awaitable[None]]
_MAX_CONTROL_CHARS = 1 << 14
_CONTROL_AS_BYTES = re.compile(rb'\s*\{[ -~\s]*"type"\s*:\s*"\w+"[ -~\s]*\}[\s\0]*')


class SocketProtocol(Protocol):
    """A protocol does no I/O. It is given the client's messages, and returns those to send."""

    closed: bool  # Whether the stream takes no more messages from the client.
    session: Session

    def open(self) -> list[Outgoing]:
        """Returns the messages that greet the client."""

    def note_bytes(self, data: bytes) -> None:
        """Takes note of a binary message as it came, before it is cut into pieces."""

    def receive_audio(self, payload: Any) -> list[Outgoing]:
        """Handles the payload of one piece of audio."""

    def receive_text(self, text: str) -> list[Outgoing]:
        """Handles a control message."""

    def receive_empty(self, payload: bytes) -> list[Outgoing]:
        """Handles a binary message of no bytes."""

    def for_client(self, messages: list[Outgoing]) -> list[Outgoing]:
        """Returns these messages in a form that this client can read. They are sent next."""

    def close(self, error: DereverbError | None = None) -> list[Outgoing]:
        """Ends the stream, with the output that remains and then a summary or the error."""

    def describe_error(self, error: DereverbError) -> Outgoing:
        """Returns the message that reports an error."""


class LateReplies(Protocol):
    """Late replies are those that a protocol cannot give at once, such as a recogniser's."""

    @property
    def is_full(self) -> bool:
        """Whether so many replies are outstanding that the socket should not be read."""

    def notify(self) -> None:
        """Picks up new work. Call this after the protocol has taken a message, while it is idle."""

    async def wait_for_room(self) -> None:
        """Returns once `is_full` is false."""

    async def send_all(self, send: Send) -> list[Outgoing]:
        """Sends the replies until the protocol closes, and returns the stream's last messages."""


def looks_like_control(data: bytes) -> bool:
    """Says whether a binary message is really a JSON control message."""
    return len(data) < 200 and _CONTROL_AS_BYTES.fullmatch(data) is not None


def refuse_binary_control(data: bytes) -> None:
    if looks_like_control(data):
        message = "A control message came as binary, which is for audio. Send it as text."
        raise Refusal("invalid_message", message)


def notice(kind: str, cause: DereverbError | DereverbWarning) -> dict[str, Any]:
    """Returns the message that tells a client of a warning or an error. `kind` is its type."""
    return {"type": kind, "code": cause.code, "message": cause.message}


def parse_control(text: str, known: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Returns a control message's type, spelt as in `known`, and its other fields."""
    if len(text) > _MAX_CONTROL_CHARS:
        message = f"A text message has {len(text)} characters, and may have {_MAX_CONTROL_CHARS}."
        raise Refusal("invalid_message", f"{message} Send fewer keyterms, and audio as binary.")
    try:
        fields = json.loads(text)
        kind = fields.pop("type")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        kind = None
    if not isinstance(kind, str):
        message = 'A text message must be JSON such as {"type":"Finalize"}. Send audio as binary.'
        raise Refusal("invalid_message", message)
    for control in known:
        if kind.lower() == control.lower():
            return control, fields
    raise Refusal("invalid_message", f"Unknown message type {kind[:40]!r}. {suggest(kind, known)}")
