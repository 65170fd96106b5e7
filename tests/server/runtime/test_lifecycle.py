import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

import dereverb
from tests.support.audio.sounds import RATE, read_bytes, room, to_int16, wav_bytes
from tests.support.server import Server, begin_upload, read_to_end, wait_until

SAMPLES = to_int16(room(1.0))


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_drains(workers):
    with Server(workers=workers, drain_seconds=3) as server, server.connect() as socket:
        socket.send(SAMPLES[:5000].tobytes())
        server.process.terminate()
        early = read_to_end(socket, until="Draining")
        wait_until(lambda: server.request("GET", "/readyz").status_code == 503)
        assert server.request("GET", "/healthz").status_code == 200
        with pytest.raises(InvalidStatus, match="503"):  # noqa: PT012
            for _ in range(9):  # The other worker may hear of it a moment later.
                server.stream([])
        socket.send(SAMPLES[5000:].tobytes())
        late = read_to_end(socket)
        assert late.kinds == ["Metadata"]
        assert late.close_code == 1012
        assert early.audio + late.audio == to_int16(dereverb.enhance(SAMPLES, RATE)).tobytes()
        assert server.process.wait(30) == 0


def test_a_sender_that_never_stops_is_drained_too():
    with Server(drain_seconds=0.2) as server, server.connect() as socket:

        def flood():
            with contextlib.suppress(ConnectionClosed):
                for _ in range(20_000):
                    socket.send(SAMPLES.tobytes())

        (sender := threading.Thread(target=flood)).start()
        server.process.terminate()
        replies = read_to_end(socket)
        sender.join()
        assert replies.kinds == ["Ready", "Draining", "Metadata"]
        assert replies.close_code == 1012
        assert len(replies.audio) == 2 * replies.events[-1]["samples_in"] > 0


def test_an_upload_finishes_during_the_drain():
    with Server(drain_seconds=0) as server, ThreadPoolExecutor() as pool:
        reply = pool.submit(server.upload, wav_bytes(np.tile(SAMPLES, (200, 1))))
        wait_until(lambda: server.metric("uploads"))
        assert server.stop() == 0
        assert len(read_bytes(reply.result().content)) == 200 * RATE


def test_a_dead_worker_is_replaced_and_its_slots_are_freed():
    with Server(workers=2, max_streams=1) as server, server.connect() as socket:
        for worker in wait_until(lambda: len(server.workers()) == 2 and server.workers()):
            worker.kill()
        assert read_to_end(socket).close_code == 1006
        wait_until(lambda: server.log.count("worker died") == 2)
        assert [server.stream([SAMPLES.tobytes()]).close_code for _ in range(6)] == [1000] * 6


def test_an_upload_that_outlasts_the_drain_is_told_to_retry():
    slow = {"method": "wpe", "wpe_taps": 64}
    with Server(drain_seconds=0, shutdown_seconds=0) as server, ThreadPoolExecutor() as pool:
        reply = pool.submit(server.upload, wav_bytes(np.tile(SAMPLES, (600, 1))), **slow)
        wait_until(lambda: server.metric("uploads"))
        assert server.stop() == 0
        assert reply.result().status_code == 503
        assert reply.result().json()["code"] == "draining"


def test_an_upload_that_is_still_arriving_at_the_deadline_is_told_to_retry():
    with (
        Server(drain_seconds=0, shutdown_seconds=0) as server,
        begin_upload(server, 9999, b"RIFF") as connection,
    ):
        wait_until(lambda: server.metric("uploads"))
        assert server.stop() == 0
        assert connection.recv(99).startswith(b"HTTP/1.1 503")


@pytest.mark.parametrize("probe", ["/healthz", "/readyz"])
def test_probes_answer_head(server, probe):
    assert server.request("HEAD", probe).status_code == 200
