"""Tells which frames of a method's output are speech, and how loud they are.

A small recurrent network compares the bands before and after the method. So it reads a network's
mask where there is one, and goes by the sound alone after a method that leaves the noise in.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dereverb.dsp.leveling.bands import FEATURES, BandTracker
from dereverb.dsp.loudness import k_weighting
from dereverb.dsp.simd import lanes
from dereverb.dsp.simd.compiling import Floats1, Floats2, kernel, step
from dereverb.dsp.simd.denormals import flush_denormals, restore_denormals
from dereverb.dsp.simd.lanes import WIDTH, Complex2, Real1, Real2
from dereverb.dsp.simd.memory import as_floats
from dereverb.dsp.simd.nonlinear import sigmoid, tanh
from dereverb.dsp.stft import Framing
from dereverb.dsp.types import Samples, Spectra

WEIGHTS = Path(__file__).with_name("speech.npz")
_TILES = 4
UNITS = _TILES * WIDTH
# What is known of each frame: its K-weighted power, how likely speech is, and the playback's level.
COLUMNS = 3
POWER, SPEECH, PLAYBACK = range(COLUMNS)

_embedded = lanes.scratch(lanes.REAL, _TILES)
_gates = lanes.scratch(lanes.REAL, 2, 4 * _TILES)


class _Layers(NamedTuple):
    """Each has a row for each of its inputs, and then one for its bias."""

    embedding: Real2
    from_input: Real2
    from_state: Real2
    head: Real2


class SpeechDetector:
    def __init__(self, framing: Framing, mics: int) -> None:
        self._bands = BandTracker(framing, mics)
        self._weighting = _bin_weights(framing)
        self._layers = _load(WEIGHTS)
        self._state = lanes.zeros((2, _TILES), lanes.REAL)  # The LSTM's output, and its cell.

    def hear(self, spectra: Spectra) -> None:
        """The input: (frames, channels, bins), with the microphones and then any playback."""
        self._bands.hear(spectra)

    def judge(self, enhanced: Spectra) -> Samples:
        """The output, as (frames, bins), gives (frames, COLUMNS)."""
        frames = np.empty((len(enhanced), COLUMNS), np.float32)
        features = self._bands.features(enhanced)
        _judge(enhanced, features, self._weighting, *self._layers, self._state, frames)
        return frames


@functools.cache
def _load(path: Path) -> _Layers:
    with np.load(path) as stored:
        names = "embedding.{}", "lstm.{}_ih_l0", "lstm.{}_hh_l0", "head.{}"
        pairs = [(stored[name.format("weight")], stored[name.format("bias")]) for name in names]
    layers = []
    for weight, bias in pairs:
        rows = lanes.zeros((weight.shape[1] + 1, lanes.tiles_for(len(bias))), lanes.REAL)
        rows.view(np.float32)[:, : len(bias)] = np.vstack([weight.T, bias])
        layers.append(rows)
    return _Layers(*layers)


@functools.lru_cache(maxsize=8)
def _bin_weights(framing: Framing) -> Samples:
    """With these, a frame's bins sum to the K-weighted mean square of its samples."""
    delay = np.exp(-2j * np.pi * np.arange(framing.bins) / framing.length)
    response = np.ones(framing.bins, complex)
    for b0, b1, b2, a1, a2 in k_weighting(framing.sample_rate):
        response *= np.polyval([b2, b1, b0], delay) / np.polyval([a2, a1, 1], delay)
    weights = lanes.zeros((framing.padded_bins,), np.dtype(np.float32))
    weights[: framing.bins] = 2 * np.abs(response) ** 2 / framing.hop
    return weights


@kernel
def _judge(
    enhanced: Complex2,
    features: Floats2,
    weighting: Real1,
    embedding: Real2,
    from_input: Real2,
    from_state: Real2,
    head: Real2,
    state: Real2,
    frames: Floats2,
) -> None:
    """A dense layer, an LSTM as PyTorch defines it, and one output."""
    mode = flush_denormals()
    embedded = _embedded()
    gates = _gates()
    for frame in range(len(enhanced)):
        power = lanes.as_real(0)
        for t in range(len(weighting)):
            power += weighting[t] * lanes.power(lanes.from_bins(enhanced[frame, t]))
        _dense(features[frame], embedding, embedded, _TILES)
        for t in range(_TILES):
            embedded[t] = lanes.at_least(embedded[t], 0)
        _dense(as_floats(embedded), from_input, gates[0], 4 * _TILES)
        _dense(as_floats(state[0]), from_state, gates[1], 4 * _TILES)
        _advance(gates, state)
        _dense(as_floats(state[0]), head, embedded, 1)
        embedded[0] = sigmoid(embedded[0])
        frames[frame, POWER] = lanes.total(power)
        frames[frame, SPEECH] = as_floats(embedded)[0]
        frames[frame, PLAYBACK] = features[frame, FEATURES - 1]
    restore_denormals(mode)


@step
def _dense(inputs: Floats1, layer: Real2, outputs: Real1, tiles: int) -> None:
    for t in range(tiles):
        outputs[t] = layer[len(inputs), t]
    for n in range(len(inputs)):
        for t in range(tiles):
            outputs[t] += layer[n, t] * inputs[n]


@step
def _advance(gates: Real2, state: Real2) -> None:
    for t in range(4 * _TILES):
        gates[0, t] += gates[1, t]
    for t in range(_TILES):
        written = sigmoid(gates[0, t]) * tanh(gates[0, 2 * _TILES + t])
        state[1, t] = sigmoid(gates[0, _TILES + t]) * state[1, t] + written
        state[0, t] = sigmoid(gates[0, 3 * _TILES + t]) * tanh(state[1, t])
