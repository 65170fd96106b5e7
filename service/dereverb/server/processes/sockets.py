"""The server's sockets."""

import socket
import sys

from dereverb.errors import OptionError
from dereverb.server.settings import Settings


def bind_listeners(settings: Settings) -> list[socket.socket]:
    """One for each worker, bound but not yet listening.

    On Linux they are separate, and the kernel spreads connections evenly over them. Workers that
    share one socket race for it, and the quickest takes a whole burst.
    """
    try:
        family, *_, address = socket.getaddrinfo(
            settings.host, settings.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )[0]
        # Bound without SO_REUSEPORT first, which would share a port with another server unnoticed.
        first = _socket(family, settings)
        first.bind(address)
        if sys.platform != "linux" or settings.workers == 1:
            return [first] * settings.workers
        address = first.getsockname()
        first.close()
        listeners = [_socket(family, settings) for _ in range(settings.workers)]
        for listener in listeners:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            listener.bind(address)
    except OSError as error:
        raise OptionError(
            "cannot_listen",
            f"Cannot listen on {settings.host} port {settings.port}: {error.strerror}. "
            "Choose another --host or --port.",
        ) from None
    return listeners


def _socket(family: socket.AddressFamily, settings: Settings) -> socket.socket:
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if sys.platform == "linux":
        # Closing a connection waits for its output to be read. This bounds that wait.
        milliseconds = min(round(3000 * settings.stall_seconds) + 5000, 2**31 - 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listener
