import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.server import Server, is_running, run, wait_until

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Hundreds of processes import the product.
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The tests share the cores out by process.
# With these, glibc reuses large arrays, and does not map each one afresh.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(32 << 20), MALLOC_TRIM_THRESHOLD_=str(64 << 20))
os.environ.update(ORT_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_TELEMETRY="1")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Once, before the parallel workers start, so that all share the kernels."""
    if not hasattr(session.config, "workerinput"):
        assert run("compile").returncode == 0


@pytest.fixture(scope="session")
def audio():
    folder = os.environ.get("DEREVERB_TEST_AUDIO")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real recordings: set DEREVERB_TEST_AUDIO to their folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def program():
    """Finds a program on the PATH, or skips the test. In CI, nothing may be missing."""

    def find(name):
        if not (path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name} on the PATH")
        return path

    return find


@pytest.fixture(scope="session")
def server():
    with Server(workers=2) as running:
        yield running
        assert "traceback" not in running.log


@pytest.fixture(scope="session")
def impatient():
    with Server(idle_seconds=1, stall_seconds=1, header_seconds=1) as running:
        yield running


@pytest.fixture(scope="session")
def whisper_folder():
    if folder := os.environ.get("DEREVERB_TEST_WHISPER"):
        return Path(folder).resolve()
    from faster_whisper import download_model

    try:
        return Path(download_model("tiny"))
    except Exception as error:
        pytest.skip(
            f"Whisper tiny cannot be fetched ({type(error).__name__}). "
            "Run `make build/whisper-tiny`, and set DEREVERB_TEST_WHISPER to that folder"
        )


@pytest.fixture(scope="session")
def whisper(whisper_folder):
    """A server with Whisper tiny inside it."""
    with Server(workers=2, asr_model=whisper_folder, max_backlog_seconds=600) as running:
        yield running
        family = running.family()
        assert running.stop() == 0
        wait_until(lambda: not any(map(is_running, family)))
