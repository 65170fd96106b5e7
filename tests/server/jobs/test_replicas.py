"""Replicas that share a folder and a real PostgreSQL."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.jobs import LONG, SHORT, SLOW, finished, job, result, running, submit
from tests.support.server import Server, free_port, wait_until
from tests.support.sounds import read_bytes

# As if on a host of its own, so that only its silence can tell that it is gone.
ELSEWHERE = """import os, socket, dereverb.cli as cli, dereverb.server.jobs.presence as presence
socket.gethostname, presence.SILENT_SECONDS = lambda: f"host-{os.getpid()}", 4
cli.main()"""


@pytest.fixture(scope="module")
def postgres(program):
    """Its URL, and functions that start and stop it."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"))
    pg_ctl, port = debian[-1] if debian else program("pg_ctl"), free_port()
    user = "postgres" if os.geteuid() == 0 else None  # It will not run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def control(*arguments):
            command = [pg_ctl, "--pgdata", f"{folder}/data", "--silent", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        control("init", "-o", "--auth=trust --username=dereverb --no-sync")
        settings = f"-p {port} -h 127.0.0.1 -k {folder} -c fsync=off"
        start, stop = (
            lambda: control("start", "-l", "log", "-o", settings),
            lambda: control("stop", "-m", "fast"),
        )
        start()
        yield f"postgresql://dereverb:secret@127.0.0.1:{port}/dereverb", start, stop
        stop()


def test_any_replica_answers_and_takes_over_from_one_that_is_gone(postgres, tmp_path):
    command, shared = (
        [sys.executable, "-c", ELSEWHERE],
        {"workers": 1, "jobs_url": postgres[0], "jobs_dir": tmp_path},
    )
    with Server(command, **shared) as first:
        identity = submit(first, LONG, SLOW)
        running(first, identity)
        first.process.send_signal(signal.SIGSTOP)  # Or it might finish before the second is up.
        with Server(command, **shared) as second:
            assert job(second, identity)["status"] in ("running", "done")
            first.kill()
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
