"""Averages checkpoints of one run. Two cool-downs err differently, so their mean beats both."""

import argparse
from pathlib import Path

import torch

from training import checkpoints
from training.checkpoints import Checkpoint


def mean(parts: list[Checkpoint]) -> Checkpoint:
    """Returns the checkpoints' mean weights.

    The result has the step and the record of the latest checkpoint, so that a run can resume from
    it.
    """
    latest = max(parts, key=lambda part: part.step)
    weights = {
        name: torch.stack([part.weights[name] for part in parts]).mean(0) for name in latest.weights
    }
    record = {"mean_of_steps": sorted(part.step for part in parts), "commit": checkpoints.commit()}
    return Checkpoint(latest.shape, latest.step, weights, [*latest.runs, record])


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", type=Path, nargs="+")
    parser.add_argument("--output", type=Path, required=True)
    arguments = parser.parse_args(words)
    parts = [checkpoints.load(path) for path in arguments.checkpoints]
    for path, part in zip(arguments.checkpoints, parts, strict=True):
        if part.shape != parts[0].shape or part.weights.keys() != parts[0].weights.keys():
            first = arguments.checkpoints[0]
            parser.error(f"{path} is not the same network as {first}: give checkpoints of one run")
    checkpoints.save(arguments.output, mean(parts))


if __name__ == "__main__":
    main()
