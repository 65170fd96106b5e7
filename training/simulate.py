"""Simulates examples into a folder. Each has its own seed, so a second run resumes the first."""

import argparse
import os
import pickle
from multiprocessing import get_context
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from rich.progress import track

from training import material
from training.examples import observe, store
from training.scenes import make_scene

SHARD = 20  # Examples in a file.
_material: list[material.Material] = []  # Shared with the workers by forking.


def _write_shard(job: tuple[Path, int, int]) -> None:
    path, seed, shard = job
    examples = []
    for index in range(SHARD):
        random = np.random.default_rng([seed, 0, shard, index])
        scene = make_scene(random, _material[0], is_close=shard % 4 == 3, is_buzzy=shard % 20 == 4)
        examples.append(store(observe(scene), scene.level, random))
    with path.with_suffix(".part").open("wb") as file:
        np.save(file, np.stack(examples))
    path.with_suffix(".part").replace(path)


def _write_validation(path: Path, seed: int, count: int) -> None:
    scenes = []
    while len(scenes) < count:
        random = np.random.default_rng([seed, 1, seed := seed + 1])
        scene = make_scene(random, _material[1])
        if scene.rate == material.RATE and scene.target.any():
            scenes.append(scene)
    path.with_suffix(".part").write_bytes(pickle.dumps(scenes))
    path.with_suffix(".part").replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path)
    parser.add_argument("noise", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--examples", type=int, default=8000, help="each is 12 s and 2.3 MB")
    parser.add_argument("--validation", type=int, default=80)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    work = arguments.work
    _material[:] = material.load(arguments.speech, arguments.noise, work / "decoded")
    if not (work / "validation.pickle").exists():
        _write_validation(work / "validation.pickle", arguments.seed, arguments.validation)
    (work / "examples").mkdir(exist_ok=True)
    paths = [work / f"examples/{n:05}.npy" for n in range(-(-arguments.examples // SHARD))]
    jobs = [(path, arguments.seed, n) for n, path in enumerate(paths) if not path.exists()]
    with get_context("fork").Pool(arguments.jobs) as pool:
        for _ in track(pool.imap(_write_shard, jobs), "Simulating", len(jobs)):
            pass


if __name__ == "__main__":
    main()
