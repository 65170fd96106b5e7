"""Training needs PyTorch, which the product does not. What leads up to it is tested without."""

import itertools
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, sosfilt

import dereverb
from dereverb.dsp.methods.net import network as runtime
from dereverb.dsp.methods.net.features import BAND_OF_BIN, BANDS, FEATURES
from dereverb.dsp.methods.studio import network as studio_runtime
from dereverb.dsp.methods.studio.features import EXTRA_FEATURES
from tests.support.sounds import RATE, ROOT, agreement_db, level_db, scene
from training import corpus
from training.examples import observe
from training.noises import coming_and_going
from training.scenes import KINDS, make_scene
from training.voices import dried


@pytest.fixture(scope="module")
def torch():
    pytest.importorskip("pesq", reason="needs the training extra")
    return pytest.importorskip("torch", reason="needs the training extra")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("training")
    for kind in "speech", "noise":
        (root / kind).mkdir()
    for n in range(3):
        soundfile.write(root / f"speech/{n}-1.flac", scene(3.0, 1, seed=n)[1], RATE)
        noise = np.random.default_rng(n).normal(0, 0.1, RATE)
        soundfile.write(root / f"noise/{n}.flac", noise, RATE)
    (root / "files.tsv").write_text(
        "path\tlicence\tauthor\turl\nnoise/0.flac\tCC BY\tFirst\tsite/0\n"
        "noise/1.flac\tCC0\tSecond\t\nnoise/gone.flac\tCC BY\tThird\t\n"
    )
    return root


@pytest.fixture(scope="module")
def corpora(folder):
    return corpus.load(folder, folder / "work")


def test_no_talker_is_both_trained_on_and_held_out(corpora):
    random = np.random.default_rng(0)
    training, held_out = (
        {each.clip(random, "speech").samples.tobytes() for _ in range(30)} for each in corpora
    )
    assert (len(training), len(held_out), len(training | held_out)) == (2, 1, 3)


def test_changed_audio_replaces_what_was_decoded_and_leaves_checkpoints(folder, corpora, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    work = tmp_path / "work"
    before = set(work.glob("corpus-*"))
    (work / "live.npz").touch()
    (tmp_path / "noise/2.flac").unlink()
    corpus.load(tmp_path, work)
    after = set(work.glob("corpus-*"))
    assert len(before) == len(after) == 2
    assert not before & after
    assert (work / "live.npz").exists()


def test_a_click_before_the_first_word_is_no_part_of_a_target(folder, tmp_path):
    shutil.copytree(folder / "noise", tmp_path / "noise")
    (tmp_path / "speech").mkdir()
    for n in range(2):
        words = scene(3.0, 1, seed=n)[1]
        click = np.pad(np.full(20, 9 * np.abs(words).max()), RATE // 2)
        sound = np.concatenate([click, words])
        soundfile.write(tmp_path / f"speech/{n}-1.flac", sound / sound.max(), RATE)
    clip = corpus.load(tmp_path, tmp_path / "work")[1].clip(np.random.default_rng(0), "speech")
    kept = np.float32(clip.samples)
    assert 2.5 * RATE < len(kept) < 3.3 * RATE
    assert np.abs(kept).max() < 2 * np.abs(words).max() / words.std()


def test_some_noises_start_or_stop_within_a_scene():
    gains = np.array([coming_and_going(np.random.default_rng(seed))[::400] for seed in range(200)])
    assert (gains[:, 0] < 0.1 * gains[:, -1]).any()
    assert (gains[:, -1] < 0.1 * gains[:, 0]).any()
    assert (gains == 1).all(axis=1).mean() > 0.5


def test_drying_a_talker_shortens_a_decay_and_leaves_a_held_sound():
    seconds = np.arange(RATE) / RATE
    held = sum(np.sin(2 * np.pi * hz * seconds) for hz in range(150, 3000, 150))
    sound = np.float32(held * 10 ** (-15 * (seconds - 0.5).clip(0)))  # 300 dB a second.
    drier, tail = dried(sound, 1), slice(9600, 11_200)
    assert agreement_db(sound[800:7200], drier[800:7200]) > 30
    assert level_db(drier[tail]) < level_db(sound[tail]) - 8


def test_prefetched_examples_come_in_order_and_a_failure_is_raised(torch):
    from training.batches import prefetching

    numbers = itertools.count(-20)
    with prefetching(lambda: 1 / next(numbers)) as next_example:
        assert [next_example() for _ in range(20)] == [1 / n for n in range(-20, 0)]
        with pytest.raises(ZeroDivisionError):
            next_example()


@pytest.mark.parametrize("kind", KINDS)
def test_an_example_depends_on_its_seed_alone(corpora, kind):
    def spectra(seed):
        return observe(make_scene(np.random.default_rng(seed), corpora[0], kind)).spectra

    first = spectra(0)
    assert first.tobytes() == spectra(0).tobytes() != spectra(1).tobytes()
    assert np.isfinite(first).all()


@pytest.mark.parametrize(
    "sizes",
    [{}, {"outer": 16, "inner": 48, "units": 64, "blocks": 3, "full_band": 0}],
    ids=["default", "other"],
)
def test_the_kernels_run_a_network_of_any_size_as_pytorch_does(torch, sizes):
    from training.model import Network, Shape, apply_masks

    torch.manual_seed(0)
    model = Network(Shape(**sizes)).requires_grad_(False)
    for weights in model.parameters():
        weights += 0.05 * torch.randn_like(weights)
    features = torch.randn(40, 1, BANDS, FEATURES)
    linear, reference = torch.randn(2, 40, 1, len(BAND_OF_BIN), dtype=torch.complex64)
    theirs = apply_masks(model(features, model.new_state(1))[0], linear, reference)[:, 0].numpy()
    program = runtime.build({name: x.numpy() for name, x in model.state_dict().items()})
    ours = runtime.Network(program).process(
        features[:, 0].numpy(), reference.numpy(), linear[:, 0].numpy()
    )
    assert np.abs(ours - theirs).max() < 5e-3
    assert np.abs(theirs / linear[:, 0].numpy()).std() > 0.05


@pytest.mark.parametrize(("recipe", "method"), [("live", "smif-net"), ("studio", "studio")])
def test_training_sees_what_the_product_computes(torch, corpora, recipe, method):
    from training import checkpoints, train

    made, recipe = (
        make_scene(np.random.default_rng(2), corpora[0], "room", RATE),
        train.RECIPES[recipe],
    )
    saved = checkpoints.load(runtime.WEIGHTS if method == "smif-net" else studio_runtime.WEIGHTS)
    target, theirs = train.enhance(train.restore(saved, recipe.network), recipe.observe(made))
    ours = dereverb.enhance(made.heard, RATE, method=method)[: len(theirs)]
    heard_band = butter(4, 7800, fs=RATE, output="sos")  # The networks have no bin at 8 kHz itself.
    wanted, given = sosfilt(heard_band, [made.target[: len(target)], target * made.level])
    assert agreement_db(wanted, given) > 60
    assert agreement_db(theirs[RATE:] * made.level, ours[RATE:]) > (
        30 if method == "smif-net" else 15
    )


def test_numpy_runs_the_studio_network_as_pytorch_does(torch):
    from training.model import Shape
    from training.studio import Network

    torch.manual_seed(0)
    model = Network(Shape()).requires_grad_(False)
    for weights in model.parameters():
        weights += 0.05 * torch.randn_like(weights)
    features = torch.randn(70, 1, BANDS, FEATURES + EXTRA_FEATURES)
    spectra = torch.randn(70, 1, 3, len(BAND_OF_BIN), dtype=torch.complex64)
    theirs = model.enhance(model(features, model.new_state(1))[0], spectra)[:, 0].numpy()
    network = studio_runtime.Network({name: x.numpy() for name, x in model.state_dict().items()})
    ours = studio_runtime.apply_masks(
        network.logits(features[:, 0].numpy()), *spectra[:, 0].numpy().swapaxes(0, 1)
    )
    assert np.abs(ours - theirs).max() < 1e-3


@pytest.mark.parametrize("network", ["live", "studio"])
def test_the_recipe_runs_resumes_and_gives_credit(torch, folder, network):
    def make_weights(steps):
        flags = f"TRAINING=--steps {steps} --rows 1 --validation 0"
        places = f"AUDIO={folder}", f"WORK={folder / 'work'}", f"WEIGHTS={folder / 'new.npz'}"
        command = [
            "make",
            "--old-file=.venv/for-training",
            "weights",
            f"NETWORK={network}",
            *places,
            flags,
        ]
        subprocess.run([*command, f"BIN={Path(sys.executable).parent}"], cwd=ROOT, check=True)
        with np.load(folder / "new.npz") as weights:
            return weights["embed.weight"], json.loads(str(weights["about"]))["step"]

    (first, step), (second, next_step) = make_weights(2), make_weights(3)
    assert (step, next_step) == (2, 3)
    assert 0 < np.abs(second - first).max() < 0.02
    assert (folder / "new.credits.tsv").read_text().splitlines()[1:] == ["First\tCC BY\tsite/0"]


def train_briefly(folder, flags):
    """Returns what the run printed."""
    flags += " --rows 1 --pool 2 --validation 0"
    command = [sys.executable, "-m", "training.train", folder, folder / "work", *flags.split()]
    return subprocess.check_output(command, cwd=ROOT, text=True)


def test_a_run_with_two_ends_gives_the_mean_of_both(torch, folder, corpora):
    work = folder / "work"
    train_briefly(folder, "--name twice --steps 2 4")

    def weights(name):
        with np.load(work / f"{name}.npz") as saved:
            return saved["embed.weight"]

    first, second = weights("twice-2"), weights("twice-4")
    assert np.abs(second - first).max() > 1e-5
    assert np.array_equal(weights("twice"), (first + second) / 2)


def test_a_resumed_run_says_which_end_its_mean_lacks(torch, folder, corpora):
    work = folder / "work"
    train_briefly(folder, "--name moved --steps 1")
    said = train_briefly(folder, "--name moved --steps 1 2")
    assert f"leaves out step 1, because {work / 'moved-1.npz'} is missing" in said
