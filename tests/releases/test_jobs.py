"""Jobs that earlier releases stored. Their inputs are left out, and are put back here."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

from tests.support.audio.sounds import RATE, read_bytes
from tests.support.jobs import SHORT, finished, job, result
from tests.support.server import Server

pytestmark = pytest.mark.quick


def test_jobs_that_75ee750_stored_go_on_in_every_state(tmp_path):
    """Its server was killed with one job done, one failed, one running and one queued."""
    store = shutil.copytree(Path(__file__).with_name("75ee750-jobs"), tmp_path / "store")
    with contextlib.closing(sqlite3.connect(store / "queue.sqlite")) as queue:
        queue.executescript((store / "queue.sql").read_text())
    folders = {}
    for folder in (store / "jobs").iterdir():
        state = folder / "state.json"
        folders[json.loads(state.read_text())["status"] if state.exists() else "queued"] = folder
    for status in "running", "queued":
        (folders[status] / "input-0").write_bytes(SHORT)
    made = (folders["done"] / "result").read_bytes()
    later = shutil.copytree(folders["queued"], folders["queued"].with_name("af9acb62-" + "f" * 32))
    (later / "job.json").write_text('{"format": 2}')

    with Server(workers=1, jobs_dir=store, jobs_keep_hours=1e6) as server:
        for status, method in ("running", "wpe"), ("queued", "smif-net"):
            assert finished(server, folders[status].name)["report"]["method"] == method
            assert len(read_bytes(result(server, folders[status].name).content)) == RATE
        done = result(server, folders["done"].name)
        assert done.content == made
        assert done.headers["content-type"] == "audio/flac"
        assert job(server, folders["done"].name)["warnings"][0]["code"] == "dead_channel"
        assert job(server, folders["failed"].name)["error"]["code"] == "unreadable_audio"
        assert job(server, later.name)["code"] == "newer_job"
        assert later.exists()
