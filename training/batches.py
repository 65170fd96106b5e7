"""Stored examples as batches. Each row of a batch follows one example from its start to its end."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from training.examples import FEATURE_STEP, FRAMES, KEPT_BINS

CHUNK = 100  # Frames in a step. The network's state is carried from each step to the next.
_CHUNKS = FRAMES // CHUNK
_RUNS_ON = 0.3  # The share of examples that inherit a state, as a long stream does.


class Batch(NamedTuple):
    per_frame: torch.Tensor  # (frames, rows, PER_FRAME)
    per_bin: torch.Tensor  # (frames, rows, bins, PER_BIN)
    bins: torch.Tensor  # (rows, bins)
    spectra: torch.Tensor  # (5, frames, rows, bins)
    keeps_state: torch.Tensor  # (rows,)


class Batches:
    """A batch depends on the seed and the step alone, so a run can resume anywhere."""

    def __init__(self, folder: Path, rows: int, bins: int, seed: int) -> None:
        shards = [np.load(path, mmap_mode="r") for path in sorted(folder.glob("*.npy"))]
        if not shards:
            raise SystemExit(f"There are no examples in {folder}. Run training.simulate first.")
        self._examples = [example for shard in shards for example in np.asarray(shard)]
        self._rows, self._bins, self._seed = rows, bins, seed

    def __len__(self) -> int:
        return len(self._examples)

    def at(self, step: int) -> Batch:
        rows = [self._row(row, *divmod(step + row, _CHUNKS)) for row in range(self._rows)]
        per_frame, per_bin, bins, spectra, keeps = (
            torch.from_numpy(np.stack(part)) for part in zip(*rows, strict=True)
        )
        return Batch(
            per_frame.transpose(0, 1).contiguous() * FEATURE_STEP,
            per_bin.permute(2, 0, 1, 3).contiguous() * FEATURE_STEP,
            bins.long(),
            spectra.permute(3, 2, 0, 1).contiguous().float(),
            keeps,
        )

    def _row(self, row: int, turn: int, chunk: int) -> tuple[np.ndarray, ...]:
        random = np.random.default_rng([self._seed, row, turn])
        example = self._examples[random.integers(len(self._examples))]
        bins = random.choice(KEPT_BINS, self._bins, replace=False)
        frames = slice(chunk * CHUNK, (chunk + 1) * CHUNK)
        return (
            example["per_frame"][frames],
            example["per_bin"][bins, frames],
            example["bins"][bins],
            example["spectra"][bins, frames],
            np.array(chunk > 0 or random.random() < _RUNS_ON),
        )
