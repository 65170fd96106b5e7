"""A plain way to talk to the job routes."""

import contextlib
import json

import httpx
import numpy as np

from tests.support.audio.sounds import room, to_int16, wav_bytes
from tests.support.patched import patched, with_sleepy_files
from tests.support.server import wait_until

SHORT, LONG = wav_bytes(room(1.0)), wav_bytes(np.tile(to_int16(room(1.0, 2)), (40, 1)))
SLOW = {"method": "wpe", "wpe_taps": 64}  # LONG takes seconds of CPU with these.
# This takes many minutes of CPU with these, so it runs until a test ends it.
ENDLESS = wav_bytes(np.tile(to_int16(room(1.0, 8)), (100, 1)))
SLOWEST = {"method": "wpe-batch", "wpe_taps": 32, "wpe_iterations": 10}

SLEEPY = patched(with_sleepy_files)  # The command of a server on which LONG takes 6 s at least.
NO_JOBS = {"jobs_dir": "/dev/null/jobs"}  # The settings of a server that has nowhere to keep jobs.


def submit(server, content, query=(), **keywords):
    reply = server.request("POST", "/v1/jobs", content=content, params=dict(query), **keywords)
    assert reply.status_code == 202, reply.text
    return reply.json()["id"]


def job(server, identity, **keywords):
    with contextlib.suppress(httpx.TransportError):  # Its worker may just have been killed.
        return server.request("GET", f"/v1/jobs/{identity}", **keywords).json()
    return {"status": "unknown", "progress": 0}


def result(server, identity, **keywords):
    return server.request("GET", f"/v1/jobs/{identity}/result", **keywords)


def running(server, identity):
    wait_until(lambda: job(server, identity)["status"] == "running")


def finished(server, identity):
    def document():
        found = job(server, identity)
        return found["status"] in ("done", "failed") and found

    return wait_until(document)


def stored_state(server, identity):
    return json.loads((server.jobs_dir / "jobs" / identity / "state.json").read_text())
