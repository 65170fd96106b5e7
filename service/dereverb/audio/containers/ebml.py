"""Parses EBML (RFC 8794), the structure of Matroska and WebM."""

from collections.abc import Iterator
from typing import NamedTuple

MAGIC = b"\x1a\x45\xdf\xa3"
LONGEST_HEADER = 12  # Bytes.
SEGMENT = 0x18538067
INFO = 0x1549A966
TRACKS = 0x1654AE6B
TRACK_ENTRY = 0xAE
CLUSTER = 0x1F43B675


class Header(NamedTuple):
    """Describes an element: its id, and the position and size of its body."""

    id: int
    body: int  # The position at which the body starts.
    size: int | None  # None if the size is unknown, as in a live stream.


def number_at(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """Returns the variable-width number at `start`, with its marker bit, and its width in bytes.

    The result is None if the data ends first.

    Raises:
        ValueError: The byte at `start` cannot begin a number.
    """
    if start >= len(data):
        return None
    if not data[start]:
        raise ValueError("not an EBML number")
    width = 9 - data[start].bit_length()
    return (
        (int.from_bytes(data[start : start + width]), width) if start + width <= len(data) else None
    )


def header_at(data: bytes | bytearray, start: int = 0) -> Header | None:
    """Returns the header at `start`, or None if the data ends first. Raises as `number_at` does."""
    if not (identity := number_at(data, start)) or not (
        size := number_at(data, start + identity[1])
    ):
        return None
    unknown = (1 << 7 * size[1]) - 1
    stated = size[0] & unknown
    return Header(identity[0], start + identity[1] + size[1], None if stated == unknown else stated)


def children(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yields the id and the body of each element in `data`."""
    start = 0
    while (header := header_at(data, start)) and header.size is not None:
        start = header.body + header.size
        yield header.id, data[header.body : start]
