"""Keeps bursts of corrupt samples out of an array: a sound neighbour stands in for the channel.

Corrupt samples are white, sudden, and not heard by the other microphones.
"""

import numpy as np

from dereverb.dsp.stft import OVERLAP, Framing
from dereverb.dsp.vector.compiling import Floats1, Floats2, Ints1, Spectra, kernel, step
from dereverb.dsp.vector.lanes import (
    WIDTH,
    Complex1,
    Complex2,
    Complex3,
    as_real,
    power,
    total,
)

_JUMP, _LINGER = 20.0, 4.0  # In power, over its neighbour: to begin, and to go on.
_LONGEST_SECONDS = 0.25  # What lasts longer is a microphone that has failed.
_IN_AN_ARRAY, _ANYWHERE = 3e-5, 6e-3  # The least mean square. No consonant is as white and as loud.
_LOW, _HIGH, _USUAL, _SENSITIVITY, _RUN, _SUSPECT = range(6)
_TINY = 1e-30


class BurstGuard:
    def __init__(self, framing: Framing, mics: int) -> None:
        self.counts = np.zeros(mics, np.int64)  # Of the bursts that each has had.
        self._top = min(framing.bins // WIDTH, 22)
        self._longest = round(_LONGEST_SECONDS * framing.frame_rate)
        self._state = np.zeros((mics, 6), np.float32)
        self._state[:, _SENSITIVITY] = 1

    def mend(self, spectra: Spectra, live: Ints1, is_array: bool) -> bool:
        """In place. True if any was corrupt, or has just stopped being so."""
        least = (_IN_AN_ARRAY if is_array else _ANYWHERE) / OVERLAP
        return _mend(spectra, live, self._state, self.counts, self._top, least)

    def give_up(self) -> Ints1:
        """The microphones whose burst does not end. They are judged anew from here on."""
        failed = np.flatnonzero(self._state[:, _RUN] > self._longest)
        self._state[failed, _RUN] = 0
        self._state[failed, _USUAL] = self._state[failed, _HIGH]
        return failed


@kernel
def _mend(
    spectra: Complex3, live: Ints1, state: Floats2, counts: Ints1, top: int, least: float
) -> bool:
    has_news = False
    for frame in range(len(spectra)):
        x, suspects = spectra[frame], 0
        calmest = _measure(x, live, state, top)
        other = state[calmest]
        for m in live:
            state[m, _SUSPECT] = _is_corrupt(state[m], other, least)
            suspects += state[m, _SUSPECT] > 0
        donor = calmest  # Better the first sound one, which does not change from frame to frame.
        for m in live[::-1]:
            if not state[m, _SUSPECT] and state[m, _HIGH] >= other[_HIGH]:
                donor = m
        for m in live:
            own = state[m]
            gain = own[_SENSITIVITY] / other[_SENSITIVITY]
            if own[_SUSPECT] and 2 * suspects <= len(live):
                own[_RUN], has_news = own[_RUN] + 1, True
                scale = (own[_SENSITIVITY] / state[donor, _SENSITIVITY]) ** 0.5
                for t in range(x.shape[1]):  # With a ripple, or it would be taken for a copy.
                    x[m, t] = x[donor, t] * (scale * (0.95 + 0.03 * ((t + m) * (m + 1) % 5)))
                continue
            if own[_RUN]:
                own[_RUN], counts[m], has_news = 0, counts[m] + 1, True
            nudge = 1.01 if own[_HIGH] > 1.5 * gain * other[_HIGH] else 0.99
            own[_SENSITIVITY] = min(max(own[_SENSITIVITY] * nudge, 1), 1e6)
            # The faint edge of a burst must not pass for what is usual.
            believed = min(own[_HIGH], _JUMP * max(own[_USUAL], other[_HIGH]))
            own[_USUAL] += 0.1 * (believed - own[_USUAL])
    return has_news


@step
def _is_corrupt(own: Floats1, other: Floats1, least: float) -> bool:
    gain = max(own[_SENSITIVITY] / other[_SENSITIVITY], 1)
    excess = own[_HIGH] / (gain * other[_HIGH] + _TINY)
    if own[_RUN]:
        return bool(excess > _LINGER)
    is_white = 0.15 * own[_HIGH] < own[_LOW] < 6 * own[_HIGH] + 4 * gain * other[_LOW]
    is_sudden = own[_HIGH] > max(least, _LINGER * own[_USUAL])
    were_alike = own[_USUAL] < _JUMP * gain * other[_USUAL]
    is_blatant = own[_HIGH] > _ANYWHERE / OVERLAP
    return bool(excess > _JUMP and is_white and is_sudden and (were_alike or is_blatant))


@step
def _measure(x: Complex2, live: Ints1, state: Floats2, top: int) -> int:
    """Note each channel's bass and treble. Returns the one with the least treble for its gain."""
    calmest, least = live[0], np.inf
    for m in live:
        state[m, _LOW], state[m, _HIGH] = _mean_power(x[m, 2:6]), _mean_power(x[m, top - 4 : top])
        has_just_died = state[m, _HIGH] <= 1e-3 * state[m, _USUAL]
        if state[m, _HIGH] / state[m, _SENSITIVITY] < least and not has_just_died:
            calmest, least = m, state[m, _HIGH] / state[m, _SENSITIVITY]
    return int(calmest)


@step
def _mean_power(tiles: Complex1) -> float:
    summed = as_real(0)
    for t in range(len(tiles)):
        summed += power(tiles[t])
    return float(total(summed)) / (WIDTH * len(tiles))
