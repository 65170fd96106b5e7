"""A whole recording through a `Stream`, with what only files can have: rehearsal and loudness."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.engine.samples import as_array, as_samples
from dereverb.engine.stream import Stream
from dereverb.errors import DereverbWarning, OnWarning, issue_warning
from dereverb.options import Options

OnBlock = Callable[
    [Samples, Samples], object
]  # Given each block, and the output that it completed.

WARM_START_SAMPLES = 1 << 23  # Over all channels, at most.
_WARM_START_SECONDS, _MIN_WARM_START_SECONDS = 10, 3
_CHUNK_SECONDS = 0.25  # Anything this short is a piece of a stream, and not a recording.


def enhance(
    samples: ArrayLike, sample_rate: int, *, on_warning: OnWarning = issue_warning, **options: Any
) -> Samples:
    """(samples, channels) in, float32 (samples,) out. Keywords are the fields of `Options`."""
    array = as_array(samples)
    plan = Plan.make(sample_rate, array.shape[1] if array.ndim > 1 else 1, Options.parse(options))
    block = as_samples(array, plan.channels)
    is_chunk = 0 < len(block) <= _CHUNK_SECONDS * plan.sample_rate
    stream = Stream.for_plan(plan, on_warning, starts_dry=is_chunk)
    if is_chunk:
        message = (
            "This is too short to learn a room from, so it is hardly enhanced. If it is a piece "
            "of longer audio, give all the pieces to one dereverb.Stream."
        )
        on_warning(DereverbWarning("short_input", message))
    return np.concatenate([block[:0, 0], *run(stream, plan, [block], on_warning)])


def run(
    stream: Stream,
    plan: Plan,
    blocks: Iterable[Samples],
    warn: OnWarning,
    on_block: OnBlock = lambda block, enhanced: None,
) -> Iterator[Samples]:
    """The output, in pieces. `on_block` hears it before any change of its loudness."""
    outputs = _outputs(stream, plan, iter(blocks), on_block)
    if plan.options.loudness is None:
        return outputs
    from dereverb.recordings.loudness import at_loudness  # It loads FFmpeg.

    return at_loudness(outputs, plan.output_rate, plan.options.loudness, warn)


def _outputs(
    stream: Stream, plan: Plan, blocks: Iterator[Samples], on_block: OnBlock
) -> Iterator[Samples]:
    opening = _rehearse(stream, plan, blocks) if plan.options.rehearse else []
    for block in itertools.chain(opening, blocks):
        on_block(block, enhanced := stream.process(block))
        yield enhanced
    on_block(np.zeros((0, plan.channels), np.float32), rest := stream.flush())
    yield rest


def _rehearse(stream: Stream, plan: Plan, blocks: Iterator[Samples]) -> list[Samples]:
    """Let the stream learn from the start of the recording. Returns the blocks that it took."""
    size = min(_WARM_START_SECONDS * plan.sample_rate, WARM_START_SAMPLES // plan.channels)
    taken, held = [], 0
    while held < size and (block := next(blocks, None)) is not None:
        taken.append(block)
        held += len(block)
    if held:
        opening = np.concatenate([block[:size] for block in taken])[:size]
        for _ in range(min(-(-_MIN_WARM_START_SECONDS * plan.sample_rate // len(opening)), 3)):
            stream.rehearse(opening)
    return taken
