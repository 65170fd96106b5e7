"""Training needs PyTorch, which the product does not. What leads up to it is tested without."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.dsp.methods.net import weights
from dereverb.dsp.stft import Synthesiser
from tests.support.sounds import RATE, ROOT, agreement_db, scene
from training import examples, material, plain
from training.scenes import make_scene


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("training")
    for kind in "speech", "noise":
        (root / kind).mkdir()
    for n in range(3):
        soundfile.write(root / f"speech/{n}-1.flac", scene(3.0, 1, seed=n)[1], RATE)
        soundfile.write(
            root / f"noise/{n}.flac", np.random.default_rng(n).normal(0, 0.1, RATE), RATE
        )
    return root


@pytest.fixture(scope="module")
def sounds(folder):
    training, validation = material.load(folder / "speech", folder / "noise", folder / "decoded")
    assert (len(training.talkers), len(validation.talkers)) == (2, 1)
    return training


def test_an_example_depends_on_its_seed_alone(sounds):
    def stored(seed):
        random = np.random.default_rng(seed)
        made = make_scene(random, sounds)
        return examples.store(examples.observe(made), made.level, random)

    first = stored(0)
    assert first.tobytes() == stored(0).tobytes() != stored(1).tobytes()
    assert np.isfinite(first["spectra"]).all()


def test_training_sees_what_the_product_computes(sounds):
    made = make_scene(np.random.default_rng(2), sounds, is_close=True)
    example = examples.observe(made)
    with np.load(weights.FILE) as stored:
        gain, share = plain.gains(stored, example.per_frame[:200], example.per_bin[:200])
    spectra = gain * (example.linear[:200] + share * (example.reference - example.linear)[:200])
    theirs = Synthesiser(example.framing).process(np.pad(np.complex64(spectra), ((0, 0), (0, 16))))
    ours = dereverb.enhance(made.heard, made.rate, method="smif-net")[: len(theirs)]
    assert agreement_db(theirs[RATE:], ours[RATE:]) > 30


def test_the_whole_recipe_runs_and_resumes(folder):
    pytest.importorskip("torch", reason="needs the training extra")
    pytest.importorskip("pesq", reason="needs the training extra")

    def step(name, *arguments):
        command = [sys.executable, "-m", f"training.{name}", *map(str, arguments)]
        return subprocess.check_output(command, cwd=ROOT, text=True)

    step(
        "simulate", folder / "speech", folder / "noise", folder, "--examples", 1, "--validation", 1
    )
    step("train", folder, "--steps", 1, "--rows", 2)
    assert "From step 1 of 2" in step("train", folder, "--steps", 2, "--rows", 2)
    assert "Wrote step 2" in step("export", folder, "--output", folder / "weights.npz")
