"""uvicorn's websocket protocol, with the changes that cannot be made through ASGI."""

import asyncio
from typing import Any, cast

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from dereverb.server.streams.backlog import Backlog

OVERSIZE = 2  # Up to this many times our limit on a message, the Error message is ours.
_MOST_JOINED = 32_768  # 128 ms of a typical stream, which is still work for the event loop.


class WebSocketProtocol(WebSocketsSansIOProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        limit = self.config.ws_max_size // OVERSIZE
        self.queue = cast("Any", Backlog(min(_MOST_JOINED, limit)))
        super().connection_made(transport)

    def handle_ping(self) -> None:
        """A peer that does not read gets no more pongs, which would pile up here."""
        if self.writable.is_set() or self.conn.close_rcvd:
            super().handle_ping()
        else:
            self.conn.data_to_send()

    def handle_parser_exception(self) -> None:
        """Discard the rest of a refused message. A reset would hide the reason from its sender."""
        close = self.conn.close_sent
        if close is None or self.conn.parser_exc is None:
            super().handle_parser_exception()
        elif not self.close_sent:
            self.close_sent = True
            self.queue.put_nowait({"type": "websocket.disconnect", "code": close.code})
            self.transport.write(b"".join(self.conn.data_to_send()))
            self.transport.write_eof()
            self.close_timer = self.loop.call_later(self.close_timeout, self.transport.close)
