"""No recording can hurt a live stream, and no work outlasts whoever wanted it."""

import asyncio
import resource
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import numpy as np
import psutil
import pytest

import dereverb
from dereverb.server.background import channel
from tests.support.audio.sounds import RATE, room, to_int16, wav_bytes
from tests.support.jobs import ENDLESS, SHORT, SLOWEST, finished, result, running, submit
from tests.support.patched import in_a_cgroup, patched, without_fork
from tests.support.server import CLOSE, Server, begin_upload, is_running, read_to_end, wait_until

pytestmark = pytest.mark.quick

SAMPLES = to_int16(room(1.0))


@pytest.fixture(scope="module")
def own():
    with Server(workers=1) as server:
        yield server
        assert "traceback" not in server.log


def test_an_upload_whose_process_is_killed_gets_an_error_and_no_stream_notices(own):
    with own.connect() as live, ThreadPoolExecutor() as pool:
        live.send(SAMPLES[:5000].tobytes())
        reply = pool.submit(own.upload, ENDLESS, **SLOWEST)
        (busy,) = wait_until(own.busy_file_processes)
        assert busy.nice() > own.workers()[0].nice()
        busy.kill()
        assert reply.result().status_code == 500
        assert reply.result().json()["code"] == "process_crashed"
        live.send(SAMPLES[5000:].tobytes())
        live.send(CLOSE)
        assert read_to_end(live).audio == to_int16(dereverb.enhance(SAMPLES, RATE)).tobytes()
    assert own.upload(SHORT).status_code == 200
    assert own.metric("upload_memory_bytes") == 0


def test_a_process_that_runs_out_of_memory_says_so(own):
    assert own.upload(SHORT).status_code == 200
    limited = wait_until(lambda: len(own.file_processes()) > 1 and own.file_processes())
    for process in limited:
        process.rlimit(resource.RLIMIT_AS, (process.memory_info().vms + (30 << 20),) * 2)
    problem = own.upload(wav_bytes(np.tile(room(1.0, 8), (30, 1))), method="wpe-batch").json()
    assert problem["code"] == "process_crashed"
    assert "memory" in problem["detail"]
    for process in limited:
        process.kill()


def test_hanging_up_ends_the_work(own):
    with begin_upload(own, len(ENDLESS), ENDLESS, urlencode(SLOWEST)):
        (busy,) = wait_until(own.busy_file_processes)
    wait_until(lambda: not is_running(busy))
    wait_until(lambda: not own.metric("uploads"))


def test_deleting_a_job_ends_its_work(own):
    identity = submit(own, ENDLESS, SLOWEST)
    running(own, identity)
    (busy,) = own.busy_file_processes()
    assert own.request("DELETE", f"/v1/jobs/{identity}").status_code == 204
    wait_until(lambda: not is_running(busy))
    wait_until(lambda: not own.metric("upload_memory_bytes"))
    assert not (own.jobs_dir / "jobs" / identity).exists()


def test_a_short_upload_does_not_wait_for_a_long_one(own):
    with begin_upload(own, len(ENDLESS), ENDLESS, urlencode(SLOWEST)):
        (busy,) = wait_until(own.busy_file_processes)
        assert own.upload(SHORT).status_code == 200
        assert is_running(busy)
    wait_until(lambda: not is_running(busy))


@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_no_child_outlives_the_server_even_if_it_is_paused(ending):
    with Server(workers=2) as server:
        running(server, submit(server, ENDLESS, SLOWEST))
        server.busy_file_processes()[0].suspend()
        family = server.family()
        getattr(psutil.Process(server.process.pid), ending)()
        server.process.wait(60)
        wait_until(lambda: not any(map(is_running, family)))


def test_without_fork_one_process_does_it_all():
    with Server(patched(without_fork)) as server:
        identity = submit(server, SHORT)
        assert finished(server, identity)["status"] == "done"
        assert result(server, identity).content == server.upload(SHORT).content
        assert server.upload(b"no sound").json()["code"] == "unreadable_audio"
        assert len(server.family()) == 1
        assert server.stop() == 0


def test_near_a_containers_limit_a_file_process_is_ended_and_streams_go_on(tmp_path):
    (tmp_path / "memory.max").write_text(str(8 << 30))
    (tmp_path / "memory.stat").write_text("anon 1000\nfile 8000000000\nshmem 0\n")
    with Server(patched(in_a_cgroup, tmp_path), workers=1) as server, server.connect() as live:
        assert server.upload(SHORT).status_code == 200
        (tmp_path / "full").write_text("anon 8000000000\nfile 0\nshmem 0\n")
        (tmp_path / "full").replace(tmp_path / "memory.stat")
        assert server.upload(ENDLESS, **SLOWEST).json()["code"] == "process_crashed"
        live.send(SAMPLES.tobytes())
        live.send(CLOSE)
        assert len(read_to_end(live).audio) == 2 * len(SAMPLES)


def test_calls_that_are_acknowledged_as_on_macos_carry_their_files(monkeypatch, tmp_path):
    monkeypatch.setattr(channel, "_ACKNOWLEDGES", True)
    queue = channel.Channel()

    def answer():
        with queue.answer(60) as caller:
            caller.send(caller.files[0].read() + caller.receive())

    async def ask(file):
        async with queue.call([file]) as call:
            await call.send(b" and more")
            return await call.receive()

    with ThreadPoolExecutor() as pool, (tmp_path / "file").open("w+b") as file:
        file.write(b"this")
        pool.submit(answer)
        assert asyncio.run(ask(file)) == b"this and more"
    queue._incoming.close()
    queue._outgoing.close()
