"""Sorts a segment's frames by the room that they were spoken in.

The first estimate is cut into phrases at its pauses. What the network removed from a phrase is the
estimate through the room's filter, so phrases belong together if one filter explains them about as
well as their own do. Nothing here depends on their levels.
"""

from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dereverb.dsp.types import Samples, Spectra

_BINS = slice(8, 200)  # 170 Hz to 4.2 kHz.
_LAGS = range(2, 9)  # Frames.
_PAUSE_DB, _PAUSE_REACH = 17, 40  # A pause is this far below the speech within so many frames.
_LEAD = 3  # Frames. A cut comes this long before a word, and the last room keeps its decay.
_SHORTEST_TURN = 50  # Frames.
_SPEECH_WEIGHT = 0.05
_OVER_NOISE = 30
_BANDS = 4
_WETNESS_WEIGHT = 2.0
_LEVEL_WEIGHT = 0.2
_PRIOR = 100.0  # The weight, in frames, of the belief that a filter's tap is zero.
# In units of log evidence: what a change of turn must gain, and what a room of its own must.
_TURN_COST, _ROOM_COST = 10.0, 30.0

Frames = NDArray[np.intp]


class _Sums(NamedTuple):
    """The diagonal of the filter's normal equations, with all lags and bins on the last axis."""

    correlation: Spectra
    power: Samples

    def evidence(self) -> NDArray[np.float32]:
        """The log likelihood that one filter made these frames, with its taps integrated out."""
        fit = np.abs(self.correlation) ** 2 / (self.power + _PRIOR)
        return np.asarray((fit - np.log1p(self.power / _PRIOR)).sum(axis=-1))

    def between(self, starts: Frames | int, ends: Frames | int) -> "_Sums":
        """Of running totals."""
        correlation, power = self
        return _Sums(correlation[ends] - correlation[starts], power[ends] - power[starts])

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(self.correlation + other.correlation, self.power + other.power)


def find_rooms(reference: Spectra, estimate: Spectra) -> list[Frames]:
    """The frames of each room. Both arguments are (frames, bins)."""
    scale = np.float32(1 / (np.abs(reference).max() + 1e-20))
    reference = reference[:, _BINS] * scale
    estimate = estimate[:, _BINS] * scale
    cuts = _phrase_cuts(estimate)
    totals = _running_totals(reference, estimate, cuts)
    turns = list(pairwise(_turn_changes(totals, cuts)))
    rooms = _join([totals.between(start, end) for start, end in turns])
    frames = [np.arange(cuts[start], cuts[end]) for start, end in turns]
    return [np.concatenate([frames[turn] for turn in sorted(room)]) for room in rooms]


def _phrase_cuts(estimate: Spectra) -> Frames:
    """The first frame, the end of each pause, and the number of frames."""
    levels = 10 * np.log10((np.abs(estimate) ** 2).mean(axis=1) + 1e-14)
    padded = np.pad(levels, _PAUSE_REACH, constant_values=-np.inf)
    loudest = sliding_window_view(padded, _PAUSE_REACH + 1).max(axis=1)
    is_quiet = levels < loudest[_PAUSE_REACH:] - _PAUSE_DB
    cuts = np.flatnonzero(is_quiet[:-1] & ~is_quiet[1:]) + 1 - _LEAD
    return np.array([0, *cuts[cuts > 0], len(levels)])


def _running_totals(reference: Spectra, estimate: Spectra, cuts: Frames) -> _Sums:
    """Up to each cut. A bin counts by the inverse of its recent power, so all levels are alike."""
    past = np.pad(estimate, ((_LAGS[-1], 0), (0, 0)))
    lagged = [past[_LAGS[-1] - lag : -lag] for lag in _LAGS]
    powers = [np.abs(each) ** 2 for each in lagged]
    removed = reference - estimate
    recent = sum(powers) / len(powers)
    weights = 1 / (np.abs(removed) ** 2 + _SPEECH_WEIGHT * recent + np.float32(1e-12))
    correlations = [removed * weights * each.conj() for each in lagged]
    counts = [weights * power for power in powers]

    # How much was removed just after speech tells a dry voice, which has no filter to compare.
    noise = np.quantile(np.abs(reference) ** 2, 0.15, axis=0).astype(np.float32)
    follows_speech = recent / (recent + _OVER_NOISE * noise + np.float32(1e-12))
    wetness = np.sqrt(np.abs(removed) ** 2 * weights)
    wetness -= (wetness * follows_speech).sum(axis=0) / (follows_speech.sum(axis=0) + 1e-6)
    correlations.append(_in_bands(wetness * follows_speech) * _WETNESS_WEIGHT)
    counts.append(_in_bands(follows_speech))

    levels = _levels(estimate)
    loudest = _loudest_around(levels)
    is_speech = ((levels > loudest - 10) & (levels > _levels(reference) - 12)).astype("f")[:, None]
    loudest -= np.median(loudest)
    correlations.append(is_speech * loudest[:, None] * _LEVEL_WEIGHT)
    counts.append(is_speech)

    def totals(parts: list[NDArray[Any]]) -> NDArray[Any]:
        of_phrases = np.hstack([np.add.reduceat(part, cuts[:-1]) for part in parts])
        return np.pad(of_phrases.cumsum(axis=0), ((1, 0), (0, 0)))

    return _Sums(totals(correlations), totals(counts))


def _levels(spectra: Spectra) -> Samples:
    return np.asarray(10 * np.log10((np.abs(spectra) ** 2).mean(axis=1) + 1e-14))


def _loudest_around(levels: Samples) -> Samples:
    padded = np.pad(levels, _PAUSE_REACH // 2, constant_values=-np.inf)
    return np.asarray(sliding_window_view(padded, _PAUSE_REACH + 1).max(axis=1))


def _in_bands(values: NDArray[Any]) -> Samples:
    return np.asarray(values.reshape(len(values), _BANDS, -1).sum(axis=2))


def _turn_changes(totals: _Sums, cuts: Frames) -> list[int]:
    """The cuts, first and last included, that give the most evidence. By dynamic programming."""
    best = np.zeros(len(cuts))
    previous = np.zeros(len(cuts), np.intp)
    for end in range(1, len(cuts)):
        starts = np.arange(end)
        scores = best[:end] + totals.between(starts, end).evidence() - _TURN_COST
        scores[cuts[end] - cuts[:end] < _SHORTEST_TURN] = -np.inf
        previous[end] = scores.argmax()
        best[end] = scores.max()
    changes = [len(cuts) - 1]
    while changes[0]:
        changes.insert(0, int(previous[changes[0]]))
    return changes


def _join(turns: list[_Sums]) -> list[tuple[int, ...]]:
    """Joins the two most alike, again and again, until all that are left clearly differ."""
    rooms: dict[tuple[int, ...], _Sums] = {(turn,): sums for turn, sums in enumerate(turns)}
    while len(rooms) > 1:
        alone = {room: sums.evidence() for room, sums in rooms.items()}
        losses = {
            (a, b): float(alone[a] + alone[b] - rooms[a].plus(rooms[b]).evidence())
            for a, b in combinations(rooms, 2)
        }
        a, b = min(losses, key=losses.__getitem__)
        if losses[a, b] > _ROOM_COST:
            break
        rooms[a + b] = rooms.pop(a).plus(rooms.pop(b))
    return list(rooms)
