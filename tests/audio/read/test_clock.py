"""Timestamps that wobble, drift or skip."""

import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.audio.read.media.clock import Timed, on_the_clock
from tests.support.audio.media import sound
from tests.support.audio.sounds import RATE

pytestmark = pytest.mark.quick

FRAME, FRAMES = 320, 1500
TONE = np.sin(0.2 * np.arange(FRAME * FRAMES), dtype=float).astype(np.float32)[:, None]
EVEN = np.arange(FRAMES) * FRAME / RATE
WOBBLES = {
    "slow": 0.015 * np.sin(2 * np.pi * EVEN),
    "random": np.random.default_rng(0).uniform(-0.01, 0.01, FRAMES) * (EVEN > 0),
    "bursts": 0.018 * (np.arange(FRAMES) % 25 == 20),
}


def read(times):
    frames = map(Timed, times, np.split(TONE, FRAMES))
    return np.concatenate([*on_the_clock(frames, RATE, 1, pytest.fail)])[:, 0]


@pytest.mark.parametrize("name", WOBBLES)
def test_wobble_changes_no_sample(name):
    assert np.array_equal(read(EVEN + WOBBLES[name]), TONE[:, 0])


@pytest.mark.parametrize("drift", [0.002, -0.002, 0.01])
def test_drift_is_absorbed_with_no_hole_or_click(drift):
    heard = read(EVEN * (1 + drift) + WOBBLES["slow"])
    assert len(heard) == pytest.approx(len(TONE) * (1 + drift), abs=0.045 * RATE)
    unexpected = heard[2:] + heard[:-2] - 2 * np.cos(0.2) * heard[1:-1]
    assert np.abs(unexpected[:-100]).max() < 0.005


@pytest.mark.parametrize(("gap", "wobble"), [(0.02, 0), (0.1, 1), (2, 1)])
def test_a_real_gap_is_filled_where_it_is(gap, wobble):
    heard = read(EVEN + wobble * WOBBLES["slow"] + gap * (EVEN >= 10))
    (silent,) = np.nonzero(heard[1:] == 0)
    assert silent[0] + 1 == 10 * RATE
    assert len(silent) / RATE == pytest.approx(gap, abs=0.003)


def test_the_reported_file(audio, tmp_path):
    path = audio / "found/wobble.m4a"
    dereverb.enhance_file(path, tmp_path / "out.wav", method="none", output_encoding="float32")
    heard, decoded = soundfile.read(tmp_path / "out.wav")[0], sound(path)[0]
    assert heard == pytest.approx(decoded[: len(heard)], abs=1e-5)
    assert len(heard) > len(decoded) - 1024
