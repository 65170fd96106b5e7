"""Gives FFmpeg a view of a file that hides the damage around its sound, which would stop FFmpeg."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from typing import BinaryIO, cast

from dereverb.audio.containers import boxes, ebml, ogg
from dereverb.audio.ffmpeg import open_media
from dereverb.audio.live.signatures import OPENING_BYTES, is_bare_mp3
from dereverb.audio.metadata import MAX_BYTES
from dereverb.audio.seeking import FileView
from dereverb.audio.tags import flac, id3_frames
from dereverb.errors import AudioError

_AFTER_ID3 = re.compile(rb"\xff[\xe0-\xff]|fLaC|ID3|\0{4}")
_MP3_SYNC = re.compile(rb"\xff(?=[\xe2\xe3\xf2\xf3\xfa\xfb])")
_AIFF_SOUND = re.compile(rb"COMM\0\0\0[\x12-\xff]|SSND")
_FLAC_OPENING_BYTES = 42
_FIRST_FLAC_FRAME = re.compile(rb"\xff[\xf8\xf9][\x10-\xfe][\0-\xae]\0")
_MATROSKA_OPENING_BYTES = 1 << 16
# A Matroska's index holds the ids of other elements, each after a SeekID header. A search for
# the element itself must skip those.
_NOT_IN_INDEX = rb"(?<!\x53\xab\x84)"
_INFO = re.compile(_NOT_IN_INDEX + re.escape(ebml.INFO.to_bytes(4)))
_TRACKS = re.compile(_NOT_IN_INDEX + re.escape(ebml.TRACKS.to_bytes(4)))
_TOP_LEVEL = re.compile(rb"[\x10-\x1f\xec]")  # An id of four bytes, or that of padding.
_TIMESTAMP_SCALE = re.compile(rb"\x2a\xd7\xb1[\x81-\x88]")
_VOID = b"\xec\x01"  # An element to skip, whose size follows in seven bytes.
_MOST_PATCHES = 1000  # Each read goes through all the patches.
_HOLDS_TAGS = b"udta", b"meta", b"tref"  # `tref` points to the track of chapters.


def repaired(file: BinaryIO) -> tuple[BinaryIO, bool]:
    """Returns the file or view to read the sound from, and whether that hides tags from FFmpeg."""
    file.seek(0)
    opening = file.read(id3_frames.HEADER_BYTES)
    if opening.startswith(ogg.MAGIC):
        chain = _view(file, 0, _lost_head_pages(file))
        return (chain, False) if _opens(chain) else (_without_opus_comments(file), True)
    if opening.startswith(flac.MAGIC):  # A FLAC gets here only if libsndfile could not read it.
        view = _without_flac_blocks(file)
        return view, view.seek(0, os.SEEK_END) < file.seek(0, os.SEEK_END)
    if stated := id3_frames.tag_size(opening):
        start = _start_of_sound(file, stated)
        if start != stated or not _opens(file):
            return _view(file, start, ()), True
    elif opening[4:8] == b"ftyp" and not _opens(file):
        return _view(file, 0, ((place, b"free") for place in _places_of_tags(file))), True
    elif opening.startswith(b"FORM") and not _opens(file):
        return _view(file, 0, _fillers_for_aiff(file)), True
    elif opening.startswith(ebml.MAGIC) and (patches := _plain_matroska_info(file)):
        return _view(file, 0, patches), True
    return file, False


def _view(file: BinaryIO, start: int, patches: Iterable[tuple[int, bytes]]) -> BinaryIO:
    return cast("BinaryIO", FileView(file, start, dict(islice(patches, _MOST_PATCHES))))


def _opens(file: BinaryIO) -> bool:
    """Says whether FFmpeg can open the file."""
    with ExitStack() as cleanup, suppress(AudioError):
        open_media(file, "", cleanup)
        return True
    return False


def _start_of_sound(file: BinaryIO, stated: int) -> int:
    """Returns where an MP3's frames begin, which is sooner than a damaged ID3 tag says."""
    file.seek(stated)
    if _AFTER_ID3.match(file.read(4)) and not _has_frames_up_to(file, stated):
        return stated
    file.seek(0)
    data = file.read(min(stated, 2 * MAX_BYTES) + OPENING_BYTES)
    starts = (found.start() for found in _MP3_SYNC.finditer(data, 0, stated))
    return next((n for n in starts if is_bare_mp3(data[n : n + OPENING_BYTES])), stated)


def _has_frames_up_to(file: BinaryIO, end: int) -> bool:
    """Says whether there are MP3 frames in the bytes just before `end`."""
    file.seek(max(end - OPENING_BYTES, 0))
    data = file.read(min(end, OPENING_BYTES))
    return any(is_bare_mp3(data[found.start() :]) for found in _MP3_SYNC.finditer(data))


def _places_of_tags(file: BinaryIO) -> Iterator[int]:
    """Yields the place of the type of each box of an MP4 that holds tags or chapters."""
    for kind, start, end in boxes.in_file(file):
        inside = list(boxes.in_file(file, start, end)) if kind == b"moov" else []
        for track in [box for box in inside if box[0] == b"trak"]:
            inside += boxes.in_file(file, track[1], track[2])
        yield from (body - 4 for name, body, _ in inside if name in _HOLDS_TAGS)


def _fillers_for_aiff(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yields the headers of filler chunks that cover all before the format and the sound."""
    file.seek(0)
    position = 12
    for chunk in _AIFF_SOUND.finditer(file.read(MAX_BYTES)):
        if chunk.start() >= position + 8:
            yield position, b"FLLR" + (chunk.start() - position - 8).to_bytes(4)
        if chunk[0] == b"SSND":
            return
        position = chunk.end() + chunk[0][-1] + chunk[0][-1] % 2


def _plain_matroska_info(file: BinaryIO) -> list[tuple[int, bytes]]:
    """Returns a patch for a Matroska whose Info, which holds the title, has the wrong size.

    The patch leaves only the unit of the timestamps. A healthy file gets none.
    """
    file.seek(0)
    data = file.read(_MATROSKA_OPENING_BYTES)
    info = _INFO.search(data)
    scale = info and _TIMESTAMP_SCALE.search(data, info.end())
    tracks = scale and _TRACKS.search(data, scale.end())
    if not (info and scale and tracks) or _has_right_size(data, info.start(), tracks.start()):
        return []
    element = data[scale.start() : scale.end() + (scale[0][-1] & 0x7F)]
    patch = info[0] + bytes([0x80 | len(element)]) + element + _VOID
    skipped = tracks.start() - info.start() - len(patch) - 7
    return [(info.start(), patch + skipped.to_bytes(7))] if skipped >= 0 else []


def _has_right_size(data: bytes, info: int, tracks: int) -> bool:
    """Says whether the Matroska Info at `info` ends at another top-level element, by `tracks`."""
    with suppress(ValueError):
        if header := ebml.header_at(data, info):
            end = tracks if header.size is None else header.body + header.size
            return end <= tracks and bool(_TOP_LEVEL.match(data, end))
    return False


def _without_flac_blocks(file: BinaryIO) -> BinaryIO:
    """Returns FLAC with only the block that describes the sound, right before its first frame."""
    file.seek(0)
    data = file.read(2 * MAX_BYTES)
    opening = flac.MAGIC + b"\x80" + data[5:_FLAC_OPENING_BYTES]  # 0x80 marks the last block.
    first = _FIRST_FLAC_FRAME.search(data, len(opening))
    return _view(file, first.start() - len(opening) if first else 0, [(0, opening)])


def _without_opus_comments(file: BinaryIO) -> BinaryIO:
    """Returns Ogg Opus with its head, and then no comments, right before its first sound."""
    file.seek(0)
    pages = ogg.intact_pages(file)
    _, head = next(pages, (0, None))
    sound = next((position for position, page in pages if page.granule_position > 0), 0)
    if not head:
        return file
    comments = b"OpusTags" + bytes(8)
    header = head.header[:5] + b"\0" + head.header[6:18] + b"\1" + bytes(7) + b"\1\x10"
    opening = head.packed() + ogg.Page(header, comments).packed()
    return _view(file, max(sound - len(opening), 0), [(0, opening)])


def _lost_head_pages(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """In a chained Ogg, yields a copy of the last link's head for each head that is damaged."""
    file.seek(0)
    head = ogg.Page.at(file.read(ogg.LONGEST_PAGE))
    file.seek(max(file.seek(0, os.SEEK_END) - 2 * ogg.LONGEST_PAGE, 0))
    if not head or all(p.serial_number == head.serial_number for _, p in ogg.intact_pages(file)):
        return
    expected = 0  # Where a page would be that followed the last intact one.
    file.seek(0)
    for position, page in ogg.intact_pages(file):
        if page.sequence_number == 0:
            head = page
        elif page.sequence_number == 1 and position - expected == head.size:
            yield expected, head.with_serial_number(page.serial_number).packed()
        expected = position + page.size
