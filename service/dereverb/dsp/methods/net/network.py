"""The network: convolutions across frequency, and LSTMs in time that all frequencies share.

For each band it gives a gain, and what to apply it to: a mix of the linear stage, the tracked beam
and the dry reference. The last is what lets dry speech, and a stream's first word, through.
"""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dereverb.dsp.methods.net.features import BAND_OF_BIN, BANDS, FEATURES
from dereverb.dsp.methods.net.graph import Graph, Program, Tensor
from dereverb.dsp.methods.net.layers import run_layers
from dereverb.dsp.simd import lanes
from dereverb.dsp.simd.compiling import Floats2, Ints1, index, kernel
from dereverb.dsp.simd.lanes import WIDTH, Complex2, Complex3
from dereverb.dsp.simd.memory import as_floats
from dereverb.dsp.simd.nonlinear import sigmoid
from dereverb.dsp.types import Samples, Spectra
from dereverb.options import VoicesName

WEIGHTS: Mapping[VoicesName, Path] = {
    "all": Path(__file__).with_name("weights.npz"),
    "nearest": Path(__file__).with_name("nearest.npz"),
}
MASKS = 3  # For each band: the gain, the reference's share, and the tracked beam's.
MAX_GAIN = 1.2
GATHER_SCALE = 0.25  # On the sum of all positions, which would saturate the full-band LSTM.

_tile_logits = lanes.scratch(lanes.REAL, MASKS)


class Network:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._activations = lanes.zeros((self._program.activations,), np.dtype(np.float32))
        output = self._program.output
        position, band = np.divmod(BAND_OF_BIN, BANDS // output.rows)
        self._logit_of_bin = position * output.channels + MASKS * band

    def process(
        self, features: Samples, spectra: Spectra, linear: Spectra, tracked: Spectra
    ) -> Spectra:
        """Its estimate of the direct sound, as (frames, bins)."""
        layers, parameters, _, output = self._program
        logits = np.empty((len(features), output.rows * output.channels), np.float32)
        inputs, enhanced = features.reshape(-1, BANDS * FEATURES), np.empty_like(linear)
        run_layers(layers, parameters, self._activations, inputs, logits)
        _apply_masks(logits, self._logit_of_bin, spectra, linear, tracked, enhanced)
        return enhanced


@functools.cache
def shipped_program(voices: VoicesName) -> Program:
    with np.load(WEIGHTS[voices]) as weights:
        return build(weights)


def build(weights: Mapping[str, Samples]) -> Program:
    """The layers of `training.model.Network`, with whatever sizes these weights have."""
    graph = Graph()

    def of(layer: str) -> tuple[Samples, Samples]:
        return weights[f"{layer}.weight"], weights[f"{layer}.bias"]

    def recurrence(name: str, x: Tensor, residual: Tensor) -> Tensor:
        weight, recurrent, bias, recurrent_bias = (
            weights[f"{name}.lstm.{part}_l0"]
            for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        )
        hidden = graph.lstm(x, weight, recurrent, bias + recurrent_bias)
        y = graph.dense(hidden, *of(f"{name}.project"), residual=residual)
        return y.reshaped(residual.rows)

    positions = len(weights["position"])
    patches = graph.tensor(positions, BANDS * FEATURES // positions)
    x = graph.dense(patches, weights["embed.weight"], weights["position"], relu=True)
    skip = graph.convolution(x, *of("encode"), relu=True, residual=x)
    x = graph.convolution(skip, *of("down"), stride=2)
    for number in range(sum(name.endswith(".mix") for name in weights)):
        block = f"blocks.{number}"
        mixed = graph.mix(x, weights[f"{block}.mix"])
        x = graph.convolution(mixed, *of(f"{block}.convolution"), relu=True, residual=x)
        x = recurrence(f"{block}.recurrence", x, x)
        if number == 0 and "gather.weight" in weights:
            weight, bias = of("gather")
            gathered = graph.dense(x.reshaped(1), weight * GATHER_SCALE, bias, relu=True)
            x = recurrence("full_band", gathered, x)
    x = graph.dense(x, *of("up"), residual=skip).reshaped(positions)
    x = graph.convolution(x, *of("decode"), relu=True)
    direct = graph.dense(patches, weights["direct.weight"])
    return graph.finish(graph.dense(x, *of("head"), residual=direct))


@kernel
def _apply_masks(
    logits: Floats2,
    logit_of_bin: Ints1,
    spectra: Complex3,
    linear: Complex2,
    tracked: Complex2,
    enhanced: Complex2,
) -> None:
    masks = _tile_logits()
    values = as_floats(masks)
    for frame in range(len(logits)):
        for t in range(linear.shape[1]):
            for lane in range(WIDTH):
                place = logit_of_bin[t * WIDTH + lane]
                for n in range(MASKS):
                    values[n * WIDTH + lane] = logits[frame, index(place + n)]
            mixed = lanes.from_bins(linear[frame, t])
            mixed += sigmoid(masks[2]) * (lanes.from_bins(tracked[frame, t]) - mixed)
            mixed += sigmoid(masks[1]) * (lanes.from_bins(spectra[frame, 0, t]) - mixed)
            enhanced[frame, t] = lanes.to_bins(MAX_GAIN * sigmoid(masks[0]) * mixed)
