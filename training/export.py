"""Writes a checkpoint as the product's weights, after checking them against PyTorch."""

import argparse
import pickle
from pathlib import Path

import numpy as np
import torch

from dereverb.dsp.methods.net import weights
from training import plain
from training.examples import observe
from training.model import Network, Shape
from training.validation import gains

_EXACT, _ROUNDED = 1e-3, 5e-3  # The largest error in a gain, and the largest mean one in 8 bits.


def layers(network: Network) -> dict[str, np.ndarray]:
    """Each layer as one matrix and one bias. An LSTM's takes its input, then its hidden state."""
    arrays = {}
    for name, layer in network.named_children():
        if isinstance(layer, torch.nn.LSTM):
            weight = torch.cat([layer.weight_ih_l0, layer.weight_hh_l0], dim=1)
            bias = layer.bias_ih_l0 + layer.bias_hh_l0
        else:
            weight = layer.weight
            bias = torch.zeros(len(weight)) if layer.bias is None else layer.bias
        arrays[f"{name}.weight"] = weight.detach().numpy()
        arrays[f"{name}.bias"] = bias.detach().numpy()
    return arrays


def rounded(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The trunk in bytes, with a scale for each output, so that it stays in a core's cache."""
    result = dict(arrays)
    for name in "trunk_in", "trunk", "trunk_out":
        weight = arrays[f"{name}.weight"]
        scale = result[f"{name}.scale"] = np.abs(weight).max(axis=1) / 127
        result[f"{name}.weight"] = np.rint(weight / scale[:, None]).astype(np.int8)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="the folder that training.train used")
    parser.add_argument("--name", default="network", help="of the checkpoint")
    parser.add_argument("--output", type=Path, default=weights.FILE)
    arguments = parser.parse_args()
    saved = torch.load(arguments.work / f"{arguments.name}.pt")
    network = Network(Shape(**saved["shape"]))
    if network.shape != Shape():
        raise SystemExit(f"The product's kernels are for {Shape()}, and this is {network.shape}.")
    network.load_state_dict(saved["parts"][0])

    example = observe(pickle.loads((arguments.work / "validation.pickle").read_bytes())[0])
    features, exact = (example.per_frame, example.per_bin), layers(network)
    expected = np.array(gains(network, *features))
    worst = np.abs(plain.gains(exact, *features) - expected).max()
    mean = np.abs(plain.gains(rounded(exact), *features) - expected).mean()
    print(f"Against PyTorch: {worst:.1e} at worst; in 8 bits, {mean:.1e} on average")
    if not (worst < _EXACT and mean < _ROUNDED):
        raise SystemExit("That is too far from PyTorch's, so nothing was written.")
    np.savez_compressed(arguments.output, **rounded(exact))
    print(f"Wrote step {saved['step']} to {arguments.output}")


if __name__ == "__main__":
    main()
