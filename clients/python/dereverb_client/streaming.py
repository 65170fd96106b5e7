"""One stream of audio, carried by as many connections as it takes."""

import asyncio
import contextlib
import json
from collections.abc import AsyncGenerator, Mapping
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from dereverb_client import errors
from dereverb_client.blocks import Blocks, as_bytes
from dereverb_client.endpoint import Backoff, Endpoint
from dereverb_client.errors import RequestError, ServerWarning, UnavailableError
from dereverb_client.replay import Pcm, Replay

_MESSAGE_BYTES = 1 << 15
_KEEP_ALIVE_SECONDS = 5
_WORTH_RETRYING = "internal_error", "idle_timeout", "reader_stalled"


def output_format(source: Pcm, options: Mapping[str, Any]) -> Pcm:
    encoding = str(options.get("output_encoding") or source.encoding).lower()
    rate = str(options.get("output_rate") or source.sample_rate)
    if not rate.isdecimal():
        raise RequestError("invalid_option", f"output_rate must be a whole number, not {rate!r}.")
    return Pcm(int(rate), 1, encoding)


class ResumableStream:
    """One task fills the replay buffer, one per connection sends from it, and `run` receives."""

    def __init__(
        self, endpoint: Endpoint, source: Pcm, buffer_seconds: float, options: Mapping[str, Any]
    ) -> None:
        self._endpoint, self._source = endpoint, source
        self._address = endpoint.address("ws", "/v1/stream", {**vars(source), **options})
        self._replay = Replay(source, output_format(source, options), buffer_seconds)
        self._backoff = Backoff(endpoint.retry_seconds)
        self._has_audio, self._has_room = asyncio.Event(), asyncio.Event()
        self._warned: set[tuple[str, str]] = set()

    async def run(self, blocks: Blocks) -> AsyncGenerator[bytes]:
        self._feeder = asyncio.create_task(self._feed(blocks))
        self._feeder.add_done_callback(lambda _: self._has_audio.set())
        try:
            while True:
                try:
                    async with contextlib.aclosing(self._one_connection()) as outputs:
                        async for output in outputs:
                            yield output
                    break
                except UnavailableError as error:
                    await self._backoff.wait_or_raise(error)
            await self._feeder  # If the source failed, this says so, after all that it gave.
        finally:
            await _stop(self._feeder)

    async def _feed(self, blocks: Blocks) -> None:
        source, is_first = self._source, True
        async with contextlib.aclosing(
            as_bytes(blocks, source.encoding, source.channels)
        ) as pieces:
            async for data in pieces:
                if is_first and data[:4] in (b"RIFF", b"RF64") and data[8:12] == b"WAVE":
                    message = (
                        "The blocks begin with a WAV header. Give raw PCM, or use enhance_file."
                    )
                    raise RequestError("format_mismatch", message)
                is_first = False
                for start in range(0, len(data), _MESSAGE_BYTES):
                    while self._replay.is_full:
                        self._has_room.clear()
                        await self._has_room.wait()
                    self._replay.append(memoryview(data)[start : start + _MESSAGE_BYTES])
                    self._has_audio.set()

    async def _one_connection(self) -> AsyncGenerator[bytes]:
        """Ends when the whole stream has been answered, or raises."""
        socket = await self._connect()
        self._replay.rewind()
        sender = asyncio.create_task(self._send(socket))
        try:
            while True:
                message = await socket.recv()
                if isinstance(message, bytes):
                    if fresh := self._replay.answer(message):
                        self._backoff.succeeded()
                        self._has_room.set()
                        yield fresh
                elif self._is_the_end(json.loads(message)):
                    await socket.close()
                    return
        except ConnectionClosed as closed:
            raise errors.unreachable(self._endpoint.url, closed) from None
        finally:
            socket.transport.abort()  # What it still owed will be asked of the next one.
            await _stop(sender)

    async def _connect(self) -> ClientConnection:
        try:
            return await connect(
                self._address,
                additional_headers=self._endpoint.headers,
                compression=None,
                max_size=None,
                ping_interval=5,
                ping_timeout=15,
                close_timeout=1,
            )
        except InvalidStatus as refusal:
            reply = refusal.response
            retry_after = reply.headers.get("Retry-After")
            raise errors.from_response(reply.status_code, reply.body, retry_after) from None
        except (OSError, EOFError, WebSocketException) as error:
            raise errors.unreachable(self._endpoint.url, error) from None

    async def _send(self, socket: ClientConnection) -> None:
        while True:
            self._has_audio.clear()
            if data := self._replay.take_unsent(_MESSAGE_BYTES):
                await socket.send(data)
            elif self._feeder.done():
                return await socket.send('{"type":"CloseStream"}')
            else:
                try:
                    async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                        await self._has_audio.wait()
                except TimeoutError:
                    await socket.send('{"type":"KeepAlive"}')
                    self._backoff.succeeded()

    def _is_the_end(self, message: dict[str, Any]) -> bool:
        kind, cause = message["type"], (message.get("code", ""), message.get("message", ""))
        if kind == "Error":
            raise UnavailableError(*cause) if cause[0] in _WORTH_RETRYING else RequestError(*cause)
        if kind == "Draining":
            raise UnavailableError("draining", "The server is stopping.")
        if kind == "Warning" and cause not in self._warned:
            self._warned.add(cause)
            self._endpoint.on_warning(ServerWarning(*cause))
        return bool(kind == "Metadata")


async def _stop(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
