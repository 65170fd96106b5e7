"""Every example in the README and the docs runs, and the references are complete."""

import os
import re
import subprocess
import sys

import pytest

from dereverb import Options
from dereverb.server.refusals import STATUSES
from dereverb.server.settings import Settings
from dereverb.server.telemetry import metrics
from tests.support.audio.sounds import ROOT, SAMPLE
from tests.support.manual import PAGES, examples
from tests.support.server import BIN, answers, free_port, wait_until

RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
RUNNABLE = [each for each in examples() if each.language in RUNNERS and "make " not in each.code]

# Stands in for a sound card: the sample, as raw PCM with as many channels as are asked for.
ARECORD = f"""#!{sys.executable}
import sys, numpy, soundfile
channels = int(sys.argv[sys.argv.index("-c") + 1])
samples = soundfile.read({str(SAMPLE)!r}, dtype="int16")[0]
sys.stdout.buffer.write(samples[:, numpy.arange(channels) % 4].tobytes())
"""


@pytest.mark.parametrize("example", RUNNABLE, ids=lambda example: example.page)
def test_an_example(server, program, tmp_path, example):
    program("curl")
    for folder in "clients", "examples":
        (tmp_path / folder).symlink_to(ROOT / folder)
    (tmp_path / ".venv").symlink_to(BIN.parent)
    (tmp_path / "arecord").write_text(ARECORD)
    (tmp_path / "arecord").chmod(0o755)
    env = os.environ | {
        "PATH": f"{tmp_path}:{BIN}:{os.environ['PATH']}",
        "DEREVERB_URL": server.url,
    }
    code = example.code.replace("localhost:8000", f"127.0.0.1:{server.port}")
    result = subprocess.run(
        [*RUNNERS[example.language], code], cwd=tmp_path, env=env, capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()
    made = [path for path in tmp_path.iterdir() if path.suffix and path.stat().st_size > 1000]
    assert result.stdout.strip() or made


def test_make_run_starts_the_service(program):
    port = free_port()
    env = os.environ | {"DEREVERB_PORT": str(port)}
    with subprocess.Popen([program("make"), "run"], cwd=ROOT, env=env) as make:
        try:
            assert wait_until(lambda: answers(f"http://127.0.0.1:{port}/readyz"), 250)
        finally:
            make.terminate()


def test_no_block_escapes_these_tests():
    assert {each.language for each in examples()} <= {*RUNNERS, "js", "text"}
    makes = [each.code for each in examples() if each.language == "sh" and each not in RUNNABLE]
    assert {line.split("#")[0].strip() for code in makes for line in code.splitlines()} == {
        "make run",
        "make test",
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("options.md", Options.model_fields),
        ("server.md", [f"DEREVERB_{name.upper()}" for name in Settings.model_fields]),
        ("codes.md", STATUSES),
        ("server.md", [f"dereverb_{name}" for name in metrics.GAUGES | metrics.JOB_GAUGES]),
        ("codes.md", metrics.WARNINGS),
    ],
)
def test_the_reference_is_complete(page, names):
    text = (ROOT / "docs/reference" / page).read_text()
    assert [name for name in names if f"`{name}`" not in text] == []
