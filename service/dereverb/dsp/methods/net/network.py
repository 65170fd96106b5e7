"""The network: a trunk hears the whole frame, and advises a small LSTM that all bins share.

For each bin it gives a gain, and how much of the plain reference to take in place of the linear
stage. That second output is what lets dry speech, and a stream's first word, through untouched.
"""

from typing import Annotated, Any

import numpy as np
from numba import types

from dereverb.dsp.methods.net import weights
from dereverb.dsp.methods.net.features import FINE_TILES, PER_BIN, TILES, Features
from dereverb.dsp.methods.net.weights import BLOCK, MOST_GAIN, PER_BIN_WIDTH, TRUNK
from dereverb.dsp.vector.compiling import Floats1, Floats2, Floats3, Spectra, kernel, step
from dereverb.dsp.vector.denormals import flush_denormals, restore_denormals
from dereverb.dsp.vector.lanes import (
    COMPLEX,
    REAL,
    WIDTH,
    Complex2,
    Complex3,
    Real,
    Real1,
    Real2,
    Real3,
    as_real,
    at_least,
    from_bins,
    scratch,
    to_bins,
    zeros,
)
from dereverb.dsp.vector.memory import as_floats, widen
from dereverb.dsp.vector.nonlinear import sigmoid, tanh

_Bytes2 = Annotated[Any, types.int8[:, ::1]]
_UNITS = TRUNK // WIDTH
_ADVICE = TILES * PER_BIN_WIDTH // WIDTH + FINE_TILES

_pair, _gates = scratch(REAL, 2 * _UNITS), scratch(REAL, 4 * _UNITS)
_seen, _local = scratch(REAL, PER_BIN + 1), scratch(REAL, 2 * PER_BIN_WIDTH)


class Network:
    def __init__(self, tiles: int) -> None:
        self._weights = weights.load()
        self._trunk_state = zeros((2, _UNITS), REAL)  # The hidden state, and the cell.
        self._bin_state = zeros((tiles, 2, PER_BIN_WIDTH), REAL)

    def process(self, features: Features, spectra: Spectra, linear: Spectra) -> Spectra:
        """Its estimate of the direct sound, as (frames, bins)."""
        w, enhanced = self._weights, np.empty_like(linear)
        advice = np.empty((len(linear), _ADVICE), REAL)
        _advise(features.per_frame, *w.trunk_in, *w.trunk, *w.trunk_out, self._trunk_state, advice)
        _enhance_bins(
            features.per_bin.view(REAL)[..., 0],
            advice,
            w.bin_in,
            w.bins,
            w.bin_out,
            self._bin_state,
            spectra.view(COMPLEX),
            linear.view(COMPLEX),
            enhanced.view(COMPLEX),
        )
        return enhanced


@kernel
def _advise(
    per_frame: Floats2,
    in_weights: _Bytes2,
    in_rows: Real2,
    lstm_weights: _Bytes2,
    lstm_rows: Real2,
    out_weights: _Bytes2,
    out_rows: Real2,
    state: Real2,
    advice: Real2,
) -> None:
    mode = flush_denormals()
    both, gates = _pair(), _gates()
    hidden, cell = state[0], state[1]
    for frame in range(len(per_frame)):
        _dense(in_weights, in_rows, per_frame[frame], both)
        for u in range(_UNITS):
            both[u], both[_UNITS + u] = at_least(both[u], 0), hidden[u]
        _dense(lstm_weights, lstm_rows, as_floats(both), gates)
        for u in range(_UNITS):
            opening = gates[u], gates[_UNITS + u], gates[2 * _UNITS + u], gates[3 * _UNITS + u]
            hidden[u], cell[u] = _remember(opening, cell[u])
            both[u] += hidden[u]
        _dense(out_weights, out_rows, as_floats(both[:_UNITS]), advice[frame])
    restore_denormals(mode)


@step
def _dense(steps: _Bytes2, rows: Real2, x: Floats1, y: Real1) -> None:
    """y ← scale · (W x) + bias"""
    for block in range(len(steps)):
        w = steps[block]
        a, b, c, d = as_real(0), as_real(0), as_real(0), as_real(0)
        for n in range(len(x)):
            a += x[n] * widen(w, 4 * n)
            b += x[n] * widen(w, 4 * n + 1)
            c += x[n] * widen(w, 4 * n + 2)
            d += x[n] * widen(w, 4 * n + 3)
        first = block * (BLOCK // WIDTH)
        y[first], y[first + 1], y[first + 2], y[first + 3] = a, b, c, d
        for t in range(first, first + 4):
            y[t] = y[t] * rows[0, t] + rows[1, t]


@step
def _remember(gates: tuple[Real, Real, Real, Real], cell: Real) -> tuple[Real, Real]:
    """An LSTM's next hidden state and cell."""
    admit, keep, news, show = gates
    cell = sigmoid(keep) * cell + sigmoid(admit) * tanh(news)
    return sigmoid(show) * tanh(cell), cell


@kernel
def _enhance_bins(
    per_bin: Real3,
    advice: Real2,
    in_weights: Floats3,
    lstm_weights: Floats3,
    out_weights: Floats3,
    state: Real3,
    spectra: Complex3,
    linear: Complex2,
    enhanced: Complex2,
) -> None:
    mode = flush_denormals()
    seen, both = _seen(), _local()
    for t in range(len(state)):
        hidden, cell = state[t, 0], state[t, 1]
        for frame in range(len(per_bin)):
            for n in range(PER_BIN):
                seen[n] = per_bin[frame, t, n]
            hint = advice[frame, _ADVICE - FINE_TILES + t] if t < FINE_TILES else as_real(0)
            seen[PER_BIN] = hint
            for_tile = as_floats(advice[frame])[t * PER_BIN_WIDTH :]
            for group in range(PER_BIN_WIDTH // 4):
                sums = _four_sums(in_weights[group], seen, PER_BIN + 1)
                for n in range(4):
                    both[4 * group + n] = at_least(sums[n] + for_tile[4 * group + n], 0)

            for u in range(PER_BIN_WIDTH):
                both[PER_BIN_WIDTH + u] = hidden[u]
            for u in range(PER_BIN_WIDTH):
                gates = _four_sums(lstm_weights[u], both, 2 * PER_BIN_WIDTH)
                hidden[u], cell[u] = _remember(gates, cell[u])
            for u in range(PER_BIN_WIDTH):
                both[PER_BIN_WIDTH + u] = hidden[u]

            gain, share, _, _ = _four_sums(out_weights[0], both, 2 * PER_BIN_WIDTH)
            x, reference = from_bins(linear[frame, t]), from_bins(spectra[frame, 0, t])
            chosen = x + sigmoid(share) * (reference - x)
            enhanced[frame, t] = to_bins(chosen * (MOST_GAIN * sigmoid(gain + hint)))
    restore_denormals(mode)


@step
def _four_sums(w: Floats2, x: Real1, size: int) -> tuple[Real, Real, Real, Real]:
    """Four outputs of a layer, in each bin of a tile. The last row of `w` is their biases."""
    a, b, c, d = as_real(w[size, 0]), as_real(w[size, 1]), as_real(w[size, 2]), as_real(w[size, 3])
    for n in range(size):
        a += w[n, 0] * x[n]
        b += w[n, 1] * x[n]
        c += w[n, 2] * x[n]
        d += w[n, 3] * x[n]
    return a, b, c, d
