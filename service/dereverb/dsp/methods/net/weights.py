"""The file in which training and the product meet, and its layout for the kernels."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.vector.lanes import REAL, WIDTH, zeros

FILE = Path(__file__).with_name("weights.npz")
MOST_GAIN = 1.1
TRUNK, PER_BIN_WIDTH = 256, 16
BLOCK = 4 * WIDTH  # Outputs that a dense layer works on at once.

Array = NDArray[Any]
Dense = tuple[Array, Array]  # Bytes as (blocks, inputs · BLOCK), and rows of scales and biases.


class Weights(NamedTuple):
    trunk_in: Dense
    trunk: Dense  # The input and then the hidden state, to the LSTM's four gates.
    trunk_out: Dense
    bin_in: Array  # These are (outputs / 4, inputs + 1, 4), with the bias last.
    bins: Array
    bin_out: Array


@functools.cache
def load() -> Weights:
    """Once: all streams share them."""
    with np.load(FILE) as stored:
        gates = _with_bias(stored, "bins").reshape(4, PER_BIN_WIDTH, -1)
        return Weights(
            _dense(stored, "trunk_in"),
            _dense(stored, "trunk"),
            _dense(stored, "trunk_out"),
            _in_fours(_with_bias(stored, "bin_in")),
            np.ascontiguousarray(gates.transpose(1, 2, 0)),
            _in_fours(np.pad(_with_bias(stored, "bin_out"), ((0, 2), (0, 0)))),
        )


def _dense(stored: Mapping[str, Array], name: str) -> Dense:
    steps = stored[f"{name}.weight"]
    blocks = zeros((len(steps) // BLOCK, steps.shape[1] * BLOCK), np.dtype(np.int8))
    blocks[:] = steps.reshape(len(blocks), BLOCK, -1).transpose(0, 2, 1).reshape(blocks.shape)
    return blocks, np.stack([stored[f"{name}.scale"], stored[f"{name}.bias"]]).view(REAL)


def _with_bias(stored: Mapping[str, Array], name: str) -> Array:
    return np.column_stack([stored[f"{name}.weight"], stored[f"{name}.bias"]])


def _in_fours(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix.reshape(-1, 4, matrix.shape[1]).transpose(0, 2, 1))
