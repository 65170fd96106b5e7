import contextlib
import os
import secrets
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile

import dereverb
from tests.support.audio.media import media
from tests.support.audio.sounds import RATE, room, to_int16
from tests.support.server import BIN, DEREVERB, free_port, is_running, run, wait_until

NAMES = ["a/0", "a/1", "b/2", "b/3"]
SLOW = "--method", "wpe", "--wpe-taps", "20"


@pytest.fixture(autouse=True)
def _in_a_corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(NAMES):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(f"in/{name}.wav", to_int16(room(8.0, seed=seed)), RATE)


def assert_complete(**options):
    table = dict(line.split(maxsplit=1) for line in Path("out/wav.scp").read_text().splitlines())
    assert list(table) == [name.replace("/", "_") for name in NAMES]
    assert list(table.values()) == [str(Path(f"out/{name}.wav").resolve()) for name in NAMES]
    for seed, path in enumerate(table.values()):
        expected = to_int16(dereverb.enhance(to_int16(room(8.0, seed=seed)), RATE, **options))
        assert np.array_equal(soundfile.read(path, dtype="int16")[0], expected)
    assert not list(Path("out").rglob("*.part"))


def a_writer(root):
    """A process under `root` that is in the middle of a recording."""
    for process in psutil.Process(root.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if any(file.path.endswith(".part") for file in process.open_files()):
                return process
    return None


def test_failures_are_reported_and_do_not_stop_the_rest():
    Path("in/a/broken.wav").write_text("not audio")
    soundfile.write("in/line\nbreak.wav", room(1.0), RATE)
    result = run("batch", "in", "out")
    assert result.returncode == 1
    assert "failed: a_broken:" in result.stderr
    assert "4 enhanced, 0 already done, 2 failed" in result.stderr
    assert_complete()


def test_whatever_can_be_read_is_taken_and_earlier_outputs_keep_their_names():
    run("batch", "in", "out")
    for name in "0.avi", "no-suffix":
        Path("in/a", name).write_bytes(media("avi", "pcm_s16le", [[(0, room(1.0)[:, 0])]], RATE))
    Path("in/notes.txt").write_text("no sound")
    said = run("batch", "in", "out").stderr
    assert "1 file(s) hold no sound" in said
    assert "2 enhanced, 4 already done" in said
    assert soundfile.info("out/a/0-2.wav").duration == 1


def test_only_what_is_stale_is_done_again():
    run("batch", "in", "out")
    assert "0 enhanced, 4 already done" in run("batch", "in", "out").stderr
    os.truncate("out/a/0.wav", 1000)
    Path("out/a/1.wav").unlink()
    os.utime("in/b/2.wav", (0, 0))
    assert "3 enhanced, 1 already done" in run("batch", "in", "out").stderr
    assert_complete()
    assert "4 enhanced" in run("batch", "in", "out", "--mics", "0,1").stderr
    assert_complete(mics="0,1")


def test_it_resumes_after_a_kill():
    with subprocess.Popen([DEREVERB, "batch", "in", "out", "--jobs", "1", *SLOW]) as first:
        wait_until(lambda: list(Path("out/.dereverb").glob("*.json")))
        worker = wait_until(lambda: a_writer(first))
        first.kill()
    wait_until(lambda: not is_running(worker))
    assert not Path("out/wav.scp").exists()
    assert " 0 already done" not in run("batch", "in", "out", *SLOW).stderr
    assert_complete(method="wpe", wpe_taps=20)


def test_a_killed_worker_is_replaced():
    with subprocess.Popen([DEREVERB, "batch", "in", "out", *SLOW]) as batch:
        wait_until(lambda: a_writer(batch)).kill()
    assert batch.returncode == 0
    assert_complete(method="wpe", wpe_taps=20)


@pytest.fixture
def cluster(request):
    with tempfile.TemporaryDirectory() as home:  # Short, since Ray puts its sockets there.
        # Even with usage statistics off, Ray asks which cloud it is in unless it finds this file.
        Path(home, "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
        env = os.environ | {
            "HOME": home,
            "RAY_TMPDIR": home,
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On any system, this keeps it on loopback.
            **getattr(request, "param", {}),
        }
        port = free_port()
        command = [BIN / "ray", "start", "--head", "--block", "--disable-usage-stats"]
        command += ["--node-ip-address=127.0.0.1", f"--port={port}", "--include-dashboard=false"]
        command += ["--num-cpus=2", "--object-store-memory=100000000"]
        log = Path(home, "log")
        with (
            log.open("w") as file,
            subprocess.Popen(
                command, env=env | {"PYTHONUNBUFFERED": "1"}, stdout=file, stderr=file
            ) as head,
        ):
            try:
                wait_until(lambda: "Ray runtime started" in log.read_text(), 120)
                yield head, f"127.0.0.1:{port}", env
            finally:
                family = psutil.Process(head.pid).children(recursive=True)
                head.kill()
                for process in family:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
                wait_until(lambda: not any(map(is_running, family)))


def test_on_ray_with_a_worker_killed_midway(cluster):
    head, address, env = cluster
    with subprocess.Popen(
        [DEREVERB, "batch", "in", "out", "--ray", address, *SLOW], env=env
    ) as batch:
        wait_until(lambda: a_writer(head), 120).kill()
    assert batch.returncode == 0
    assert_complete(method="wpe", wpe_taps=20)


@pytest.mark.parametrize(
    "cluster",
    [{"RAY_memory_usage_threshold": "0.0001", "RAY_memory_monitor_refresh_ms": "50"}],
    indirect=True,
    ids=["no memory"],
)
def test_a_task_that_always_runs_out_of_memory_is_given_up(cluster):
    _, address, env = cluster
    Path("list").write_text("in/a/0.wav")
    result = run("batch", "list", "out", "--ray", address, *SLOW, env=env)
    assert result.returncode == 1, result.stderr
    assert "died 3 times" in result.stderr, result.stderr


def test_results_that_kaldi_cannot_read_are_said_and_can_be_avoided():
    soundfile.write("in/a/0.wav", room(1.0), RATE, "PCM_24")
    assert "Kaldi" not in run("batch", "in", "folder").stderr
    Path("wav.scp").write_text("first in/a/0.wav\n")
    assert "1 result(s) are not 16-bit WAV" in run("batch", "wav.scp", "out").stderr
    assert "Kaldi" not in run("batch", "wav.scp", "out", "--output-encoding", "linear16").stderr
    assert soundfile.info("out/first.wav").subtype == "PCM_16"


def test_a_cluster_that_is_not_there():
    result = run("batch", "in", "out", "--ray", f"127.0.0.1:{free_port()}")
    assert "Cannot reach Ray" in result.stderr
