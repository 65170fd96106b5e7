import json

import pytest
from websockets.frames import Frame, Opcode

from dereverb.server.runtime.backlog import Backlog
from dereverb.server.streams.fast_path import FastPath
from tests.support.audio.sounds import room, to_int16
from tests.support.server import CLOSE, Server


def test_waiting_audio_is_joined_up_to_a_size_and_never_across_a_control_message():
    backlog = Backlog(4, FastPath())
    for data in b"ab", b"cd", b"e", "Finalize", b"f", b"g":
        backlog.put_nowait({"text" if isinstance(data, str) else "bytes": data})

    taken = [backlog.get_nowait() for _ in range(backlog.qsize())]

    assert taken == [{"bytes": b"abcd"}, {"bytes": b"e"}, {"text": "Finalize"}, {"bytes": b"fg"}]


def test_a_message_that_was_taken_is_left_alone():
    backlog = Backlog(4, FastPath())
    backlog.put_nowait({"bytes": b"a"})
    first = backlog.get_nowait()
    backlog.put_nowait({"bytes": b"b"})

    assert first == {"bytes": b"a"}
    assert backlog.get_nowait() == {"bytes": b"b"}


@pytest.mark.parametrize("limit", [8_000, 1_000_000])
def test_a_burst_is_answered_in_fewer_steps_and_is_not_taken_for_one_large_message(limit):
    blocks = [block.tobytes() for block in to_int16(room(1.0, 4)).reshape(50, -1)]
    burst = b"".join(Frame(Opcode.BINARY, block).serialize(mask=True) for block in blocks)

    with Server(max_message_bytes=limit, workers=1) as server, server.connect() as socket:
        socket.socket.sendall(burst)
        socket.send(CLOSE)
        _, *audio, last = socket

    assert json.loads(last)["samples_out"] == len(b"".join(audio)) // 2 == 16_000
    assert len(audio) < 30
