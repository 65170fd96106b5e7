"""A WAV's chunks for tags: those of the input, or else INFO, BWF, cue points and ID3."""

import struct
from dataclasses import replace

from dereverb.audio.metadata import Metadata
from dereverb.audio.riff import Chunk, pack_chunks

_INFO = {
    "title": b"INAM",
    "artist": b"IART",
    "album": b"IPRD",
    "comment": b"ICMT",
    "date": b"ICRD",
    "genre": b"IGNR",
    "track": b"IPRT",
    "copyright": b"ICOP",
    "language": b"ILNG",
    "encoded_by": b"ITCH",
    "timecode": b"ISMP",
}
# In a bext chunk (EBU Tech 3285).
_TIME_REFERENCE, _VERSION, _LOUDNESS, _BEXT_BYTES = 338, 346, 412, 602
_UNMEASURED = b"\xff\x7f" * 5
_CUE_POINT = struct.Struct("<II4sIII")


def wav_chunks(metadata: Metadata, input_rate: int, rate: int) -> list[Chunk]:
    if metadata.chunks:
        converted = (_converted(chunk, rate / input_rate, metadata) for chunk in metadata.chunks)
        return [chunk for chunk in converted if chunk]
    tags, chunks = metadata.track_tags | metadata.tags, list[Chunk]()
    if (reference := tags.get("time_reference", "")).isdecimal() and len(reference) < 19:
        originator = tags.get("encoded_by", "").encode()[:32]
        body = struct.pack("<256x32s50xQ", originator, int(reference))
        chunks.append((b"bext", body.ljust(_BEXT_BYTES, b"\0")))
    if info := [(name, tags[key].encode() + b"\0") for key, name in _INFO.items() if key in tags]:
        chunks.append((b"LIST", b"INFO" + pack_chunks(info)))
    if metadata.chapters:
        chunks += _cue_points(metadata, rate)
    has_two_titles = metadata.track_tags.get("title", tags.get("title")) != tags.get("title")
    if metadata.covers or has_two_titles or not tags.keys() <= {*_INFO, "time_reference"}:
        from dereverb.audio.write.tags import id3_tag  # FFmpeg is slow to load.

        chunks.append((b"id3 ", id3_tag(replace(metadata, chapters=[]))))
    return chunks


def _cue_points(metadata: Metadata, rate: int) -> list[Chunk]:
    points, labels = b"", list[Chunk]()
    for number, chapter in enumerate(metadata.chapters, 1):
        frame = min(round(chapter.start * rate), 2**32 - 1)
        points += _CUE_POINT.pack(number, frame, b"data", 0, 0, frame)
        labels.append((b"labl", struct.pack("<I", number) + chapter.title.encode() + b"\0"))
    return [
        (b"cue ", struct.pack("<I", len(labels)) + points),
        (b"LIST", b"adtl" + pack_chunks(labels)),
    ]


def _converted(chunk: Chunk, ratio: float, metadata: Metadata) -> Chunk | None:
    """Places are counted in samples, so they follow a change of rate."""
    name, body = chunk[0], bytearray(chunk[1])

    def rescale(place: int, width: int) -> None:
        value = round(int.from_bytes(body[place : place + width], "little") * ratio)
        body[place : place + width] = min(value, 256**width - 1).to_bytes(width, "little")

    if name == b"bext" and len(body) >= _BEXT_BYTES:
        if ratio != 1:
            rescale(_TIME_REFERENCE, 8)
        if body[_VERSION] >= 2:
            body[_LOUDNESS : _LOUDNESS + len(_UNMEASURED)] = _UNMEASURED
    elif name == b"cue " and ratio != 1:
        for point in range(4, len(body) - _CUE_POINT.size + 1, _CUE_POINT.size):
            rescale(point + 4, 4)
            rescale(point + 20, 4)
    elif name in (b"smpl", b"plst", b"chna") and (ratio != 1 or name == b"chna"):
        metadata.lost.append(f"the chunk {name.decode()!r}")
        return None
    return name, bytes(body)
