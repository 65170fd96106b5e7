"""A recording that is open for reading, whatever it came from."""

from collections.abc import Iterator
from dataclasses import dataclass

from dereverb.audio.pcm import Format
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import DereverbWarning

BLOCK_SAMPLES = 1 << 17  # Over all channels.


@dataclass(frozen=True)
class Source:
    name: str
    format: Format  # Its encoding is the sample type that the output should have.
    frames: int | None  # What the container promises, which is only a guide.
    blocks: Iterator[Samples]  # Each is (samples, channels).


def cut_short(name: str, frames: int, sample_rate: int) -> DereverbWarning:
    return DereverbWarning(
        "truncated_input",
        f"{name} is cut short or damaged. The {frames / sample_rate:.2f} s that could be read "
        "were processed. Copy it again if there should be more.",
    )
