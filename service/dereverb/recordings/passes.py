"""The passes over a whole recording: a warm start, the enhancement itself, and loudness."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.errors import DereverbWarning, OnWarning
from dereverb.options import spans_as_text
from dereverb.recordings.bypass import Bypass, merged
from dereverb.recordings.channels import OutputChannels
from dereverb.recordings.progress import OnProgress, Progress
from dereverb.recordings.removal import Span
from dereverb.recordings.spool import spooling
from dereverb.recordings.survey import Survey

# Is given each block of input, and the output that it completed, before any change of loudness.
OnBlock = Callable[[Samples, Samples], object]

WARM_START_SAMPLES = 1 << 23  # Over all channels, at most.
_WARM_START_SECONDS, _MIN_WARM_START_SECONDS = 10, 3


class Passes:
    def __init__(
        self,
        plan: Plan,
        warn: OnWarning,
        on_progress: OnProgress | None,
        frames: int | None,
        aligns: bool = False,
        starts_dry: bool = False,
        speakers: Sequence[str] = (),
    ) -> None:
        """`frames` is a guess at the length, and `speakers` name the input's channels."""
        self.frames_in = 0
        self.bypassed: list[Span] = []
        self.removed: list[Span] = []
        self.survey = Survey(plan, speakers)
        self._plan = plan
        self._warn = warn
        self._speakers = speakers if plan.options.keep_channels else ()
        self._channels = OutputChannels(plan, warn, starts_dry)
        self._methods, self._layouts = Counter[str](), Counter[str]()
        self._warms_up = plan.options.rehearse and not METHODS[plan.method].files_only
        opening = min(_WARM_START_SECONDS * plan.sample_rate / frames, 1) if frames else 0.05
        self.progress = Progress(
            on_progress,
            alignment=aligns * 0.2 * opening,
            warm_start=self._warms_up * opening,
            enhancement=1,
            loudness=0.15 * (plan.options.loudness is not None),
            encoding=0.1,
        )

    @property
    def method(self) -> str:
        """The one that ran on most of the recording."""
        return self._methods.most_common(1)[0][0]

    @property
    def layout(self) -> str:
        """A call may open and close with music that its channels share."""
        last = self._channels.streams[0].layout
        return last if last != "array" else self._layouts.most_common(1)[0][0]

    def run(
        self,
        blocks: Iterable[Samples],
        fraction_read: Callable[[], float],
        on_block: OnBlock | None = None,
    ) -> Iterator[Samples]:
        """The output, as pieces of (samples, channels)."""
        plan, written = self._plan, 0
        pairs = self._enhanced(iter(blocks), fraction_read, on_block)
        outputs = self._with_bypass(pairs) if plan.options.bypass else (each for each, _ in pairs)
        if plan.options.loudness is not None:
            from dereverb.recordings.loudness import Normaliser  # It loads FFmpeg.

            outputs = Normaliser(plan, self._speakers, self._warn, self.progress).run(outputs)
        for piece in outputs:
            yield piece
            written += len(piece)
            self.progress.update("encoding", self._fraction(written, fraction_read()))
        self._conclude()

    @property
    def removed_db(self) -> float | None:
        return self.survey.removed_db(self.layout != "array", self.bypassed + self.removed)

    def _with_bypass(self, pairs: Iterator[tuple[Samples, Samples]]) -> Iterator[Samples]:
        """Finding the spans, or the gain that keeps their balance with the speech, takes a pass."""
        options, rate = self._plan.options, self._plan.output_rate
        self.bypassed = options.bypass_spans
        if not options.finds_spans and options.loudness is None:
            yield from itertools.starmap(Bypass(self.bypassed, rate).cross_fade, pairs)
            return
        with spooling(2 * self._plan.output_channels) as spool:
            for pair in pairs:
                spool.write(np.hstack(pair))
            if options.finds_spans:
                self.bypassed += self.survey.erased(self.layout != "array", self.bypassed)
            lowered = 0 if options.loudness is None else self.removed_db or 0
            bypass = Bypass(self.bypassed, rate)
            for enhanced, dry in (np.hsplit(block, 2) for block in spool.read()):
                yield bypass.cross_fade(enhanced, dry * np.float32(10 ** (-lowered / 20)))

    def _conclude(self) -> None:
        seconds = self.frames_in / self._plan.sample_rate
        if late := [start for start, _ in self.bypassed if start >= seconds > 0]:
            message = (
                f"A span of bypass starts at {min(late):g} s, and the recording ends at "
                f"{seconds:.1f} s. Spans are in seconds, or m:s."
            )
            self._warn(DereverbWarning("bypass_past_end", message))
        self.bypassed = merged(self.bypassed, seconds)
        if not self._plan.options.finds_spans:
            self.removed = self.survey.erased(self.layout != "array", self.bypassed)
        if self.removed:
            message = (
                "Loud sound with no speech in it, such as music or applause, was removed. To keep "
                f"it, use bypass={spans_as_text(merged(self.bypassed + self.removed, seconds))} "
                "or bypass=auto."
            )
            self._warn(DereverbWarning("sound_removed", message))

    def _fraction(self, frames_out: int, fraction_read: float) -> float:
        """Of the whole output. A method for files answers long after it has read."""
        expected = self.frames_in * self._plan.output_rate / self._plan.sample_rate
        return fraction_read * frames_out / max(expected, 1)

    def _enhanced(
        self,
        blocks: Iterator[Samples],
        fraction_read: Callable[[], float],
        on_block: OnBlock | None,
    ) -> Iterator[tuple[Samples, Samples]]:
        """The method's output, and the dry sound that `bypass` would put in its place."""
        stream, frames_out = self._channels.streams[0], 0
        counted = self._counted(blocks)
        opening = self._warm_start(counted) if self._warms_up else []
        nothing = np.zeros((0, self._plan.channels), np.float32)
        for block in itertools.chain(opening, counted, [nothing]):
            channels = self._channels
            enhanced, dry = channels.flush() if block is nothing else channels.process(block)
            self.survey.add(block, enhanced)
            self._methods[stream.method] += len(block)
            self._layouts[stream.layout] += len(block)
            if on_block:
                on_block(block, enhanced)
            frames_out += len(enhanced)
            self.progress.update("enhancement", self._fraction(frames_out, fraction_read()))
            yield enhanced, dry

    def _counted(self, blocks: Iterator[Samples]) -> Iterator[Samples]:
        """In pieces that end on whole seconds, so that every route reports alike."""
        for block in blocks:
            start = 0
            while start < len(block):
                piece = block[
                    start : start + self._plan.sample_rate - self.frames_in % self._plan.sample_rate
                ]
                self.frames_in, start = self.frames_in + len(piece), start + len(piece)
                yield piece

    def _warm_start(self, blocks: Iterator[Samples]) -> list[Samples]:
        """Adapts the streams on the start of the recording. Returns the blocks that it took."""
        rate, streams = self._plan.sample_rate, self._channels.streams
        size = min(_WARM_START_SECONDS * rate, WARM_START_SAMPLES // self._plan.channels)
        taken: list[Samples] = []
        while self.frames_in < size and (block := next(blocks, None)) is not None:
            taken.append(block)
        if taken:
            opening = np.concatenate(taken)[:size]
            rounds = streams * min(-(-_MIN_WARM_START_SECONDS * rate // len(opening)), 3)
            for done, stream in enumerate(rounds, 1):
                stream.rehearse(opening)
                self.progress.update("warm_start", done / len(rounds))
        return taken
