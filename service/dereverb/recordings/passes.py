"""The passes over a whole recording: a warm start, the enhancement itself, and loudness."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from dereverb.dsp.clipping import ClipCounter
from dereverb.dsp.leveling import TARGET_LUFS
from dereverb.dsp.leveling.limiter import CEILING_DB, Limiter
from dereverb.dsp.loudness import Meter
from dereverb.dsp.stages import run_through
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.errors import DereverbWarning, OnWarning
from dereverb.options import Options, spans_as_text
from dereverb.recordings.bypass import Bypass, merged
from dereverb.recordings.channels import OutputChannels
from dereverb.recordings.leveling import Leveler
from dereverb.recordings.loudness import Codec, Normaliser
from dereverb.recordings.progress import OnProgress, Progress
from dereverb.recordings.removal import Span
from dereverb.recordings.spool import Spool, spooling
from dereverb.recordings.survey import Survey

# Is given each block of input, and the output that it completed, before any change of loudness.
OnBlock = Callable[[Samples, Samples], object]

WARM_START_SAMPLES = 1 << 23  # Over all channels, at most.
_WARM_START_SECONDS, _MIN_WARM_START_SECONDS = 10, 3
_AUDIBLY_CLIPPED = 0.001  # Of the samples.


def spooled_copies(options: Options) -> int:
    """How many times over the output waits in temporary files, as floats."""
    second_pass = (2 if options.bypass else 1) if _has_second_pass(options) else 0
    return second_pass + (options.loudness is not None)


def _has_second_pass(options: Options) -> bool:
    """Finding spans, levelling, and a span's balance all depend on the whole recording."""
    balances = bool(options.bypass) and options.loudness is not None
    return options.finds_spans or options.auto_gain or balances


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
        has_headroom: bool = True,
        measures: bool = False,
    ) -> None:
        """`frames` is a guess at the length, and `speakers` name the input's channels.

        With `has_headroom` the input is floats, whose samples may pass full scale unharmed.
        Unless it `measures`, the survey is filled only if the result or a warning depends on it.
        """
        self.decoded: Meter | None = None  # The output after a lossy codec, if that was measured.
        self._has_headroom = has_headroom
        self.frames_in = 0
        self.bypassed: list[Span] = []
        self.removed: list[Span] = []
        self._plan = plan
        self._warn = warn
        self._speakers = speakers if plan.options.keep_channels else ()
        may_erase = METHODS[plan.method].tells_voices_apart
        self._surveys = measures or may_erase or _has_second_pass(plan.options)
        self._channels = OutputChannels(plan, warn, starts_dry, self._surveys)
        self.clips = ClipCounter(plan.channels)
        self.survey = Survey(plan, speakers, list(self._channels.speech.values()))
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
        codec: Codec | None = None,
    ) -> Iterator[Samples]:
        """The output, as pieces of (samples, channels)."""
        plan, written = self._plan, 0
        pairs = self._enhanced(iter(blocks), fraction_read, on_block)
        outputs = self._mixed(pairs)
        normaliser = None
        if plan.options.loudness is not None:
            normaliser = Normaliser(plan, self._speakers, self._warn, self.progress, codec)
            outputs = normaliser.run(outputs)
        elif plan.options.auto_gain:
            ceiling = CEILING_DB + plan.options.gain_db  # That gain comes after the limiter.
            outputs = run_through(Limiter(plan.output_rate, plan.output_channels, ceiling), outputs)
        for piece in outputs:
            yield piece
            written += len(piece)
            self.progress.update("encoding", self._fraction(written, fraction_read()))
        self.decoded = normaliser.decoded if normaliser else None
        self._conclude()
        self._warn_if_clipped()

    @property
    def removed_db(self) -> float | None:
        return self.survey.removed_db(self.layout != "array", self.bypassed + self.removed)

    def _mixed(self, pairs: Iterator[tuple[Samples, Samples]]) -> Iterator[Samples]:
        """With `auto_gain` and `bypass`."""
        options, channels = self._plan.options, self._plan.output_channels
        self.bypassed = options.bypass_spans
        if not _has_second_pass(options):
            yield from itertools.starmap(
                Bypass(self.bypassed, self._plan.output_rate).cross_fade, pairs
            )
            return
        with spooling(2 * channels if options.bypass else channels) as spool:
            dry_meter = Meter(self._plan.output_rate, channels, self._speakers)
            for enhanced, dry in pairs:
                spool.write(np.hstack([enhanced, dry]) if options.bypass else enhanced)
                if options.bypass:
                    dry_meter.add(dry)
            if options.finds_spans:
                self.bypassed += self.survey.speechless(self.layout != "array", self.bypassed)
            yield from self._second_pass(spool, self._balance(dry_meter))

    def _second_pass(self, spool: Spool, balance_db: float) -> Iterator[Samples]:
        plan = self._plan
        bypass = Bypass(self.bypassed, plan.output_rate)
        leveler = None
        if plan.options.auto_gain:
            is_separate = self.layout == "separate"
            leveler = Leveler(self._channels.speech, is_separate, self.bypassed, plan.output_rate)
        for block in spool.read():
            enhanced, dry = np.hsplit(block, [plan.output_channels])
            levelled = leveler.apply(enhanced) if leveler else enhanced
            yield bypass.cross_fade(levelled, dry * np.float32(10 ** (balance_db / 20)))

    def _balance(self, dry: Meter) -> float:
        """The gain that keeps a bypassed span as loud beside the speech as it came."""
        options = self._plan.options
        if not options.bypass or (options.loudness is None and not options.auto_gain):
            return 0
        before, after = (
            self.survey.speech_loudness(meter, self.bypassed)
            for meter in (dry, self.survey.enhanced)
        )
        if before is None or after is None:
            return 0
        return (TARGET_LUFS + options.gain_db if options.auto_gain else after) - before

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
            self.removed = self.survey.speechless(self.layout != "array", self.bypassed)
        if self.removed:
            message = (
                "Loud sound with no speech in it, such as music or applause, was removed. To keep "
                f"it, use bypass={spans_as_text(merged(self.bypassed + self.removed, seconds))} "
                "or bypass=auto."
            )
            self._warn(DereverbWarning("sound_removed", message))

    def _warn_if_clipped(self) -> None:
        share = self.clips.flat_tops if self._has_headroom else self.clips.share or 0
        if share > _AUDIBLY_CLIPPED:
            message = (
                f"{share:.1%} of the input's samples are clipped, and that distortion cannot be "
                "undone. Record at a lower level."
            )
            self._warn(DereverbWarning("clipped_input", message))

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
            self.clips.add(block)
            if self._surveys:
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
