"""Reads PCM from a WAV file or a raw pipe, without seeking and as soon as it arrives."""

import contextlib
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from dereverb.audio.pcm import Encoding, Format, PcmDecoder
from dereverb.audio.read.raw import RawDecoder
from dereverb.audio.read.source import BLOCK_SAMPLES, Source, truncation_warning
from dereverb.audio.riff import Header, parse_header
from dereverb.audio.seeking import can_seek
from dereverb.dsp.types import Samples
from dereverb.errors import AudioError, DereverbWarning, OnWarning

_LONGEST_TAGS = 1 << 16
_MIN_UNDECLARED = 4096  # Fewer stray bytes after the data are a tag or padding.


def read_some(file: BinaryIO, size: int) -> bytes:
    """What is there, without waiting for all of `size`."""
    data: bytes = getattr(file, "read1", file.read)(size)
    return data


def read_raw(file: BinaryIO, name: str, pcm_format: Format, warn: OnWarning) -> Source:
    def blocks() -> Iterator[Samples]:
        decoder = RawDecoder(pcm_format, warn)
        while data := read_some(file, BLOCK_SAMPLES):
            yield decoder.decode(data)
        yield decoder.flush()

    return Source(name, pcm_format, None, blocks())


def read_wav(file: BinaryIO, name: str, header: Header, opening: bytes, warn: OnWarning) -> Source:
    """`opening` is what has been read from the file so far."""
    pcm_format, size = header.format, header.data_size
    assert pcm_format is not None
    if size is not None and can_seek(file) and _audio_follows(file, header.data_start + size):
        message = f"{name} holds more audio than its header says. All of it was processed."
        warn(DereverbWarning("wrong_length_in_header", message))
        size = None

    def pieces() -> Iterator[bytes]:
        ahead, left, taken = opening[header.data_start :], size, 0
        while ahead := ahead or read_some(file, BLOCK_SAMPLES * pcm_format.encoding.width):
            piece, ahead = ahead[:left], b"" if left is None else ahead[left:]
            yield piece
            taken, left = taken + len(piece), left and left - len(piece)
            if left == 0:
                if not (joined := _next_wav(file, ahead, name, pcm_format, warn)):
                    return
                ahead, left = joined
        if left:
            warn(truncation_warning(name, taken // pcm_format.frame_bytes, pcm_format.sample_rate))

    encoding = pcm_format.encoding
    if (encoding, header.valid_bits) == (Encoding(4), 24):
        blocks, width = _padded_24_bit(pieces(), pcm_format), 3
    else:
        blocks, width = map(PcmDecoder(pcm_format).decode, pieces()), encoding.width
    sample_type = Encoding(width if encoding.is_float else min(width, 4), encoding.is_float)
    frames = None if size is None else size // pcm_format.frame_bytes
    if frames and can_seek(file):  # A file that was cut short promises too much.
        position = file.tell()
        frames = min(frames, file.seek(0, 2) // pcm_format.frame_bytes)
        file.seek(position)
    return Source(
        name, Format(pcm_format.sample_rate, pcm_format.channels, sample_type), frames, blocks
    )


def _next_wav(
    file: BinaryIO, ahead: bytes, name: str, pcm_format: Format, warn: OnWarning
) -> tuple[bytes, int | None] | None:
    """Where files were joined end to end: the next one's first audio, and how much it has."""
    ahead += file.read(_LONGEST_TAGS)
    if not (found := re.search(rb"(RIFF|RF64)....WAVE", ahead, re.DOTALL)):
        return None
    rest = ahead[found.start() :] + file.read(_LONGEST_TAGS)
    with contextlib.suppress(AudioError):
        if (header := parse_header(rest)) and header.format == pcm_format:
            return rest[header.data_start :], header.data_size
    message = (
        f"{name} goes on with another WAV file, of another format, which was left out. "
        "Convert the parts to one format before you join them."
    )
    warn(DereverbWarning("truncated_input", message))
    return None


def _audio_follows(file: BinaryIO, end: int) -> bool:
    """Whether a recorder went on writing after it last updated the header."""
    position = file.tell()
    file.seek(end + end % 2)
    rest = file.read(_MIN_UNDECLARED)
    remaining = file.seek(0, 2) - end
    file.seek(position)
    is_named = all(32 <= byte < 127 for byte in rest[:4])
    is_chunk = is_named and int.from_bytes(rest[4:8], "little") <= remaining
    is_other = is_chunk or rest.startswith((b"ID3", b"RIFF", b"RF64")) or not any(rest)
    return len(rest) == _MIN_UNDECLARED and not is_other


def _padded_24_bit(pieces: Iterator[bytes], pcm_format: Format) -> Iterator[Samples]:
    """The standard puts 24 bits at the top of 4 bytes, and ALSA at the bottom. The data tells."""
    leftover, shift = b"", None
    for piece in pieces:
        data = leftover + piece
        whole = len(data) - len(data) % pcm_format.frame_bytes
        words, leftover = np.frombuffer(data[:whole], "<i4"), data[whole:]
        if shift is None and words.any():
            at_bottom = (words & 0xFF).any() and np.isin(words >> 24, (0, -1)).all()
            shift = 8 if at_bottom else 0
        yield pcm_format.encoding.decode((words << (shift or 0)).tobytes()).reshape(
            -1, pcm_format.channels
        )
