"""Mixes channels so that each talker is heard from the channel that has them best.

In each bin, the channels share a gain of one by how much each holds over its own noise. So a party
keeps their level, and the other channels' hiss, buzz and bleed stay out.
"""

import numpy as np

from dereverb.dsp.stft import Framing
from dereverb.dsp.vector.compiling import Floats1, Spectra, kernel, step
from dereverb.dsp.vector.denormals import flush_denormals, restore_denormals
from dereverb.dsp.vector.lanes import (
    REAL,
    Complex2,
    Complex3,
    Real,
    Real1,
    Real3,
    as_complex,
    as_real,
    at_least,
    at_most,
    from_bins,
    power,
    scratch,
    to_bins,
    total,
    zeros,
)
from dereverb.options import MAX_MICS

_SMOOTHING, _FLOOR_RISE = 0.3, 1.02
_UNKNOWN_FLOOR_FRAMES = 24  # Until then, a sound that starts at once would pass for the floor.
_DUCKING, _DUCKED, _LEAD_FADING = 100.0, 0.05, 0.93
_TINY = 1e-30
_POWER, _FLOOR = range(2)

_scores = scratch(REAL, MAX_MICS)


class Mixer:
    """With `has_lead`, the first channel is dialogue, and the others give way while it sounds."""

    def __init__(self, framing: Framing, channels: int, has_lead: bool = False) -> None:
        self._frame, self._has_lead = 0, has_lead
        self._state = zeros((channels, framing.tiles, 2), REAL)
        self._peaks = np.zeros(channels, np.float32)

    def process(self, spectra: Spectra) -> Spectra:
        """(frames, channels, bins) in, (frames, bins) out."""
        mixed = np.empty((len(spectra), spectra.shape[2]), np.complex64)
        arrays = spectra, mixed, self._state, self._peaks
        _mix(*arrays, self._has_lead, self._frame)
        self._frame += len(spectra)
        return mixed


@kernel
def _mix(
    spectra: Complex3, mixed: Complex2, state: Real3, peaks: Floats1, has_lead: bool, first: int
) -> None:
    mode = flush_denormals()
    scores = _scores()
    for frame in range(len(spectra)):
        x, has_floor = spectra[frame], first + frame >= _UNKNOWN_FLOOR_FRAMES
        for c in range(len(x)):
            energy = as_real(0)
            for t in range(x.shape[1]):
                energy += _follow(state[c, t], power(from_bins(x[c, t])), first + frame, has_floor)
            peaks[c] = max(total(energy), _LEAD_FADING * peaks[c])
        for t in range(x.shape[1]):
            summed, output = as_real(_TINY), as_complex(0)
            for c in range(len(x)):
                # The whole channel's say keeps one talker from being pieced together from two.
                weight = (peaks[c] / (_highest(peaks) + _TINY)) ** 0.5
                if has_lead and c > 0:
                    weight *= max(peaks[c] / (peaks[c] + _DUCKING * peaks[0] + _TINY), _DUCKED) ** 2
                scores[c] = weight * _excess(state[c, t], has_floor)
                summed += scores[c]
            for c in range(len(x)):
                output += from_bins(x[c, t]) * (scores[c] / summed)
            mixed[frame, t] = to_bins(output)
    restore_denormals(mode)


@step
def _follow(state: Real1, heard: Real, frame: int, has_floor: bool) -> Real:
    state[_POWER] += _SMOOTHING * (heard - state[_POWER])
    risen = at_least(_FLOOR_RISE * state[_FLOOR], 1e-7 * state[_POWER])
    state[_FLOOR] = state[_POWER] if frame < 8 else at_most(risen, state[_POWER])
    return _excess(state, has_floor)


@step
def _excess(state: Real1, has_floor: bool) -> Real:
    """The power, less what a Wiener filter would take from it."""
    kept = at_least(1 - 4 * has_floor * state[_FLOOR] / (state[_POWER] + _TINY), 0.05)
    return state[_POWER] * kept * kept


@step
def _highest(values: Floats1) -> float:
    highest = 0.0
    for value in values:
        highest = max(highest, value)
    return highest
