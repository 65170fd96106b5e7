import contextlib
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.audio.sounds import RATE, room, to_int16, wav_bytes
from tests.support.patched import patched, with_cost_by_samples, with_slow_smif
from tests.support.server import (
    CLOSE,
    DEREVERB,
    Server,
    begin_upload,
    control,
    handshaken,
    read_to_end,
    wait_until,
)

PCM = to_int16(room(1.0)).tobytes()
WAV = wav_bytes(room(1.0))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="module")
def small(scratch):
    limits = {"max_streams": 3, "max_load": 6, "max_uploads": 1, "max_channels": 16}
    sizes = {"max_upload_bytes": 1_000_000, "max_duration_seconds": 5, "max_message_bytes": 200_000}
    command = patched(with_cost_by_samples)
    with Server(command, workers=2, env={"TMPDIR": str(scratch)}, **limits, **sizes) as running:
        yield running


def wait_for_rest(server):
    wait_until(lambda: not any(map(server.metric, ["streams", "uploads", "load"])))
    wait_until(lambda: not any("(deleted)" in file for file in open_files(server)))


def open_files(server):
    for process in server.family():
        for link in Path(f"/proc/{process.pid}/fd").glob("*"):
            with contextlib.suppress(OSError):
                if int(link.name) > 2:
                    yield str(link.readlink())


def assert_busy(server, limit, **query):
    with pytest.raises(InvalidStatus) as refusal:
        server.connect(**query).__enter__()
    response = refusal.value.response
    assert response.status_code == 503
    assert response.headers["Retry-After"] == "2"
    assert limit in response.body.decode()


def test_the_stream_limit_holds_over_all_workers(small):
    with contextlib.ExitStack() as stack:
        admitted = [stack.enter_context(small.connect()) for _ in range(3)]
        for _ in range(8):
            assert_busy(small, "DEREVERB_MAX_STREAMS")
        for each in admitted:
            each.send(PCM)
            each.send(CLOSE)
            assert len(read_to_end(each).audio) == 2 * RATE
        assert small.stream([PCM]).close_code == 1000
    wait_for_rest(small)


def test_admission_weighs_cost(small):
    costly = {"channels": 16, "sample_rate": 32_000}
    with small.connect(**costly):
        assert_busy(small, "DEREVERB_MAX_LOAD", **costly)
        assert small.stream([PCM], channels=2).close_code == 1000
    assert small.stream([], channels=16, sample_rate=192_000).kinds == ["stream_too_costly"]
    wait_for_rest(small)


def test_the_largest_array_is_admitted_where_a_core_can_keep_it_live():
    with Server(patched(with_cost_by_samples), workers=1) as server:
        assert server.stream([PCM * 3], channels=16, sample_rate=192_000).close_code == 1000


def test_a_stream_with_more_state_than_any_core_can_follow_is_refused_untried(server):
    replies = server.stream([], channels=8, sample_rate=192_000, method="wpe", wpe_taps=32)
    assert replies.kinds == ["stream_too_costly"]
    assert "several cores" in replies.events[0]["message"]


def test_channel_and_message_limits(small):
    assert small.stream([], channels=17, mics="0,1").kinds == ["too_many_channels"]
    assert small.upload(wav_bytes(np.zeros((9, 17))), mics="0,1").status_code == 413
    replies = small.stream([PCM, PCM * 2])
    assert replies.kinds == ["Ready", "message_too_large"]
    assert len(replies.audio) == 2 * RATE
    assert small.stream([PCM * 4]).close_code == 1009
    assert small.stream([PCM, PCM * 300]).close_code == 1009  # Refused while it is being sent.


def test_upload_size_and_duration(small, scratch):
    with begin_upload(small, 10**10) as connection:
        assert connection.recv(99).startswith(b"HTTP/1.1 413")
    assert small.upload(iter([WAV] * 9)).json()["code"] == "upload_too_large"
    reply = small.upload(wav_bytes(np.zeros((600 * RATE, 2), np.int16), format="FLAC"))
    assert reply.status_code == 413
    assert reply.json()["code"] == "audio_too_long"
    wait_for_rest(small)
    assert not list(scratch.iterdir())


def test_concurrent_uploads_and_one_that_is_abandoned(small):
    with begin_upload(small, len(WAV), WAV[:999]):
        wait_until(lambda: small.metric("uploads"))
        reply = small.upload(WAV)
        assert reply.status_code == 503
        assert reply.headers["retry-after"] == "2"
        assert any("(deleted)" in file for file in open_files(small))
    wait_for_rest(small)
    assert [small.upload(WAV).status_code for _ in range(10)] == [200] * 10


def test_hanging_up_stops_the_work(server):
    long = wav_bytes(np.tile(to_int16(room(1.0)), (900, 1)))  # Minutes of CPU with these options.
    before = server.metric("audio_seconds_total", route="upload")
    with begin_upload(server, len(long), long):
        wait_until(lambda: server.metric("upload_disk_bytes") > 1.2 * len(long))  # It is at work.
    wait_for_rest(server)
    assert server.metric("audio_seconds_total", route="upload") == before


def test_a_full_disk(program):
    with Server(command=[program("prlimit"), "--fsize=300000", DEREVERB]) as cramped:
        large, mono = wav_bytes(room(20.0)), wav_bytes(room(3.0, 2))
        for reply in (
            cramped.upload(large),
            cramped.upload(files={"file": large}),
            cramped.upload(mono, output_rate=192_000),
            cramped.upload(
                wav_bytes(room(6.0, 2, 8000), 8000, "PCM_24"), output_rate=192_000, format="flac"
            ),
        ):
            assert reply.status_code == 507
            assert reply.json()["code"] == "disk_full"
        wait_for_rest(cramped)
        assert cramped.upload(WAV).status_code == 200


def outlasts_the_idle_limit(send):
    """Calls `send` for twice the limit. False if this process itself was held up for too long."""
    times = [time.monotonic()]
    with contextlib.suppress(ConnectionClosed, OSError):
        while times[-1] < times[0] + 2:
            send()
            time.sleep(0.05)
            times.append(time.monotonic())
    return max(np.diff([*times, time.monotonic()])) < 0.4


def test_an_idle_stream_is_answered_and_closed(impatient):
    def keep_alive_and_then_stop():
        with impatient.connect() as connection:
            connection.send(PCM)
            if outlasts_the_idle_limit(lambda: connection.send(control("KeepAlive"))):
                connection.send(PCM)
                return read_to_end(connection)
        return None

    replies = wait_until(keep_alive_and_then_stop)
    assert replies.kinds == ["Ready", "idle_timeout"]
    assert replies.close_code == 1008
    assert len(replies.audio) == 4 * RATE


def test_an_idle_upload_is_closed(impatient):
    with begin_upload(impatient, 999, b"RIFF") as connection:
        assert connection.recv(99).startswith(b"HTTP/1.1 408")


@contextlib.contextmanager
def simple_device(server, **query):
    """It sends, and never reads: no pongs, and no audio taken."""
    with handshaken(server, **query) as (connection, protocol):

        def send(data):
            protocol.send_binary(data)
            connection.sendall(b"".join(protocol.data_to_send()))

        yield send


def test_audio_is_proof_of_life(impatient):
    def idle_timeouts_meanwhile():
        before = impatient.metric("refusals_total", code="idle_timeout")
        with simple_device(impatient) as send:
            if outlasts_the_idle_limit(lambda: send(PCM[:2560])):
                return [impatient.metric("refusals_total", code="idle_timeout") - before]
        return None

    assert wait_until(idle_timeouts_meanwhile) == [0]


def test_a_reader_that_stalls_is_closed(impatient):
    with simple_device(impatient, output_rate=192_000, output_encoding="float32") as send:
        with contextlib.suppress(OSError):
            for _ in range(40):
                send(PCM)
        wait_until(lambda: impatient.metric("refusals_total", code="reader_stalled"))
        wait_for_rest(impatient)


def test_a_fast_sender_loses_nothing_and_live_streams_go_on():
    # The fast one's replies are read only at the end, however long a busy machine takes.
    shared = Server(workers=1, stall_seconds=600)
    with shared, shared.connect() as fast, shared.connect() as live:
        live.recv()
        live.send(PCM[: 8 * 768])
        live.recv()

        def flood():
            with contextlib.suppress(ConnectionClosed):
                for message in [PCM * 100] * 3 + [CLOSE]:
                    fast.send(message)

        long = wav_bytes(np.tile(to_int16(room(1.0)), (300, 1)))
        others = [
            threading.Thread(target=flood),
            threading.Thread(target=shared.upload, args=[long]),
        ]
        for thread in others:
            thread.start()
        # By order, not by the clock: the live stream is answered in the middle of one huge message.
        seen = set()
        while (done := shared.metric("audio_seconds_total", route="stream")) < 300:
            live.send(PCM[: 8 * 192])
            assert len(live.recv(30)) == 2 * 192
            seen.add(done // 10)
        assert len(seen) > 8
        assert len(read_to_end(fast).audio) == 300 * 2 * RATE
        for thread in others:
            thread.join()
        priorities = {psutil.Process(thread.id).nice() for thread in shared.workers()[0].threads()}
        assert len(priorities) == 2  # The fast sender ran in the background.


def test_admission_follows_what_a_stream_costs_on_this_machine():
    with Server(patched(with_slow_smif), workers=1) as slow, contextlib.ExitStack() as stack:
        limit = slow.metric("max_load")
        assert 1 < limit < 0.7 * 8
        for _ in range(int(limit)):
            stack.enter_context(slow.connect(channels=8))
        assert_busy(slow, "DEREVERB_MAX_LOAD", channels=8)
        stack.close()
        wait_for_rest(slow)
        stack.enter_context(slow.connect(channels=1, method="wpe"))
        assert slow.metric("load") < 0.5
