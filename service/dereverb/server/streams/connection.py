"""Drives a protocol over a websocket: scheduling, time limits and the drain."""

import asyncio
import contextlib
import enum
import json
import time

from starlette.websockets import WebSocket, WebSocketDisconnect, WebSocketDisconnected

from dereverb.audio.live.raw import RawDecoder
from dereverb.errors import DereverbError
from dereverb.server.capacity.admission import Claim
from dereverb.server.http.access import KEY_SCHEMES
from dereverb.server.refusals import STATUSES, Refusal, internal_error
from dereverb.server.resources import Resources
from dereverb.server.settings import Settings
from dereverb.server.streams.fast_path import EXTENSION, FAILURE, FastPath, Reply
from dereverb.server.streams.messages import (
    LateReplies,
    Outgoing,
    SocketProtocol,
    refuse_binary_control,
)
from dereverb.server.streams.scheduler import Handler, Scheduler, T
from dereverb.server.telemetry.logs import log, log_failure

# These are the close codes of RFC 6455 and its registry.
NORMAL = 1000
CLIENT_FAULT = 1008
SERVER_FAULT = 1011
RESTARTING = 1012

FLUSH_TIMEOUT_SECONDS = 3  # A drain allows this long after its grace period for queued audio.
_CONTROL_SECONDS = 0.048  # A control message may flush a stream, which is this much audio's work.
_TURN_SECONDS = 0.002  # A stream may occupy the event loop for this long before it yields.
_DISCONNECTS = WebSocketDisconnect, WebSocketDisconnected, OSError


class _Phase(enum.Enum):
    """A phase is what the reader task is doing, which decides the time limit that applies."""

    RECEIVING = enum.auto()
    WORKING = enum.auto()
    SENDING = enum.auto()


async def accept(socket: WebSocket, is_pcm: bool = True) -> None:
    """Accepts a websocket, with the subprotocol that carried the key if one was offered.

    If it `is_pcm`, its binary messages may be joined, and may take the fast path.
    """
    socket.scope["extensions"][EXTENSION].is_pcm = is_pcm
    offered = socket.scope["subprotocols"]
    await socket.accept(next((each for each in offered if each in KEY_SCHEMES), None))


async def refuse(socket: WebSocket, error: DereverbError, message: Outgoing) -> None:
    """Sends an error message on an accepted websocket, and closes it with the matching code."""
    await socket.send_json(message)
    await socket.close(close_code_of(error), error.code)


def close_code_of(error: DereverbError) -> int:
    return SERVER_FAULT if STATUSES.get(error.code, 400) >= 500 else CLIENT_FAULT


def idle_timeout(settings: Settings) -> Refusal:
    advice = 'Send {"type":"KeepAlive"} during pauses.'
    return Refusal("idle_timeout", f"Nothing arrived for {settings.idle_seconds:g} s. {advice}")


class Connection:
    """A connection runs a protocol on a socket until one side ends the stream.

    A reader task takes the messages, with no timer on its path, while `run` watches the clock.
    A further task sends any `late` replies, which cannot be given at once, as a recogniser's.
    """

    def __init__(
        self,
        socket: WebSocket,
        protocol: SocketProtocol,
        resources: Resources,
        claim: Claim,
        late: LateReplies | None = None,
    ) -> None:
        self._socket = socket
        self._protocol = protocol
        self._claim = claim
        self._late = late
        self._late_sender: asyncio.Task[list[Outgoing]] | None = None
        self._scheduler = Scheduler(resources, claim)
        self._draining = resources.admission.draining
        self._settings = resources.settings
        self._metrics = resources.metrics
        self._fast_path: FastPath = socket.scope["extensions"][EXTENSION]
        self._is_stopping = False
        self._enter(_Phase.WORKING)

    async def run(self, opening: bytes = b"") -> None:
        """Runs the stream to its end. `opening` is audio that has been read already.

        Raises:
            DereverbError: The stream ended with this error, which the client has been told of.
        """
        if self._late:
            self._late_sender = asyncio.create_task(self._late.send_all(self._deliver_in_time))
        try:
            await self._read_until_end(opening)
            if self._protocol.closed:
                await self._close(NORMAL, [])
            elif self._is_stopping:
                await self._close(RESTARTING, self._protocol.close())
        except DereverbError as error:
            await self._close(close_code_of(error), self._protocol.close(error), error.code)
            raise
        except _DISCONNECTS:
            pass
        except Exception:
            log_failure("stream failed")
            failure = internal_error()
            await self._close(SERVER_FAULT, [self._protocol.describe_error(failure)], failure.code)
            raise failure from None
        finally:
            if self._late_sender:
                self._late_sender.cancel()
                await asyncio.gather(self._late_sender, return_exceptions=True)
            self._protocol.session.discard()
            log("stream ended", samples_in=self._protocol.session.samples_in)

    async def _read_until_end(self, opening: bytes) -> None:
        """Runs the reader task. When this returns or raises, nothing is using the protocol."""
        reader = asyncio.create_task(self._read(opening))
        self._fast_path.answer = self._answer_at_once
        try:
            await self._watch(reader)
        finally:
            self._fast_path.answer = None
            reader.cancel()
            await asyncio.wait([reader])
            await self._scheduler.wait_until_idle()

    async def _read(self, opening: bytes) -> None:
        """Gives each message to the protocol, and sends the replies."""
        protocol = self._protocol
        await self._send(protocol.open())
        if opening:
            await self._take_audio(opening)
        busy_seconds = 0.0
        while not (protocol.closed or self._is_stopping):
            self._enter(_Phase.RECEIVING)
            message = await self._socket.receive()
            began = self._enter(_Phase.WORKING)
            if FAILURE in message:
                raise message[FAILURE]
            if message["type"] == "websocket.disconnect":
                return
            if (data := message.get("bytes")) is None:
                await self._answer(protocol.receive_text, message["text"], _CONTROL_SECONDS)
            elif not data:
                await self._answer(protocol.receive_empty, data, _CONTROL_SECONDS)
            else:
                await self._take_audio(data)
            # `receive` does not yield to other streams while messages are queued.
            busy_seconds += time.monotonic() - began
            if busy_seconds > _TURN_SECONDS:
                busy_seconds = 0.0
                await asyncio.sleep(0)

    async def _take_audio(self, data: bytes) -> None:
        """Checks a binary message, and answers it piece by piece."""
        began = time.monotonic()
        if len(data) > self._settings.max_message_bytes:
            raise Refusal(
                "message_too_large",
                f"A message of {len(data)} bytes is over the limit of "
                f"{self._settings.max_message_bytes}. Send the audio in smaller pieces.",
            )
        refuse_binary_control(data)
        self._protocol.note_bytes(data)
        decoder = self._protocol.session.decoder
        for payload, seconds in decoder.cut(data, self._scheduler.piece_seconds):
            cpu_seconds = await self._answer(self._protocol.receive_audio, payload, seconds)
            self._metrics.processed("stream", seconds, cpu_seconds)
        self._metrics.observe("stream_lag_seconds", time.monotonic() - began)

    async def _answer(self, handle: Handler[T], data: T, seconds: float) -> float:
        """Handles one message or piece, and sends its replies. Returns the CPU seconds used."""
        replies, cpu_seconds = await self._scheduler.run(handle, data, seconds)
        await self._send(replies)
        if self._late:
            self._late.notify()
            await self._late.wait_for_room()
        return cpu_seconds

    def _answer_at_once(self, data: bytes) -> list[Reply] | None:
        """Processes a small message of PCM without waking the reader task, if that is waiting.

        Returns the replies, or None if the message must go to the reader after all.
        """
        is_waiting = self._phase is _Phase.RECEIVING and not self._is_stopping
        if not is_waiting or (self._late and self._late.is_full):
            return None
        decoder = self._protocol.session.decoder
        assert isinstance(decoder, RawDecoder)
        seconds = len(data) / decoder.bytes_per_second
        began = time.monotonic()
        handled = self._scheduler.run_if_small(self._protocol.receive_audio, data, seconds)
        if not handled:
            return None
        self._protocol.note_bytes(data)
        replies, cpu_seconds = handled
        if self._late:
            self._late.notify()
        self._metrics.processed("stream", seconds, cpu_seconds)
        self._metrics.observe("stream_lag_seconds", self._enter(_Phase.RECEIVING) - began)
        return self._encoded(replies)

    async def _send(self, messages: list[Outgoing]) -> None:
        """Sends the reader task's replies. `_check_time_limits` notices if that stalls."""
        self._enter(_Phase.SENDING)
        await self._deliver(messages)
        self._enter(_Phase.WORKING)

    async def _deliver_in_time(self, messages: list[Outgoing]) -> None:
        """Sends late replies, with a timer of their own, since they are few."""
        try:
            async with asyncio.timeout(self._settings.stall_seconds):
                await self._deliver(messages)
        except TimeoutError:
            raise self._stalled() from None

    async def _deliver(self, messages: list[Outgoing]) -> None:
        for reply in self._encoded(messages):
            kind = "bytes" if isinstance(reply, bytes) else "text"
            await self._socket.send({"type": "websocket.send", kind: reply})

    def _encoded(self, messages: list[Outgoing]) -> list[Reply]:
        """Encodes messages as they leave, and counts the warnings among them.

        Each message must pass only once, since the protocol may hold it back for the next.
        """
        for message in messages:
            if isinstance(message, dict) and message["type"] == "Warning":
                self._metrics.count("warnings", message["code"])
        readable = self._protocol.for_client(messages)
        return [each if isinstance(each, bytes) else json.dumps(each) for each in readable]

    async def _watch(self, reader: asyncio.Task[None]) -> None:
        """Returns when the reader task has ended, or may be cancelled without losing audio."""
        tick = min(1.0, self._settings.idle_seconds / 4, self._settings.stall_seconds / 4)
        draining = asyncio.create_task(self._draining.wait())
        try:
            while not (reader.done() or draining.done()):
                self._check_time_limits()
                await asyncio.wait([reader, draining], timeout=tick, return_when="FIRST_COMPLETED")
        finally:
            draining.cancel()
        if not reader.done():
            await self._drain(reader)
        if reader.done():
            reader.result()

    async def _drain(self, reader: asyncio.Task[None]) -> None:
        """Tells the client that the server is stopping, and answers what it sends meanwhile."""
        grace = self._settings.drain_seconds
        grace_ends = time.monotonic() + grace
        warning = {"type": "Draining", "grace_seconds": grace, "message": "Reconnect soon."}
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._deliver([warning]), grace + 1)
        await asyncio.wait([reader], timeout=grace_ends - time.monotonic())
        flush_deadline = time.monotonic() + FLUSH_TIMEOUT_SECONDS
        while not reader.done():
            self._check_time_limits()
            # A reader that has waited for a moment has answered all that arrived.
            if self._seconds_in(_Phase.RECEIVING) > _TURN_SECONDS:
                self._is_stopping = True
                await asyncio.sleep(0)  # A message may have arrived in this very turn of the loop.
                if self._phase is _Phase.RECEIVING:
                    return
            self._is_stopping |= time.monotonic() > flush_deadline
            await asyncio.wait([reader], timeout=0.003)

    def _enter(self, phase: _Phase) -> float:
        """Notes what the reader task does from now on, and returns the time."""
        self._phase = phase
        self._since = time.monotonic()
        return self._since

    def _seconds_in(self, phase: _Phase) -> float:
        return time.monotonic() - self._since if self._phase is phase else 0.0

    def _check_time_limits(self) -> None:
        """Raises if the client has stopped sending or reading, or the late replies have failed."""
        if self._late_sender and self._late_sender.done():
            self._late_sender.result()
        if self._seconds_in(_Phase.RECEIVING) > self._settings.idle_seconds:
            raise idle_timeout(self._settings)
        if self._seconds_in(_Phase.SENDING) > self._settings.stall_seconds:
            raise self._stalled()

    def _stalled(self) -> Refusal:
        message = f"The output was not read for {self._settings.stall_seconds:g} s."
        return Refusal("reader_stalled", f"{message} Read while you send.")

    async def _close(self, code: int, last: list[Outgoing], reason: str = "") -> None:
        """Sends the late replies that remain, and then the last messages and the close frame."""
        if self._late and self._late_sender and self._protocol.closed:
            self._late.notify()
            try:
                last = await self._late_sender
            except DereverbError as error:
                if not reason:  # An error that ended the stream is counted where it is caught.
                    self._metrics.count("refusals", error.code)
                last = [self._protocol.describe_error(error)]
                code = close_code_of(error)
                reason = error.code
            except _DISCONNECTS:
                pass
        self._claim.release()  # A client that sees the close can then reconnect at once.
        with contextlib.suppress(*_DISCONNECTS):
            async with asyncio.timeout(self._settings.stall_seconds):
                await self._deliver(last)
                await self._socket.close(code, reason)
