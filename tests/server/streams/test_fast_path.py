import asyncio
from types import SimpleNamespace

import numpy as np
import pytest
from websockets.frames import Frame, Opcode

import dereverb
from dereverb.server.runtime.backlog import Backlog
from dereverb.server.runtime.websocket_protocol import WebSocketProtocol
from dereverb.server.streams.fast_path import FastPath
from tests.support.audio.sounds import RATE, room, to_int16
from tests.support.patched import patched, with_a_watched_fast_path
from tests.support.server import CLOSE, Server, control, read_to_end

SAMPLES = to_int16(room(0.96))
BLOCKS = [block.tobytes() for block in np.split(SAMPLES, 20)]  # Each completes some output.
EXPECTED = to_int16(dereverb.enhance(SAMPLES, RATE)).tobytes()


@pytest.fixture(scope="module")
def watched():
    with Server(patched(with_a_watched_fast_path), workers=1) as running:
        yield running


def fast_answers(server):
    return server.log.count("answered as it was read")


def converse(socket, blocks):
    """As a live device does, it sends nothing while an answer is due."""
    audio = b""
    for block in blocks:
        socket.send(block)
        audio += socket.recv(30)
    return audio


def test_live_audio_takes_the_fast_path_and_gives_the_same_samples(watched):
    before = fast_answers(watched), watched.metric("audio_seconds_total", route="stream")
    with watched.connect() as socket:
        socket.recv()
        audio = converse(socket, BLOCKS)
        socket.send(CLOSE)
        assert audio + read_to_end(socket).audio == EXPECTED
    assert fast_answers(watched) - before[0] == len(BLOCKS)
    assert watched.metric("audio_seconds_total", route="stream") - before[1] == pytest.approx(0.96)


def test_audio_does_not_overtake_a_control_message_or_a_fragment(watched):
    with watched.connect() as socket:
        for _ in range(5):
            for n, block in enumerate(BLOCKS):
                socket.send([block[:100], block[100:]] if n % 3 == 1 else block)
            socket.send(control("Reset"))
        outputs = [read_to_end(socket, until="Finalized").audio for _ in range(5)]
    assert outputs == [EXPECTED] * 5


def test_a_fault_on_the_fast_path_ends_that_stream_alone(watched):
    with watched.connect() as failing, watched.connect() as other:
        failing.recv(), other.recv()
        before = fast_answers(watched)
        failing.send(b"fail")
        replies = read_to_end(failing)
        assert fast_answers(watched) == before + 1
        assert replies.kinds == ["internal_error"]
        assert replies.close_code == 1011
        assert EXPECTED.startswith(converse(other, BLOCKS))


def test_bad_audio_on_the_fast_path_is_the_clients_fault(watched):
    with watched.connect() as socket:
        socket.recv()
        before = fast_answers(watched)
        socket.send(b"OggS" + bytes(60))
        replies = read_to_end(socket)
    assert fast_answers(watched) == before + 1
    assert replies.kinds == ["format_mismatch"]
    assert replies.close_code == 1008


@pytest.mark.parametrize("is_writable", [True, False])
def test_replies_do_not_pile_up_for_a_peer_that_does_not_read(is_writable):
    """Its audio goes the usual way, which waits for the socket and has a time limit."""
    protocol = WebSocketProtocol.__new__(WebSocketProtocol)
    protocol._fast_path = FastPath(answer=lambda audio: [audio])
    protocol.queue = Backlog(9, protocol._fast_path)
    protocol.writable, protocol._max_joined = asyncio.Event(), 9
    protocol.conn = SimpleNamespace(events=[Frame(Opcode.BINARY, b"ab")])
    if is_writable:
        protocol.writable.set()
    assert protocol._try_fast_path() == ([b"ab"] if is_writable else None)
