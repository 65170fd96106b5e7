"""The stage that takes the playback's echo out of the microphones.

It decides things at the end of each batch of frames, so the result does not depend on the pieces.
"""

import numpy as np

from dereverb.dsp.echo.delay import DelayFinder
from dereverb.dsp.echo.drift import DriftSearch
from dereverb.dsp.echo.filter import LAG, LAG_WEIGHT, LEAD, TREND, WATCHED, EchoFilter, tap_lags
from dereverb.dsp.methods.base import Echo
from dereverb.dsp.methods.prediction import Predictor
from dereverb.dsp.stft import BATCH, OVERLAP, Framing
from dereverb.dsp.vector.compiling import Spectra
from dereverb.errors import DereverbWarning, OnWarning

_SILENT = 3e-9  # Playback with a mean power below this, −85 dB, is silence.
_FITS = range(2, 6)  # It need not start over while the echo begins this far into it.
_CONFIRMATIONS = 2  # Batches in a row that must find the same lag...
_STRONGER = 2.5  # A new lag must beat the old one by this much.
_LATE_CONFIRMATIONS = 10  # ...and before the playback is said to lag.
_PATIENCE_SECONDS = 10  # Of playback with no echo, before that is reported.

_BY_CHANCE, _HURRY = 1.5, 0.06  # The trend of a right filter, and the forgetting per unit more.
_HOPELESS = 3.2  # The old room counts for so much more than the new that it is best dropped.
_LAG_PRIOR = 3000.0
_LAG_GAIN, _DRIFT_GAIN = 0.03, 0.004  # Of the loop that follows a difference in clocks.
_MOST_DRIFT = 1e-3


class EchoCanceller:
    def __init__(self, framing: Framing, mics: int, playbacks: int, warn: OnWarning) -> None:
        self._framing, self._mics, self._warn = framing, mics, warn
        self._finder = DelayFinder(framing)
        self._filter = EchoFilter(framing, mics, playbacks, self._finder.reach)
        self._search = DriftSearch(self._filter.radians[self._finder.bins], framing.hop)
        self._frame = self._frames_played = self._frames_slept = 0
        self._frames_since_sound = self._filter.depth
        self._lag = self._candidate = self._confirmations = 0
        self._is_late = False
        self._drift = 0.0  # Samples per frame.

    @staticmethod
    def work(framing: Framing, mics: int, playbacks: int) -> float:
        """In the units of `Method.work`."""
        return 18 * Predictor.coefficients(playbacks * len(tap_lags(framing)), mics)

    @staticmethod
    def memory(framing: Framing, mics: int, playbacks: int) -> int:
        lags = tap_lags(framing)
        history = playbacks * round(framing.frame_rate)
        per_tile = Predictor.coefficients(playbacks * len(lags), mics) + history
        return 2 * per_tile * framing.padded_bins * 8

    def process(self, spectra: Spectra) -> tuple[Spectra, Echo | None]:
        """Frames of one batch in, the playback channels after the microphones.

        Out come the microphones without their echo, and what is known of it if anything played.
        """
        heard, echo = spectra[:, : self._mics].copy(), None
        played = spectra[:, self._mics :].copy()
        if awake := self._frames_with_echo(played):
            frames = slice(None) if len(awake) == len(heard) else awake
            self._finder.observe(heard[frames], played[frames])
            echo = Echo.silent(len(heard), heard.shape[2])
            residuals, echo.playback[frames] = self._filter.process(heard[frames], played[frames])
            echo.removed[frames] = heard[frames, 0] - residuals[:, 0]
            heard[frames] = residuals
        self._frame += len(spectra)
        self._frames_slept += len(spectra) - len(awake)
        if self._frame % BATCH == 0 and self._frames_since_sound < self._filter.depth:
            if self._frames_slept:
                self._filter.skip(self._drift * self._frames_slept)
                self._search.start_over()
                self._frames_slept = 0
            self._follow_path()
            self._look_for_drift()
            self._follow_delay()
        return heard, echo

    @property
    def is_locked(self) -> bool:
        """Until the echo is found, the microphones pass untouched."""
        return self._filter.delay is not None

    def _frames_with_echo(self, played: Spectra) -> list[int]:
        """The frames that recent playback can reach. The rest cost nothing."""
        parts = played.view(np.float32).reshape(len(played), -1)
        frames = []
        for frame, energy in enumerate(np.square(parts).sum(axis=1).tolist()):
            is_sound = energy > _SILENT * self._framing.bins / OVERLAP
            self._frames_since_sound = 0 if is_sound else self._frames_since_sound + 1
            self._frames_played += is_sound
            if self._frames_since_sound < self._filter.depth:
                frames.append(frame)
        return frames

    def _follow_path(self) -> None:
        """Turn with a drifting clock, and forget quickly when the device or its volume changes."""
        evidence = self._filter.evidence.tolist()
        self._filter.evidence.fill(0)
        trend = evidence[TREND] / max(evidence[WATCHED], 1)
        self._filter.hurry(min(_HURRY * max(trend - _BY_CHANCE, 0), 0.05))
        if trend > _HOPELESS and self._filter.delay is not None:
            self._filter.start_over(self._filter.delay)
        elif self.is_locked:
            lag = evidence[LAG] / (evidence[LAG_WEIGHT] + _LAG_PRIOR)
            most = _MOST_DRIFT * self._framing.hop
            self._drift = min(max(self._drift + _DRIFT_GAIN * lag, -most), most)
            self._filter.slip(self._drift + _LAG_GAIN * lag)

    def _look_for_drift(self) -> None:
        """The loop above holds on to a drift, but needs a good filter to catch one."""
        if (delay := self._filter.delay) is not None:
            slip = self._search.better_than(self._drift, self._finder.news(self._lag))
            if slip is not None:
                self._drift = slip
                self._filter.start_over(delay)

    def _follow_delay(self) -> None:
        lag = self._finder.clear_lag()
        if lag is None:
            self._confirmations = 0
            if not (self.is_locked or self._is_late):
                self._check_patience()
            return
        self._confirmations = self._confirmations + 1 if abs(lag - self._candidate) < 2 else 1
        self._candidate = lag
        if lag < 0 and self._confirmations == _LATE_CONFIRMATIONS:
            self._report_late_playback(-lag)
        elif lag >= 0 and self._confirmations >= _CONFIRMATIONS and self._has_jumped_to(lag):
            self._lag = lag
            self._filter.start_over(max(lag - LEAD, 0))
            self._search.start_over()

    def _has_jumped_to(self, lag: int) -> bool:
        if (delay := self._filter.delay) is None:
            return True
        if lag - delay in _FITS or (delay == 0 and lag < LEAD):
            return False
        score = self._finder.score
        return score(lag) > _STRONGER * score(delay + LEAD)

    def _check_patience(self) -> None:
        if self._frames_played > _PATIENCE_SECONDS * self._framing.frame_rate:
            message = (
                f"The microphones hold no echo of {_PATIENCE_SECONDS} s of playback. Unless it "
                "goes to headphones, check that playback names the channel that the loudspeaker "
                "plays, and that it is sent no more than 500 ms ahead of its echo."
            )
            self._warn(DereverbWarning("playback_unmatched", message))

    def _report_late_playback(self, frames: int) -> None:
        self._is_late = True
        milliseconds = 50 * int(np.ceil(20 * (frames + LEAD) / self._framing.frame_rate))
        message = (
            "The playback channel comes after its own echo, which therefore cannot be cancelled. "
            f"Send it {milliseconds} ms earlier, or delay the microphones by that much."
        )
        self._warn(DereverbWarning("playback_late", message))
