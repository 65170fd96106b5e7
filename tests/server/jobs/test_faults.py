"""Whatever happens to a server or its folder, no job sticks and none fails for it."""

import contextlib
import os
import shutil
import sqlite3
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from dereverb.server.jobs.job import Job, State
from dereverb.server.settings import Settings
from dereverb.system import children
from tests.support.audio.sounds import read_bytes, wav_bytes
from tests.support.jobs import (
    ENDLESS,
    LONG,
    SHORT,
    SLEEPY,
    SLOWEST,
    finished,
    job,
    result,
    running,
    stored_state,
    submit,
)
from tests.support.patched import patched, with_folders_that_cannot_move
from tests.support.server import Server, begin_upload, run, wait_until

MIB = 1 << 20


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    with Server(workers=1, jobs_dir=tmp_path_factory.mktemp("jobs") / "a?b%41 c") as server:
        yield server


def test_a_folder_with_an_odd_name_holds_the_queue(own):
    assert finished(own, submit(own, SHORT))["status"] == "done"
    assert (own.jobs_dir / "queue.sqlite").stat().st_size
    assert list(own.jobs_dir.parent.iterdir()) == [own.jobs_dir]


@pytest.mark.parametrize("mishap", ["no folder", "no queue", "damaged queue", "no presence"])
def test_the_queue_is_rebuilt_from_the_folder(own, mishap):
    finished(own, submit(own, SHORT))
    queue = own.jobs_dir / "queue.sqlite"
    if mishap == "damaged queue":
        queue.write_bytes(np.random.default_rng(0).bytes(queue.stat().st_size))
    elif mishap == "no queue":
        queue.unlink()
    else:
        lost = own.jobs_dir / "workers" if mishap == "no presence" else own.jobs_dir
        # In one step, since the server writes there meanwhile.
        shutil.rmtree(lost.rename(own.jobs_dir.with_name("lost")))
    assert finished(own, submit(own, SHORT))["status"] == "done"


def test_a_job_that_keeps_killing_its_process_fails_with_a_cause(own):
    deadly, harmless = submit(own, ENDLESS, SLOWEST), submit(own, SHORT)
    killed = set()

    def kill_and_see():
        for process in own.busy_file_processes():
            if stored_state(own, deadly)["status"] == "running":
                process.kill()
                killed.add(process.pid)
        return job(own, deadly)["status"] == "failed"

    running(own, deadly)
    wait_until(kill_and_see)
    assert job(own, deadly)["error"]["code"] == "job_crashed"
    assert len(killed) >= 3
    assert finished(own, harmless)["status"] == "done"
    assert "worker died" not in own.log


def test_a_job_outlives_a_shutdown_a_killed_runner_and_a_killed_server():
    with Server(SLEEPY, workers=2) as server:
        identity = submit(server, LONG)
        running(server, identity)
        server.busy_file_processes()[0].suspend()
        assert server.stop() == 0
        assert stored_state(server, identity)["attempts"] == 0  # It was no fault of the job's.
        server.start()
        running(server, identity)
        server.job_runner().kill()
        wait_until(lambda: stored_state(server, identity)["attempts"] == 2)
        server.kill()
        server.start()
        assert finished(server, identity)["status"] == "done"
        assert len(read_bytes(result(server, identity).content)) == len(read_bytes(LONG))


def test_a_server_that_slept_beside_another_does_its_jobs_once(own):
    finished(own, submit(own, SHORT))
    runner = own.job_runner()
    (presence,) = (each.path for each in runner.open_files() if "/workers/" in each.path)
    with contextlib.closing(sqlite3.connect(own.jobs_dir / "queue.sqlite", timeout=200)) as queue:
        queue.execute("BEGIN EXCLUSIVE")  # So that the runner does not stop with the lock held.
        runner.suspend()
        wait_until(lambda: runner.status() == psutil.STATUS_STOPPED)
    os.utime(presence, (time.time() - 30,) * 2)  # As it would be after 30 s.
    with Server(workers=1, jobs_dir=own.jobs_dir) as other:
        finished(other, submit(other, SHORT))
        runner.resume()
        identities = [submit(own, LONG, {"method": "wpe"}) for _ in range(3)]
        assert [finished(own, each)["status"] for each in identities] == ["done"] * 3
        assert [stored_state(own, each)["attempts"] for each in identities] == [1] * 3
        assert own.job_runner() == runner


def test_a_job_that_waits_for_room_says_queued_and_gets_its_turn():
    """Its result needs 15 MiB, and an upload that has stalled holds 10 of the 20."""
    small, large = wav_bytes(np.zeros(800)), wav_bytes(np.zeros(40 * 8000), 8000)
    with Server(workers=2, max_upload_disk_bytes=20 * MIB) as server:
        with begin_upload(server, 10 * MIB):
            wait_until(lambda: server.metric("upload_disk_bytes"))
            waiting = submit(server, large, {"method": "wpe", "output_rate": 192_000})
            # Those who come later may take only what it leaves, so they cannot starve it.
            wait_until(lambda: server.upload(bytes(6 * MIB)).status_code == 503)
            assert job(server, waiting)["status"] == "queued"
            assert finished(server, submit(server, small))["status"] == "done"
            assert server.upload(small).status_code == 200
        assert finished(server, waiting)["status"] == "done"
        assert stored_state(server, waiting)["attempts"] == 1


@pytest.mark.parametrize(
    "url",
    ["postgresql://me:secret@127.0.0.1", "postgres://me:sec/ret@127.0.0.1/jobs", "sqlite:///x"],
)
def test_a_bad_url_stops_the_start(url, tmp_path):
    env = os.environ | {"DEREVERB_JOBS_URL": url, "DEREVERB_JOBS_DIR": str(tmp_path)}
    started = run("serve", "--port", 0, env=env)
    assert started.returncode == 2
    assert "DEREVERB_JOBS_URL" in started.stderr
    assert "sec" not in started.stderr


def test_a_file_that_windows_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError] * 3, Path.replace

    def held(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", held)
    Job(tmp_path).save_state(State(progress=0.5), is_durable=False)
    assert Job(tmp_path).state().progress == 0.5


def test_a_running_job_can_be_deleted_where_its_folder_cannot_be_moved():
    with Server(patched(with_folders_that_cannot_move), workers=1) as server:
        identity = submit(server, ENDLESS, SLOWEST)
        running(server, identity)
        assert server.request("DELETE", f"/v1/jobs/{identity}").status_code == 204
        assert server.request("GET", f"/v1/jobs/{identity}").status_code == 404
        wait_until(lambda: not server.busy_file_processes())


def test_without_fork_the_limits_are_those_of_one_worker(monkeypatch):
    one = Settings.load(workers=1)
    monkeypatch.setattr(children, "CAN_FORK", False)
    assert Settings.load(workers=8).max_streams == Settings.load().max_streams == one.max_streams
