"""Decides which places are one talker's, within a window and from one window to the next.

Places in about the same direction are one talker whose head has moved, unless their speech
alternates as only two voices' does. Voices themselves are not compared.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.runs import runs_of
from dereverb.dsp.talkers.mixture import Covariances, Expectation
from dereverb.dsp.talkers.places import Labels, directions, signatures
from dereverb.dsp.types import Samples

_SAME_DIRECTION = 0.55  # A cosine.
_SAME_DIRECTION_IF_BRIEF = 0.4  # A place that is heard only briefly is known less well.
_LOW_BINS = slice(5, 50)  # 100 Hz to 1 kHz.
_SAME_REFLECTIONS = 0.85
_BRIEF_FRAMES = 160  # A place is brief if it leads in fewer frames than this, which is 2 s.
_ALTERNATION_FRAMES = 80  # Within 1 s, the lead goes from one place to another and back.
_ALTERNATIONS_OF_TWO_VOICES = 2
# One voice's vowels and consonants can pass for two places that alternate. But two voices each
# also lead for this many frames while the other does not.
_SOLO_FRAMES = 60


def likeness(sums: Expectation, diffuse: Covariances) -> Samples:
    """Returns how alike each two places are, as the cosine between their directions.

    A pair of microphones hears many seats from one direction. So there the reflections at low
    frequencies must agree too: they differ from seat to seat, and hardly change as a head moves.
    """
    direction = directions(sums, diffuse)
    cosines: Samples = direction @ direction.T
    if diffuse.shape[-1] > 2:
        return cosines
    low = signatures(sums, diffuse, _LOW_BINS)
    by_reflections = _SAME_DIRECTION + 2 * (low @ low.T - _SAME_REFLECTIONS)
    return np.asarray(np.minimum(cosines, by_reflections))


def talkers_of(leader: Labels, cosines: Samples, at_least: int = 1) -> list[list[int]]:
    """Returns each talker's places, from their `likeness` and from which leads each frame."""
    is_brief = np.bincount(leader + 1, minlength=len(cosines) + 1)[1:] < _BRIEF_FRAMES
    least = np.where(is_brief[:, None] | is_brief, _SAME_DIRECTION_IF_BRIEF, _SAME_DIRECTION)
    groups = [[place] for place in range(len(cosines))]

    def affinity(first: list[int], second: list[int]) -> float:
        alternate = _alternations(leader, first, second) >= _ALTERNATIONS_OF_TWO_VOICES
        if alternate and _has_solo(leader, first, second) and _has_solo(leader, second, first):
            return -np.inf
        margin = float((cosines - least)[np.ix_(first, second)].max())
        # Someone whose places lead from one direction to another walks, and may turn up anywhere.
        for walker, other in (first, second), (second, first):
            if cosines[np.ix_(walker, walker)].min() < _SAME_DIRECTION_IF_BRIEF - 0.1:
                margin = max(margin, 0) if is_brief[other].all() else margin
        return margin

    while len(groups) > at_least:
        margins = {
            pair: affinity(groups[pair[0]], groups[pair[1]])
            for pair in itertools.combinations(range(len(groups)), 2)
        }
        kept, joined = max(margins, key=margins.__getitem__)
        if margins[kept, joined] < 0:
            break
        groups[kept] += groups.pop(joined)
    return groups


def _has_solo(leader: Labels, places: list[int], others: list[int]) -> bool:
    leads = np.isin(leader, places)
    unbroken = runs_of(~np.isin(leader, others))
    return any(leads[start:end].sum() >= _SOLO_FRAMES for start, end in unbroken)


def _alternations(leader: Labels, first: list[int], second: list[int]) -> int:
    """Counts how often the lead goes from one group of places to the other and soon back."""
    runs = sorted(
        (start, end, side)
        for side, places in enumerate([first, second])
        for start, end in runs_of(np.isin(leader, places))
        if end - start > 2
    )
    changes = [(a[1], b[0]) for a, b in itertools.pairwise(runs) if a[2] != b[2]]
    return sum(
        back[1] - away[0] < _ALTERNATION_FRAMES for away, back in itertools.pairwise(changes)
    )


@dataclass(frozen=True)
class Seat:
    """Where a talker has been heard: the sums that a direction and a signature are made from."""

    channels: tuple[int, ...]  # The microphones that were in use.
    sums: Expectation  # The talker's places, summed into one class.
    diffuse: Covariances

    @property
    def speech(self) -> float:
        """How much direct speech it holds, in no particular unit."""
        return float(self.sums.mass.sum())

    def on(self, channels: Sequence[int]) -> "Seat":
        """Returns the same seat as some of its microphones have heard it."""
        places = [self.channels.index(each) for each in channels]
        sums = replace(self.sums, scatter=self.sums.scatter.take(places, -1).take(places, -2))
        return Seat(tuple(channels), sums, self.diffuse.take(places, -1).take(places, -2))

    def compare(self, other: "Seat") -> tuple[float, float]:
        """Returns the cosines between the two directions, and between the two signatures."""
        shared = [each for each in self.channels if each in other.channels]
        if len(shared) < 2:
            return 0.0, 0.0
        ours = self.on(shared)
        theirs = other.on(shared)
        diffuse = (ours.diffuse + theirs.diffuse) / 2
        direction, signature = (
            float(describe(ours.sums, diffuse)[0] @ describe(theirs.sums, diffuse)[0])
            for describe in (directions, signatures)
        )
        return direction, signature

    def plus(self, later: "Seat") -> "Seat":
        """Returns both as one. If other microphones are in use by now, the later one stands."""
        if later.channels != self.channels:
            return later if later.speech > self.speech / 10 else self
        scatter = self.sums.scatter + later.sums.scatter
        sums = replace(self.sums, scatter=scatter, mass=self.sums.mass + later.sums.mass)
        return Seat(self.channels, sums, later.diffuse)


class Roster:
    """Numbers the talkers of one window after another, so that each keeps their number."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._seats: list[Seat] = []

    def number(self, seats: Sequence[Seat]) -> list[int]:
        """Takes the talkers of one window, who are all different people."""
        cosines = np.reshape(
            [[seat.compare(known) for known in self._seats] for seat in seats],
            (len(seats), len(self._seats), 2),
        )
        scores = cosines.sum(axis=2)
        free: NDArray[np.float64] = np.where(cosines[..., 0] > _SAME_DIRECTION, scores, -np.inf)
        numbers: dict[int, int] = {}
        while free.max(initial=-np.inf) > -np.inf:
            new, known = map(int, np.unravel_index(free.argmax(), free.shape))
            numbers[new] = known
            free[new] = free[:, known] = -np.inf
        for new, seat in enumerate(seats):
            if new not in numbers and len(self._seats) < self._most:
                numbers[new] = len(self._seats)
                self._seats.append(seat)
                continue
            if new not in numbers:
                numbers[new] = self._nearest(seat, range(len(self._seats)))
            self._seats[numbers[new]] = self._seats[numbers[new]].plus(seat)
        return [numbers[new] for new in range(len(seats))]

    def folded(self, count: int) -> list[int]:
        """Returns for each number the one that stands for it, if no more than `count` may remain.

        The talker who is most like another, for how little they say, is joined to that one.
        """
        stands_for = list(range(len(self._seats)))
        while len(left := sorted(set(stands_for))) > count:
            costs = {}
            for number in left:
                seat = self._seats[number]
                nearest = self._nearest(seat, [other for other in left if other != number])
                distance = 2 - sum(seat.compare(self._seats[nearest]))
                costs[number, nearest] = distance * np.sqrt(seat.speech)
            joined, kept = min(costs, key=costs.__getitem__)
            self._seats[kept] = self._seats[kept].plus(self._seats[joined])
            stands_for = [kept if each == joined else each for each in stands_for]
        return stands_for

    def _nearest(self, seat: Seat, numbers: Sequence[int]) -> int:
        return max(numbers, key=lambda number: sum(seat.compare(self._seats[number])))
