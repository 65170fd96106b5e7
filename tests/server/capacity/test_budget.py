"""Uploads cannot take more memory, disk or CPU than the server has to spare."""

import contextlib
import time
import tracemalloc
from urllib.parse import urlencode

import numpy as np
import pytest
import yaml

import dereverb
from dereverb.engine.plan import Plan
from dereverb.options import Options
from dereverb.server import settings
from tests.support.audio.sounds import METHODS, RATE, ROOT, enhance, room, wav_bytes
from tests.support.jobs import ENDLESS, SLOWEST
from tests.support.patched import patched, under_a_cpu_quota
from tests.support.server import Server, begin_upload, wait_until

WAV = wav_bytes(room(1.0))
MIB = 1 << 20


@pytest.fixture(scope="module")
def frugal():
    with Server(workers=2, max_upload_memory_bytes=150 * MIB, max_upload_disk_bytes=20 * MIB) as it:
        yield it
        wait_until(lambda: not it.metric("upload_memory_bytes") + it.metric("upload_disk_bytes"))


def assert_too_costly(reply, setting):
    assert reply.status_code == 413
    assert reply.json()["code"] == "upload_too_costly"
    assert f"DEREVERB_MAX_UPLOAD_{setting}_BYTES" in reply.json()["detail"]


def test_a_tiny_file_that_unpacks_to_a_huge_one_is_refused_before_any_work(frugal):
    silence = wav_bytes(np.zeros(90 * 8000, np.int16), 8000, format="FLAC")
    assert len(silence) < 5000
    assert_too_costly(frugal.upload(silence, method="wpe", output_rate=192_000), "DISK")
    assert frugal.metric("audio_seconds_total", route="upload") == 0


def test_one_that_hides_its_length_is_stopped_on_the_way(frugal):
    silence = bytearray(wav_bytes(np.zeros(90 * 8000, np.int16), 8000, format="FLAC"))
    silence[22:26] = bytes(4)  # STREAMINFO's count of samples.
    assert_too_costly(frugal.upload(bytes(silence), method="wpe", output_rate=192_000), "DISK")
    assert_too_costly(frugal.upload(iter([bytes(MIB)] * 25)), "DISK")


def test_what_needs_too_much_memory_is_refused(frugal):
    wide = wav_bytes(np.zeros((99, 16)), 192_000)
    assert_too_costly(frugal.upload(wide, method="wpe-batch"), "MEMORY")
    assert_too_costly(frugal.upload(wide, method="wpe", wpe_taps=16), "MEMORY")
    fields = [(f"field{n}", (None, "x" * 900_000)) for n in range(3)]
    assert "text fields" in frugal.upload(files=[*fields, ("file", WAV)]).json()["detail"]


def test_what_would_fit_later_is_told_to_retry(frugal):
    with begin_upload(frugal, 20 * MIB - 9999):
        wait_until(lambda: frugal.metric("upload_disk_bytes"))
        for _ in range(4):  # On either worker.
            reply = frugal.upload(WAV)
            assert reply.status_code == 503
            assert reply.json()["code"] == "server_busy"
    wait_until(lambda: frugal.upload(WAV).status_code == 200)


@pytest.mark.parametrize(("mics", "rate"), [(2, RATE), (6, 48_000)])
@pytest.mark.parametrize(
    "method", [each for each in METHODS if each != "studio"]
)  # It has its own.
def test_the_estimate_of_memory_is_above_the_truth(method, mics, rate):
    samples = room(2.5, mics, rate).copy()
    samples[2 * rate :, 0] = 0  # Two methods are alive as one takes over.
    options = {"method": method, "wpe_iterations": 1, "wpe_taps": 4 if "batch" in method else None}
    enhance(samples[:999], rate, **options)
    tracemalloc.start()
    stream = dereverb.Stream(rate, mics, on_warning=lambda _: None, **options)
    for block in np.split(samples, 25):
        stream.process(block)
    stream.flush()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Plan.make(rate, mics, Options(**options)).memory < 12 * peak


def size(quantity):
    return int(quantity.lower().rstrip("gi")) << 30


def test_the_defaults_fit_the_manifests(monkeypatch):
    pod = yaml.safe_load((ROOT / "docker/kubernetes/deployment.yaml").read_text())
    pod = pod["spec"]["template"]["spec"]
    granted = pod["containers"][0]["resources"]["requests"]
    replica = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["replica-1"]
    for cores, memory in (
        (granted["cpu"], granted["memory"]),
        (replica["cpus"], replica["mem_limit"]),
    ):
        monkeypatch.setattr(settings, "usable_cores", lambda cores=cores: float(cores))
        limits = settings.Settings(workers=cores)
        assert limits.max_upload_memory_bytes <= size(memory) / 2
    scratch = size(pod["volumes"][0]["emptyDir"]["sizeLimit"])
    assert limits.max_upload_bytes < limits.max_upload_disk_bytes < scratch
    assert scratch < size(granted["ephemeral-storage"])


def test_default_limits_follow_what_can_run(monkeypatch):
    monkeypatch.setattr(settings, "usable_cores", lambda: 4)
    monkeypatch.setattr(settings, "usable_memory", lambda: 8 << 30)
    one, four, many = (settings.Settings(workers=n) for n in (1, 4, 64))
    for name in "max_streams", "max_uploads":
        assert 4 * getattr(one, name) == getattr(four, name) == getattr(many, name)
    assert one.max_upload_memory_bytes < many.max_upload_memory_bytes == 4 << 30


QUOTA = 0.25


def test_beside_a_live_stream_uploads_stay_within_a_cpu_quota():
    """This is a ceiling on CPU, which a busy machine can only make easier to keep."""
    server = Server(patched(under_a_cpu_quota, QUOTA), max_upload_memory_bytes=8 << 30)
    with server, contextlib.ExitStack() as stack:
        stack.enter_context(server.connect()).recv(60)
        for _ in range(3):
            stack.enter_context(begin_upload(server, len(ENDLESS), ENDLESS, urlencode(SLOWEST)))
        wait_until(lambda: len(server.busy_file_processes()) == 3)
        began, used = time.monotonic(), server.cpu_seconds()
        wait_until(lambda: server.cpu_seconds() > used + 0.7)
        assert server.cpu_seconds() - used < QUOTA * (time.monotonic() - began)


def test_sixteen_channels_can_be_kept_by_studio_at_the_defaults(server):
    reply = server.upload(
        wav_bytes(room(0.1, 16, 48_000), 48_000), method="studio", keep_channels=1
    )
    assert reply.status_code == 200
    plan = Plan.make(48_000, 16, Options(method="studio", keep_channels=True))
    longest = sum(each.memory for each in plan.for_each_output().values()) + plan.working_memory
    assert longest < 2 * settings.UPLOAD_MEMORY_PER_CORE - 300 * MIB
