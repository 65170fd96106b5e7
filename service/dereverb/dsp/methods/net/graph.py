"""Lays out a network's layers, parameters and activations for `layers.run_layers`."""

from typing import NamedTuple

import numpy as np

from dereverb.dsp.methods.net.layers import DENSE, LSTM, MIX, NO_RESIDUAL, RELU, Layer
from dereverb.dsp.simd.compiling import Ints2
from dereverb.dsp.simd.lanes import WIDTH, tiles_for, zeros
from dereverb.dsp.types import Samples


class Tensor(NamedTuple):
    """One frame's activations, with a row of zeros on either side to pad a convolution."""

    start: int
    rows: int
    channels: int

    def reshaped(self, rows: int) -> "Tensor":
        return Tensor(self.start, rows, self.rows * self.channels // rows)


class Program(NamedTuple):
    layers: Ints2
    parameters: Samples
    activations: int  # How many floats a stream needs. They hold its state too.
    output: Tensor


class Graph:
    """Each method adds a layer, and returns its output. Weights have PyTorch's shapes."""

    def __init__(self) -> None:
        self._layers: list[Layer] = []
        self._parameters: list[Samples] = []
        self._activations = 0

    def tensor(self, rows: int, channels: int) -> Tensor:
        start = self._activations + channels
        self._activations = start + (rows + 1) * channels
        return Tensor(start, rows, channels)

    def dense(
        self,
        x: Tensor,
        weight: Samples,
        bias: Samples | None = None,
        relu: bool = False,
        residual: Tensor | None = None,
    ) -> Tensor:
        """`bias` may have a row for each row of `x`."""
        return self._product(x, x.channels, weight, bias, relu, residual)

    def convolution(
        self,
        x: Tensor,
        weight: Samples,
        bias: Samples,
        stride: int = 1,
        relu: bool = False,
        residual: Tensor | None = None,
    ) -> Tensor:
        """Along the rows, with one row of padding."""
        matrix = weight[:, :, 0].transpose(0, 2, 1).reshape(len(weight), -1)
        windows = Tensor(x.start - x.channels, x.rows // stride, matrix.shape[1])
        return self._product(windows, stride * x.channels, matrix, bias, relu, residual)

    def mix(self, x: Tensor, weight: Samples) -> Tensor:
        """Adds to each row a weighted sum of all rows."""
        y = self.tensor(x.rows, x.channels)
        places = self._store(weight), self._store(np.zeros(x.channels, np.float32))
        sizes = x.rows, x.rows, x.channels
        self._layers.append(Layer(MIX, *sizes, x.start, x.channels, y.start, x.start, *places))
        return y

    def lstm(self, x: Tensor, weight: Samples, recurrent: Samples, bias: Samples) -> Tensor:
        """Each row has its own state."""
        units = recurrent.shape[1]
        if units % WIDTH:
            raise ValueError(f"An LSTM has {units} units. Train it with a multiple of {WIDTH}.")
        hidden, cell = self.tensor(x.rows, units), self.tensor(x.rows, units)
        gates = self.dense(hidden, recurrent, residual=self.dense(x, weight, bias))
        sizes = x.rows, 4 * units, units
        self._layers.append(Layer(LSTM, *sizes, gates.start, 4 * units, hidden.start, cell.start))
        return hidden

    def finish(self, output: Tensor) -> Program:
        parameters = zeros((sum(map(len, self._parameters)),), np.dtype(np.float32))
        np.concatenate(self._parameters, out=parameters)
        return Program(np.array(self._layers, np.int64), parameters, self._activations, output)

    def _product(
        self,
        x: Tensor,
        stride: int,
        weight: Samples,
        bias: Samples | None,
        relu: bool,
        residual: Tensor | None,
    ) -> Tensor:
        if weight.shape[1] != x.channels:
            raise ValueError(
                f"A layer takes {weight.shape[1]} channels, and is given {x.channels}. "
                f"Train the network with multiples of {WIDTH}."
            )
        y = self.tensor(x.rows, tiles_for(len(weight)) * WIDTH)
        padding = (0, y.channels - len(weight))
        tiles = np.pad(weight, (padding, (0, 0))).reshape(-1, WIDTH, x.channels)
        biases = np.atleast_2d(np.zeros(len(weight), np.float32) if bias is None else bias)
        self._layers.append(
            Layer(
                RELU if relu else DENSE,
                x.rows,
                x.channels,
                y.channels,
                x.start,
                stride,
                y.start,
                residual.start if residual else NO_RESIDUAL,
                self._store(tiles.transpose(0, 2, 1)),
                self._store(np.pad(biases, ((0, 0), padding))),
                bias_stride=y.channels if len(biases) > 1 else 0,
            )
        )
        return y

    def _store(self, values: Samples) -> int:
        start = sum(map(len, self._parameters))
        self._parameters.append(np.pad(values.ravel(), (0, -values.size % WIDTH)))
        return start
