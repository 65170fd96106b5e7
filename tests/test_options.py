import os
import subprocess
import sys

import pytest

import dereverb
from dereverb import FileOptions, Options
from tests.support.audio.sounds import ROOT

PROGRAM = """
import dereverb, dereverb.livekit, dereverb.pipecat
dereverb.enhance([0.0], 16000, method="smif-net", mics=[0], bypass=[(0, 1.5)])
dereverb.enhance([0.0], 16000, strenght=1)
dereverb.enhance_file("a", "b", method="smiff")
dereverb.Stream(16000, 2, loudness=-16)
dereverb.pipecat.DereverbFilter(strength="half")
dereverb.livekit.Dereverb(denoise=None)
"""


def test_every_option_is_a_typed_keyword():
    assert FileOptions.__annotations__.keys() == Options.model_fields.keys()


def test_a_type_checker_sees_wrong_options(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    env = os.environ | {"MYPYPATH": "service"}  # It does not follow an editable install.
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=env)
    lines = result.stdout.splitlines()
    assert {line.split(":")[1] for line in lines if ": error:" in line} == set("45678")


@pytest.mark.parametrize(
    "written",
    ["0-12.5,1800-", " 0 - 12.5 , 30:00- ", "0\u201312.5,0:30:00-,", [(0, 12.5), (1800, None)]],
)
def test_spans_may_be_written_in_several_ways(written):
    assert Options.parse({"bypass": written}).bypass_spans == [(0, 12.5), (1800, float("inf"))]


@pytest.mark.parametrize(
    "written", ["5", "5-2", "-3-4", "a-b", "1-2-3", "nan-", "1-2;3-4", [(3,)], 7]
)
def test_other_spans_are_refused(written):
    with pytest.raises(dereverb.OptionError, match="bypass"):
        Options.parse({"bypass": written})
