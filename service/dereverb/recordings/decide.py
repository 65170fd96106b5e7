"""Decides what to do with a track, from its analysis and the options alone. It reads no sound."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.leveling import TARGET_LUFS
from dereverb.dsp.leveling.limiter import CEILING_DB
from dereverb.dsp.leveling.turns import gains_for
from dereverb.dsp.loudness import BLOCKS_PER_SECOND, gated_loudness
from dereverb.dsp.runs import moving_mean
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.errors import DereverbWarning
from dereverb.options import Options, spans_as_text
from dereverb.recordings import spans
from dereverb.recordings.analyse import Analysis
from dereverb.recordings.spans import Span

_AUDIBLY_CLIPPED = 0.001  # Of the samples.
_BLEED = 0.25  # A channel with less than this share of another's power only hears that speaker.
_BLEED_SECONDS = 0.2


@dataclass(frozen=True)
class GainCurve:
    """A gain that changes in time, and is interpolated between its points."""

    times: NDArray[np.float64]
    factors: Samples


@dataclass(frozen=True)
class Decisions:
    """All that rendering does to the method's output, and what the user is told about it."""

    bypassed: Sequence[Span] = ()  # These pass unprocessed.
    removed: Sequence[Span] = ()  # Loud sound with no speech in it that the method took out.
    gains: Mapping[int, GainCurve] = field(default_factory=dict)  # By output channel.
    bypass_gain_db: float = 0
    ceiling_db: float | None = None  # Of the true peak, if a limiter is needed.
    warnings: Sequence[DereverbWarning] = ()


def needs_second_pass(options: Options) -> bool:
    """Says whether the output must wait for decisions that depend on the whole recording."""
    return bool(options.bypass) or options.auto_gain or options.loudness is not None


def decide(analysis: Analysis, plan: Plan) -> Decisions:
    """Chooses the spans to bypass and every gain."""
    options = plan.options
    bypassed = options.bypass_spans
    removed = []
    if options.finds_spans:
        bypassed += _speechless(analysis, plan, bypassed)
    else:
        removed = _speechless(analysis, plan, spans.merged(bypassed, analysis.seconds))
    is_limited = options.auto_gain and options.loudness is None
    return Decisions(
        bypassed=bypassed,
        removed=removed,
        gains=_even_voices(analysis, bypassed) if options.auto_gain else {},
        bypass_gain_db=_balance(analysis, options, bypassed),
        ceiling_db=CEILING_DB + options.gain_db if is_limited else None,
        warnings=list(_warnings(analysis, bypassed, removed)),
    )


def _speechless(analysis: Analysis, plan: Plan, kept: Sequence[Span]) -> list[Span]:
    before, after, is_speech = analysis.before, analysis.after, analysis.is_speech
    if analysis.borrowed:
        after = analysis.borrowed[0][: len(before)]
        before = before[: len(after)]
        is_speech = analysis.borrowed[1].blocks(len(before))
    elif (
        not METHODS[plan.method].tells_voices_apart
        or plan.playback
        or plan.options.voices == "nearest"
    ):
        return []
    is_processed = spans.blocks_outside(kept, len(before))
    find = spans.music_spans if plan.options.finds_spans else spans.erased_spans
    return find(before * is_processed, after * is_processed, is_speech & is_processed)


def _even_voices(analysis: Analysis, bypassed: Sequence[Span]) -> dict[int, GainCurve]:
    """Gives separate speakers a gain each. Other channels share one, and so keep their image."""
    channels = list(analysis.speech.values())
    rate = channels[0].rate
    times = channels[0].times
    powers = np.array([each.power for each in channels])
    likelihoods = np.array([each.likelihood for each in channels]) * spans.outside(bypassed, times)
    if analysis.layout == "separate":
        around = np.array([moving_mean(each, round(_BLEED_SECONDS * rate)) for each in powers])
        likelihoods *= around >= _BLEED * around.max(axis=0)
        gains = [gains_for(*each, rate) for each in zip(powers, likelihoods, strict=True)]
    else:
        gains = [gains_for(powers.sum(axis=0), likelihoods.max(axis=0), rate)] * len(channels)
    curves = (GainCurve(times, 10 ** (each / 20)) for each in gains)
    return dict(zip(analysis.speech, curves, strict=True))


def _balance(analysis: Analysis, options: Options, bypassed: Sequence[Span]) -> float:
    """Returns the gain, in dB, that keeps a bypassed span as loud beside the speech as it came."""
    if not bypassed or (options.loudness is None and not options.auto_gain):
        return 0
    before = _speech_loudness(analysis, analysis.dry_powers, bypassed)
    after = _speech_loudness(analysis, analysis.enhanced_powers, bypassed)
    if before is None or after is None:
        return 0
    return (TARGET_LUFS + options.gain_db if options.auto_gain else after) - before


def _speech_loudness(analysis: Analysis, powers: Samples, left_out: Sequence[Span]) -> float | None:
    """Returns the LUFS of the blocks around the speech, or with under a second of it, of all."""
    is_counted = spans.blocks_outside(left_out, len(analysis.before))
    is_speech = analysis.is_speech & is_counted
    if is_speech.sum() >= BLOCKS_PER_SECOND:
        is_counted &= moving_mean(is_speech, 5) > 0
    return gated_loudness(powers[: len(is_counted)][is_counted])


def _warnings(
    analysis: Analysis, bypassed: Sequence[Span], removed: Sequence[Span]
) -> Iterator[DereverbWarning]:
    seconds = analysis.seconds
    if late := [start for start, _ in bypassed if start >= seconds > 0]:
        message = (
            f"A span of bypass starts at {min(late):g} s, and the recording ends at "
            f"{seconds:.1f} s. Spans are in seconds, or m:s."
        )
        yield DereverbWarning("bypass_past_end", message)
    if removed:
        message = (
            "Loud sound with no speech in it, such as music or applause, was removed. To keep "
            f"it, use bypass={spans_as_text(spans.merged([*bypassed, *removed], seconds))} "
            "or bypass=auto."
        )
        yield DereverbWarning("sound_removed", message)
    if analysis.clipped > _AUDIBLY_CLIPPED:
        message = (
            f"{analysis.clipped:.1%} of the input's samples are clipped, and that distortion "
            "cannot be undone. Record at a lower level."
        )
        yield DereverbWarning("clipped_input", message)
