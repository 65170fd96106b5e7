"""`auto_gain` for a whole recording: a curve of gain for each channel that was enhanced."""

from collections.abc import Mapping, Sequence

import numpy as np

from dereverb.dsp.leveling.turns import gains_for
from dereverb.dsp.runs import moving_mean
from dereverb.dsp.types import Samples
from dereverb.recordings.removal import Span, outside
from dereverb.recordings.speech_log import SpeechLog

_BLEED = 0.25  # A channel with less than this share of another's power only hears that speaker.
_BLEED_SECONDS = 0.2


class Leveler:
    """Separate speakers each get their own gain. Other channels share one, and keep their image."""

    def __init__(
        self,
        speech: Mapping[int, SpeechLog],
        is_separate: bool,
        bypassed: Sequence[Span],
        rate: int,
    ) -> None:
        self._rate = rate
        self._position = 0
        logs = list(speech.values())
        frame_rate = logs[0].frame_rate
        self._times = logs[0].times
        powers = np.array([log.power for log in logs])
        likelihoods = np.array([log.likelihood for log in logs]) * outside(bypassed, self._times)
        if is_separate:
            around = np.array(
                [moving_mean(each, round(_BLEED_SECONDS * frame_rate)) for each in powers]
            )
            likelihoods *= around >= _BLEED * around.max(axis=0)
            gains = [gains_for(*each, frame_rate) for each in zip(powers, likelihoods, strict=True)]
        else:
            gains = [gains_for(powers.sum(axis=0), likelihoods.max(axis=0), frame_rate)] * len(logs)
        self._factors = {
            channel: 10 ** (each / 20) for channel, each in zip(speech, gains, strict=True)
        }

    def apply(self, enhanced: Samples) -> Samples:
        """Takes the next (samples, channels)."""
        times = (self._position + np.arange(len(enhanced))) / self._rate
        self._position += len(enhanced)
        first, last = np.searchsorted(self._times, times[[0, -1]])
        near = slice(max(first - 1, 0), last + 1)
        levelled = enhanced.copy()
        for channel, factors in self._factors.items():
            levelled[:, channel] *= np.interp(times, self._times[near], factors[near])
        return levelled
