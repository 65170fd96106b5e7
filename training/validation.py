"""Scores a network on scenes of talkers and noises that it is not trained on."""

import pickle
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from pesq import PesqError, pesq
from pystoi import stoi

from dereverb.dsp.stft import Synthesiser
from training.examples import Example, observe
from training.material import RATE
from training.model import Network
from training.scenes import Scene


def validate(network: Network, work: Path) -> dict[str, list[float]]:
    """Mean PESQ and STOI, for each kind of scene and for all."""
    scores = defaultdict(list)
    scenes: list[Scene] = pickle.loads((work / "validation.pickle").read_bytes())
    for scene in scenes:
        example = observe(scene)
        output = _to_samples(example, _enhance(network, example))
        target = scene.target[: len(output)]
        try:
            score = pesq(RATE, target, output, "wb"), stoi(target, output, RATE)
        except PesqError:
            continue
        scores[scene.kind].append(score)
        scores["all"].append(score)
    return {kind: np.mean(scores[kind], axis=0).round(3).tolist() for kind in sorted(scores)}


@torch.no_grad()
def gains(network: Network, per_frame: np.ndarray, per_bin: np.ndarray) -> list[np.ndarray]:
    """The gain and the reference's share for one recording's features, as (frames, bins)."""
    each = torch.from_numpy(per_bin).transpose(2, 3).flatten(1, 2)[:, None]
    bins, state = torch.arange(each.shape[2])[None], network.new_state(1, each.shape[2])
    *outputs, _ = network(torch.from_numpy(per_frame)[:, None], each, bins, state)
    return [output[:, 0].numpy() for output in outputs]


def _enhance(network: Network, example: Example) -> np.ndarray:
    gain, share = gains(network, example.per_frame, example.per_bin)
    return gain * (example.linear + share * (example.reference - example.linear))


def _to_samples(example: Example, spectra: np.ndarray) -> np.ndarray:
    missing = example.framing.padded_bins - spectra.shape[1]
    return Synthesiser(example.framing).process(np.pad(spectra, ((0, 0), (0, missing))))
