"""Reads PCM from a WAV file or a raw pipe, without seeking and as soon as it arrives."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from dereverb.audio.pcm import Encoding, Format, PcmDecoder
from dereverb.audio.raw import RawDecoder
from dereverb.audio.seeking import can_seek
from dereverb.audio.source import BLOCK_SAMPLES, Source, cut_short
from dereverb.audio.wav import Header
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import DereverbWarning, OnWarning

_LEAST_UNDECLARED = 4096  # Fewer stray bytes after the data are a tag or padding.


def read_some(file: BinaryIO, size: int) -> bytes:
    """What is there, without waiting for all of `size`."""
    data: bytes = getattr(file, "read1", file.read)(size)
    return data


def read_raw(file: BinaryIO, name: str, layout: Format) -> Source:
    def blocks() -> Iterator[Samples]:
        decoder = RawDecoder(layout)
        while data := read_some(file, BLOCK_SAMPLES):
            yield decoder.decode(data)
        yield decoder.flush()

    return Source(name, layout, None, blocks())


def read_wav(file: BinaryIO, name: str, header: Header, opening: bytes, warn: OnWarning) -> Source:
    """`opening` is what has been read from the file so far."""
    layout, size = header.format, header.data_size
    assert layout is not None
    if size is not None and can_seek(file) and _audio_follows(file, header.data_start + size):
        message = f"{name} holds more audio than its header says. All of it was processed."
        warn(DereverbWarning("wrong_length_in_header", message))
        size = None

    def pieces() -> Iterator[bytes]:
        taken, data = 0, opening[header.data_start :] or read_some(file, BLOCK_SAMPLES)
        while data:
            yield data if size is None else data[: size - taken]
            taken += len(data)
            if size is not None and taken >= size:
                return
            data = read_some(file, BLOCK_SAMPLES * layout.encoding.width)
        if size:
            warn(cut_short(name, taken // layout.frame_bytes, layout.sample_rate))

    encoding = layout.encoding
    if (encoding, header.valid_bits) == (Encoding(4), 24):
        blocks, width = _padded_24_bit(pieces(), layout), 3
    else:
        blocks, width = map(PcmDecoder(layout).decode, pieces()), encoding.width
    sample_type = Encoding(width if encoding.is_float else min(width, 4), encoding.is_float)
    frames = None if size is None else size // layout.frame_bytes
    if frames and can_seek(file):  # A file that was cut short promises too much.
        position = file.tell()
        frames = min(frames, file.seek(0, 2) // layout.frame_bytes)
        file.seek(position)
    return Source(name, Format(layout.sample_rate, layout.channels, sample_type), frames, blocks)


def _audio_follows(file: BinaryIO, end: int) -> bool:
    """Whether a recorder went on writing after it last updated the header."""
    position = file.tell()
    file.seek(end + end % 2)
    rest = file.read(_LEAST_UNDECLARED)
    remaining = file.seek(0, 2) - end
    file.seek(position)
    is_named = all(32 <= byte < 127 for byte in rest[:4])
    is_chunk = is_named and int.from_bytes(rest[4:8], "little") <= remaining
    is_other = is_chunk or rest.startswith(b"ID3") or not any(rest)
    return len(rest) == _LEAST_UNDECLARED and not is_other


def _padded_24_bit(pieces: Iterator[bytes], layout: Format) -> Iterator[Samples]:
    """The standard puts 24 bits at the top of 4 bytes, and ALSA at the bottom. The data tells."""
    leftover, shift = b"", None
    for piece in pieces:
        data = leftover + piece
        whole = len(data) - len(data) % layout.frame_bytes
        words, leftover = np.frombuffer(data[:whole], "<i4"), data[whole:]
        if shift is None and words.any():
            at_bottom = (words & 0xFF).any() and np.isin(words >> 24, (0, -1)).all()
            shift = 8 if at_bottom else 0
        yield layout.encoding.decode((words << (shift or 0)).tobytes()).reshape(-1, layout.channels)
