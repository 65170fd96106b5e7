"""A network's weights as a file. The product reads the same file, and a run resumes from it."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn


@dataclass(frozen=True)
class Checkpoint:
    shape: dict[str, int]
    step: int
    weights: dict[str, torch.Tensor]


def save(path: Path, network: nn.Module, step: int) -> None:
    arrays = {name: weights.contiguous().numpy() for name, weights in network.state_dict().items()}
    with path.with_suffix(".part").open("wb") as file:
        np.savez(file, **arrays, about=json.dumps({"shape": vars(network.shape), "step": step}))
    path.with_suffix(".part").replace(path)


def load(path: Path) -> Checkpoint:
    with np.load(path) as stored:
        weights = {name: torch.from_numpy(stored[name]) for name in stored if name != "about"}
        return Checkpoint(**json.loads(str(stored["about"])), weights=weights)


def mean_weights(paths: Iterable[Path]) -> dict[str, torch.Tensor]:
    saved = [load(path).weights for path in paths]
    return {name: sum(each[name] for each in saved) / len(saved) for name in saved[0]}
