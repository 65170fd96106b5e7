"""The network: a trunk hears the whole frame, and advises a small LSTM that all bins share.

For each bin it gives a gain, and how much of the plain reference to take in place of the linear
stage. That second output is what lets dry speech, and a stream's first word, through untouched.
"""

import numpy as np

from dereverb.dsp.methods.net import weights
from dereverb.dsp.methods.net.features import FINE_TILES, PER_BIN, TILES, Features
from dereverb.dsp.methods.net.layers import (
    Bytes2,
    Shorts2,
    across_lanes,
    four_sums,
    in_each_lane,
    remember,
)
from dereverb.dsp.methods.net.weights import MOST_GAIN, PER_BIN_WIDTH, TRUNK
from dereverb.dsp.vector.compiling import Floats2, Floats3, Spectra, kernel
from dereverb.dsp.vector.denormals import flush_denormals, restore_denormals
from dereverb.dsp.vector.lanes import (
    REAL,
    WIDTH,
    Complex2,
    Complex3,
    Real2,
    Real3,
    as_real,
    at_least,
    from_bins,
    scratch,
    to_bins,
    zeros,
)
from dereverb.dsp.vector.memory import as_floats
from dereverb.dsp.vector.nonlinear import sigmoid

_UNITS = TRUNK // WIDTH
_ADVICE = TILES * PER_BIN_WIDTH // WIDTH + FINE_TILES

_pair, _gates = scratch(REAL, 2 * _UNITS), scratch(REAL, 4 * _UNITS)
_seen, _local = scratch(REAL, PER_BIN + 1), scratch(REAL, 2 * PER_BIN_WIDTH)
_local_gates = scratch(REAL, 4 * PER_BIN_WIDTH)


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
            *w.bins,
            w.bin_out,
            self._bin_state,
            spectra,
            linear,
            enhanced,
        )
        return enhanced


@kernel
def _advise(
    per_frame: Real2,
    in_weights: Bytes2,
    in_rows: Real2,
    lstm_weights: Bytes2,
    lstm_rows: Real2,
    out_weights: Bytes2,
    out_rows: Real2,
    state: Real2,
    advice: Real2,
) -> None:
    mode = flush_denormals()
    both, gates = _pair(), _gates()
    hidden, cell = state[0], state[1]
    for frame in range(len(per_frame)):
        across_lanes(in_weights, in_rows, per_frame[frame], both)
        for u in range(_UNITS):
            both[u], both[_UNITS + u] = at_least(both[u], 0), hidden[u]
        across_lanes(lstm_weights, lstm_rows, both, gates)
        remember(gates, hidden, cell, _UNITS)
        for u in range(_UNITS):
            both[u] += hidden[u]
        across_lanes(out_weights, out_rows, both[:_UNITS], advice[frame])
    restore_denormals(mode)


@kernel
def _enhance_bins(
    per_bin: Real3,
    advice: Real2,
    in_weights: Floats3,
    lstm_weights: Shorts2,
    lstm_rows: Floats2,
    out_weights: Floats3,
    state: Real3,
    spectra: Complex3,
    linear: Complex2,
    enhanced: Complex2,
) -> None:
    mode = flush_denormals()
    seen, both, gates = _seen(), _local(), _local_gates()
    for t in range(len(state)):
        hidden, cell = state[t, 0], state[t, 1]
        for frame in range(len(per_bin)):
            for n in range(PER_BIN):
                seen[n] = per_bin[frame, t, n]
            hint = advice[frame, _ADVICE - FINE_TILES + t] if t < FINE_TILES else as_real(0)
            seen[PER_BIN] = hint
            for_tile = as_floats(advice[frame])[t * PER_BIN_WIDTH :]
            for group in range(PER_BIN_WIDTH // 4):
                sums = four_sums(in_weights[group], seen, PER_BIN + 1)
                for n in range(4):
                    both[4 * group + n] = at_least(sums[n] + for_tile[4 * group + n], 0)

            for u in range(PER_BIN_WIDTH):
                both[PER_BIN_WIDTH + u] = hidden[u]
            in_each_lane(lstm_weights, lstm_rows, both, gates, 2 * PER_BIN_WIDTH)
            remember(gates, hidden, cell, PER_BIN_WIDTH)
            for u in range(PER_BIN_WIDTH):
                both[PER_BIN_WIDTH + u] = hidden[u]

            gain, share, _, _ = four_sums(out_weights[0], both, 2 * PER_BIN_WIDTH)
            x, reference = from_bins(linear[frame, t]), from_bins(spectra[frame, 0, t])
            chosen = x + sigmoid(share) * (reference - x)
            enhanced[frame, t] = to_bins(chosen * (MOST_GAIN * sigmoid(gain + hint)))
    restore_denormals(mode)
