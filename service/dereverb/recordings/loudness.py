"""Brings sound to a loudness (ITU-R BS.1770).

All channels get one gain. The sound waits in a temporary file, so memory stays flat.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dereverb.audio.ffmpeg import layout_for
from dereverb.dsp.loudness import Meter
from dereverb.dsp.stages import run_through
from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.errors import DereverbWarning, OnWarning
from dereverb.recordings.filters import CEILING, Limiter
from dereverb.recordings.progress import Progress
from dereverb.recordings.spool import spooling

_METER_LEVEL = 0.05  # It is brought near this RMS to be measured.
_TOLERANCE, _ROUNDS, _MAX_LIMITING_DB = 0.1, 5, 12
_SILENCE_LUFS = -70.0


class Normaliser:
    def __init__(
        self, plan: Plan, speakers: Sequence[str], warn: OnWarning, progress: Progress
    ) -> None:
        assert plan.options.loudness is not None
        self._rate, self._channels = plan.output_rate, plan.output_channels
        self._target, self._warn, self._progress = plan.options.loudness, warn, progress
        self._layout = layout_for(self._channels, speakers)
        self._speakers = speakers
        self._passes = 0

    def run(self, pieces: Iterable[Samples]) -> Iterator[Samples]:
        with spooling(self._channels) as self._spool:
            for piece in pieces:
                self._spool.write(piece)
            levels = ((float(block.std()), float(np.abs(block).max())) for block in self._read(1))
            loudest, peak = functools.reduce(np.maximum, levels, np.zeros(2))
            scale = _METER_LEVEL / loudest if loudest else 1
            measured = self._measure(self._read(scale))
            gain = scale * 10 ** ((self._target - measured) / 20)
            if measured <= _SILENCE_LUFS:
                message = (
                    "The result is silent, so it has no loudness to set. Check mics and track."
                )
                self._warn(DereverbWarning("loudness_not_reached", message))
                yield from self._read(1)
            elif gain * peak > CEILING:
                yield from self._limited(self._make_up(gain))
            else:
                yield from self._read(gain)

    def _make_up(self, gain: float) -> float:
        """The gain that reaches the target after the limiter has taken its share."""
        extra = 0.0
        for _ in range(_ROUNDS):
            short = self._target - self._measure(self._limited(gain * 10 ** (extra / 20)))
            if abs(short) < _TOLERANCE or extra == _MAX_LIMITING_DB:
                break
            extra = min(extra + short * (1.2 + extra / 6), _MAX_LIMITING_DB)
        if short > 0.5:
            message = (
                f"The result is {short:.1f} dB short of loudness={self._target:g}, since more "
                "would distort it. Ask for less: speech is usually at -16 to -23."
            )
            self._warn(DereverbWarning("loudness_not_reached", message))
        return gain * 10 ** (extra / 20)

    def _read(self, gain: float) -> Iterator[Samples]:
        done = 0
        for block in self._spool.read():
            # The number of passes is not known, so each covers a third of what is left.
            self._progress.update(
                "loudness", 1 - (2 / 3) ** (self._passes + done / self._spool.frames)
            )
            done += len(block)
            yield block * np.float32(gain)
        self._passes += 1

    def _measure(self, blocks: Iterator[Samples]) -> float:
        """In LUFS. The meter needs 400 ms, so anything shorter is repeated."""
        if 0 < self._spool.frames < self._rate // 2:
            blocks = iter([np.resize(np.concatenate([*blocks]), (self._rate, self._channels))])
        meter = Meter(self._rate, self._channels, self._speakers)
        for block in blocks:
            meter.add(block)
        return meter.loudness or _SILENCE_LUFS

    def _limited(self, gain: float) -> Iterator[Samples]:
        return run_through(Limiter(self._rate, self._layout), self._read(gain))
