"""A network's weights as a file. The product reads the same file, and a run resumes from it."""

import json
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn


@dataclass(frozen=True)
class Checkpoint:
    shape: dict[str, int]
    step: int
    weights: dict[str, torch.Tensor]
    runs: list[dict] = field(default_factory=list)  # The data, settings and commit of each stretch.


def of(network: nn.Module, step: int, runs: list[dict]) -> Checkpoint:
    return Checkpoint(vars(network.shape), step, network.state_dict(), runs)


def save(path: Path, checkpoint: Checkpoint) -> None:
    arrays = {name: weights.contiguous().numpy() for name, weights in checkpoint.weights.items()}
    about = {"shape": checkpoint.shape, "step": checkpoint.step, "runs": checkpoint.runs}
    with path.with_suffix(".part").open("wb") as file:
        np.savez(file, **arrays, about=json.dumps(about))
    path.with_suffix(".part").replace(path)


def commit() -> str | None:
    """Of the code that is running."""
    describe = ["git", "describe", "--always", "--dirty", "--abbrev=12"]
    found = subprocess.run(describe, cwd=Path(__file__).parent, capture_output=True, text=True)
    return found.stdout.strip() or None


def load(path: Path) -> Checkpoint:
    with np.load(path) as stored:
        weights = {name: torch.from_numpy(stored[name]) for name in stored if name != "about"}
        return Checkpoint(**json.loads(str(stored["about"])), weights=weights)
