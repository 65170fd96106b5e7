"""Trains the network on simulated examples. Run it again to resume from its checkpoint."""

import argparse
import json
import os
import time
from dataclasses import asdict
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import torch
from torch import Tensor

from training.batches import Batch, Batches
from training.model import Network, Shape, State
from training.validation import validate

_WARM_UP, _COOLING = 100, 0.6  # Steps, and the share of the run over which the rate falls.
_CHECKPOINT_EVERY = 500
_QUIET = 1e-4  # A power 60 dB below the speech. Errors in what is quieter hardly count.


def loss(gain: Tensor, share: Tensor, spectra: Tensor, arguments: argparse.Namespace) -> Tensor:
    """Squared error of compressed spectra: mostly of their magnitudes, and more for lost speech."""
    linear, reference_real, reference_imag, target_real, target_imag = spectra
    real = gain * (linear + share * (reference_real - linear))
    imag = gain * share * reference_imag
    power, target_power = real**2 + imag**2 + _QUIET, target_real**2 + target_imag**2 + _QUIET
    size, target_size = (
        (each.log() * (arguments.compression / 2)).exp() for each in (power, target_power)
    )
    agreement = (real * target_real + imag * target_imag + _QUIET) * (power * target_power).rsqrt()
    error = size - target_size
    lost = arguments.caution * error.clamp(max=0) ** 2
    return (error**2 + lost + 2 * arguments.phase * size * target_size * (1 - agreement)).mean()


def optimisers(network: Network, arguments: argparse.Namespace) -> list[torch.optim.Optimizer]:
    """Muon for the trunk's matrices, and AdamW for the rest."""
    rate, decay = arguments.rate, arguments.decay
    large, rest = [], []
    for name, weights in network.named_parameters():
        is_large = name.startswith("trunk") and weights.ndim == 2
        (large if is_large else rest).append(weights)
    small = torch.optim.AdamW(rest, 2 * rate, (0.9, 0.98), weight_decay=0.01, fused=True)
    if arguments.adam:
        return [small, torch.optim.AdamW(large, rate, (0.9, 0.98), weight_decay=decay, fused=True)]
    muon = torch.optim.Muon(large, rate, decay, momentum=0.9, adjust_lr_fn="match_rms_adamw")
    return [small, muon]


def carry(state: State, batch: Batch) -> State:
    for_rows = batch.keeps_state[:, None]
    for_bins = for_rows.repeat_interleave(batch.bins.shape[1], dim=0)
    keeps = for_rows, for_rows, for_bins, for_bins
    return [part.detach().float() * keep for part, keep in zip(state, keeps, strict=True)]


def train(arguments: argparse.Namespace) -> None:
    torch.manual_seed(arguments.seed)
    network = Network(Shape(arguments.trunk, arguments.layers, arguments.per_bin))
    learners = optimisers(network, arguments)
    batches = Batches(arguments.work / "examples", arguments.rows, arguments.bins, arguments.seed)
    path = arguments.work / f"{arguments.name}.pt"
    done, state = 0, network.new_state(arguments.rows, arguments.bins)
    if path.exists():
        saved = torch.load(path)
        done, state = saved["step"], saved["state"]
        for each, values in zip([network, *learners], saved["parts"], strict=True):
            each.load_state_dict(values)
    print(f"From step {done} of {arguments.steps}, on {len(batches)} examples", flush=True)

    began, losses = time.monotonic(), []
    for step in range(done + 1, arguments.steps + 1):
        left = (arguments.steps - step + 1) / (_COOLING * arguments.steps)
        batch = batches.at(step)
        with torch.autocast("cpu", torch.bfloat16, enabled=not arguments.float32):
            gain, share, state = network(*batch[:3], carry(state, batch))
        error = loss(gain, share, batch.spectra, arguments)
        network.zero_grad()
        error.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1, error_if_nonfinite=True)
        for learner in learners:
            learner.param_groups[0]["lr"] = learner.defaults["lr"] * min(step / _WARM_UP, left, 1)
            learner.step()
        losses.append(error.item())

        if step % _CHECKPOINT_EVERY == 0 or step == arguments.steps:
            parts = [each.state_dict() for each in (network, *learners)]
            state = [part.detach() for part in state]
            saved = {"step": step, "state": state, "parts": parts, "shape": asdict(network.shape)}
            torch.save(saved, path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
            each = (time.monotonic() - began) / len(losses)
            minutes = each * (arguments.steps - step) / 60
            mean = sum(losses) / len(losses)
            print(f"step {step}: loss {mean:.4f}, {each:.3f} s, {minutes:.0f} min left", flush=True)
            began, losses = time.monotonic(), []
    print("PESQ and STOI in validation:", json.dumps(validate(network, arguments.work)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="the folder that training.simulate filled")
    parser.add_argument("--name", default="network", help="of the checkpoint")
    parser.add_argument("--steps", type=int, default=24_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--float32", action="store_true", help="for processors without bfloat16")
    design = parser.add_argument_group("design")
    for name, default in asdict(Shape()).items():
        design.add_argument(f"--{name.replace('_', '-')}", type=int, default=default)
    design.add_argument("--rows", type=int, default=40, help="examples in a batch")
    design.add_argument("--bins", type=int, default=24, help="of each example in a batch")
    design.add_argument("--adam", action="store_true", help="in place of Muon")
    design.add_argument("--rate", type=float, default=3e-3)
    design.add_argument("--decay", type=float, default=0.05)
    design.add_argument("--compression", type=float, default=0.3)
    design.add_argument("--phase", type=float, default=0.1, help="the weight of its error")
    design.add_argument("--caution", type=float, default=0, help="the added weight of lost speech")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)
    train(arguments)


if __name__ == "__main__":
    main()
