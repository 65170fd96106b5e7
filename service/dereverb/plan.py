"""What will run for given audio and options. Making a plan checks them, and allocates nothing."""

import functools
import operator
from dataclasses import dataclass
from typing import Any

from dereverb.dsp.methods.base import Method, Setup
from dereverb.dsp.methods.beam import SmifBeam
from dereverb.dsp.methods.offline import SmifBatch, WpeBatch
from dereverb.dsp.methods.smif.method import Smif, SmifMultichannel
from dereverb.dsp.methods.wpe import Wpe
from dereverb.dsp.stft import BATCH, Framing
from dereverb.errors import AudioError, OptionError
from dereverb.options import MAX_CHANNELS, MAX_MICS, MAX_RATE, MIN_RATE, MethodName, Options

METHODS: dict[MethodName, type[Method]] = {
    "smif": Smif,
    "smif-mc": SmifMultichannel,
    "smif-beam": SmifBeam,
    "wpe": Wpe,
    "smif-batch": SmifBatch,
    "wpe-batch": WpeBatch,
}
_TRANSFORM_WORK = 300  # Per microphone, in the units of `Method.work`.
_SLICE_WORK = 4e6  # About 10 ms of CPU.
_FIXED_BYTES = 1 << 20


@dataclass(frozen=True)
class Plan:
    sample_rate: int
    channels: int
    options: Options
    method: MethodName
    mics: tuple[int, ...]
    framing: Framing
    work: float  # Per second of audio.

    @classmethod
    def make(cls, sample_rate: int, channels: int, options: Options) -> "Plan":
        sample_rate, channels = _whole("sample_rate", sample_rate), _whole("channels", channels)
        _check_format(sample_rate, channels)
        mics = _choose_mics(channels, options)
        name = options.method or ("smif" if len(mics) > 1 else "wpe")
        method = METHODS[name]
        if len(mics) < method.least_mics:
            raise OptionError(
                "too_few_microphones",
                f"{name} needs at least two microphones, and there is one channel to use. "
                "Use method=wpe, or give more channels.",
            )
        framing = Framing.at(sample_rate, method.window)
        per_tile = method.work(len(mics), options) + _TRANSFORM_WORK * (len(mics) + 2)
        work = per_tile * framing.tiles * framing.frame_rate
        return cls(sample_rate, channels, options, name, mics, framing, work)

    @property
    def output_rate(self) -> int:
        return self.options.output_rate or self.sample_rate

    @functools.cached_property
    def slice_samples(self) -> int:
        """How much to process between checkpoints."""
        return max(int(_SLICE_WORK / self.work * self.sample_rate), self.framing.hop)

    @property
    def memory(self) -> int:
        """Bytes that a stream needs at most. It may hold two methods while a microphone fails."""
        method, mics, framing = METHODS[self.method], len(self.mics), self.framing
        frames = 12 * BATCH + 3 * method.rehearsal_seconds * framing.frame_rate
        state = 2 * method.memory(Setup(mics, framing, self.options))
        return _FIXED_BYTES + state + int(frames * mics * framing.padded_bins * 8)

    def options_in_force(self) -> dict[str, Any]:
        """The options, with the defaults that depend on the audio and the method filled in."""
        chosen = METHODS[self.method].resolve(len(self.mics), self.options)
        general = {"method": self.method, "mics": self.mics, "output_rate": self.output_rate}
        return self.options.model_dump() | general | chosen

    def require_live(self) -> None:
        if not METHODS[self.method].live:
            raise OptionError(
                "invalid_option",
                f"{self.method} is for files, since it hears a long stretch before it answers. "
                f"For live audio use method={self.method.removesuffix('-batch')}.",
            )


def _whole(name: str, value: int) -> int:
    try:
        return int(value) if isinstance(value, float) and value % 1 == 0 else operator.index(value)
    except TypeError:
        message = f"{name} must be a whole number, not {value!r}."
        raise OptionError("invalid_option", message) from None


def _check_format(sample_rate: int, channels: int) -> None:
    if not MIN_RATE <= sample_rate <= MAX_RATE:
        raise AudioError(
            "unsupported_sample_rate",
            f"The sample rate is {sample_rate} Hz, and must be {MIN_RATE} to {MAX_RATE} Hz "
            "(8 to 192 kHz). Resample the audio first.",
        )
    if not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(
            "unsupported_channels",
            f"There are {channels} channels, and there must be 1 to {MAX_CHANNELS}. "
            "An array must be shaped (samples, channels): transpose it if it is not.",
        )


def _choose_mics(channels: int, options: Options) -> tuple[int, ...]:
    mics = options.mics or tuple(range(channels))
    if max(mics) >= channels:
        raise OptionError(
            "invalid_option",
            f"mics names channel {max(mics)}, but the audio has {channels} channel(s). "
            f"They count from 0, so choose from 0 to {channels - 1}.",
        )
    if len(mics) > MAX_MICS:
        raise OptionError(
            "too_many_microphones",
            f"The audio has {channels} channels, and at most {MAX_MICS} can be used. "
            "Choose them with mics, such as mics=0,1,2,3.",
        )
    return mics
