"""Measures a recording as it goes through the method, for its report and for `bypass=auto`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dereverb.dsp.loudness import BLOCKS_PER_SECOND, Meter
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.engine.stream import Stream
from dereverb.options import Options
from dereverb.recordings import removal
from dereverb.recordings.removal import Span


class Survey:
    def __init__(self, plan: Plan, speakers: Sequence[str]) -> None:
        """`speakers` are the input's."""
        self._plan = plan
        self.input = Meter(plan.sample_rate, plan.channels, speakers)
        kept = speakers if plan.options.keep_channels else ()
        self.enhanced = Meter(plan.output_rate, plan.output_channels, kept)
        # Only a network's whole mask tells speech from music. Other methods borrow one.
        self._knows_speech = METHODS[plan.method].tells_voices_apart and plan.options.strength == 1
        self._network: Stream | None = None
        self._networks_output = Meter(plan.sample_rate, 1)
        if plan.options.finds_spans and not self._knows_speech:
            options = Options(method="smif-net", layout="separate" if plan.has_parties else "array")
            mics = plan.mics if plan.has_parties else plan.mics[:1]
            self._network = Stream.for_plan(
                replace(Plan.make(plan.sample_rate, 1, options), channels=plan.channels, mics=mics),
                lambda _: None,
            )

    def add(self, block: Samples, enhanced: Samples) -> None:
        self.input.add(block)
        self.enhanced.add(enhanced)
        if self._network:
            self._networks_output.add(self._network.process(block)[:, None])

    def erased(self, is_separate: bool, kept: Sequence[Span]) -> list[Span]:
        """Loud sound that the method removed, or with `bypass=auto` would have, outside `kept`."""
        before, after = self._powers(is_separate)
        if self._network:
            after = self._networks_output.powers[: len(before), 0]
            before = before[: len(after)]
        elif self._plan.playback or self._plan.options.voices == "nearest":
            return []  # An echo, or a voice behind, was meant to go.
        is_processed = _outside(kept, len(before))
        return removal.erased_spans(before * is_processed, after * is_processed)

    def removed_db(self, is_separate: bool, left_out: Sequence[Span]) -> float | None:
        before, after = self._powers(is_separate)
        return removal.removed_from_speech(before, after, _outside(left_out, len(before)))

    def _powers(self, is_separate: bool) -> tuple[Samples, Samples]:
        """Before and after the method, on one scale. An array's microphones all hear one sound."""
        plan = self._plan
        heard, enhanced = self.input.powers[:, plan.mics], self.enhanced.powers
        if plan.options.keep_channels:
            before, after = heard.sum(axis=1), enhanced[:, plan.mics].sum(axis=1)
        else:
            before, after = heard.sum(axis=1) if is_separate else heard.mean(axis=1), enhanced[:, 0]
        count = min(len(before), len(after))
        return before[:count], after[:count] / np.float32(10 ** (plan.options.gain_db / 10))


def _outside(spans: Sequence[Span], blocks: int) -> removal.Flags:
    """Whether each block is clear of all the spans."""
    starts = np.arange(blocks) / BLOCKS_PER_SECOND
    is_outside = np.ones(blocks, bool)
    for start, end in spans:
        is_outside &= (starts + 1 / BLOCKS_PER_SECOND <= start) | (starts >= end)
    return is_outside
