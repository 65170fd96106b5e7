"""Trains the live network on scenes made as it goes. Run it again to resume."""

import argparse
import os
import time
from dataclasses import fields
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from training import checkpoints, corpus
from training.batches import Batches
from training.examples import observe
from training.losses import LossWeights, loss, synthesise
from training.model import Network, Shape, apply_masks
from training.optimiser import Optimiser
from training.scenes import KINDS, Scene, make_scene
from training.signals import choose
from training.validation import score, validation_scenes

_CHECKPOINT_EVERY = 500


def restore(saved: checkpoints.Checkpoint) -> Network:
    network = Network(Shape(**saved.shape))
    network.load_state_dict(saved.weights)
    return network


@torch.no_grad()
def enhance(network: Network, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The scene's target, and the network's output."""
    example = observe(scene)
    features = torch.from_numpy(example.features).float()[:, None]
    linear, reference, target = torch.from_numpy(example.spectra)[:, None].unbind(2)
    output = apply_masks(network(features, network.new_state(1))[0], linear, reference)
    return synthesise(target)[0].numpy(), synthesise(output)[0].numpy()


def train(arguments: argparse.Namespace) -> None:
    path = arguments.work / f"{arguments.name}.npz"
    training, held_out = corpus.load(arguments.audio, arguments.work)
    torch.manual_seed(0)
    network, done = Network(_from_flags(Shape, arguments)), 0
    if path.exists():
        saved = checkpoints.load(path)
        network, done = restore(saved), saved.step
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(arguments.averaging))
    optimiser, weights = Optimiser(network, arguments.rate), _from_flags(LossWeights, arguments)
    random = np.random.default_rng([1, 1, done])
    batches = Batches(
        lambda: observe(make_scene(random, training, choose(random, KINDS))),
        network.new_state(1),
        random,
        pool=arguments.rows * 10 * (done < arguments.steps),
    )
    began, losses = time.process_time(), []
    start = began
    for step in range(done + 1, arguments.steps + 1):
        progress = step / arguments.steps
        if arguments.minutes:
            progress = min((time.process_time() - start) / 60 / arguments.minutes, 1)
        features, spectra, state = batches.draw(arguments.rows)
        linear, reference, target = spectra.unbind(2)
        with torch.autocast("cpu", torch.bfloat16, enabled=arguments.bfloat16):
            logits, state = network(features, state)
        error = loss(apply_masks(logits, linear, reference), target, weights)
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
            print(f"step {step}: loss {np.mean(losses):.4f}, {seconds:.3f} s each", flush=True)
            began, losses = time.process_time(), []
        if progress == 1:
            break
    if arguments.validation:
        scenes = validation_scenes(held_out, arguments.validation)
        print(score((scene, *enhance(average.module, scene)) for scene in scenes), flush=True)


def _from_flags(kind: type, arguments: argparse.Namespace):
    return kind(**{field.name: getattr(arguments, field.name) for field in fields(kind)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", type=Path, help=f"holds {', '.join(corpus.FOLDERS)}")
    parser.add_argument("work", type=Path, help="for the decoded audio and the checkpoint")
    parser.add_argument("--name", default="network", help="of the checkpoint")
    parser.add_argument("--steps", type=int, default=60_000)
    parser.add_argument("--minutes", type=float, help="of CPU time, to compare designs fairly")
    parser.add_argument("--validation", type=int, default=5, help="rounds of 16 scenes")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--bfloat16", action="store_true", help="faster, if the processor has it")
    design = parser.add_argument_group("design")
    design.add_argument("--rows", type=int, default=8, help="scenes in a batch")
    design.add_argument("--rate", type=float, default=4e-3)
    design.add_argument("--averaging", type=float, default=0.995, help="of the weights, per step")
    for field in *fields(Shape), *fields(LossWeights):
        flag = f"--{field.name.replace('_', '-')}"
        design.add_argument(flag, type=field.type, default=field.default)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)
    train(arguments)


if __name__ == "__main__":
    main()
