"""A recording that is open for reading, whatever it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dereverb.audio.formats import WAV, OwnFormat
from dereverb.audio.metadata import Metadata
from dereverb.audio.pcm import Format
from dereverb.dsp.types import Samples
from dereverb.errors import DereverbWarning, OptionError

BLOCK_SAMPLES = 1 << 17  # Over all channels.


@dataclass(frozen=True)
class Source:
    name: str
    format: Format  # Its encoding is the sample type that the output should have.
    frames: int | None  # What the container promises, which is only a guide.
    blocks: Iterator[Samples]  # Each is (samples, channels).
    speakers: tuple[str, ...] = ()  # FFmpeg's name for each channel, if the file gives them.
    tracks: int = 1  # How many sound tracks lie side by side in it.
    metadata: Metadata = field(default_factory=Metadata)
    has_video: bool = False
    declares_layout: bool = False  # Its `speakers` are a film's, and not a default label.
    states_speakers: bool = False  # A channel mask names them, and not only their number.
    guessed_frames: int = 0  # A length from the bit rate, which is good only for showing progress.
    dubs: tuple["Source", ...] = ()  # A video's sound in its other languages, if they are wanted.
    own_format: OwnFormat = OwnFormat(WAV, is_exact=True)  # noqa: RUF009  (It is immutable.)


def truncation_warning(name: str, frames: int, sample_rate: int) -> DereverbWarning:
    return DereverbWarning(
        "truncated_input",
        f"{name} is cut short or damaged. The {frames / sample_rate:.2f} s that could be read "
        "were processed. Copy it again if there should be more.",
    )


def require_first_track(name: str, track: int | None) -> None:
    if track:
        message = f"{name} has one sound track, so track can only be 0. Choose channels with mics."
        raise OptionError("invalid_option", message)


def is_surround(source: Source) -> bool:
    return source.declares_layout and {"FC", "LFE"} <= set(source.speakers)
