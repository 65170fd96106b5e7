"""Scores a network on scenes of talkers, noises and rooms that it is not trained on."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pesq import PesqError, pesq
from pystoi import stoi

from training.corpus import RATE, Corpus
from training.scenes import Scene, make_scene

_SHARES = {"noise": 6, "measured": 2, "room": 2, "array": 2, "echo": 1, "voices": 2, "clean": 1}


def validation_scenes(corpus: Corpus, rounds: int) -> Iterator[Scene]:
    """The same scenes every time, 16 in a round."""
    for number, (kind, share) in enumerate(_SHARES.items()):
        for index in range(share * rounds):
            scene = make_scene(np.random.default_rng([number, index]), corpus, kind, RATE)
            if scene.target.any():
                yield scene


def score(pairs: Iterator[tuple[Scene, np.ndarray, np.ndarray]]) -> str:
    """Mean PESQ and STOI of (scene, target, output), by kind. Voices get their worst loss too."""
    scores, losses = defaultdict(list), []
    for scene, target, output in pairs:
        if scene.kind == "voices":
            losses.append(_worst_loss(target, output))
        try:
            scores[scene.kind].append((pesq(RATE, target, output), stoi(target, output, RATE)))
        except PesqError:
            continue
    means = {kind: np.mean(each, axis=0) for kind, each in scores.items()}
    parts = [f"{kind} {quality:.3f}/{clarity:.3f}" for kind, (quality, clarity) in means.items()]
    return ", ".join([*parts, f"voices' worst second {np.mean(losses):.1f} dB"])


def _worst_loss(target: np.ndarray, output: np.ndarray) -> float:
    wanted, kept = (
        np.square(each[: len(each) // RATE * RATE]).reshape(-1, RATE).mean(axis=1)
        for each in (target, output)
    )
    is_loud = wanted > 0.1 * wanted.mean()
    return float(10 * np.log10((kept[is_loud] / wanted[is_loud]).min()))
