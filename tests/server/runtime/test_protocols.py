import inspect
import socket
import subprocess
import tomllib

import psutil
import pytest
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame, Opcode

from dereverb.server.runtime.http_protocol import http_protocol
from dereverb.server.runtime.websocket_protocol import WebSocketProtocol
from tests.support.audio.sounds import ROOT, SAMPLE
from tests.support.server import handshaken


@pytest.mark.parametrize(
    ("ours", "theirs", "uses"),
    [
        (http_protocol(1), H11Protocol, "loop cycle transport"),
        (
            WebSocketProtocol,
            WebSocketsSansIOProtocol,
            "config queue conn close_sent close_timer close_timeout loop transport writable",
        ),
    ],
)
def test_the_internals_that_we_lean_on_have_not_moved(ours, theirs, uses):
    methods = [each for each in vars(theirs).values() if inspect.isfunction(each)]
    used = {name for each in methods for name in each.__code__.co_names}
    for name, value in vars(ours).items():
        if inspect.isfunction(value) and not name.startswith("_"):
            expected = inspect.signature(getattr(theirs, name)).parameters
            assert list(inspect.signature(value).parameters) == list(expected)
            assert name.startswith("connection_") or name in used
    assert set(uses.split()) - used == set()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "uvicorn>=0.58,<0.59" in project["dependencies"]


def test_an_offer_of_http_2_is_declined_and_the_upload_works(server, program):
    command = [
        program("curl"),
        "-sS",
        "--fail",
        "--http2",
        "--noproxy",
        "*",
        "-F",
        f"file=@{SAMPLE}",
    ]
    cleaned = subprocess.check_output([*command, f"{server.url}/v1/dereverb"])
    assert cleaned == server.upload(SAMPLE.read_bytes()).content


@pytest.mark.parametrize("first", [b"", b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"])
def test_headers_that_never_finish_are_cut_off(impatient, first):
    with socket.create_connection(("127.0.0.1", impatient.port), timeout=15) as connection:
        if first:
            connection.sendall(first)
            while b'"ok"' not in connection.recv(999):
                pass
        connection.sendall(b"GET / HTTP/1.1\r\nX-Slow: ")
        assert connection.recv(99) == b""


def test_pongs_that_are_not_read_do_not_pile_up(server):
    def memory():
        return sum(psutil.Process(each.pid).memory_info().rss for each in server.family())

    pings = Frame(Opcode.PING, bytes(125)).serialize(mask=True) * 8000
    with handshaken(server) as (connection, _):
        connection.sendall(pings)
        before = memory()
        for _ in range(30):  # 30 MB of pongs.
            connection.sendall(pings)
        assert memory() - before < 8e6
