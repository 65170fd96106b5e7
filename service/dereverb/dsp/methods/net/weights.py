"""The file in which training and the product meet, and its layout for the kernels."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.vector.lanes import REAL, WIDTH, zeros
from dereverb.dsp.vector.pairs import LARGEST

FILE = Path(__file__).with_name("weights.npz")
MOST_GAIN = 1.1
TRUNK, PER_BIN_WIDTH = 256, 16
BLOCK = 4 * WIDTH  # Outputs that a dense layer works on at once.

Array = NDArray[Any]
Dense = tuple[Array, Array]  # Integers in the order of their use, and rows of scales and biases.


class Weights(NamedTuple):
    trunk_in: Dense
    trunk: Dense  # The input and then the hidden state, to the LSTM's four gates.
    trunk_out: Dense
    bin_in: Array  # This and the last are (outputs / 4, inputs + 1, 4), with the bias last.
    bins: Dense
    bin_out: Array


@functools.cache
def load() -> Weights:
    """Once: all streams share them."""
    with np.load(FILE) as stored:
        return Weights(
            _dense(stored, "trunk_in"),
            _dense(stored, "trunk"),
            _dense(stored, "trunk_out"),
            _in_fours(_with_bias(stored, "bin_in")),
            _in_shorts(stored["bins.weight"], stored["bins.bias"]),
            _in_fours(np.pad(_with_bias(stored, "bin_out"), ((0, 2), (0, 0)))),
        )


def _dense(stored: Mapping[str, Array], name: str) -> Dense:
    """In a block, each output has its weights for an input and for the same lane a tile later."""
    steps = stored[f"{name}.weight"]
    blocks = zeros((len(steps) // BLOCK, steps.shape[1] * BLOCK), np.dtype(np.int8))
    in_pairs = steps.reshape(len(blocks), BLOCK, -1, 2, WIDTH).transpose(0, 2, 4, 1, 3)
    blocks[:] = in_pairs.reshape(blocks.shape)
    return blocks, np.stack([stored[f"{name}.scale"], stored[f"{name}.bias"]]).view(REAL)


def _in_shorts(weights: Array, biases: Array) -> Dense:
    """Rounded as finely as 16 bits allow, and so that no sum of products can pass 32."""
    sizes = np.abs(weights)
    scales = np.maximum(sizes.max(axis=1), sizes.sum(axis=1) / 1.99) / LARGEST
    steps = np.rint(weights / scales[:, None]).astype(np.int16)
    in_pairs = steps.reshape(len(steps) // 4, 4, -1, 2).transpose(0, 2, 1, 3)
    return in_pairs.reshape(len(in_pairs), -1), np.stack([scales, biases])


def _with_bias(stored: Mapping[str, Array], name: str) -> Array:
    return np.column_stack([stored[f"{name}.weight"], stored[f"{name}.bias"]])


def _in_fours(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix.reshape(-1, 4, matrix.shape[1]).transpose(0, 2, 1))
