"""What the recent levels of microphones say about them.

A history is a ring of levels in dB, one per frame, whose newest is at `end - 1`. A memory holds a
microphone's usual floor and peak.
"""

import math

from dereverb.dsp.stft import BATCH
from dereverb.dsp.vector.compiling import Floats1, step

SILENT_DB = -200.0
FLOOR, PEAK = 0, 1

_SPEECH_DB = 6.0  # A change that steady noise does not make.
_FLAT_DB, _FLAT_SHARE = 1.5, 0.25  # Standard deviation: absolute, and as a share of speech's.
_SUDDEN_FRAMES, _SUDDEN_DB = 2 * BATCH, 9.0
_DRIFT_DB = 0.05  # How far a memory fades in a batch.


@step
def remember(memory: Floats1, history: Floats1, end: int) -> None:
    """From the oldest frames, so that a fault is judged against the time before it."""
    level = mean_before(history, end + BATCH, BATCH)
    if level > SILENT_DB:
        memory[FLOOR] = min(level, memory[FLOOR] + _DRIFT_DB)
        memory[PEAK] = max(level, memory[PEAK] - _DRIFT_DB)


@step
def forget(memory: Floats1) -> None:
    memory[FLOOR], memory[PEAK] = math.inf, -math.inf


@step
def hears_speech(history: Floats1, end: int) -> bool:
    """Whether the level both rises and falls. A fault or a mute only makes it step."""
    low = high = history[end - len(history)]
    rise = fall = 0.0
    for n in range(end - len(history), end):
        low, high = min(low, history[n]), max(high, history[n])
        rise, fall = max(rise, history[n] - low), max(fall, high - history[n])
    return bool(low > SILENT_DB and min(rise, fall) > _SPEECH_DB)


@step
def follows(history: Floats1, leader: Floats1) -> bool:
    return _covariance(history, leader) > 0.7 * swing(history) * swing(leader)


@step
def is_deaf(history: Floats1, memory: Floats1, leader: Floats1, leader_memory: Floats1) -> bool:
    """Whether the level stays flat through speech that should have moved it."""
    level, size = mean_before(history, 0, len(history)), len(history)
    if memory[PEAK] - memory[FLOOR] > _SUDDEN_DB and abs(level - memory[FLOOR]) < _SPEECH_DB / 2:
        # It is at its usual floor, and has heard speech. This speech may be too soft for it.
        softness = leader_memory[PEAK] - _extremes(leader, 0, size)[1]
        if memory[PEAK] - softness < level + _SUDDEN_DB:
            return False
    return swing(history) < min(_FLAT_DB, _FLAT_SHARE * swing(leader))


@step
def has_just_parted(history: Floats1, memory: Floats1, other: Floats1, end: int) -> bool:
    """Whether the level has gone flat, away from its floor, and another's has not gone with it.

    This takes a third of the time that `is_deaf` does, but needs a healthy past to go by.
    """
    low, high = _extremes(history, end, _SUDDEN_FRAMES)
    now = mean_before(history, end, _SUDDEN_FRAMES)
    if high - low > 3 * _FLAT_DB or not _SUDDEN_DB < abs(now - memory[FLOOR]) < math.inf:
        return False
    other_low, other_high = _extremes(other, end, _SUDDEN_FRAMES)
    oldest = end + _SUDDEN_FRAMES
    jump = now - mean_before(history, oldest, _SUDDEN_FRAMES)
    other_jump = mean_before(other, end, _SUDDEN_FRAMES) - mean_before(
        other, oldest, _SUDDEN_FRAMES
    )
    # On a held vowel both jump, though by less in a noisier microphone.
    together = jump * other_jump > 0 and min(abs(jump), abs(other_jump)) > _SUDDEN_DB
    jumped_alone = abs(jump - other_jump) > _SUDDEN_DB and not together
    return jumped_alone or other_high - other_low > high - low + _SUDDEN_DB


@step
def mean_before(history: Floats1, end: int, frames: int) -> float:
    summed, start = 0.0, (end - frames) % len(history) - len(history)
    for n in range(start, start + frames):
        summed += history[n]
    return summed / frames


@step
def swing(history: Floats1) -> float:
    return math.sqrt(_covariance(history, history))


@step
def _extremes(history: Floats1, end: int, frames: int) -> tuple[float, float]:
    low = high = history[end - 1]
    for n in range(end - frames, end):
        low, high = min(low, history[n]), max(high, history[n])
    return low, high


@step
def _covariance(a: Floats1, b: Floats1) -> float:
    mean_a, mean_b, summed = mean_before(a, 0, len(a)), mean_before(b, 0, len(b)), 0.0
    for n in range(len(a)):
        summed += (a[n] - mean_a) * (b[n] - mean_b)
    return summed / len(a)
