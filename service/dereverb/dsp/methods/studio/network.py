"""The second network, in plain NumPy: the first one's layers, and LSTMs that run backwards too.

Activations are (frames, positions, channels). `training.studio.Network` is the same in PyTorch.
"""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dereverb.dsp.methods.net.features import BAND_OF_BIN, BANDS, FEATURES
from dereverb.dsp.methods.net.network import GATHER_SCALE, MASKS, MAX_GAIN
from dereverb.dsp.types import Samples, Spectra
from dereverb.options import VoicesName

WEIGHTS: Mapping[VoicesName, Path] = {
    "all": Path(__file__).with_name("weights.npz"),
    "nearest": Path(__file__).with_name("nearest.npz"),
}
# A backward LSTM is trained on this many frames, so it is run on as many, in overlapping windows.
LOOK_AHEAD = 132
_WINDOW_HOP = 96
_FRAMES_AT_ONCE = 32


class Network:
    def __init__(self, weights: Mapping[str, Samples]) -> None:
        self._weights = {name: weights[name] for name in weights if name != "about"}

    def logits(self, features: Samples) -> Samples:
        """(frames, BANDS, features) in, (frames, BANDS, MASKS + 1) out."""
        frames, positions = len(features), len(self._weights["position"])
        patches = features[..., :FEATURES].reshape(frames, positions, -1)
        extras = features[..., FEATURES:].reshape(frames, positions, -1)
        x = _relu(
            self._dense("embed", patches)
            + self._dense("embed_extra", extras)
            + self._weights["position"]
        )
        skip = x + _relu(self._convolution("encode", x))
        x = self._convolution("down", skip, stride=2)
        for number in range(sum(name.endswith(".mix") for name in self._weights)):
            block = f"blocks.{number}"
            x += _relu(
                self._convolution(f"{block}.convolution", x + self._weights[f"{block}.mix"] @ x)
            )
            x += self._both_ways(f"{block}.recurrence", x)
            if number == 0 and "gather.weight" in self._weights:
                gathered = _relu(self._dense("gather", x.reshape(frames, 1, -1) * GATHER_SCALE))
                x += self._both_ways("full_band", gathered).reshape(x.shape)
        x = _relu(self._convolution("decode", skip + self._dense("up", x).reshape(skip.shape)))
        masks = self._dense("head", x) + self._dense("direct", patches)
        more = self._dense("head_extra", x) + self._dense("direct_extra", extras)
        logits = more.reshape(frames, BANDS, MASKS + 1)
        logits[..., :MASKS] += masks.reshape(frames, BANDS, MASKS)
        return logits

    def _dense(self, name: str, x: Samples) -> Samples:
        return _affine(x, self._weights[f"{name}.weight"], self._weights.get(f"{name}.bias"))

    def _convolution(self, name: str, x: Samples, stride: int = 1) -> Samples:
        """Across frequency."""
        weight, channels = self._weights[f"{name}.weight"][:, :, 0], x.shape[2]
        padded = np.pad(x, ((0, 0), (1, 1), (0, 0))).reshape(len(x), -1)
        windows = sliding_window_view(padded, weight.shape[2] * channels, axis=1)
        flat = weight.transpose(0, 2, 1).reshape(len(weight), -1)
        return _affine(windows[:, :: stride * channels], flat, self._weights[f"{name}.bias"])

    def _both_ways(self, name: str, x: Samples) -> Samples:
        forward = self._dense(f"{name}.project", self._lstm(f"{name}.lstm", x))
        backward = np.empty(
            (*x.shape[:2], self._weights[f"{name}.ahead.project.weight"].shape[1]), np.float32
        )
        for start in range(0, len(x), _WINDOW_HOP):
            hidden = self._lstm(f"{name}.ahead.lstm", x[start : start + LOOK_AHEAD][::-1])
            backward[start : start + _WINDOW_HOP] = hidden[::-1][:_WINDOW_HOP]
        return forward + self._dense(f"{name}.ahead.project", backward)

    def _lstm(self, name: str, x: Samples) -> Samples:
        weight, recurrent, bias, recurrent_bias = (
            self._weights[f"{name}.{part}_l0"]
            for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        )
        # With σ(z) = (1 + tanh(z / 2)) / 2, one call of tanh serves all four gates.
        units = recurrent.shape[1]
        halves = np.repeat(np.array([0.5, 0.5, 1, 0.5], np.float32), units)[:, None]
        weight, recurrent, bias = (
            weight * halves,
            recurrent * halves,
            (bias + recurrent_bias)[:, None] * halves,
        )
        outputs = np.empty((len(x), units, x.shape[1]), np.float32)
        hidden, cell = np.zeros((2, *outputs.shape[1:]), np.float32)
        for start in range(0, len(x), _FRAMES_AT_ONCE):
            driven = weight @ x[start : start + _FRAMES_AT_ONCE].transpose(0, 2, 1) + bias
            for frame, gates in enumerate(driven, start):
                gates += recurrent @ hidden
                np.tanh(gates, out=gates)
                gates *= halves
                gates += 1 - halves
                input_gate, forget_gate, candidate, output_gate = gates.reshape(4, units, -1)
                cell = forget_gate * cell + input_gate * candidate
                hidden = np.multiply(output_gate, np.tanh(cell), out=outputs[frame])
        return outputs.transpose(0, 2, 1)


@functools.cache
def shipped_network(voices: VoicesName) -> Network:
    with np.load(WEIGHTS[voices]) as weights:
        return Network(weights)


def apply_masks(
    logits: Samples, linear: Spectra, reference: Spectra, tracked: Spectra, estimate: Spectra
) -> Spectra:
    """The live network's masks, and then a mix with the first estimate."""
    masks = (0.5 + 0.5 * np.tanh(0.5 * logits))[:, BAND_OF_BIN[: linear.shape[1]]]
    gain, dry_mix, tracked_mix, estimate_mix = masks.transpose(2, 0, 1)
    mixed = linear + tracked_mix * (tracked - linear)
    mixed += dry_mix * (reference - mixed)
    masked = MAX_GAIN * gain * mixed
    return np.asarray(masked + estimate_mix * (estimate - masked))


def _affine(x: Samples, weight: Samples, bias: Samples | None) -> Samples:
    output = np.empty((*x.shape[:2], len(weight)), np.float32)
    for start in range(0, len(x), _FRAMES_AT_ONCE):
        rows = np.ascontiguousarray(x[start : start + _FRAMES_AT_ONCE]).reshape(-1, x.shape[2])
        np.matmul(
            rows, weight.T, out=output[start : start + _FRAMES_AT_ONCE].reshape(len(rows), -1)
        )
    if bias is not None:
        output += bias
    return output


def _relu(x: Samples) -> Samples:
    return np.maximum(x, 0, out=x)
