"""Listens to the start of a recording's channels, to choose the method where none is named."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from dereverb.dsp.channels.policy import ChannelPolicy, Opening
from dereverb.dsp.stft import Analyser
from dereverb.dsp.types import Samples
from dereverb.engine.plan import METHODS, Plan
from dereverb.recordings.decide import choose_method
from dereverb.recordings.track import OPENING_SAMPLES, Track, in_seconds

_LONGEST_SECONDS = 30  # In a call, both parties have usually spoken by then.


def reads_ahead(plan: Plan) -> bool:
    """Says whether the method depends on what the channels turn out to be."""
    is_open = not (plan.options.method or METHODS[plan.method].tells_voices_apart)
    return is_open and plan.is_file


def with_method(track: Track) -> Track:
    """Returns the track with a plan that suits its channels. It reads ahead only until it knows."""
    plan = track.plan
    if not reads_ahead(plan):
        return track
    policy = ChannelPolicy(plan.framing, len(plan.mics), plan.guesses_layout)
    analyser = Analyser(plan.framing, plan.mics)
    blocks = in_seconds(track.blocks, plan.sample_rate)
    left = min(_LONGEST_SECONDS * plan.sample_rate, OPENING_SAMPLES // plan.channels)
    taken = []
    opening: Opening = "unknown"
    while opening == "unknown" and left > 0 and (block := next(blocks, None)) is not None:
        taken.append(block)
        opening = _hear(block[:left], analyser, policy)
        left -= len(block)
    blocks = itertools.chain(_emptying(taken), blocks)
    return replace(track, plan=choose_method(plan, opening), blocks=blocks)


def _hear(samples: Samples, analyser: Analyser, policy: ChannelPolicy) -> Opening:
    while len(samples) and policy.opening == "unknown":
        size = analyser.room
        if len(spectra := analyser.process(samples[:size])):
            policy.observe(spectra)
        samples = samples[size:]
    return policy.opening


def _emptying(blocks: list[Samples]) -> Iterator[Samples]:
    """Yields the blocks, and lets go of each."""
    while blocks:
        yield blocks.pop(0)
