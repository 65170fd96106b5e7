"""Finds a stream's format in its first bytes, for a query that names no encoding."""

from typing import NamedTuple

from dereverb.audio import riff
from dereverb.audio.live import opus
from dereverb.audio.live.demuxing import Head
from dereverb.audio.pcm import ENCODINGS
from dereverb.errors import AudioError

_LONGEST = 1 << 16


class Described(NamedTuple):
    encoding: str
    sample_rate: int | None  # Opus can be decoded at any.
    channels: int


def describe(opening: bytes) -> Described | None:
    """None if more is needed. Raises an `AudioError` if it is not WAV, Ogg Opus or WebM Opus."""
    if len(opening) < riff.MAGIC_BYTES:
        return None
    if riff.could_be_wav(opening):
        header = riff.parse_header(opening)
        if header and (found := header.format) and str(found.encoding) in ENCODINGS:
            return Described(str(found.encoding), found.sample_rate, found.channels)
        is_undecided = header is None
    elif demuxer := opus.demuxer_for(opening):
        first = next(demuxer.feed(opening), None)
        if isinstance(first, Head):
            return Described("opus", None, opus.channels_in(first.data))
        is_undecided = first is None
    else:
        is_undecided = False
    if is_undecided and len(opening) < _LONGEST:
        return None
    raise AudioError(
        "format_mismatch",
        "With no encoding, the stream must be WAV, Ogg Opus or WebM Opus from its start. For raw "
        "PCM, add encoding=linear16 and sample_rate to the query.",
    )
