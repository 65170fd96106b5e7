"""Jobs, as a program sees them on a real server."""

import json
import socket
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.audio.sounds import room, wav_bytes
from tests.support.jobs import ENDLESS, SHORT, SLOW, finished, job, result, submit
from tests.support.server import Server, begin_upload, wait_until


def key(name):
    return {"headers": {"Authorization": f"Bearer {name}"}}


def test_a_job_gives_what_an_upload_gives(server):
    files = [("file", (f"{n}.wav", wav_bytes(room()[:, n] * (n != 2)))) for n in range(3)]
    query = {"format": "flac", "method": "smif-beam", "bypass": "0-0.5", "loudness": -20}
    accepted = server.request("POST", "/v1/jobs", files=files, params=query)
    identity = accepted.json()["id"]
    assert accepted.status_code == 202
    assert accepted.headers["location"] == f"/v1/jobs/{identity}"
    done, direct = finished(server, identity), server.upload(files=files, **query)
    assert done["status"] == "done"
    assert done["progress"] == 1
    assert done["report"]["seconds"] == 3
    assert done["warnings"] == json.loads(direct.headers["x-dereverb-warnings"]) != []
    reply = result(server, identity)
    assert reply.content == direct.content
    assert reply.headers["content-type"] == "audio/flac"
    part = result(server, identity, headers={"Range": "bytes=100-199"})
    assert part.status_code == 206
    assert part.content == direct.content[100:200]
    folder = server.jobs_dir / "jobs" / identity
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert list(folder.glob("input-*")) == []
    assert server.request("DELETE", f"/v1/jobs/{identity}").status_code == 204
    assert result(server, identity).status_code == 404
    assert not folder.exists()
    assert identity not in server.log


@pytest.mark.parametrize(
    ("content", "query"),
    [
        (SHORT, {"strenght": 1}),
        (b"no sound", {}),
        (SHORT, {"mics": "0,9"}),
        (SHORT[:4] + bytes(4) + SHORT[8:24] + bytes([99, 0, 0, 0]) + SHORT[28:], {}),
    ],
    ids=["option", "junk", "mics", "rate"],
)
def test_a_job_is_refused_at_once_as_an_upload_is(server, content, query):
    refusal = server.request("POST", "/v1/jobs", content=content, params=query)
    assert refusal.status_code >= 400
    expected = server.upload(content, **query).json()
    # Where it lists the options that it knows, a job has two more.
    known = "output_encoding.", "output_encoding, transcribe, language."
    assert refusal.json() == expected | {"detail": expected["detail"].replace(*known)}


def test_an_mp3_is_measured_for_the_limits_and_the_disk():
    def mp3(seconds):
        return wav_bytes(
            np.tile(room(1.0, 1), (seconds, 1)), subtype="MPEG_LAYER_III", format="MP3"
        )

    with Server(workers=1, max_duration_seconds=100) as server:
        assert (
            server.request("POST", "/v1/jobs", content=mp3(110)).json()["code"] == "audio_too_long"
        )
        assert not list((server.jobs_dir / "jobs").iterdir())
        identity = submit(server, mp3(90), {"format": "mp3", "method": "none"})
        asked = json.loads((server.jobs_dir / "jobs" / identity / "job.json").read_text())
        finished(server, identity)
        made = len(result(server, identity).content)
        assert made < asked["result_bytes"] < 3 * made


def test_the_same_idempotency_key_gives_the_same_job():
    def send(owner, name):
        return submit(server, SHORT, headers=key(owner)["headers"] | {"Idempotency-Key": name})

    with Server(workers=2, api_keys="a,b") as server, ThreadPoolExecutor() as pool:
        (first,) = set(pool.map(send, "aaaa", ["once"] * 4))
        assert len({first, send("b", "once"), send("a", "twice")}) == 3
        wait_until(lambda: server.metric("jobs_finished_total", status="done") == 3)
        assert send("a", "once") == first
        assert server.metric("admitted_total", route="job") == 3
        assert len(list((server.jobs_dir / "jobs").iterdir())) == 3
        server.request("DELETE", f"/v1/jobs/{first}", **key("a"))
        send("a", "once")
        wait_until(lambda: server.metric("jobs_finished_total", status="done") == 4)


def test_a_result_that_is_being_deleted_is_whole_or_not_found(server):
    whole, identities = server.upload(SHORT).content, [submit(server, SHORT) for _ in range(6)]
    with ThreadPoolExecutor(8) as pool:
        for identity in identities:
            finished(server, identity)
            replies = [pool.submit(result, server, identity) for _ in range(4)]
            pool.submit(server.request, "DELETE", f"/v1/jobs/{identity}")
            replies += [pool.submit(result, server, identity) for _ in range(4)]
            for reply in (each.result() for each in replies):
                assert reply.content == whole or reply.json()["code"] == "not_found"


def test_head_allow_and_range_are_as_rfc_9110_says(server):
    finished(server, identity := submit(server, SHORT))
    route, whole = f"/v1/jobs/{identity}", result(server, identity).content
    assert server.request("HEAD", route).status_code == 200
    assert server.request("HEAD", f"{route}/result").headers["content-length"] == str(len(whole))
    assert server.request("PUT", route).headers["allow"] == "GET, HEAD, DELETE"
    assert server.request("PUT", "/v1/jobs").headers["allow"] == "GET, HEAD, POST"
    assert result(server, identity, headers={"Range": "seconds=0-1"}).content == whole
    past = result(server, identity, headers={"Range": "bytes=9999999-"})
    assert past.status_code == 416
    assert past.json()["code"] == "range_not_satisfiable"
    assert past.headers["content-range"] == f"bytes */{len(whole)}"
    assert past.headers["content-type"] == "application/problem+json"


def test_progress_bounds_ownership_deletion_and_expiry():
    with Server(workers=1, api_keys="a,b", max_jobs=2, jobs_keep_hours=0.002) as server:
        slow, seen = submit(server, ENDLESS, SLOW | {"wpe_taps": 32}, **key("a")), []
        waiting = submit(server, SHORT, **key("a"))
        wait_until(
            lambda: seen.append(job(server, slow, **key("a"))["progress"]) or len(set(seen)) > 3
        )
        assert seen == sorted(seen)
        assert job(server, waiting, **key("a"))["status"] == "queued"
        assert server.metric("jobs_running") == 1
        assert server.metric("jobs_queued") == 1
        assert result(server, slow, **key("a")).status_code == 409
        full = server.request("POST", "/v1/jobs", content=SHORT, **key("b"))
        assert full.status_code == 503
        assert full.headers["retry-after"] == "2"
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
        assert result(server, waiting, **key("a")).status_code == 404
        assert "traceback" not in server.log


def test_the_disk_is_bounded_before_the_body_is_read():
    with Server(workers=1, max_jobs_disk_bytes=1_000_000) as server:
        sound = wav_bytes(room(15.0, 1))
        finished(server, submit(server, sound))
        with begin_upload(server, 900_000, route="/v1/jobs") as connection:
            assert connection.recv(99).startswith(b"HTTP/1.1 503")
        reply = server.request(
            "POST", "/v1/jobs?output_rate=192000", content=wav_bytes(room(3.0, 1))
        )
        assert reply.status_code == 413
        assert len(list((server.jobs_dir / "jobs").iterdir())) == 1


def test_replicas_that_do_not_share_jobs_say_so(server, impatient):
    problem = job(impatient, submit(server, SHORT))
    assert problem["code"] == "job_elsewhere"
    assert "DEREVERB_JOBS_URL" in problem["detail"]


def test_a_body_goes_straight_to_the_jobs_folder_and_a_hang_up_removes_it(tmp_path):
    with Server(workers=1, env={"TMPDIR": str(tmp_path / "missing")}) as server:
        with socket.create_connection(("127.0.0.1", server.port)) as connection:
            head = f"POST /v1/jobs HTTP/1.1\r\nHost: x\r\nContent-Length: {len(ENDLESS)}\r\n\r\n"
            connection.sendall(head.encode() + ENDLESS[: 3 << 20])
            wait_until(
                lambda: any(p.stat().st_size for p in server.jobs_dir.glob("jobs/*/input-0"))
            )
        wait_until(lambda: not any(server.jobs_dir.glob("jobs/*")))
        assert finished(server, submit(server, SHORT))["status"] == "done"
