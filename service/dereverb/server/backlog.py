"""Lets a stream that has fallen behind catch up in one step, which costs less than many."""

import asyncio
from typing import Any, cast

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

Event = dict[str, Any]
_MOST_JOINED = 32_768  # 128 ms of a typical stream, which is still work for the event loop.


class Backlog(asyncio.Queue[Event]):
    """Joins binary messages that are waiting. PCM means the same however it is cut."""

    def __init__(self, most_bytes: int) -> None:
        super().__init__()
        self._most_bytes = most_bytes
        self._last: Event = {}

    def put_nowait(self, item: Event) -> None:
        if not self.empty():
            waiting, new = self._last.get("bytes"), item.get("bytes")
            if waiting and new and len(waiting) + len(new) <= self._most_bytes:
                self._last["bytes"] = waiting + new
                return
        self._last = item
        super().put_nowait(item)


def joining_protocol(max_message_bytes: int) -> type[asyncio.Protocol]:
    """uvicorn's websocket protocol, with a `Backlog` for its queue: ASGI cannot look ahead."""

    class JoiningProtocol(WebSocketsSansIOProtocol):
        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            self.queue = cast("Any", Backlog(min(_MOST_JOINED, max_message_bytes)))
            super().connection_made(transport)

    return JoiningProtocol
