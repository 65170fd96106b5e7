"""docker/haproxy.cfg, in front of two servers on loopback."""

import contextlib
import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.parse import urlencode

import httpx
import numpy as np
import pytest
from websockets.sync.client import connect

import dereverb
from dereverb_client import Client, ServerError
from tests.support.audio.sounds import (
    RATE,
    ROOT,
    agreement_db,
    level_db,
    read_bytes,
    room,
    to_int16,
)
from tests.support.jobs import ENDLESS, LONG, SLEEPY, SLOWEST
from tests.support.server import Server, answers, begin_upload, free_port, is_running, wait_until


@contextlib.contextmanager
def balancer(haproxy, *servers, config=ROOT / "docker/haproxy.cfg"):
    address = f"127.0.0.1:{free_port()}"
    replicas = {f"REPLICA_{n}": f"127.0.0.1:{each.port}" for n, each in enumerate(servers, 1)}
    command = [haproxy, "-db", "-f", config]
    with subprocess.Popen(command, env=os.environ | replicas | {"LISTEN": address}) as process:
        try:
            wait_until(lambda: answers(f"http://{address}/readyz"))
            yield address
        finally:
            process.terminate()


def test_a_full_replica_is_passed_over(program):
    with (
        Server(workers=1, max_streams=0) as full,
        Server(workers=1) as free,
        balancer(program("haproxy"), full, free) as address,
        contextlib.ExitStack() as stack,
    ):
        for _ in range(4):
            url = f"ws://{address}/v1/stream?sample_rate=16000&channels=2"
            assert "Ready" in stack.enter_context(connect(url, proxy=None)).recv()
        assert full.metric("refusals_total", code="server_busy") >= 2


def seconds_streamed(server):
    return server.metric("audio_seconds_total", route="stream")


def is_balanced_to(server, address):
    with contextlib.suppress(httpx.TransportError):
        httpx.post(f"http://{address}/v1/dereverb", content=b"no sound", trust_env=False)
    return server.metric("admitted_total", route="upload")


def test_no_sample_is_lost_to_restarts_or_a_kill(program):
    blocks, done = np.split(to_int16(room(10.0, 2)), 500), threading.Event()

    def device(address):
        sent = []

        def microphone():
            while not (done.is_set() and len(sent) % 25 == 0):
                time.sleep(0.02)
                sent.append(blocks[len(sent) % len(blocks)])
                yield sent[-1]

        heard = b"".join(Client(f"http://{address}").stream(microphone(), RATE, 2))
        return np.concatenate(sent), np.frombuffer(heard, "<i2")

    with (
        Server(workers=1) as one,
        Server(workers=1) as two,
        balancer(program("haproxy"), one, two) as address,
        ThreadPoolExecutor(4) as pool,
    ):
        devices = [pool.submit(device, address) for _ in range(4)]
        try:
            wait_until(lambda: (one.metric("streams"), two.metric("streams")) == (2, 2))
            # Long enough for a device to have something to warm its next stream with.
            wait_until(lambda: min(map(seconds_streamed, (one, two))) > 10)
            for leaving, staying, end in (
                (one, two, one.stop),
                (two, one, two.stop),
                (one, two, one.kill),
            ):
                end()
                wait_until(lambda: staying.metric("streams") == 4)  # noqa: B023
                leaving.start()
                wait_until(lambda: is_balanced_to(leaving, address))  # noqa: B023
        finally:
            done.set()
        results = [each.result() for each in devices]

    for sent, heard in results:
        unbroken = dereverb.enhance(sent, RATE) * 32768
        assert agreement_db(unbroken, heard) > 12
        for ours, theirs in zip(
            heard.reshape(-1, RATE // 2), unbroken.reshape(-1, RATE // 2), strict=True
        ):
            assert level_db(ours) == pytest.approx(level_db(theirs), abs=1.5)


def test_a_hang_up_reaches_the_job(program):
    with Server(workers=1) as server, balancer(program("haproxy"), server, server) as address:
        proxy = SimpleNamespace(port=int(address.split(":")[1]))
        with begin_upload(proxy, len(ENDLESS), ENDLESS, urlencode(SLOWEST)):
            (busy,) = wait_until(server.busy_file_processes)
        wait_until(lambda: not is_running(busy))
        assert server.metric("audio_seconds_total", route="upload") == 0


def test_a_job_outlasts_a_proxys_timeout(program, tmp_path):
    """The servers sleep through a file, so that an upload is too slow on any machine."""
    (config := tmp_path / "haproxy.cfg").write_text(
        (ROOT / "docker/haproxy.cfg").read_text().replace("timeout server 1h", "timeout server 4s")
    )
    (tmp_path / "in.wav").write_bytes(LONG)
    shared, seen = {"workers": 1, "jobs_dir": tmp_path / "jobs"}, []
    with (
        Server(SLEEPY, **shared) as a,
        Server(SLEEPY, **shared) as b,
        balancer(program("haproxy"), a, b, config=config) as address,
    ):
        with pytest.raises(ServerError, match="504"):
            Client(f"http://{address}", retry_seconds=0).enhance_file(
                tmp_path / "in.wav", tmp_path / "out.wav", as_job=False
            )
        Client(f"http://{address}").enhance_file(
            tmp_path / "in.wav", tmp_path / "out.wav", on_progress=seen.append
        )
    assert seen == sorted(seen)
    assert len(set(seen)) > 3
    assert seen[-1] == 1
    assert np.array_equal(
        read_bytes((tmp_path / "out.wav").read_bytes(), "int16"),
        to_int16(dereverb.enhance(read_bytes(LONG), RATE)),
    )
    assert not any((tmp_path / "jobs/jobs").iterdir())
