"""A recording's output channels, each enhanced or left dry, and kept in step with the others."""

from collections.abc import Sequence

import numpy as np

from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.engine.stream import Stream
from dereverb.errors import OnWarning
from dereverb.recordings.stereo_link import StereoLink


class _Dry:
    """The mean of some channels, with only the output's rate and gain."""

    def __init__(self, plan: Plan, channels: Sequence[int]) -> None:
        self._channels = list(channels)
        self._stages = plan.output_stages()

    def process(self, block: Samples) -> Samples:
        finite = np.nan_to_num(block[:, self._channels], posinf=0, neginf=0).clip(-(2**31), 2**31)
        return self._stages.process(finite.mean(axis=1))

    def flush(self) -> Samples:
        return self._stages.flush()


class OutputChannels:
    """As a `Stream`, but it gives (samples, channels), and for `bypass` the same dry beside it."""

    def __init__(self, plan: Plan, warn: OnWarning, starts_dry: bool = False) -> None:
        plans = plan.for_each_output()
        # The streams hear the same microphones, so one of them speaks for all.
        streams = {
            channel: Stream.for_plan(
                each, warn if n == 0 or plan.has_parties else _ignore, starts_dry
            )
            for n, (channel, each) in enumerate(plans.items())
        }
        self.streams, self._count = list(streams.values()), plan.output_channels
        dry = [[n] for n in range(self._count)] if plan.options.keep_channels else [_downmix(plan)]
        self._producers = [streams.get(n) or _Dry(plan, dry[n]) for n in range(self._count)]
        self._linked = list(plans) if len(plans) > 1 and not plan.has_parties else []
        self._link = StereoLink(len(self._linked), plan.output_rate)
        if plan.options.bypass or self._linked:
            self._producers += [_Dry(plan, channels) for channels in dry]
        self._waiting = [np.zeros(0, np.float32) for _ in self._producers]

    def process(self, block: Samples) -> tuple[Samples, Samples]:
        return self._in_step([each.process(block) for each in self._producers])

    def flush(self) -> tuple[Samples, Samples]:
        return self._in_step([each.flush() for each in self._producers], is_last=True)

    def _in_step(self, outputs: list[Samples], is_last: bool = False) -> tuple[Samples, Samples]:
        if len(outputs) == 1:
            return outputs[0][:, None], np.zeros((len(outputs[0]), 0), np.float32)
        held = [np.concatenate(pair) for pair in zip(self._waiting, outputs, strict=True)]
        ready = min(map(len, held))
        ready -= 0 if is_last else ready % self._link.block
        self._waiting = [each[ready:] for each in held]
        columns = np.column_stack([each[:ready] for each in held])
        enhanced, dry = columns[:, : self._count], columns[:, self._count :]
        if linked := self._linked:
            enhanced[:, linked] = self._link.process(enhanced[:, linked], dry[:, linked])
        return enhanced, dry


def _downmix(plan: Plan) -> Sequence[int]:
    """The mean of an array's microphones would be comb-filtered, so its reference stands for it."""
    is_array = plan.options.layout == "array" or (len(plan.mics) > 2 and not plan.has_parties)
    return plan.mics[:1] if is_array else plan.mics


def _ignore(_: object) -> None:
    pass
