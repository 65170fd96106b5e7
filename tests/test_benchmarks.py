"""The benchmarks run, and their measures are right. What they find is not judged here."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile
from pystoi import stoi

from benchmarks.quality import scenes
from benchmarks.quality.srmr import srmr
from tests.support.audio.sounds import RATE, ROOT, level_db


def test_srmr_agrees_with_srmrpy(audio):
    samples, rate = soundfile.read(audio / "recordings/meeting-room-8ch.wav")
    assert srmr(samples[:, 0], rate) == pytest.approx(2.69, abs=0.01)


def test_a_scene_has_its_stated_level_and_lines_up(audio):
    far = scenes.build(audio, "far")
    assert len(far.turns) == 12
    for turn in far.turns:
        assert level_db(far.samples[turn, 0]) == pytest.approx(20 * np.log10(0.03), abs=0.1)
    assert 0.6 < stoi(far.reference[turn], far.samples[turn, 0], RATE) < 0.85


@pytest.mark.parametrize(
    ("command", "says"),
    [
        (
            "speed --seconds 2 --rounds 1 --mics 2 --only stages requests methods",
            "nara_wpe `OnlineWPE`",
        ),
        ("load --streams 2 --seconds 1", "2 × 8 mics"),
        ("soak --hours 0.1 --mics 2 --connections 80", "no slot held"),
        ("files --minutes 0.2 0.4 --corpus-files 2 --only plain", "Speed-up"),
    ],
)
def test_a_benchmark_runs(program, command, says):
    program("curl")
    arguments = f"benchmarks.{command}".split()
    assert says in subprocess.check_output([sys.executable, "-m", *arguments], cwd=ROOT, text=True)
