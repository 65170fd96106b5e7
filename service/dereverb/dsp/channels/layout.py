"""Tells an array from a channel for each party, by the levels of the channels.

An array's microphones hear a talker about equally, or differ by as much in pauses as in speech,
which is only their gain. A channel that leads in speech alone is somebody's own.

It starts from an array, so that one comes out as it always has. Any frame that speaks against that
is marked at once, and is then mixed in a way that keeps everyone, long before there is a verdict.
"""

import numpy as np

from dereverb.dsp.channels import levels
from dereverb.dsp.channels.health import Health, Monitor
from dereverb.dsp.stft import BATCH, OVERLAP
from dereverb.dsp.vector.compiling import Floats1, Floats2, Ints1, kernel, step
from dereverb.options import MAX_MICS

DOUBTFUL = 1 << MAX_MICS  # In a frame's mark. Each lower bit is a left-out channel that sounds.

_QUIETEST_DB = -130.0
_FLOOR_RISE_DB = 0.02  # In a frame.
_SPEECH_DB, _AUDIBLE_DB, _CLEAR_DB = 10.0, 5.0, 25.0  # Over a channel's floor.
_SUDDEN_LEAD_DB, _STEADY_LEAD_DB, _GAIN_TOLERANCE_DB = 11.0, 6.0, 4.0
_DROWNED_DB, _SURFACED_DB = 12.0, 6.0  # A channel's floor, over that of the one that hears best.
_WAVER_DB = 3.5
# In frames.
_DOUBT_LASTS, _SOUND_LASTS, _FLOOR_LASTS, _FAULT_FOUND_IN = 100, 25, 240, 32
_TRUSTED_AFTER, _GAINS_KNOWN_AFTER, _CONVINCING, _STEADY_FOR = 60, 25, 20, 50

_LIVE, _COPY = int(Health.LIVE), int(Health.COPY)
# What is kept for each channel, and for all.
_LEVEL, _FLOOR, _LOWEST, _PEAK, _LEAD, _DROWNING = range(6)
_WAS, _OFFSET, _ANCHOR, _STEADY, _SOUNDING, _ALONE = range(6, 12)
_DOUBT, _EVEN, _EXPLAINED, _ODD, _DOUBTED = range(5)


class Scout:
    def __init__(self, monitor: Monitor) -> None:
        self.drowned = np.zeros(len(monitor.health), np.int64)  # In its own buzz or hiss.
        self.is_separate = self.changed = self.is_trusted = False
        self._monitor, self._frame = monitor, 0
        self._channels = np.zeros((len(monitor.health), 12), np.float32)
        self._counts = np.zeros(5, np.float32)
        self._health = monitor.health.copy()  # As it was when these frames began.
        self._marks = np.zeros(BATCH, np.int64)

    def observe(self, frames: int) -> Ints1 | None:
        """After the monitor has. Returns a mark for each frame, or None if none has one."""
        monitor, marks = self._monitor, self._marks[:frames]
        state = monitor.histories, self._health, self.drowned, self._channels, self._counts
        is_marked = _mark(*state, monitor.original, marks, self._frame)
        self._frame += frames
        self.changed = False
        if self._frame % BATCH == 0:
            self.is_separate, self.changed, self.is_trusted = _judge(
                *state, self._frame, monitor.is_settled
            )
            if monitor.changed:
                self._health[:] = monitor.health
                self._counts[_DOUBT] *= self._counts[_EVEN] < _TRUSTED_AFTER  # It was a fault.
        return marks if is_marked else None


@kernel
def _mark(
    histories: Floats2,
    health: Ints1,
    drowned: Ints1,
    channels: Floats2,
    counts: Floats1,
    original: Ints1,
    marks: Ints1,
    first_frame: int,
) -> bool:
    is_marked = False
    for frame in range(len(marks)):
        number = first_frame + frame
        loudest = clearest = -1
        for m in range(len(channels)):
            _follow(channels[m], histories[m, number % histories.shape[1]], number)
            if health[m] == _LIVE and not drowned[m]:
                if loudest < 0 or channels[m, _LEVEL] > channels[loudest, _LEVEL]:
                    loudest = m
                if clearest < 0 or _rise(channels[m]) > _rise(channels[clearest]):
                    clearest = m
        loudest, clearest = max(loudest, 0), max(clearest, 0)
        middle = _middle(channels, health, drowned, loudest)
        is_trusted = counts[_EVEN] >= _TRUSTED_AFTER
        marks[frame] = _listen_to_rest(channels, health, drowned, original, clearest, is_trusted)
        _weigh_noise(channels, health, clearest, is_trusted)
        if middle != loudest and _is_doubtful(channels[loudest], channels[middle], counts):
            marks[frame] |= DOUBTFUL
        for m in range(len(channels)):
            channels[m, _LEAD] *= 1 - 0.04 * (_rise(channels[loudest]) > _SPEECH_DB)
        is_marked |= marks[frame] != 0
    return is_marked


@step
def _follow(channel: Floats1, level: float, number: int) -> None:
    level = max(level, _QUIETEST_DB)
    is_onset = number < OVERLAP or level > channel[_LEVEL] + _SPEECH_DB
    channel[_LEVEL] = level if is_onset else 0.5 * (channel[_LEVEL] + level)
    floor = channel[_LEVEL] if number < OVERLAP else channel[_FLOOR] + _FLOOR_RISE_DB
    if number % _FLOOR_LASTS == OVERLAP:  # A floor that has not been touched is out of date.
        floor, channel[_LOWEST] = max(floor, channel[_LOWEST]), channel[_LEVEL]
    channel[_FLOOR] = min(floor, channel[_LEVEL])
    peak = channel[_PEAK] - _FLOOR_RISE_DB if number else _QUIETEST_DB
    channel[_PEAK] = max(peak, channel[_LEVEL])
    channel[_LOWEST] = min(channel[_LOWEST], channel[_LEVEL])


@step
def _rise(channel: Floats1) -> float:
    return float(channel[_LEVEL] - channel[_FLOOR])


@step
def _middle(channels: Floats2, health: Ints1, drowned: Ints1, loudest: int) -> int:
    """Of the channels in use, the loudest one of the quieter half."""
    for m in range(len(channels)):
        used = louder = 0
        for other in range(len(channels)):
            if health[other] == _LIVE and not drowned[other]:
                used += 1
                difference = channels[other, _LEVEL] - channels[m, _LEVEL]
                louder += difference > 0 or (difference == 0 and other < m)
        if health[m] == _LIVE and not drowned[m] and louder == used // 2:
            return m
    return loudest


@step
def _is_doubtful(loudest: Floats1, middle: Floats1, counts: Floats1) -> bool:
    lead = loudest[_LEVEL] - middle[_LEVEL]
    is_new = counts[_EVEN] < _GAINS_KNOWN_AFTER and counts[_EXPLAINED] < _GAINS_KNOWN_AFTER
    is_gain = abs(lead - (loudest[_FLOOR] - middle[_FLOOR])) < _GAIN_TOLERANCE_DB
    is_gain &= counts[_EVEN] < _GAINS_KNOWN_AFTER + counts[_EXPLAINED]
    counts[_DOUBT] = max(counts[_DOUBT] - 1, 0)
    if _rise(loudest) > _SPEECH_DB or (lead > _SUDDEN_LEAD_DB and not is_gain and not is_new):
        loudest[_LEAD] += 0.04 * min(lead, 2 * _SUDDEN_LEAD_DB)
        stands_out = lead > _SUDDEN_LEAD_DB or min(lead, loudest[_LEAD]) > _STEADY_LEAD_DB
        is_odd = stands_out and not is_gain
        counts[_ODD] = counts[_ODD] + 1 if is_odd else max(counts[_ODD] - 0.25, 0)
        counts[_EXPLAINED] += stands_out and is_gain
        is_trusted = counts[_EVEN] >= _TRUSTED_AFTER
        if is_odd:
            counts[_DOUBT] = _SOUND_LASTS if is_trusted else _DOUBT_LASTS
        if not is_trusted:
            counts[_EVEN] = 0 if is_odd else counts[_EVEN] + (lead < _STEADY_LEAD_DB)
    if is_new and lead > _SUDDEN_LEAD_DB:
        counts[_DOUBT] = max(counts[_DOUBT], _SOUND_LASTS)
    counts[_DOUBTED] = counts[_DOUBTED] + 1 if counts[_DOUBT] else 0
    if counts[_DOUBTED] > _FAULT_FOUND_IN:
        counts[_EVEN] = min(counts[_EVEN], _GAINS_KNOWN_AFTER)
    return bool(counts[_DOUBT] > 0)


@step
def _listen_to_rest(
    channels: Floats2,
    health: Ints1,
    drowned: Ints1,
    original: Ints1,
    clearest: int,
    is_trusted: bool,
) -> int:
    """A bit for each channel that is left out, and yet holds a sound of its own."""
    mark, others = 0, min(_rise(channels[clearest]), _CLEAR_DB)
    for m in range(len(channels)):
        channel, state = channels[m], health[m] + 4 * drowned[m]
        over_original = channel[_LEVEL] - channels[original[m], _LEVEL]
        if state != channel[_WAS]:
            channel[_WAS], channel[_OFFSET] = state, over_original
            channel[_SOUNDING] = channel[_ALONE] = 0
            channel[_ANCHOR], channel[_STEADY] = channel[_LEVEL], _STEADY_FOR * is_trusted
        if state == _LIVE:
            continue
        rise = _rise(channel)
        if health[m] == _COPY:
            sounds = over_original > channel[_OFFSET] + _AUDIBLE_DB
        else:
            sounds = not _is_steady(channel) and rise > max(_AUDIBLE_DB, others - _SPEECH_DB)
        sounds &= channel[_LEVEL] > channels[clearest, _LEVEL] - 2 * _CLEAR_DB
        channel[_SOUNDING] = _SOUND_LASTS if sounds else max(channel[_SOUNDING] - 1, 0)
        is_alone = sounds and min(rise, 2 * _CLEAR_DB) > _rise(channels[clearest]) + _SPEECH_DB
        lead = channel[_LEVEL] - channels[clearest, _LEVEL]
        is_alone &= lead > _SUDDEN_LEAD_DB or (
            lead > 0 and _rise(channels[clearest]) < _AUDIBLE_DB and not is_trusted
        )
        channel[_ALONE] = channel[_ALONE] + 1 if is_alone else max(channel[_ALONE] - 0.1, 0)
        mark |= (channel[_SOUNDING] > 0) << m
    return mark


@step
def _is_steady(channel: Floats1) -> bool:
    """As a hiss is, however loud, and no voice."""
    if abs(channel[_LEVEL] - channel[_ANCHOR]) > _WAVER_DB:
        channel[_ANCHOR], channel[_STEADY] = channel[_LEVEL], 0
    channel[_STEADY] = min(channel[_STEADY] + 1, _STEADY_FOR)
    return bool(channel[_STEADY] == _STEADY_FOR)


@step
def _weigh_noise(channels: Floats2, health: Ints1, clearest: int, is_trusted: bool) -> None:
    """Count the frames in which a channel's noise hides what another hears well."""
    best = channels[clearest]
    # After a dropout its floor is too low, and every other channel would seem to be noisy.
    may_be_dropout = is_trusted or best[_FLOOR] < _QUIETEST_DB + _SPEECH_DB
    for m in range(len(channels)):
        channel = channels[m]
        over = channel[_FLOOR] - best[_FLOOR]
        headroom = best[_PEAK] - channel[_FLOOR]
        is_louder = channel[_LEVEL] > best[_LEVEL] + _DROWNED_DB * may_be_dropout
        hides = is_louder and over > _DROWNED_DB and headroom < _SPEECH_DB
        if health[m] == _COPY or over < _SURFACED_DB or headroom > 2 * _SPEECH_DB:
            channel[_DROWNING] = 0
        elif hides and _rise(channel) < _rise(best) - _DROWNED_DB:
            channel[_DROWNING] += 1


@kernel
def _judge(
    histories: Floats2,
    health: Ints1,
    drowned: Ints1,
    channels: Floats2,
    counts: Floats1,
    frames: int,
    is_settled: bool,
) -> tuple[bool, bool, bool]:
    """Whether the channels are separate, whether `drowned` changed, and whether it is an array."""
    end = (frames - 1) % histories.shape[1] + 1
    is_separate = changed = False
    talking = used = 0
    for m in range(len(channels)):
        talks = is_settled and levels.hears_speech(histories[m], end)
        is_separate |= talks and channels[m, _ALONE] >= _CONVINCING
        if health[m] == _LIVE and not drowned[m]:
            talking += talks
            used += 1
        is_drowned = channels[m, _DROWNING] >= BATCH
        changed |= is_drowned != drowned[m]
        drowned[m] = is_drowned
    is_trusted = counts[_EVEN] >= _TRUSTED_AFTER
    if changed or 2 * talking <= used or used < 2:  # That is a fault, or an idle party.
        counts[_ODD] = 0
    is_separate |= counts[_ODD] >= _CONVINCING * (2 if is_trusted else 1)
    return is_separate, changed, counts[_EVEN] >= BATCH and counts[_DOUBT] == 0
