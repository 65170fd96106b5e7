"""Trains a network on scenes made as it goes. Run it again to resume."""

import argparse
import os
import time
from collections.abc import Callable
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from dereverb.dsp.methods.net.network import WEIGHTS
from dereverb.dsp.methods.studio.network import LOOK_AHEAD
from training import checkpoints, corpus, studio
from training.batches import Batches, prefetching
from training.examples import Example, observe, random_cuts
from training.losses import Loss, synthesise
from training.model import Network, Shape
from training.optimiser import Optimiser
from training.scenes import KINDS, Scene, make_scene
from training.signals import choose
from training.validation import score, validation_scenes

_CHECKPOINT_EVERY = 500


class Recipe(NamedTuple):
    network: type[Network]
    observe: Callable[[Scene, tuple[int, ...]], Example]
    kinds: dict[str, int]
    chunk: int  # Frames in a step.
    rows: int  # Scenes in a step.
    # The steps at which the rate has cooled down. The result is the mean of the weights at them.
    ends: tuple[int, ...]
    rate: float


RECIPES = {
    "live": Recipe(Network, observe, KINDS, chunk=66, rows=16, ends=(110_000, 118_000), rate=2e-3),
    "studio": Recipe(
        studio.Network,
        studio.observe,
        studio.KINDS,
        LOOK_AHEAD,
        rows=8,
        ends=(60_000,),
        rate=1.6e-3,
    ),
}


def restore(saved: checkpoints.Checkpoint, kind: type[Network] = Network) -> Network:
    """The studio network takes the live one's weights too, as its start."""
    network = kind(Shape(**saved.shape))
    network.load_state_dict(network.state_dict() | saved.weights)
    return network


@torch.no_grad()
def enhance(network: Network, example: Example) -> tuple[np.ndarray, np.ndarray]:
    """The target, and the network's output."""
    features, spectra = (
        torch.from_numpy(each)[:, None] for each in (example.features, example.spectra)
    )
    output = network.enhance(network(features.float(), network.new_state(1))[0], spectra)
    return synthesise(spectra[:, :, -1])[0].numpy(), synthesise(output)[0].numpy()


def train(arguments: argparse.Namespace) -> None:
    recipe = RECIPES[arguments.network]
    given = {"rows": arguments.rows, "ends": arguments.steps, "rate": arguments.rate}
    recipe = recipe._replace(**{name: each for name, each in given.items() if each is not None})
    if arguments.minutes:  # One cool-down, which the clock ends.
        recipe = recipe._replace(ends=recipe.ends[-1:])
    path = arguments.work / f"{arguments.name or arguments.network}.npz"
    training, held_out = corpus.load(arguments.audio, arguments.work)
    network, done = _resume(path, recipe, _from_flags(Shape, arguments))
    for_scenes, for_batches = np.random.default_rng([1, 1, done]).spawn(2)

    def make_example() -> Example:
        scene = make_scene(for_scenes, training, choose(for_scenes, recipe.kinds))
        return recipe.observe(scene, random_cuts(for_scenes, scene))

    with prefetching(make_example) as next_example:
        pool = min(arguments.pool, recipe.rows * (recipe.ends[-1] - done))
        batches = Batches(next_example, network.new_state(1), for_batches, pool, recipe.chunk)
        stops = [done, *(end for end in recipe.ends if end > done)]
        for start, end in pairwise(stops):
            steps = range(start + 1, end + 1)
            network = _optimise(network, batches, recipe, steps, path, arguments)
            _keep_mean(network, path, recipe.ends, end)
    if arguments.validation:
        scenes = validation_scenes(held_out, arguments.validation)
        print(score((scene, *enhance(network, recipe.observe(scene, ()))) for scene in scenes))


def _resume(path: Path, recipe: Recipe, shape: Shape) -> tuple[Network, int]:
    """The network, and the steps that it has had."""
    torch.manual_seed(0)
    if path.exists():
        saved = checkpoints.load(path)
        return restore(saved, recipe.network), saved.step
    if recipe.network is Network:
        return Network(shape), 0
    network = restore(checkpoints.load(WEIGHTS), recipe.network)
    checkpoints.save(path, network, 0)
    return network, 0


def _keep_mean(network: Network, path: Path, ends: tuple[int, ...], end: int) -> None:
    """Keeps the weights at an end. At the last, the mean of all that were kept replaces them."""
    if len(ends) == 1:
        return
    kept = {each: path.with_stem(f"{path.stem}-{each}") for each in ends}
    checkpoints.save(kept[end], network, end)
    if end == ends[-1]:
        found = {step: file for step, file in kept.items() if file.exists()}
        for step in kept.keys() - found.keys():
            print(f"The mean leaves out step {step}, because {kept[step]} is missing.")
        network.load_state_dict(checkpoints.mean_weights(found.values()))
        checkpoints.save(path, network, end)


def _optimise(
    network: Network,
    batches: Batches,
    recipe: Recipe,
    steps: range,
    path: Path,
    arguments: argparse.Namespace,
) -> Network:
    """Cools down to the last step. It saves and returns a running average of the weights."""
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(arguments.averaging))
    optimiser, loss = Optimiser(network, recipe.rate), _from_flags(Loss, arguments)
    began, losses = time.process_time(), []
    start = began
    for step in steps:
        progress = step / steps[-1]
        if arguments.minutes:
            progress = min((time.process_time() - start) / 60 / arguments.minutes, 1)
        features, spectra, state = batches.draw(recipe.rows)
        with torch.autocast("cpu", torch.bfloat16, enabled=arguments.bfloat16):
            logits, state = network(features, state)
        error = loss(network.enhance(logits, spectra), spectra[:, :, -1])
        network.zero_grad()
        error.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.3, error_if_nonfinite=True)
        optimiser.step(progress)
        average.update_parameters(network)
        batches.advance(state)
        losses.append(error.item())
        if step % _CHECKPOINT_EVERY == 0 or progress == 1:
            checkpoints.save(path, average.module, step)
            seconds = (time.process_time() - began) / len(losses)
            print(f"step {step}: loss {np.mean(losses):.4f}, {seconds:.3f} CPU s each", flush=True)
            began, losses = time.process_time(), []
        if progress == 1:
            break
    return average.module


def _from_flags(kind: type, arguments: argparse.Namespace):
    return kind(**{field.name: getattr(arguments, field.name) for field in fields(kind)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", type=Path, help=f"holds {', '.join(corpus.FOLDERS)}")
    parser.add_argument("work", type=Path, help="for the decoded audio and the checkpoint")
    parser.add_argument("--network", choices=RECIPES, default="live")
    parser.add_argument("--name", help="of the checkpoint, if not the network's")
    parser.add_argument("--steps", type=int, nargs="+", help="with several, it averages the ends")
    parser.add_argument("--minutes", type=float, help="of CPU time, to compare designs fairly")
    parser.add_argument("--validation", type=int, default=5, help="rounds of 16 scenes")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--bfloat16", action="store_true", help="faster, if the processor has it")
    design = parser.add_argument_group("design")
    design.add_argument("--rows", type=int, help="scenes in a batch")
    design.add_argument("--pool", type=int, default=400, help="scenes that batches draw on")
    design.add_argument("--rate", type=float, help="of learning")
    design.add_argument("--averaging", type=float, default=0.995, help="of the weights, per step")
    for field in *fields(Shape), *fields(Loss):
        flag = f"--{field.name.replace('_', '-')}"
        design.add_argument(flag, type=field.type, default=field.default)
    arguments = parser.parse_args()
    if arguments.steps and arguments.steps != sorted(set(arguments.steps)):
        parser.error("--steps count from the start of the run, so give them in rising order")
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)
    train(arguments)


if __name__ == "__main__":
    main()
