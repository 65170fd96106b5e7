"""Runs the method over a track, and returns one record of what it heard."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dereverb.dsp.clipping import ClipCounter
from dereverb.dsp.loudness import Meter
from dereverb.dsp.runs import Flags
from dereverb.dsp.stft import SMIF_WINDOW, Framing
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.engine.stream import Stream
from dereverb.errors import OnWarning
from dereverb.options import Options
from dereverb.recordings.channels import OutputChannels
from dereverb.recordings.progress import Progress
from dereverb.recordings.report import Levels
from dereverb.recordings.speech_log import SpeechFrames, SpeechLog
from dereverb.recordings.track import OPENING_SAMPLES, Track, in_seconds

# Takes each piece of the method's output, and the dry sound that `bypass` would put in its place.
Sink = Callable[[Samples, Samples], object]

WARM_START_SECONDS = 10
_SHORTEST_WARM_START_SECONDS = 3  # A shorter recording is rehearsed more than once.


@dataclass(frozen=True)
class Analysis:
    """What is known of a track once the method has heard all of it.

    Powers are K-weighted, for each 100 ms. They are empty if nothing called for measuring them.
    """

    seconds: float
    method: str  # The one that ran on most of it.
    layout: str
    clipped: float  # The share of the input's samples that are clipped.
    input: Levels
    enhanced: Levels  # Of the method's output.
    before: Samples  # The power that went into the method.
    after: Samples  # The power that came out, on the same scale.
    speech: Mapping[int, SpeechFrames]  # For each output channel that is enhanced.
    dry_powers: Samples  # Of the dry output, with the channels weighted as for loudness.
    enhanced_powers: Samples  # The same, of the method's output.
    borrowed: tuple[Samples, SpeechFrames] | None = None

    @property
    def is_speech(self) -> Flags:
        """Whether anybody speaks, in each 100 ms."""
        flags = [each.blocks(len(self.before)) for each in self.speech.values()]
        return np.asarray(np.any(flags, axis=0))


def analyse(
    track: Track, sink: Sink, measures: bool, warn: OnWarning, progress: Progress
) -> Analysis:
    """Enhances a track into `sink`. Levels and speech are left out unless it `measures`."""
    plan = track.plan
    channels = OutputChannels(plan, warn, track.is_excerpt, measures)
    survey = _Survey(track, measures)
    blocks = in_seconds(track.blocks, plan.sample_rate)
    if warm_starts(plan):
        blocks = _warm_start(channels, plan, blocks, progress)

    def pass_on(block: Samples, enhanced: Samples, dry: Samples) -> None:
        survey.add(block, enhanced, dry, channels.streams[0])
        progress.update("enhancement", survey.share_answered())
        sink(enhanced, dry)

    for block in blocks:
        pass_on(block, *channels.process(block))
    pass_on(np.zeros((0, plan.channels), np.float32), *channels.flush())
    return survey.analysis(channels)


def warm_starts(plan: Plan) -> bool:
    """Says whether `rehearse` applies. A method for files alone has its own warm start."""
    return plan.options.rehearse and not METHODS[plan.method].files_only


def _warm_start(
    channels: OutputChannels, plan: Plan, blocks: Iterator[Samples], progress: Progress
) -> Iterator[Samples]:
    """Adapts the streams on the start of the recording. Returns all the blocks again."""
    size = min(WARM_START_SECONDS * plan.sample_rate, OPENING_SAMPLES // plan.channels)
    taken: list[Samples] = []
    while sum(map(len, taken)) < size and (block := next(blocks, None)) is not None:
        taken.append(block)
    if taken:
        opening = np.concatenate(taken)[:size]
        repeats = min(-(-_SHORTEST_WARM_START_SECONDS * plan.sample_rate // len(opening)), 3)
        rounds = channels.streams * repeats
        for done, stream in enumerate(rounds, 1):
            stream.rehearse(opening)
            progress.update("warm_start", done / len(rounds))
    return itertools.chain(taken, blocks)


class _Survey:
    """Meters the sound on its way through the method."""

    def __init__(self, track: Track, measures: bool) -> None:
        plan = track.plan
        self._track = track
        self._measures = measures
        self._frames_in = 0
        self._frames_out = 0
        self._methods = Counter[str]()
        self._layouts = Counter[str]()
        self._input = Meter(plan.sample_rate, plan.channels, track.speakers)
        self._input_clips = ClipCounter(plan.channels)
        self._enhanced = Meter(plan.output_rate, plan.output_channels, track.output_speakers)
        self._dry = Meter(plan.output_rate, plan.output_channels, track.output_speakers)
        self._network: Stream | None = None
        self._networks_output = Meter(plan.sample_rate, 1)
        self._networks_speech = SpeechLog(Framing.at(plan.sample_rate, SMIF_WINDOW))
        knows_speech = METHODS[plan.method].tells_voices_apart and plan.options.strength == 1
        if plan.options.finds_spans and not knows_speech:
            mics = plan.mics[:1] if plan.options.layout == "array" else plan.mics
            options = Options(method="smif-net", mics=mics, layout=plan.options.layout)
            borrowed = Plan.make(plan.sample_rate, plan.channels, options)
            self._network = Stream.for_plan(
                borrowed, lambda _: None, False, self._networks_speech.add
            )

    def add(self, block: Samples, enhanced: Samples, dry: Samples, stream: Stream) -> None:
        self._frames_in += len(block)
        self._frames_out += len(enhanced)
        self._methods[stream.method] += len(block)
        self._layouts[stream.layout] += len(block)
        self._input_clips.add(block)
        if self._measures:
            self._input.add(block)
            self._enhanced.add(enhanced)
        if self._track.plan.options.bypass:
            self._dry.add(dry)
        if self._network:
            self._networks_output.add(self._network.process(block)[:, None])

    def share_answered(self) -> float:
        """Returns the share of the output that has come, which may be far behind the input."""
        plan = self._track.plan
        expected = self._frames_in * plan.output_rate / plan.sample_rate
        return self._track.share_read(self._frames_in) * self._frames_out / max(expected, 1)

    def analysis(self, channels: OutputChannels) -> Analysis:
        layout = channels.streams[0].layout
        if layout == "array":  # A call may open and close with music that its channels share.
            layout = self._layouts.most_common(1)[0][0]
        clips = self._input_clips
        before, after = self._powers(layout)
        borrowed = None
        if self._network:
            borrowed = self._networks_output.powers[:, 0], self._networks_speech.frames()
        return Analysis(
            seconds=self._frames_in / self._track.plan.sample_rate,
            method=self._methods.most_common(1)[0][0],
            layout=layout,
            clipped=clips.flat_tops if self._track.is_float else clips.share or 0,
            input=Levels.of(self._input, clips),
            enhanced=Levels.of(self._enhanced),
            before=before,
            after=after,
            speech={channel: log.frames() for channel, log in channels.speech.items()},
            dry_powers=self._dry.total_powers,
            enhanced_powers=self._enhanced.total_powers,
            borrowed=borrowed,
        )

    def _powers(self, layout: str) -> tuple[Samples, Samples]:
        """Returns the powers before and after the method. An array's microphones hear one sound."""
        plan = self._track.plan
        heard = self._input.powers[:, plan.mics]
        if plan.options.keep_channels:
            before = heard.sum(axis=1)
            after = self._enhanced.powers[:, plan.mics].sum(axis=1)
        else:
            before = heard.mean(axis=1) if layout == "array" else heard.max(axis=1)
            after = self._enhanced.powers[:, 0]
        count = min(len(before), len(after))
        return before[:count], after[:count] / np.float32(10 ** (plan.options.gain_db / 10))
