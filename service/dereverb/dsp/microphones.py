"""Notices microphones that are dead, only hiss or copy another, and notices them recover.

Verdicts fall at the end of each batch of frames, so they do not depend on how audio was cut up.
They compare channels only by how their levels *move* and by near-perfect correlation, so unequal
gains, close spacing and a quiet room are no faults.
"""

import enum
import math

import numpy as np

from dereverb.dsp.jit import Floats1, Floats2, Ints1, Spectra, kernel, step
from dereverb.dsp.lanes import COMPLEX, WIDTH, Complex2, Complex3, as_real, power, total
from dereverb.dsp.stft import BATCH, OVERLAP, Framing

_SPEECH_BAND_HZ = 333, 3666
_WINDOW_SECONDS = 0.6  # Levels are compared over this long.
_MUTE_FRAMES = 32  # Digital silence for this long is a mute, not a pause.

_SILENT_DB = -200.0
_AUDIBLE_DB = -70.0  # Above this, a live channel is never rounded down to digital zero.
_DEAD_BELOW_DB = 70.0
_SPEECH_RISE_DB = 6.0
_FLAT_SWING_DB, _FLAT_SHARE = 1.5, 0.25  # Standard deviation: absolute, and of speech's.
_COPY_DIFFERENCE, _DISTINCT_DIFFERENCE = 1e-5, 1e-3  # 1 − correlation²
_ENOUGH_EVIDENCE = 12


class Health(enum.IntEnum):
    LIVE = 0
    DEAD = 1
    HISSING = 2
    COPY = 3


_LIVE, _DEAD, _HISSING, _COPY = map(int, Health)


class Monitor:
    def __init__(self, framing: Framing, mics: int) -> None:
        self.health = np.zeros(mics, np.int64)
        self.original = np.zeros(mics, np.int64)  # For a copy, the microphone that it copies.
        self.changed = False
        self._muted = False
        self._frame = self._silent_run = 0
        hz_per_tile = framing.sample_rate / framing.length * WIDTH
        self._band = tuple(max(1, round(hz / hz_per_tile)) for hz in _SPEECH_BAND_HZ)
        window = round(_WINDOW_SECONDS * framing.frame_rate / BATCH) * BATCH
        self._levels = np.zeros((mics, window), np.float32)
        self._products = np.zeros((mics, mics), np.float32)
        self._evidence = np.zeros(mics, np.int64)
        self.interrupt()

    def interrupt(self) -> None:
        """The signal starts or breaks here, which must not be taken for speech."""
        self._settles_at = self._frame + self._levels.shape[1] + OVERLAP

    def observe(self, spectra: Spectra) -> int:
        """Take in frames of one batch. Returns how many of the first ones belong to a mute."""
        leading, trailing = _measure(
            spectra.view(COMPLEX), self._levels, self._products, self._frame, *self._band
        )
        count = len(spectra)
        muted_frames = leading if self._muted else 0
        self._silent_run = self._silent_run + count if leading == count else trailing
        self._muted &= leading == count
        self._frame += count
        self.changed = False
        if self._frame % BATCH == 0:
            self._muted = self._silent_run >= _MUTE_FRAMES
            self.changed = _judge(
                self._levels,
                self._products,
                self._frame,
                self._frame >= self._settles_at,
                self._evidence,
                self.health,
                self.original,
            )
        return muted_frames


@kernel
def _measure(
    spectra: Complex3, levels: Floats2, products: Floats2, first_frame: int, low: int, high: int
) -> tuple[int, int]:
    """Record speech-band levels and correlations. Count the silent frames at either end."""
    leading = trailing = 0
    for frame in range(len(spectra)):
        x, number = spectra[frame], first_frame + frame
        heard = 0.0
        for m in range(len(x)):
            energy = _product(x, m, m, low, high)
            levels[m, number % levels.shape[1]] = max(10 * math.log10(energy + 1e-30), _SILENT_DB)
            heard += energy
            if number % 4 == 3:  # Frames that do not overlap are enough.
                for other in range(m + 1):
                    products[m, other] += _product(x, m, other, low, high)
        silent = heard == 0 and _is_zero(x)
        leading += silent and leading == frame
        trailing = trailing + 1 if silent else 0
    return leading, trailing


@step
def _product(x: Complex2, a: int, b: int, low: int, high: int) -> float:
    """Re ⟨x_a, x_b⟩. The order of real and imaginary parts in memory does not matter to it."""
    product = as_real(0)
    for tile in range(low, high):
        product += x[a, tile].real * x[b, tile].real + x[a, tile].imag * x[b, tile].imag
    return float(total(product))


@step
def _is_zero(x: Complex2) -> bool:
    energy = as_real(0)
    for m in range(len(x)):
        for tile in range(x.shape[1]):
            energy += power(x[m, tile])
    return bool(total(energy) == 0)


@kernel
def _judge(
    levels: Floats2,
    products: Floats2,
    frames: int,
    settled: bool,
    evidence: Ints1,
    health: Ints1,
    original: Ints1,
) -> bool:
    """Update each microphone's health, once the evidence for a change has built up."""
    end = (frames - 1) % levels.shape[1] + 1
    latest = levels[:, end - 4 : end]
    loudest, leader, witnesses = _SILENT_DB, 0, 0
    for m in range(len(levels)):
        if health[m] == _LIVE:
            loudest = max(loudest, _mean(latest[m]))
            if settled and _hears_speech(levels[m], end):
                witnesses += 1
                if witnesses == 1 or _swing(levels[m]) > _swing(levels[leader]):
                    leader = m

    changed = False
    for m in range(len(levels)):
        is_faint = _mean(latest[m]) < loudest - _DEAD_BELOW_DB
        twin = _twin(products, health, m)
        verdict, weight = _LIVE, 0  # A weight of 0 is no verdict.
        if health[m] == _COPY:
            weight = 4 * (_difference(products, m, original[m]) > _DISTINCT_DIFFERENCE)
        elif health[m] != _LIVE:
            if settled and not is_faint and _hears_speech(levels[m], end):
                weight = 3 * _follows(levels[m], levels[leader]) if witnesses else 1
        elif is_faint and loudest > _AUDIBLE_DB:
            verdict, weight = _DEAD, _ENOUGH_EVIDENCE
        elif twin >= 0:
            verdict, weight, original[m] = _COPY, 6, twin
        elif witnesses and _is_flat(levels[m], levels[leader]):
            # One witness may be a knock on that microphone, so it has to go on for longer.
            verdict, weight = _DEAD if is_faint else _HISSING, 6 if witnesses > 1 else 1
        if weight:
            evidence[m] += weight
        elif witnesses:
            evidence[m] = 0
        if evidence[m] >= _ENOUGH_EVIDENCE:
            health[m], evidence[m], changed = verdict, 0, True
    products[:] = 0
    return changed


@step
def _hears_speech(levels: Floats1, oldest: int) -> bool:
    """Whether the level both rises and falls. A fault or a mute only makes it step."""
    low = high = levels[oldest % len(levels)]
    rise = fall = 0.0
    for age in range(len(levels)):
        level = levels[oldest + age - len(levels)]
        low, high = min(low, level), max(high, level)
        rise, fall = max(rise, level - low), max(fall, high - level)
    return bool(low > _SILENT_DB and min(rise, fall) > _SPEECH_RISE_DB)


@step
def _is_flat(levels: Floats1, leader: Floats1) -> bool:
    return _swing(levels) < min(_FLAT_SWING_DB, _FLAT_SHARE * _swing(leader))


@step
def _follows(levels: Floats1, leader: Floats1) -> bool:
    return _covariance(levels, leader) > 0.7 * _swing(levels) * _swing(leader)


@step
def _twin(products: Floats2, health: Ints1, m: int) -> int:
    for other in range(m):
        if health[other] == _LIVE and _difference(products, m, other) < _COPY_DIFFERENCE:
            return other
    return -1


@step
def _difference(products: Floats2, m: int, other: int) -> float:
    """1 − correlation². NaN, which decides nothing, when `m` is silent."""
    explained = float(products[m, other]) ** 2 / (float(products[other, other]) + 1e-30)
    return 1 - explained / float(products[m, m])


@step
def _swing(levels: Floats1) -> float:
    return math.sqrt(_covariance(levels, levels))


@step
def _mean(values: Floats1) -> float:
    summed = 0.0
    for value in values:
        summed += value
    return summed / len(values)


@step
def _covariance(a: Floats1, b: Floats1) -> float:
    mean_a, mean_b, summed = _mean(a), _mean(b), 0.0
    for n in range(len(a)):
        summed += (a[n] - mean_a) * (b[n] - mean_b)
    return summed / len(a)
