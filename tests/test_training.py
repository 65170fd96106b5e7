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
from tests.support.audio.sounds import BUZZ_IS_NO_SPEECH, RATE, ROOT, agreement_db, level_db, scene
from training.data import corpus
from training.data.noises import coming_and_going
from training.data.rooms import Room
from training.data.scenes import make_scene
from training.data.signals import LENGTH
from training.data.voices import dried
from training.data.walks import heard_along, random_path
from training.music.synthesis import jingle
from training.networks.examples import observe

KINDS = "noise clean voices room measured array walk turns behind resumed echo".split()  # noqa: SIM905
HELD_OUT = next(n for n in itertools.count(3) if corpus.is_held_out(str(n)))
NAMES = [*[n for n in range(9) if not corpus.is_held_out(str(n))][:2], HELD_OUT]


@pytest.fixture(scope="module")
def torch():
    pytest.importorskip("pesq", reason="needs the training extra")
    return pytest.importorskip("torch", reason="needs the training extra")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("training")
    for kind in "speech", "noise":
        (root / kind).mkdir()
    for n in NAMES:
        soundfile.write(root / f"speech/{n}-1.flac", scene(3.0, 1, seed=n)[1], RATE)
        noise = np.random.default_rng(n).normal(0, 0.1, RATE)
        soundfile.write(root / f"noise/{n}.flac", noise, RATE)
    (root / "files.tsv").write_text(
        f"path\tlicence\tauthor\turl\nnoise/{NAMES[0]}.flac\tCC BY\tFirst\tsite/0\n"
        f"noise/{NAMES[1]}.flac\tCC0\tSecond\t\nnoise/gone.flac\tCC BY\tThird\t\n"
    )
    return root


@pytest.fixture(scope="module")
def corpora(folder):
    return corpus.load([folder], folder / "work")


def test_no_talker_is_both_trained_on_and_held_out(corpora):
    random = np.random.default_rng(0)
    training, held_out = (
        {each.clip(random, "speech").samples.tobytes() for _ in range(30)} for each in corpora
    )
    assert len(training) == 2
    assert len(held_out) == 1
    assert len(training | held_out) == 3


def test_new_files_move_no_talker_across_the_line(folder, corpora, tmp_path):
    for kind in "speech", "noise":
        shutil.copytree(folder / kind, tmp_path / kind)
    for n in range(3):
        soundfile.write(tmp_path / f"speech/00{n}-1.flac", scene(2.0, 1, seed=50 + n)[1], RATE)
    random = np.random.default_rng(0)
    before, after = (
        [{part.clip(random, "speech").samples.tobytes() for _ in range(60)} for part in parts]
        for parts in (corpora, corpus.load([tmp_path], tmp_path / "work"))
    )
    assert before[0] <= after[0]
    assert before[1] <= after[1]


def test_a_corpus_with_nothing_to_validate_on_says_so(folder, tmp_path):
    for kind in "speech", "noise":
        shutil.copytree(folder / kind, tmp_path / kind)
    (tmp_path / f"noise/{HELD_OUT}.flac").unlink()
    with pytest.raises(SystemExit, match="0 to validate on"):
        corpus.load([tmp_path], tmp_path / "work")


def test_a_walkers_direct_sound_arrives_as_the_distance_says():
    random = np.random.default_rng(0)
    room = Room(random, 2)
    path = random_path(random, room)
    clicks = np.zeros(LENGTH, np.float32)
    steps = np.arange(1, len(path.places) - 2, 8)
    clicks[steps * path.step] = 1
    direct = heard_along(random, clicks, room, path)[:, -1]
    heard = [direct[step * path.step :][:800] for step in steps]
    # The first strong sample, since a reflection from the floor can have the higher peak.
    arrivals = [np.argmax(each > each.max() / 2) for each in heard]
    travel = np.linalg.norm(path.places[steps] - room.microphones[0], axis=1) / 343 * RATE
    assert np.ptp(travel) > 10
    assert np.ptp(arrivals - travel) < 2


def test_a_voice_behind_is_wanted_only_when_all_voices_are(corpora):
    def paused(seed, is_nearest):
        scene = make_scene(np.random.default_rng(seed), corpora[0], "behind", RATE, is_nearest)
        return np.mean(scene.target.reshape(48, -1).std(axis=1) < scene.level / 300)

    assert np.mean([paused(seed, True) - paused(seed, False) for seed in range(6)]) > 0.1


def test_changed_audio_replaces_what_was_decoded_and_leaves_checkpoints(folder, corpora, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    work = tmp_path / "work"
    before = set(work.glob("corpus-*"))
    (work / "live.npz").touch()
    (tmp_path / f"noise/{NAMES[0]}.flac").unlink()
    corpus.load([tmp_path], work)
    after = set(work.glob("corpus-*"))
    assert len(before) == len(after) == 2
    assert not before & after
    assert (work / "live.npz").exists()


def test_a_click_before_the_first_word_is_no_part_of_a_target(folder, tmp_path):
    shutil.copytree(folder / "noise", tmp_path / "noise")
    (tmp_path / "speech").mkdir()
    for n in NAMES[1:]:
        words = scene(3.0, 1, seed=n)[1]
        click = np.pad(np.full(20, 9 * np.abs(words).max()), RATE // 2)
        sound = np.concatenate([click, words])
        soundfile.write(tmp_path / f"speech/{n}-1.flac", sound / sound.max(), RATE)
    clip = corpus.load([tmp_path], tmp_path / "work")[1].clip(np.random.default_rng(0), "speech")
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
    from training.networks.batches import prefetching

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
    from training.networks.model import Network, Shape

    torch.manual_seed(0)
    model = Network(Shape(**sizes)).requires_grad_(False)
    for weights in model.parameters():
        weights += 0.05 * torch.randn_like(weights)
    features = torch.randn(40, 1, BANDS, FEATURES)
    spectra = torch.randn(40, 1, 3, len(BAND_OF_BIN), dtype=torch.complex64)
    theirs = model.enhance(model(features, model.new_state(1))[0], spectra)[:, 0].numpy()
    program = runtime.build({name: x.numpy() for name, x in model.state_dict().items()})
    linear, reference, tracked = spectra[:, 0].numpy().swapaxes(0, 1).copy()
    ours = runtime.Network(program).process(
        features[:, 0].numpy(), reference[:, None], linear, tracked
    )
    assert np.abs(ours - theirs).max() < 5e-3
    assert np.abs(theirs / linear).std() > 0.05


@pytest.mark.parametrize(("recipe", "method"), [("live", "smif-net"), ("studio", "studio")])
@BUZZ_IS_NO_SPEECH
def test_training_sees_what_the_product_computes(torch, corpora, recipe, method):
    from training import checkpoints, train
    from training.networks import validation
    from training.networks.losses import synthesise

    made = make_scene(np.random.default_rng(2), corpora[0], "room", RATE)
    recipe = train.RECIPES[recipe]
    network = train.restore(checkpoints.load(recipe.shipped), recipe.network)
    spectra = validation.enhance(network, recipe.observe(made))
    target, theirs = (synthesise(each)[0].numpy() for each in spectra)
    ours = dereverb.enhance(made.heard, RATE, method=method)[: len(theirs)]
    heard_band = butter(8, [150, 7800], "band", fs=RATE, output="sos")  # Without DC, or 8 kHz.
    wanted, given = sosfilt(heard_band, [made.target[: len(target)], target * made.level])
    assert agreement_db(wanted, given) > 60
    assert agreement_db(theirs[RATE:] * made.level, ours[RATE:]) > (
        30 if method == "smif-net" else 15
    )


def test_the_kernels_run_the_studio_network_as_pytorch_does(torch):
    from training.networks.model import Shape
    from training.networks.studio import Network

    torch.manual_seed(0)
    model = Network(Shape()).requires_grad_(False)
    for weights in model.parameters():
        weights += 0.05 * torch.randn_like(weights)
    features = torch.randn(70, 1, BANDS, FEATURES + EXTRA_FEATURES)
    spectra = torch.randn(70, 1, 4, len(BAND_OF_BIN), dtype=torch.complex64)
    theirs = model.enhance(model(features, model.new_state(1))[0], spectra)[:, 0].numpy()
    program = studio_runtime.build({name: x.numpy() for name, x in model.state_dict().items()})
    linear, reference, tracked, estimate = spectra[:, 0].numpy().swapaxes(0, 1).copy()
    ours = runtime.Network(program, runtime.MASKS + 1).process(
        features[:, 0].numpy(), reference[:, None], linear, tracked, estimate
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
            "ALSO=",
            "weights",
            f"NETWORK={network}",
            *places,
            flags,
        ]
        subprocess.run([*command, f"BIN={Path(sys.executable).parent}"], cwd=ROOT, check=True)
        with np.load(folder / "new.npz") as weights:
            return weights["embed.weight"], json.loads(str(weights["about"]))["step"]

    (first, step), (second, next_step) = make_weights(2), make_weights(3)
    assert step == 2
    assert next_step == 3
    assert 0 < np.abs(second - first).max() < 0.02
    assert (folder / "weights.credits.tsv").read_text().splitlines()[1:] == ["First\tCC BY\tsite/0"]


@pytest.fixture
def train_briefly(torch, folder, corpora, capsys):
    """Runs the training command here, which spares importing PyTorch, and returns its output."""
    from training import train

    def run(flags):
        flags = f"--rows 1 --pool 2 --validation 0 {flags}"
        train.main([str(folder), str(folder / "work"), *flags.split()])
        return capsys.readouterr().out

    yield run
    torch.set_flush_denormal(False)  # The command sets this for the thread, which other tests use.


def test_the_weights_record_what_made_them(folder, train_briefly):
    train_briefly("--name noted --steps 1")
    said = train_briefly("--name noted --steps 2 --rate 0.001 --validation 1")
    assert "step 2, held out: noise " in said
    with np.load(folder / "work/noted.npz") as saved:
        first, second = json.loads(str(saved["about"]))["runs"]
    assert first["to_step"] == 1
    assert second["from_step"] == 1
    assert second["to_step"] == 2
    assert second["settings"]["rate"] == 0.001
    assert second["data"] == corpus.describe([folder])
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True)
    assert (second["commit"] or "")[:12] == head.stdout[:12]


def test_a_resumed_run_refuses_another_size(train_briefly):
    train_briefly("--name sized --steps 1")
    with pytest.raises(SystemExit, match="has units=48"):
        train_briefly("--name sized --steps 2 --units 64")


def test_a_run_goes_on_from_a_mean_and_records_it(folder, train_briefly, capsys):
    from training import average

    early = folder / "work/early.npz"
    late = folder / "work/late.npz"
    train_briefly("--name late --steps 1")
    shutil.copy(late, early)
    train_briefly("--name late --steps 2 --averaging 0")
    first, second = (np.load(path)["embed.weight"] for path in (early, late))
    assert not np.array_equal(first, second)
    with pytest.raises(SystemExit):
        average.main([str(late), str(studio_runtime.WEIGHTS["all"]), "--output", str(late)])
    assert "not the same network" in capsys.readouterr().err
    command = [sys.executable, "-m", "training.average", late, early, "--output", late]
    subprocess.run(command, cwd=ROOT, check=True)
    assert np.allclose(np.load(late)["embed.weight"], (first + second) / 2, rtol=0, atol=1e-7)
    train_briefly("--name late --steps 3")
    *_, mean, after = json.loads(str(np.load(late)["about"]))["runs"]
    assert mean["mean_of_steps"] == [1, 2]
    assert after["from_step"] == 2


def test_the_detector_of_music_runs_as_it_was_trained(torch, monkeypatch):
    from dereverb.dsp.music import detector as in_service
    from training.music.__main__ import Detector

    torch.manual_seed(0)
    sound = np.float32(scene(4.0, 1, in_service.RATE)[1])
    features = torch.from_numpy(in_service.features(sound))[None]
    detector = Detector()
    for _ in range(20):  # The normalisation learns its statistics, which are then folded in.
        detector(features)
    weights = {name: each.numpy() for name, each in detector.folded().state_dict().items()}
    monkeypatch.setattr(in_service, "_weights", lambda: weights)
    expected = detector.eval()(features)[0].softmax(1).detach().numpy()
    assert expected.std(axis=0).max() > 0.01
    found = in_service.class_likelihoods(sound, in_service.RATE)
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_the_recipe_for_the_detector_of_music_runs(torch, folder, tmp_path):
    tunes = tmp_path / "tunes"
    (tunes / "music").mkdir(parents=True)
    for n in NAMES:
        tune = jingle(np.random.default_rng(n))
        soundfile.write(tunes / f"music/{n}.flac", 0.5 * tune / np.abs(tune).max(), RATE)
    weights = tmp_path / "weights.npz"
    command = [sys.executable, "-m", "training.music", folder, tmp_path / "work", "--also", tunes]
    command += ["--stems", "20", "--steps", "12", "--weights", weights]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "held-out music" in result.stdout
    with np.load(weights) as stored:
        assert np.isfinite(stored["head.weight"]).all()
