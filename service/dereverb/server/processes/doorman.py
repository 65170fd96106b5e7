"""Gives each new connection to the worker that has the least to do.

A stream stays with its worker, so the fullest one decides whether all are on time. The kernel knows
nothing of that: left to it, one of two workers often gets three streams in five.
"""

import asyncio
import contextlib
import select
import socket
import time
from collections.abc import Callable, Sized

from dereverb.server.processes.counters import SharedCounters

CONNECTIONS = "connections"
_PATIENCE_SECONDS = 0.05  # After this long, the emptier worker is taken to be stuck or dead.
_LOOK_AGAIN_SECONDS = 0.001


class Doorman:
    """One worker's. All of them watch the same listening socket."""

    def __init__(
        self,
        listener: socket.socket,
        counters: SharedCounters,
        connections: Sized,
        make_protocol: Callable[[], asyncio.Protocol],
    ) -> None:
        self._listener, self._counters = listener, counters
        self._connections, self._make_protocol = connections, make_protocol
        listener.setblocking(False)

    async def run(self) -> None:
        while True:
            await self._someone_calls()
            if not await self._is_ours():
                continue
            try:
                connection, _ = self._listener.accept()
            except OSError:  # Another worker was quicker, or there is no descriptor to spare.
                await asyncio.sleep(_LOOK_AGAIN_SECONDS)
                continue
            self._counters.add(CONNECTIONS)
            with contextlib.suppress(OSError):  # The caller has already gone.
                loop = asyncio.get_running_loop()
                await loop.connect_accepted_socket(self._make_protocol, connection)

    def take_stock(self) -> None:
        self._counters.set(CONNECTIONS, len(self._connections))

    async def _someone_calls(self) -> None:
        loop, ringing = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._listener.fileno(), ringing.set)
        try:
            await ringing.wait()
        finally:
            loop.remove_reader(self._listener.fileno())

    async def _is_ours(self) -> bool:
        """Waits until this worker is the emptiest, or another has taken the caller."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self._is_emptiest() and time.monotonic() < deadline:
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
            if not select.select([self._listener], [], [], 0)[0]:
                return False
        return True

    def _is_emptiest(self) -> bool:
        """A connection that is not a stream, or not yet, weighs as much as a typical one."""
        self.take_stock()
        columns = map(self._counters.each, ("load", "streams", CONNECTIONS))
        weights = [load - streams + all_ for load, streams, all_ in zip(*columns, strict=True)]
        return bool(weights[self._counters.worker] <= min(weights))
