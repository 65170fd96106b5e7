"""Measures a recording as it goes through the method, for its report and for `bypass=auto`."""

from collections.abc import Sequence

import numpy as np

from dereverb.dsp.loudness import BLOCKS_PER_SECOND, Meter, gated_loudness
from dereverb.dsp.runs import Flags, moving_mean
from dereverb.dsp.stft import SMIF_WINDOW, Framing
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.engine.stream import Stream
from dereverb.options import Options
from dereverb.recordings import removal
from dereverb.recordings.removal import Span
from dereverb.recordings.speech_log import SpeechLog


class Survey:
    def __init__(self, plan: Plan, speakers: Sequence[str], speech: Sequence[SpeechLog]) -> None:
        """`speakers` are the input's, and `speech` is filled by the streams."""
        self._speech = speech
        self._plan = plan
        self.input = Meter(plan.sample_rate, plan.channels, speakers)
        kept = speakers if plan.options.keep_channels else ()
        self.enhanced = Meter(plan.output_rate, plan.output_channels, kept)
        # Only a network's whole mask tells speech from music. Other methods borrow one.
        self._knows_speech = METHODS[plan.method].tells_voices_apart and plan.options.strength == 1
        self._network: Stream | None = None
        self._networks_output = Meter(plan.sample_rate, 1)
        self._networks_speech = SpeechLog(Framing.at(plan.sample_rate, SMIF_WINDOW))
        if plan.options.finds_spans and not self._knows_speech:
            # Separate speakers need every channel heard, and of an array one is enough.
            mics = plan.mics[:1] if plan.options.layout == "array" else plan.mics
            options = Options(method="smif-net", mics=mics, layout=plan.options.layout)
            borrowed = Plan.make(plan.sample_rate, plan.channels, options)
            self._network = Stream.for_plan(
                borrowed, lambda _: None, False, self._networks_speech.add
            )

    def add(self, block: Samples, enhanced: Samples) -> None:
        self.input.add(block)
        self.enhanced.add(enhanced)
        if self._network:
            self._networks_output.add(self._network.process(block)[:, None])

    def speechless(self, is_separate: bool, kept: Sequence[Span]) -> list[Span]:
        """Outside `kept`: what `bypass=auto` should keep, or without it what the method erased."""
        before, after = self._powers(is_separate)
        speech = self._speech
        if self._network:
            after = self._networks_output.powers[: len(before), 0]
            before = before[: len(after)]
            speech = [self._networks_speech]
        elif not METHODS[self._plan.method].tells_voices_apart:
            return []  # A linear filter takes a share of any sound, and erases none.
        elif self._plan.playback or self._plan.options.voices == "nearest":
            return []  # An echo, or a voice behind, was meant to go.
        is_processed = removal.blocks_outside(kept, len(before))
        is_speech = _speech_blocks(speech, kept, len(before))
        find = removal.music_spans if self._plan.options.finds_spans else removal.erased_spans
        return find(before * is_processed, after * is_processed, is_speech)

    def removed_db(self, is_separate: bool, left_out: Sequence[Span]) -> float | None:
        before, after = self._powers(is_separate)
        if not (blocks := _speech_blocks(self._speech, left_out, len(before))).any():
            return None
        return float(10 * np.log10((before[blocks].sum() + 1e-30) / (after[blocks].sum() + 1e-30)))

    def speech_loudness(self, meter: Meter, left_out: Sequence[Span]) -> float | None:
        """In LUFS, of the blocks around the speech. With under a second of it, of all blocks."""
        powers = meter.total_powers
        is_speech = _speech_blocks(self._speech, left_out, len(powers))
        is_counted = removal.blocks_outside(left_out, len(powers))
        if is_speech.sum() >= BLOCKS_PER_SECOND:
            is_counted &= moving_mean(is_speech, 5) > 0
        return gated_loudness(powers[is_counted])

    def _powers(self, is_separate: bool) -> tuple[Samples, Samples]:
        """Before and after the method, on one scale. An array's microphones all hear one sound."""
        plan = self._plan
        heard, enhanced = self.input.powers[:, plan.mics], self.enhanced.powers
        if plan.options.keep_channels:
            before, after = heard.sum(axis=1), enhanced[:, plan.mics].sum(axis=1)
        else:
            before = heard.max(axis=1) if is_separate else heard.mean(axis=1)
            after = enhanced[:, 0]
        count = min(len(before), len(after))
        return before[:count], after[:count] / np.float32(10 ** (plan.options.gain_db / 10))


def _speech_blocks(logs: Sequence[SpeechLog], left_out: Sequence[Span], count: int) -> Flags:
    is_speech = np.any([log.speech_blocks(count) for log in logs], axis=0)
    return np.asarray(is_speech & removal.blocks_outside(left_out, count))
