"""Replicas that share a folder and a real PostgreSQL."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg
import pytest

from tests.support.audio.sounds import read_bytes
from tests.support.jobs import (
    ENDLESS,
    LONG,
    SHORT,
    SLOW,
    SLOWEST,
    finished,
    job,
    result,
    running,
    stored_state,
    submit,
)
from tests.support.patched import on_a_host_of_its_own, patched
from tests.support.server import Server, free_port, is_running, run, wait_until


@pytest.fixture(scope="module")
def postgres(program):
    """Its URL, and functions that start and stop it. The password has an @ in it."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"))
    pg_ctl, port = debian[-1] if debian else program("pg_ctl"), free_port()
    user = "postgres" if os.geteuid() == 0 else None  # It will not run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def control(*arguments):
            command = [pg_ctl, "--pgdata", f"{folder}/data", "--silent", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text("secret@x")
        control("init", "-o", "--auth=password --pwfile=password --username=dereverb --no-sync")
        settings = f"-p {port} -h 127.0.0.1 -k {folder} -c fsync=off"
        start, stop = (
            lambda: control("start", "-l", "log", "-o", settings),
            lambda: control("stop", "-m", "fast"),
        )
        start()
        yield f"postgresql://dereverb:secret@x@127.0.0.1:{port}/dereverb", start, stop
        stop()


def test_any_replica_answers_and_takes_over_from_one_that_is_gone(postgres, tmp_path):
    command, shared = (
        patched(on_a_host_of_its_own),
        {"workers": 1, "jobs_url": postgres[0], "jobs_dir": tmp_path},
    )
    with Server(command, **shared) as first:
        identity = submit(first, LONG, SLOW)
        running(first, identity)
        for process in first.family():  # Or it might finish before the second is up.
            process.suspend()
        with Server(command, **shared) as second:
            assert job(second, identity)["status"] in ("running", "done")
            for process in first.family():
                process.kill()
            for path in (tmp_path / "workers").iterdir():  # As they would be after 30 s.
                os.utime(path, (time.time() - 30,) * 2)
            assert finished(second, identity)["status"] == "done"
            assert len(read_bytes(result(second, identity).content)) == len(read_bytes(LONG))
            assert second.metric("jobs_finished_total", status="done") == 1
    assert not (tmp_path / "queue.sqlite").exists()


def test_a_job_that_is_accepted_while_the_queue_is_down_runs_when_it_is_back(postgres, tmp_path):
    url, start, stop = postgres
    stop()
    with Server(workers=1, jobs_url=url, jobs_dir=tmp_path) as server:
        identity = submit(server, SHORT)
        wait_until(lambda: "out of reach" in server.log)
        start()
        assert finished(server, identity)["status"] == "done"
        assert "secret" not in server.log


def test_a_database_that_comes_back_empty_is_filled_again(postgres, tmp_path):
    url = postgres[0].replace("@x@", "%40x@").removesuffix("dereverb")
    with Server(workers=1, jobs_url=f"{url}emptied", jobs_dir=tmp_path) as server:
        finished(server, submit(server, SHORT))
        with psycopg.connect(f"{url}postgres", autocommit=True) as database:
            database.execute("DROP DATABASE emptied WITH (FORCE)")
        assert finished(server, submit(server, SHORT))["status"] == "done"


def test_a_server_stops_with_a_job_running_and_the_database_down(postgres, tmp_path):
    url, start, stop = postgres
    with Server(workers=1, jobs_url=url, jobs_dir=tmp_path) as server:
        running(server, identity := submit(server, ENDLESS, SLOWEST))
        stop()
        family = server.family()
        try:
            assert server.stop() == 0
        finally:
            start()
        assert not any(map(is_running, family))
        assert stored_state(server, identity)["status"] == "queued"


def test_a_wrong_password_stops_the_start(postgres, tmp_path):
    url = postgres[0].replace("secret", "wrong")
    env = os.environ | {"DEREVERB_JOBS_URL": url, "DEREVERB_JOBS_DIR": str(tmp_path)}
    started = run("serve", "--port", 0, env=env)
    assert started.returncode == 2
    assert "refuses it" in started.stderr


def test_a_database_with_too_many_clients_is_waited_for(postgres, tmp_path):
    url = postgres[0].replace("@x@", "%40x@").removesuffix("dereverb")
    with contextlib.ExitStack() as others:
        with pytest.raises(psycopg.OperationalError, match="too many clients"):  # noqa: PT012
            for _ in range(101):
                others.enter_context(psycopg.connect(f"{url}postgres"))
        with Server(workers=1, jobs_url=postgres[0], jobs_dir=tmp_path) as server:
            identity = submit(server, SHORT)
            others.close()
            assert finished(server, identity)["status"] == "done"
