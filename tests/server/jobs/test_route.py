"""Jobs, as a program sees them on a real server."""

import json
import shutil
import stat
import sys
from pathlib import Path

from tests.support.jobs import LONG, SHORT, SLOW, finished, job, result, running, submit
from tests.support.server import Server, begin_upload, wait_until
from tests.support.sounds import RATE, read_bytes, room, wav_bytes


def key(name):
    return {"headers": {"Authorization": f"Bearer {name}"}}


def test_a_job_gives_what_an_upload_gives(server):
    files = [("file", (f"{n}.wav", wav_bytes(room()[:, n] * (n != 2)))) for n in range(3)]
    query = {"format": "flac", "method": "smif-beam", "bypass": "0-0.5", "loudness": -20}
    accepted = server.request("POST", "/v1/jobs", files=files, params=query)
    identity = accepted.json()["id"]
    assert (accepted.status_code, accepted.headers["location"]) == (202, f"/v1/jobs/{identity}")
    done, direct = finished(server, identity), server.upload(files=files, **query)
    assert (done["status"], done["progress"], done["report"]["seconds"]) == ("done", 1, 3)
    assert done["warnings"] == json.loads(direct.headers["x-dereverb-warnings"]) != []
    reply = result(server, identity)
    assert (reply.content, reply.headers["content-type"]) == (direct.content, "audio/flac")
    part = result(server, identity, headers={"Range": "bytes=100-199"})
    assert (part.status_code, part.content) == (206, direct.content[100:200])
    folder = server.jobs_dir / "jobs" / identity
    assert (stat.S_IMODE(folder.stat().st_mode), list(folder.glob("input-*"))) == (0o700, [])
    assert server.request("DELETE", f"/v1/jobs/{identity}").status_code == 204
    assert (result(server, identity).status_code, folder.exists()) == (404, False)
    assert identity not in server.log


def test_bad_options_are_refused_at_once_and_bad_audio_fails_its_job(server):
    assert server.request("POST", "/v1/jobs?strenght=1", content=SHORT).status_code == 400
    failed = finished(server, identity := submit(server, b"no sound"))
    assert (failed["status"], failed["error"]["code"], failed["error"]["status"]) == (
        "failed",
        "unreadable_audio",
        422,
    )
    assert result(server, identity).status_code == 409


def test_progress_bounds_ownership_deletion_and_expiry():
    with Server(workers=1, api_keys="a,b", max_jobs=2, jobs_keep_hours=0.002) as server:
        slow, seen = submit(server, LONG, SLOW, **key("a")), []
        waiting = submit(server, SHORT, **key("a"))
        wait_until(
            lambda: seen.append(job(server, slow, **key("a"))["progress"]) or len(set(seen)) > 3
        )
        assert (seen == sorted(seen), job(server, waiting, **key("a"))["status"]) == (
            True,
            "queued",
        )
        assert (server.metric("jobs_running"), server.metric("jobs_queued")) == (1, 1)
        assert result(server, slow, **key("a")).status_code == 409
        full = server.request("POST", "/v1/jobs", content=SHORT, **key("b"))
        assert (full.status_code, full.headers["retry-after"]) == (503, "2")
        for verb, path in (
            ("GET", slow),
            ("GET", f"{slow}/result"),
            ("DELETE", slow),
            ("GET", "..%2Fname"),
        ):
            assert server.request(verb, f"/v1/jobs/{path}", **key("b")).status_code == 404
        assert server.request("DELETE", f"/v1/jobs/{slow}", **key("a")).status_code == 204
        wait_until(lambda: server.metric("jobs_finished_total", status="done"))
        assert server.metric("audio_seconds_total", route="job") == 1  # The slow one was stopped.
        wait_until(lambda: not any((server.jobs_dir / "jobs").iterdir()))
        assert (result(server, waiting, **key("a")).status_code, "traceback" in server.log) == (
            404,
            False,
        )


def test_the_disk_is_bounded_before_the_body_is_read():
    with Server(workers=1, max_jobs_disk_bytes=1_000_000) as server:
        sound = wav_bytes(room(15.0, 1))
        finished(server, submit(server, sound))
        with begin_upload(server, 900_000, route="/v1/jobs") as connection:
            assert connection.recv(99).startswith(b"HTTP/1.1 503")
        reply = server.request(
            "POST", "/v1/jobs?output_rate=192000", content=wav_bytes(room(3.0, 1))
        )
        assert (reply.status_code, len(list((server.jobs_dir / "jobs").iterdir()))) == (413, 1)


def test_a_job_outlives_a_killed_worker_a_killed_server_and_a_shutdown():
    with Server(workers=2) as server:
        identity = submit(server, LONG, SLOW)
        running(server, identity)
        assert server.stop() == 0  # This is no fault of the job's, and so is not counted.
        server.start()
        running(server, identity)
        for worker in server.family()[1:]:
            worker.kill()
        wait_until(lambda: stored_state(server, identity)["attempts"] == 2)
        server.kill()
        server.start()
        assert finished(server, identity)["status"] == "done"
        assert len(read_bytes(result(server, identity).content)) == len(read_bytes(LONG))


def stored_state(server, identity):
    return json.loads((server.jobs_dir / "jobs" / identity / "state.json").read_text())


FRAGILE = """import os, dereverb.cli as cli, dereverb.engine.stream as stream
process = stream.Stream.process
stream.Stream.process = lambda self, block: (
    os.kill(os.getpid(), 9) if self.sample_rate == 11025 else process(self, block)
)
cli.main()"""


def test_a_job_that_keeps_killing_its_worker_fails_with_a_cause():
    with Server([sys.executable, "-c", FRAGILE], workers=2) as server:
        deadly, harmless = submit(server, wav_bytes(room(1.0), 11_025)), submit(server, SHORT)
        assert finished(server, deadly)["error"]["code"] == "job_crashed"
        assert (finished(server, harmless)["status"], server.log.count("worker died")) == (
            "done",
            3,
        )


def test_replicas_that_do_not_share_jobs_say_so(server, impatient):
    problem = job(impatient, submit(server, SHORT))
    assert (problem["code"], "DEREVERB_JOBS_URL" in problem["detail"]) == ("job_elsewhere", True)


def test_jobs_that_were_stored_in_format_1_open(tmp_path):
    """The folder beside this file has two such jobs, without their audio."""
    shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "store")
    queued, done = sorted((tmp_path / "store/jobs").iterdir())
    (queued / "input-0").write_bytes(SHORT)
    (done / "result").write_bytes(b"the result")
    later = shutil.copytree(queued, queued.with_name(queued.name[:-1] + "f"))
    (later / "job.json").write_text('{"format": 2}')
    with Server(workers=1, jobs_dir=tmp_path / "store", jobs_keep_hours=1e6) as server:
        assert finished(server, queued.name)["report"]["method"] == "wpe"
        assert len(read_bytes(result(server, queued.name).content)) == RATE // 2
        assert job(server, done.name)["warnings"][0]["code"] == "dead_channel"
        assert result(server, done.name).content == b"the result"
        assert (job(server, later.name)["code"], later.exists()) == ("newer_job", True)
