"""No damage to a file gives a traceback, a hang or time that grows faster than its size."""

import subprocess
import sys

import pytest

from tests.support.audio.sounds import ROOT


@pytest.mark.parametrize("arguments", [("0", "360"), ("large",)], ids=["seeded", "large"])
def test_the_parsers_survive(arguments):
    command = [sys.executable, "-m", "tests.support.audio.fuzz", *arguments]
    fuzzed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert fuzzed.returncode == 0, fuzzed.stdout + fuzzed.stderr[-300:]
