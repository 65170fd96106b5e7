"""WAV headers: RIFF, RIFX and RF64.

libsndfile trusts the sizes in a header, which pipes and killed recorders leave wrong; it cannot be
fed from a socket; and it misreads ALSA's 24 bits in 4 bytes. So plain PCM is read here.
"""

import struct
from dataclasses import dataclass
from typing import Literal

from dereverb.audio.pcm import ALAW, MULAW, Encoding, Format
from dereverb.errors import AudioError

MAGIC_BYTES = 12
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_LAWS = {6: ALAW, 7: MULAW}
_UNKNOWN = 0xFFFFFFFF


@dataclass(frozen=True)
class Header:
    format: Format | None  # None if the audio is compressed.
    valid_bits: int
    data_start: int
    data_size: int | None  # None if the writer did not know it.


def could_be_wav(start: bytes) -> bool:
    """Whether these first bytes, however few, agree with a WAV header."""
    is_riff = any(magic.startswith(start[:4]) for magic in (b"RIFF", b"RIFX", b"RF64", b"BW64"))
    return is_riff and b"WAVE".startswith(start[8:MAGIC_BYTES])


def parse_header(start: bytes) -> Header | None:
    """The header that these bytes begin with, or None if more of them are needed."""
    order: Literal["<", ">"] = ">" if start[:4] == b"RIFX" else "<"
    position, described, long_size = MAGIC_BYTES, None, None
    while position + 8 <= len(start):
        name, size = struct.unpack_from(f"{order}4sI", start, position)
        position += 8
        if name == b"data":
            if described is None:
                raise _damaged("it has no fmt chunk before its data")
            if size == _UNKNOWN and long_size is not None:
                return Header(*described, position, long_size if 0 < long_size < 1 << 62 else None)
            (riff_size,) = struct.unpack_from(f"{order}I", start, 4)
            more_chunks = position < riff_size + 8 and not _is_placeholder(riff_size)
            unknown = _is_placeholder(size) or (size == 0 and not more_chunks)
            return Header(*described, position, None if unknown else size)
        if position + size > len(start):
            return None
        if name == b"fmt ":
            described = _parse_format(start[position : position + size], order)
        elif name == b"ds64" and size >= 16:
            (long_size,) = struct.unpack_from("<Q", start, position + 8)
        position += size + size % 2
    return None


def make_header(pcm_format: Format, data_size: int | None, may_be_long: bool) -> bytes:
    """With `may_be_long`, the header has room to become RF64, which it does past 4 GiB."""
    encoding, rate, stride = pcm_format.encoding, pcm_format.sample_rate, pcm_format.frame_bytes
    tags = {law: tag for tag, law in _LAWS.items()}
    tag = tags.get(encoding, _FLOAT if encoding.is_float else _PCM)
    fields = struct.pack(
        "<HHIIHH", tag, pcm_format.channels, rate, rate * stride, stride, 8 * encoding.width
    )
    described = _chunk(b"fmt ", fields + bytes(2 * (tag != _PCM)))
    magic, extra = b"RIFF", _chunk(b"JUNK", bytes(28)) if may_be_long else b""
    sizes = _UNKNOWN, _UNKNOWN
    if data_size is not None:
        riff_size = 12 + len(extra) + len(described) + data_size + data_size % 2
        if riff_size < _UNKNOWN:
            sizes = riff_size, data_size
        elif may_be_long:
            long_sizes = struct.pack("<QQQI", riff_size, data_size, data_size // stride, 0)
            magic, extra = b"RF64", _chunk(b"ds64", long_sizes)
    opening = struct.pack("<4sI4s", magic, sizes[0], b"WAVE")
    return opening + extra + described + struct.pack("<4sI", b"data", sizes[1])


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", name, len(body)) + body


def _is_placeholder(size: int) -> bool:
    """ffmpeg writes 0xFFFFFFFF into a pipe, sox about 0x7FFFF000, and arecord 0x80000000."""
    return 0x7FFF0000 <= size <= 0x80000100 or size >= 0xFFFF0000


def _parse_format(body: bytes, order: Literal["<", ">"]) -> tuple[Format | None, int]:
    if len(body) < 16:
        raise _damaged("its fmt chunk is too short")
    tag, channels, rate, _, stride, bits = struct.unpack_from(f"{order}HHIIHH", body)
    if tag == _EXTENSIBLE and len(body) >= 40:
        valid_bits, _, tag = struct.unpack_from(f"{order}HII", body, 18)
        bits = valid_bits or bits
    if tag in _LAWS and channels:
        return Format(rate, channels, _LAWS[tag]), bits
    if tag not in (_PCM, _FLOAT):
        return None, bits
    if not channels:
        raise _damaged("it says that there are 0 channels")
    width = stride // channels
    if stride % channels or 8 * width < bits:
        width = -(-bits // 8)
    if width not in ((4, 8) if tag == _FLOAT else range(1, 9)):
        raise _damaged(f"it gives samples of {8 * width} bits")
    return Format(rate, channels, Encoding(width, tag == _FLOAT, order)), bits


def _damaged(reason: str) -> AudioError:
    return AudioError("unreadable_audio", f"The WAV header is damaged: {reason}. Export it again.")
