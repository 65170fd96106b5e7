"""Trains a network on scenes made as it goes. Run it again to resume."""

import argparse
import os
import time
from dataclasses import asdict, fields
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from training import checkpoints
from training.checkpoints import Checkpoint
from training.data import corpus
from training.data.scenes import make_scene
from training.data.signals import choose
from training.networks.batches import Batches, prefetching
from training.networks.examples import Example, random_cuts
from training.networks.losses import Loss
from training.networks.model import Network, Shape
from training.networks.optimiser import Optimiser
from training.networks.recipes import RECIPES, Recipe
from training.networks.validation import Validation

_CHECKPOINT_EVERY = 500
_VALIDATE_EVERY = 5000
_FRAMES_AT_ONCE = 528  # A step is taken in parts, whose activations fit the processor's cache.


def restore(saved: Checkpoint, kind: type[Network] = Network) -> Network:
    """Builds a network from a checkpoint.

    Weights that the checkpoint lacks keep their initial values, so the studio network can start
    from the live network's weights.
    """
    network = kind(Shape(**saved.shape))
    network.load_state_dict(network.state_dict() | saved.weights)
    return network


class Run:
    """Trains a network from a checkpoint to the recipe's last step."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        given = _given(arguments, ["rows", "steps", "rate"])
        self._recipe = RECIPES[arguments.network]._replace(**given)
        self._loss = Loss(**_given(arguments, [field.name for field in fields(Loss)]))
        self._path = arguments.work / f"{arguments.name or arguments.network}.npz"
        self._start = _starting_point(self._path, self._recipe, arguments)
        self._network = restore(self._start, self._recipe.network)
        self._folders = [arguments.audio, *arguments.also]
        self._corpus, held_out = corpus.load(self._folders, arguments.work)
        self._validation = Validation(held_out, self._recipe, arguments.validation)

    def train(self) -> None:
        recipe = self._recipe
        done = self._start.step
        self._validate(self._network, done)
        if done >= recipe.steps:
            return
        for_scenes, for_batches = np.random.default_rng([1, 1, done]).spawn(2)

        def make_example() -> Example:
            kind = choose(for_scenes, recipe.kinds)
            scene = make_scene(for_scenes, self._corpus, kind, nearest=recipe.nearest)
            return recipe.observe(scene, random_cuts(for_scenes, scene))

        with prefetching(make_example) as next_example:
            pool = min(self._arguments.pool, recipe.rows * (recipe.steps - done))
            state = self._network.new_state(1)
            self._optimise(Batches(next_example, state, for_batches, pool, recipe.chunk))

    def _optimise(self, batches: Batches) -> None:
        """Takes the remaining steps, cooling down to the last, and saves the averaged weights."""
        network = self._network
        arguments = self._arguments
        record = self._record()
        average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(arguments.averaging))
        optimiser = Optimiser(network, self._recipe.rate)
        start = reported = time.process_time()
        losses = []
        for step in range(self._start.step + 1, self._recipe.steps + 1):
            progress = step / self._recipe.steps
            if arguments.minutes:
                progress = min((time.process_time() - start) / 60 / arguments.minutes, 1)
            losses.append(self._find_gradients(batches))
            optimiser.step(progress)
            average.update_parameters(network)
            if step % _CHECKPOINT_EVERY == 0 or progress == 1:
                runs = [*self._start.runs, record | {"to_step": step}]
                checkpoints.save(self._path, checkpoints.of(average.module, step, runs))
                each = (time.process_time() - reported) / len(losses)
                print(f"step {step}: loss {np.mean(losses):.4f}, {each:.3f} CPU s each", flush=True)
                reported = time.process_time()
                losses.clear()
            if step % _VALIDATE_EVERY == 0 or progress == 1:
                self._validate(average.module, step)
            if progress == 1:
                break

    def _find_gradients(self, batches: Batches) -> float:
        """Computes the clipped gradients of one step, and returns its loss."""
        network = self._network
        recipe = self._recipe
        parts = -(-recipe.rows * recipe.chunk // _FRAMES_AT_ONCE)
        precision = torch.bfloat16 if self._arguments.bfloat16 else torch.float32
        network.zero_grad()
        loss = 0.0
        for _ in range(parts):
            features, spectra, state = batches.draw(recipe.rows // parts)
            with torch.autocast("cpu", torch.bfloat16, enabled=self._arguments.bfloat16):
                logits, state = network(features.to(precision), state)
            error = self._loss(network.enhance(logits, spectra), spectra[:, :, -1]) / parts
            error.backward()
            batches.advance(state)
            loss += error.item()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.3, error_if_nonfinite=True)
        return loss

    def _validate(self, network: Network, step: int) -> None:
        if self._arguments.validation:
            print(f"step {step}, held out: {self._validation.score(network)}", flush=True)

    def _record(self) -> dict:
        """Returns what the weights file records of this run."""
        recipe = self._recipe._asdict()
        settings = {name: recipe[name] for name in ("kinds", "chunk", "rows", "steps", "rate")}
        settings |= _given(self._arguments, ["pool", "averaging", "bfloat16", "minutes"])
        return {
            "recipe": self._arguments.network,
            "commit": checkpoints.commit(),
            "data": corpus.describe(self._folders),
            "settings": settings | asdict(self._loss),
            "from_step": self._start.step,
        }


def _starting_point(path: Path, recipe: Recipe, arguments: argparse.Namespace) -> Checkpoint:
    """Returns the run's own checkpoint if any, else the recipe's start, else an empty one."""
    torch.manual_seed(0)
    sizes = _given(arguments, [field.name for field in fields(Shape)])
    source = path if path.exists() else recipe.start
    if not source:
        return Checkpoint(asdict(Shape(**sizes)), 0, {})
    saved = checkpoints.load(source)
    for name, size in sizes.items():
        if size != saved.shape[name]:
            raise SystemExit(
                f"{source} has {name}={saved.shape[name]}, and a run cannot change its size. "
                "Leave the flag out, or give a live network another --name to start it afresh."
            )
    return saved if source == path else Checkpoint(saved.shape, 0, saved.weights, saved.runs)


def _given(arguments: argparse.Namespace, names: list[str]) -> dict:
    """Returns those of the named arguments that are not None."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", type=Path, help=f"holds {', '.join(corpus.FOLDERS)}")
    parser.add_argument("work", type=Path, help="for the decoded audio and the checkpoint")
    parser.add_argument("--also", type=Path, nargs="+", default=[], help="more folders of audio")
    parser.add_argument("--network", choices=RECIPES, default="live")
    parser.add_argument("--name", help="of the checkpoint, if not the network's")
    parser.add_argument("--steps", type=int, help="counted from the start of the run")
    parser.add_argument("--minutes", type=float, help="of CPU time, to compare designs fairly")
    parser.add_argument("--validation", type=int, default=4, help="rounds of about 20 scenes")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--bfloat16", action="store_true", help="faster, if the processor has it")
    design = parser.add_argument_group("design")
    design.add_argument("--rows", type=int, help="scenes in a batch")
    design.add_argument("--pool", type=int, default=400, help="scenes that batches draw on")
    design.add_argument("--rate", type=float, help="of learning")
    design.add_argument("--averaging", type=float, default=0.995, help="of the weights, per step")
    for field in *fields(Shape), *fields(Loss):
        flag = f"--{field.name.replace('_', '-')}"
        design.add_argument(flag, type=field.type, help=f"{field.default} by default")
    arguments = parser.parse_args(words)
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)
    Run(arguments).train()


if __name__ == "__main__":
    main()
