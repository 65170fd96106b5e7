"""What the network sees. Training takes its features from here, so a change needs new weights.

All are causal, and are ratios, so the level does not matter. None depends on the number of
microphones or on their places, which is why one network serves every array.
"""

from typing import NamedTuple

import numpy as np

from dereverb.dsp.methods.beam import Linear
from dereverb.dsp.vector.compiling import Floats1, Floats2, Samples, Spectra, kernel, step
from dereverb.dsp.vector.denormals import flush_denormals, restore_denormals
from dereverb.dsp.vector.lanes import (
    COMPLEX,
    REAL,
    WIDTH,
    Complex,
    Complex1,
    Complex2,
    Complex3,
    Real,
    Real1,
    Real2,
    Real3,
    as_complex,
    as_real,
    at_least,
    at_most,
    conj,
    from_bins,
    power,
    scratch,
    sqrt,
    total,
    zeros,
)
from dereverb.dsp.vector.nonlinear import bin_above, bin_below, rough_log2

TILES = 24  # The network hears up to 8 kHz, in bins of about 21 Hz...
FINE_TILES = 12  # ...and its trunk sees each bin, and so the pitch, up to 4 kHz.
LIMIT = 3.9  # No feature is larger.

# Those of each bin. Its trunk sees the first `POOLED` as means over each tile.
(
    _LEVEL,
    _OVER_MEAN,
    _OVER_FLOOR,
    _OVER_HEARD,
    _RISE,
    _LATENESS,
    _SMIF_GAIN,
    _ECHO,
    _ECHO_TAIL,
    _UNPREDICTED,
    _AGREEMENT,
    _STEADINESS,
    _NEIGHBOURS,  # Four.
) = range(13)
PER_BIN, POOLED = _NEIGHBOURS + 4, _ECHO + 1
PER_FRAME = FINE_TILES * WIDTH + TILES * POOLED

_MEAN, _SMOOTH, _FLOOR, _RECENT, _TAIL = range(5)  # What each bin remembers.
_LEVEL_RATE, _MEAN_RATE, _FAST_RATE = 0.004, 0.008, 0.25
_FLOOR_RISE, _TAIL_DECAY = 1.015, 0.85
_DEPTH = 1e-8  # Below the running level, all is silence.
_TINY = 1e-30

_spectrum, _powers = scratch(COMPLEX, TILES + 2), scratch(REAL, TILES + 2)


class Features(NamedTuple):
    per_frame: Samples  # (frames, PER_FRAME)
    per_bin: Samples  # (frames, tiles, PER_BIN, WIDTH)


class FeatureTracker:
    def __init__(self, tiles: int) -> None:
        self._level = np.zeros(2, np.float32)  # And how many frames it rests on.
        self._memory = zeros((tiles, 5), REAL)
        self._phases = zeros((tiles, 2), COMPLEX)

    def process(self, spectra: Spectra, linear: Linear, echo: Spectra | None) -> Features:
        """`echo` is what an echo canceller took out of the reference microphone."""
        frames, tiles = len(spectra), len(self._memory)
        per_frame = np.zeros((frames, PER_FRAME), np.float32)
        per_bin = np.empty((frames, tiles, PER_BIN, WIDTH), np.float32)
        _describe(
            spectra,
            linear.output,
            linear.gain,
            linear.residuals,
            (linear.output[:0] if echo is None else echo),
            self._level,
            self._memory,
            self._phases,
            per_bin.view(REAL)[..., 0],
            per_frame,
            per_frame,
        )
        return Features(per_frame, per_bin)


@kernel
def _describe(
    spectra: Complex3,
    linear: Complex2,
    smif_gain: Real2,
    residuals: Complex3,
    echo: Complex2,
    level: Floats1,
    memory: Real2,
    phases: Complex2,
    per_bin: Real3,
    per_frame_tiles: Real2,
    per_frame: Floats2,
) -> None:
    mode = flush_denormals()
    tiles = len(memory)
    x, p = _spectrum(), _powers()  # With an empty tile at either end.
    for frame in range(len(spectra)):
        x[0] = x[tiles + 1] = as_complex(0)
        for t in range(tiles):
            x[t + 1] = from_bins(linear[frame, t])
        _follow_level(level, x, min(tiles, FINE_TILES))
        usual = level[0] + np.float32(_TINY)
        silence, mean_rate = usual * _DEPTH + _TINY, max(1 / max(level[1], 1), _MEAN_RATE)
        for t in range(tiles + 2):
            p[t] = power(x[t]) + silence

        for t in range(tiles):
            out, own = per_bin[frame, t], p[t + 1]
            heard = _mean_power(spectra[frame], t) + silence
            reference = from_bins(spectra[frame, 0, t])
            residual = power(from_bins(residuals[frame, 0, t])) + silence
            removed = power(from_bins(echo[frame, t])) if len(echo) else as_real(0)
            out[_LEVEL] = 0.5 * _bels(own / usual) + 1
            out[_OVER_HEARD] = 2 * _bels(own / heard)
            out[_SMIF_GAIN] = 2 * smif_gain[frame, t]
            out[_UNPREDICTED] = 2 * _bels(residual / (power(reference) + silence))
            out[_AGREEMENT] = 2 - 2 * (_phase(x[t + 1]) * conj(_phase(reference))).real
            out[_STEADINESS] = _steadiness(_phase(x[t + 1]), phases[t])
            _compare_with_past(out, memory[t], own, heard, removed, mean_rate, level[1] < 5)
            _compare_with_neighbours(out, x[t : t + 3], p[t : t + 3])

            for n in range(PER_BIN):
                out[n] = at_most(at_least(out[n], -LIMIT), LIMIT)
            for n in range(POOLED):
                per_frame[frame, FINE_TILES * WIDTH + t * POOLED + n] = total(out[n]) / WIDTH
            if t < FINE_TILES:
                per_frame_tiles[frame, t] = out[_LEVEL]
    restore_denormals(mode)


@step
def _follow_level(level: Floats1, x: Complex1, tiles: int) -> None:
    """A running mean of the power in the speech band. Digital silence leaves it alone."""
    summed = as_real(0)
    for t in range(tiles):
        summed += power(x[t + 1])
    now = total(summed) / (FINE_TILES * WIDTH)
    if now > 0:
        level[1] = min(level[1] + 1, 1 / _LEVEL_RATE)
        level[0] += (now - level[0]) / level[1]


@step
def _compare_with_past(
    out: Real1, memory: Real1, own: Real, heard: Real, echo: Real, mean_rate: float, is_new: bool
) -> None:
    memory[_MEAN] += mean_rate * (sqrt(own) - memory[_MEAN])
    memory[_SMOOTH] += _FAST_RATE * (own - memory[_SMOOTH])
    memory[_RECENT] += _FAST_RATE * (heard - memory[_RECENT])
    memory[_TAIL] = at_least(_TAIL_DECAY * memory[_TAIL], echo)
    risen = at_least(_FLOOR_RISE * memory[_FLOOR], 1e-5 * memory[_SMOOTH])
    memory[_FLOOR] = memory[_SMOOTH] if is_new else at_most(risen, memory[_SMOOTH])

    out[_OVER_MEAN] = 0.7 * _bels(own / (memory[_MEAN] * memory[_MEAN] + _TINY)) + 0.5
    out[_OVER_FLOOR] = 0.7 * _bels(own / (memory[_FLOOR] + _TINY)) - 0.7
    out[_RISE] = 1.5 * _bels(heard / memory[_RECENT]) + 0.5
    out[_ECHO] = 0.8 * _bels(1 + echo / heard)
    out[_ECHO_TAIL] = 0.8 * _bels(1 + memory[_TAIL] / memory[_RECENT])


@step
def _compare_with_neighbours(out: Real1, x: Complex1, p: Real1) -> None:
    """`x` and `p` are the spectrum and its power, in this tile and those on either side."""
    below, above = bin_below(p[0], p[1], 1), bin_above(p[1], p[2], 1)
    out[_NEIGHBOURS] = _bels(below / p[1])
    out[_NEIGHBOURS + 1] = _bels(above / p[1])
    out[_NEIGHBOURS + 2] = _bels(bin_below(p[0], p[1], 2) / p[1])
    out[_NEIGHBOURS + 3] = _bels(bin_above(p[1], p[2], 2) / p[1])

    # The slope of the phase says where in the frame the sound lies: an onset is late in it.
    real = bin_above(x[1].real, x[2].real, 1) - bin_below(x[0].real, x[1].real, 1)
    imag = bin_above(x[1].imag, x[2].imag, 1) - bin_below(x[0].imag, x[1].imag, 1)
    out[_LATENESS] = 8 * (imag * x[1].real - real * x[1].imag) / (below + 2 * p[1] + above)


@step
def _steadiness(phase: Complex, earlier: Complex1) -> Real:
    """1 if the phase advances as it did a frame ago, as that of a direct harmonic does."""
    advance = phase * conj(earlier[0])
    steadiness = (advance * conj(earlier[1])).real
    earlier[0], earlier[1] = phase, advance
    return steadiness


@step
def _mean_power(spectra: Complex2, tile: int) -> Real:
    summed = as_real(0)
    for m in range(len(spectra)):
        summed += power(from_bins(spectra[m, tile]))
    return summed * (1 / len(spectra))


@step
def _phase(z: Complex) -> Complex:
    return z * (1 / sqrt(power(z) + _TINY))


@step
def _bels(ratio: Real) -> Real:
    return rough_log2(ratio) * 0.30103
