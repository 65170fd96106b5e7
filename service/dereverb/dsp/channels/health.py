"""Notices microphones that are dead, only hiss or copy another, and notices them recover.

Verdicts fall at the end of each batch of frames, so they do not depend on how audio was cut up.
They compare channels only by how their levels *move* and by near-perfect correlation, so unequal
gains, close spacing and a quiet room are no faults.
"""

import enum
import math

import numpy as np

from dereverb.dsp.channels import levels
from dereverb.dsp.channels.levels import SILENT_DB
from dereverb.dsp.stft import BATCH, OVERLAP, Framing
from dereverb.dsp.vector.compiling import Floats1, Floats2, Ints1, Spectra, kernel, step
from dereverb.dsp.vector.lanes import WIDTH, Complex2, Complex3, as_real, power, total

_SPEECH_BAND_HZ = 333, 3666
_WINDOW_SECONDS = 0.6  # Levels are compared over this long.
_MUTE_FRAMES = 32  # Digital silence for this long is a mute, not a pause.

_AUDIBLE_DB = -70.0  # Above this, a live channel is never rounded down to digital zero.
_DEAD_BELOW_DB = 70.0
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
        self.histories = np.zeros((mics, window), np.float32)
        self._products = np.zeros((mics, mics), np.float32)
        self._evidence = np.zeros(mics, np.int64)
        self._memories = np.zeros((mics, 2), np.float32)
        self.interrupt()

    @property
    def is_settled(self) -> bool:
        """Whether the histories are of unbroken sound."""
        return bool(self._frame >= self._settles_at)

    def interrupt(self) -> None:
        """The signal starts or breaks here, which must not be taken for speech."""
        self._settles_at = self._frame + self.histories.shape[1] + OVERLAP

    @property
    def is_between_batches(self) -> bool:
        return self._frame % BATCH == 0

    def condemn(self, mics: Ints1) -> None:
        """Between batches: these are known to hiss."""
        self.health[mics] = Health.HISSING
        self._evidence[mics] = -self.histories.shape[1]  # Their histories are a neighbour's.
        self.changed |= len(mics) > 0

    def observe(self, spectra: Spectra) -> int:
        """Take in frames of one batch. Returns how many of the first ones belong to a mute."""
        leading, trailing = _measure(
            spectra, self.histories, self._products, self._frame, *self._band
        )
        count = len(spectra)
        muted_frames = leading if self._muted else 0
        self._silent_run = self._silent_run + count if leading == count else trailing
        self._muted &= leading == count
        self._frame += count
        self.changed = False
        if self.is_between_batches:
            self._muted = self._silent_run >= _MUTE_FRAMES
            self.changed = _judge(
                self.histories,
                self._products,
                self._frame,
                self.is_settled,
                self._memories,
                self._evidence,
                self.health,
                self.original,
            )
        return muted_frames


@kernel
def _measure(
    spectra: Complex3, histories: Floats2, products: Floats2, first_frame: int, low: int, high: int
) -> tuple[int, int]:
    """Record speech-band levels and correlations. Count the silent frames at either end."""
    leading = trailing = 0
    for frame in range(len(spectra)):
        x, number = spectra[frame], first_frame + frame
        heard = 0.0
        for m in range(len(x)):
            energy = _product(x, m, m, low, high)
            level = max(10 * math.log10(energy + 1e-30), SILENT_DB)
            histories[m, number % histories.shape[1]] = level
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
    histories: Floats2,
    products: Floats2,
    frames: int,
    settled: bool,
    memories: Floats2,
    evidence: Ints1,
    health: Ints1,
    original: Ints1,
) -> bool:
    """Update each microphone's health, once the evidence for a change has built up."""
    end = (frames - 1) % histories.shape[1] + 1
    loudest, lead, witnesses = _survey(histories, health, end)
    witnesses *= settled
    changed = False
    for m in range(len(histories)):
        history, memory = histories[m], memories[m]
        is_faint = levels.mean_before(history, end, OVERLAP) < loudest - _DEAD_BELOW_DB
        twin = _twin(products, health, m)
        verdict, weight = _LIVE, 0  # A weight of 0 is no verdict.
        if health[m] == _COPY:
            weight = 4 * (_difference(products, m, original[m]) > _DISTINCT_DIFFERENCE)
        elif health[m] != _LIVE:
            if settled and not is_faint and levels.hears_speech(history, end):
                weight = 3 * levels.follows(history, histories[lead]) if witnesses else 1
        elif is_faint and loudest > _AUDIBLE_DB:
            verdict, weight = _DEAD, _ENOUGH_EVIDENCE
        elif twin >= 0:
            verdict, weight, original[m] = _COPY, 6, twin
        elif settled and _has_just_failed(histories, memory, health, m, end):
            verdict, weight = _DEAD if is_faint else _HISSING, _ENOUGH_EVIDENCE
        elif witnesses and levels.is_deaf(history, memory, histories[lead], memories[lead]):
            # One witness may be a knock on that microphone, so it has to go on for longer.
            verdict, weight = _DEAD if is_faint else _HISSING, 6 if witnesses > 1 else 1

        if weight:
            evidence[m] += weight
        elif witnesses:
            evidence[m] = 0
        if evidence[m] >= _ENOUGH_EVIDENCE:
            health[m], evidence[m], changed = verdict, 0, True
        if settled and health[m] == _LIVE:
            levels.remember(memory, history, end)
        else:
            levels.forget(memory)
    products[:] = 0
    return changed


@step
def _survey(histories: Floats2, health: Ints1, end: int) -> tuple[float, int, int]:
    """Among live microphones: the highest level, which hears speech best, and how many hear it."""
    loudest, widest, lead, witnesses = SILENT_DB, 0.0, 0, 0
    for m in range(len(histories)):
        if health[m] == _LIVE:
            loudest = max(loudest, levels.mean_before(histories[m], end, OVERLAP))
            swing = levels.swing(histories[m]) * levels.hears_speech(histories[m], end)
            witnesses += swing > 0
            if swing > widest:
                widest, lead = swing, m
    return loudest, lead, witnesses


@step
def _has_just_failed(histories: Floats2, memory: Floats1, health: Ints1, m: int, end: int) -> bool:
    """Whether it has parted from most of the others, and from two at least."""
    others = parted = 0
    for other in range(len(histories)):
        if other != m and health[other] == _LIVE:
            others += 1
            parted += levels.has_just_parted(histories[m], memory, histories[other], end)
    return parted > 1 and 3 * parted > 2 * others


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
