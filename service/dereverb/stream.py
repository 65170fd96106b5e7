"""Samples in, samples out: the one path that every front end takes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dereverb.checkpoints import checkpoint
from dereverb.dsp.methods.offline import Segmented
from dereverb.dsp.resample import Resampler
from dereverb.dsp.stft import OVERLAP, Analyser, Synthesiser
from dereverb.dsp.vector.compiling import Samples
from dereverb.enhancer import Enhancer
from dereverb.errors import AudioError, DereverbWarning, OnWarning, WarningLog, issue_warning
from dereverb.options import Options
from dereverb.plan import METHODS, Plan


class Stream:
    """Dereverberates audio as it arrives, and learns the room as it goes.

    Keywords are the fields of `Options`. Each warning is kept in `warnings` and passed, once, to
    `on_warning`. A stream is for one thread at a time; separate streams run in parallel.
    """

    def __init__(
        self,
        sample_rate: int,
        channels: int,
        *,
        on_warning: OnWarning = issue_warning,
        **options: Any,
    ) -> None:
        self._plan = Plan.make(sample_rate, channels, Options.parse(options))
        self._warn = WarningLog(on_warning)
        self.warnings = self._warn.seen
        self._owed = 0  # Samples taken in and not yet given out.
        self.reset()
        if len(self.mics) == 1 and not self._plan.options.method:
            message = "There is one channel, so single-channel WPE is used. SMIF needs two or more."
            self._warn(DereverbWarning("single_channel", message))

    @property
    def sample_rate(self) -> int:
        return self._plan.sample_rate

    @property
    def output_rate(self) -> int:
        return self._plan.output_rate

    @property
    def channels(self) -> int:
        return self._plan.channels

    @property
    def method(self) -> str:
        return self._plan.method

    @property
    def mics(self) -> tuple[int, ...]:
        return self._plan.mics

    @property
    def latency(self) -> float:
        """How many seconds the output is behind the input at most."""
        framing, frames = self._plan.framing, OVERLAP
        if not METHODS[self._plan.method].live:
            frames += Segmented.segment_frames(framing, 1)
        resampling = self._resampler.latency if self._resampler else 0
        return frames * framing.hop / self.sample_rate + resampling

    def process(self, block: ArrayLike) -> Samples:
        """(samples, channels) in; out, the float32 mono samples that are now complete.

        Floats are in ±1, and int16 and int32 are scaled to that.
        """
        samples = _as_samples(block, self.channels)
        pieces, start = [], 0
        while start < len(samples):
            checkpoint()
            end = start + min(self._analyser.room, self._plan.slice_samples)
            pieces.append(self._advance(samples[start:end]))
            start = end
        enhanced = pieces[0] if len(pieces) == 1 else np.concatenate([_NOTHING, *pieces])
        self._owed += len(samples) - len(enhanced)
        return self._resampler.process(enhanced) if self._resampler else enhanced

    def flush(self) -> Samples:
        """The output that is still owed. The stream can go on, and keeps what it has learnt."""
        if not self._owed:
            return _NOTHING.copy()
        hop = self._plan.framing.hop
        pieces = []
        for size in self._analyser.room % hop, *[hop] * (OVERLAP - 1):
            pieces.append(self._advance(np.zeros((size, self.channels), np.float32)))
        pieces.append(self._synthesiser.process(self._enhancer.flush()))
        rest, self._owed = np.concatenate(pieces)[: self._owed], 0
        self._synthesiser.restart()
        if self._resampler:
            return np.concatenate([self._resampler.process(rest), self._resampler.flush()])
        return rest

    def reset(self) -> None:
        """Forget the room, and drop any output that is still owed."""
        plan = self._plan
        self._analyser = Analyser(plan.framing, plan.mics)
        self._enhancer = Enhancer(plan, self._warn)
        self._synthesiser = Synthesiser(plan.framing)
        resampled = plan.output_rate != plan.sample_rate
        self._resampler = Resampler(plan.sample_rate, plan.output_rate) if resampled else None
        self._owed = 0

    def _advance(self, samples: Samples) -> Samples:
        spectra = self._analyser.process(samples)
        if self._analyser.saw_non_finite:
            self._analyser.saw_non_finite = False
            message = "The audio holds NaN or infinity, which is treated as zero. Check its source."
            self._warn(DereverbWarning("non_finite_input", message))
        if not len(spectra):
            return _NOTHING.copy()
        return self._synthesiser.process(self._enhancer.process(spectra))


def enhance(
    samples: ArrayLike, sample_rate: int, *, on_warning: OnWarning = issue_warning, **options: Any
) -> Samples:
    """(samples, channels) in, float32 (samples,) out. Keywords are the fields of `Options`."""
    array = _as_array(samples)
    channels = array.shape[1] if array.ndim > 1 else 1
    stream = Stream(sample_rate, channels, on_warning=on_warning, **options)
    return np.concatenate([stream.process(array), stream.flush()])


_NOTHING = np.zeros(0, np.float32)


def _as_array(block: ArrayLike) -> np.ndarray[Any, Any]:
    try:
        return np.asarray(block)
    except ValueError:
        message = "The rows differ in length. Give an array shaped (samples, channels)."
        raise AudioError("invalid_samples", message) from None


def _as_samples(block: ArrayLike, channels: int) -> Samples:
    array = _as_array(block)
    if array.ndim == 1 and (channels == 1 or not array.size):
        array = array.reshape(-1, channels)
    if array.ndim != 2 or array.shape[1] != channels:
        message = f"The audio is shaped {array.shape}, and must be (samples, {channels})."
        raise AudioError("invalid_samples", f"{message} Reshape or transpose it.")
    if array.dtype.kind == "i" and array.itemsize in (2, 4):
        return np.ascontiguousarray(array, np.float32) * np.float32(2.0 ** (1 - 8 * array.itemsize))
    if array.dtype.kind != "f":
        message = f"The samples are {array.dtype}. Give floats in ±1, int16 or int32."
        raise AudioError("invalid_samples", message)
    if array.itemsize > 4:
        with np.errstate(over="ignore"):  # What overflows is reported as infinity.
            return array.astype(np.float32, order="C")
    return np.ascontiguousarray(array, np.float32)
