"""Runs the method over a track, and returns one record of all that was measured."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dereverb.dsp.meters.clipping import ClipCounter
from dereverb.dsp.meters.loudness import BLOCKS_PER_SECOND, Meter
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.engine.stream import Stream
from dereverb.errors import OnWarning
from dereverb.options import MethodName
from dereverb.recordings.analysis.channels import OutputChannels
from dereverb.recordings.analysis.spans import Blocks, Likelihoods
from dereverb.recordings.analysis.speech_log import SpeechFrames
from dereverb.recordings.progress import Progress
from dereverb.recordings.report import Levels, Turn
from dereverb.recordings.track import OPENING_SAMPLES, Track, cut_at_seconds

# A sink takes each piece of the method's output, and the dry sound that `bypass` would put in its
# place.
Sink = Callable[[Samples, Samples], object]

WARM_START_SECONDS = 10
_SHORTEST_WARM_START_SECONDS = 3  # A shorter recording is rehearsed more than once.


@dataclass(frozen=True)
class Channel:
    """The powers and the speech of one enhanced output channel."""

    before: Samples  # The power that went in, for each 100 ms.
    after: Samples  # The power that came out, without `gain_db`.
    speech: SpeechFrames


@dataclass(frozen=True)
class Analysis:
    """What is known of a track once the method has run over all of it.

    Powers are K-weighted, for each 100 ms. They are empty if nothing called for measuring them.
    """

    seconds: float
    method: MethodName  # The method that ran on most of the track.
    layout: str = "array"
    ran_network: bool = False  # Whether a network ran on any part of the track.
    clipped: float = 0  # The share of the input's samples that are clipped.
    input_peak: float = 0  # The magnitude of the largest input sample.
    output_peak: float = 0  # The largest magnitude in the method's output and the dry sound.
    input: Levels = field(default_factory=Levels)
    output: Levels = field(default_factory=Levels)  # The levels of the method's output.
    channels: Mapping[int, Channel] = field(default_factory=dict)  # The enhanced channels.
    # The powers of the dry sound and of the method's output, summed over channels as for loudness.
    # They are measured only for `bypass` with a change of level.
    loudness_powers: tuple[Samples, Samples] | None = None
    music: Likelihoods | None = None  # This is None unless the music detector ran.
    # The microphones that hold only zeros. None is listed if the whole recording is silent.
    silent_mics: Sequence[int] = ()
    turns: Sequence[Turn] = ()  # The turns of an array's talkers, if they were told apart.

    @functools.cached_property
    def blocks(self) -> Blocks:
        """The powers of all channels together, and whether anybody speaks."""
        return blocks_of(self.channels.values())


def blocks_of(channels: Collection[Channel]) -> Blocks:
    """Returns the channels' summed powers, and where any of them holds speech."""
    before = np.sum([each.before for each in channels], axis=0)
    after = np.sum([each.after for each in channels], axis=0)
    is_speech = np.any([each.speech.blocks(len(before)) for each in channels], axis=0)
    return Blocks(before, after, is_speech)


def analyse(
    track: Track, sink: Sink, measures: bool, warn: OnWarning, progress: Progress
) -> Analysis:
    """Enhances a track into `sink`. Levels and speech are recorded only if `measures` is true."""
    plan = track.plan
    channels = OutputChannels(plan, warn, track.is_excerpt, measures)
    measurements = _Measurements(track, measures)
    blocks = cut_at_seconds(track.blocks, plan.sample_rate)
    if warm_starts(plan):
        blocks = _warm_start(channels, plan, blocks, progress)

    def pass_on(block: Samples, enhanced: Samples, dry: Samples) -> None:
        measurements.add(block, enhanced, dry, channels.streams[0])
        progress.update("enhancement", measurements.share_answered())
        sink(enhanced, dry)

    for block in blocks:
        pass_on(block, *channels.process(block))
    pass_on(np.zeros((0, plan.channels), np.float32), *channels.flush())
    return measurements.analysis(channels)


def warm_starts(plan: Plan) -> bool:
    """Says whether the streams first adapt on the start of the recording, as `rehearse` asks.

    They do not for a files-only method or a meeting, which have warm starts of their own. A
    meeting's rehearsed opening would also be logged as extra turns. They always do for a call's
    echo canceller, or the far party's first words would be heard twice.
    """
    is_asked = plan.options.rehearse and not (METHODS[plan.method].files_only or plan.is_meeting)
    return is_asked or plan.echoing_channel is not None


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


class _Measurements:
    """Meters the sound on its way through the method."""

    def __init__(self, track: Track, measures: bool) -> None:
        plan = track.plan
        self._track = track
        self._measures = measures
        self._frames_in = 0
        self._frames_out = 0
        self._methods = Counter[MethodName]()
        self._layouts = Counter[str]()
        self._mics_in_use: dict[int, tuple[int, ...]] = {}  # At the end of each second.
        self._input = Meter(plan.sample_rate, plan.channels, track.speakers)
        self._input_clips = ClipCounter(plan.channels)
        self._enhanced = Meter(plan.output_rate, plan.output_channels, track.output_speakers)
        self._output_peak = 0.0
        self._silent_mics = list(plan.mics)
        self._dry = None
        if plan.may_bypass and (plan.options.auto_gain or plan.options.loudness is not None):
            self._dry = Meter(plan.output_rate, plan.output_channels, track.output_speakers)

    def add(self, block: Samples, enhanced: Samples, dry: Samples, stream: Stream) -> None:
        """Meters a block of input, and the enhanced and dry output that came with it."""
        self._frames_in += len(block)
        self._frames_out += len(enhanced)
        self._methods[stream.method] += len(block)
        self._layouts[stream.layout] += len(block)
        second = (self._frames_in - 1) // self._track.plan.sample_rate
        self._mics_in_use[second] = stream.mics_in_use
        self._input_clips.add(block)
        self._silent_mics = [mic for mic in self._silent_mics if not block[:, mic].any()]
        if self._measures:
            self._input.add(block)
            self._enhanced.add(enhanced)
            self._output_peak = max(self._output_peak, _peak(enhanced), _peak(dry))
        if self._dry:
            self._dry.add(dry)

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
        mics = self._track.plan.mics
        return Analysis(
            seconds=self._frames_in / self._track.plan.sample_rate,
            method=self._methods.most_common(1)[0][0],
            layout=layout,
            ran_network=any(METHODS[name].tells_voices_apart for name in self._methods),
            clipped=clips.flat_tops if self._track.is_float else clips.share or 0,
            input_peak=clips.peak,
            output_peak=self._output_peak,
            silent_mics=self._silent_mics if self._silent_mics != list(mics) else (),
            input=Levels.of(self._input, clips),
            output=Levels.of(self._enhanced),
            channels={
                number: Channel(*self._powers(number, layout), log.frames())
                for number, log in channels.speech.items()
            },
            loudness_powers=(self._dry.total_powers, self._enhanced.total_powers)
            if self._dry
            else None,
        )

    def _powers(self, channel: int, layout: str) -> tuple[Samples, Samples]:
        """Returns a channel's powers before and after the method, for each 100 ms.

        Where several microphones make one channel, the power before is their mean for an array,
        whose microphones all hear one sound, and otherwise their maximum.
        """
        plan = self._track.plan
        powers = self._input.powers
        before = powers[:, channel if plan.output_channels > 1 else plan.mics[0]].copy()
        if len(plan.mics) > 1 and len(powers) and plan.output_channels == 1:
            for second, mics in self._mics_in_use.items():
                part = slice(second * BLOCKS_PER_SECOND, (second + 1) * BLOCKS_PER_SECOND)
                heard = powers[part, mics]
                before[part] = heard.mean(axis=1) if layout == "array" else heard.max(axis=1)
        after = self._enhanced.powers[:, channel] / np.float32(10 ** (plan.options.gain_db / 10))
        count = min(len(before), len(after))
        return before[:count], after[:count]


def _peak(samples: Samples) -> float:
    return float(np.abs(samples).max(initial=0))
