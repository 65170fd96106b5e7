"""A WAV's chunks for tags: INFO, BWF (EBU Tech 3285), cue points, ID3, and all the others."""

import struct
from collections.abc import Iterator

from dereverb.audio.metadata import Metadata, Original, as_text, is_stale, until_the_next
from dereverb.audio.pcm import Format
from dereverb.audio.riff import Chunk, pack_chunks, unpack_chunks
from dereverb.audio.tags import id3, id3_frames, ixml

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
_KEYS = {name: key for key, name in _INFO.items()} | {b"ITRK": "track"}
_BEXT = struct.Struct("<256s32s32s10s8sQH64s10s180x")
_BEXT_TEXTS = "comment", "encoded_by", "originator_reference", "date", "creation_time"
_TIME_REFERENCE, _VERSION, _LOUDNESS = 338, 346, 412
_UNMEASURED = b"\xff\x7f" * 5
_CUE_POINT = struct.Struct("<II4sIII")
# Those that count samples in ways of their own, and those that describe each channel.
_OF_THE_RATE, _OF_THE_CHANNELS = (b"smpl", b"plst", b"cart", b"regn"), (b"chna", b"axml", b"dbmd")


def read(chunks: list[Chunk], rate: int, frames: int) -> Metadata:
    metadata = Metadata()
    original = metadata.originals["wav"] = Original([], [])
    points: dict[bytes, float] = {}
    labels: dict[bytes, str] = {}
    tag = b""
    for name, body in chunks:
        if name.lower() == b"id3 " and id3_frames.tag_size(body):
            tag = body
            continue
        original.entries.append((name, body))
        if name == b"bext" and len(body) >= _BEXT.size:
            _add_beside(metadata, _bext_tags(body))
        elif name == b"LIST" and body.startswith(b"INFO"):
            listed = unpack_chunks(body[4:])
            _add_beside(metadata, ((_KEYS.get(n, _text(n)), _text(text)) for n, text in listed))
        elif name == b"cue ":
            places = range(4, len(body) - _CUE_POINT.size + 1, _CUE_POINT.size)
            points |= {body[n : n + 4]: _CUE_POINT.unpack_from(body, n)[-1] / rate for n in places}
        elif name == b"LIST" and body.startswith(b"adtl"):
            for kind, text in unpack_chunks(body[4:]):
                if kind == b"labl":
                    labels[text[:4]] = as_text(_text(text[4:]))
                else:
                    original.unshared.append("the markers' notes and lengths")
        else:
            original.unshared.append(f"the chunk {name.decode('latin-1')!r}")
    starts = ((start, labels.get(point, "")) for point, start in points.items())
    metadata.set_chapters(until_the_next(starts, frames / rate))
    if tag:
        id3.read(tag, metadata)
    return metadata


def chunks_for(metadata: Metadata, before: Format, after: Format) -> list[Chunk]:
    """A WAV's own, made true of the result. Otherwise INFO, BWF, cue points and ID3."""
    has_id3 = "id3" in metadata.originals
    if original := metadata.originals.get("wav"):
        converted = (_converted(chunk, before, after, metadata) for chunk in original.entries)
        chunks = [chunk for chunk in converted if chunk]
        needs_id3 = has_id3
    else:
        id3.drop_chapters(metadata)
        tags = metadata.with_track_tags()
        chunks = list(_new_chunks(tags, metadata, after.sample_rate))
        needs_id3 = has_id3 or bool(metadata.covers or tags.keys() - {*_INFO, "time_reference"})
    tag = id3.tag_for(metadata, adds_chapters=False) if needs_id3 else b""
    return [*chunks, (b"id3 ", tag)] if tag else chunks


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="replace")


def _bext_tags(body: bytes) -> Iterator[tuple[str, str]]:
    *texts, reference, _, umid, _ = _BEXT.unpack_from(body)
    tags = dict(zip(_BEXT_TEXTS, map(_text, texts), strict=True))
    if tags["creation_time"]:  # It is a time of day.
        tags["origination_time"] = tags.pop("creation_time")
    yield from tags.items()
    yield "time_reference", str(reference)
    yield "umid", umid.rstrip(b"\0").hex()
    yield "coding_history", _text(body[_BEXT.size :])


def _add_beside(metadata: Metadata, pairs: Iterator[tuple[str, str]]) -> None:
    """INFO and BWF may each have a comment, and both are kept."""
    earlier = [(key, value) for key, values in metadata.tags.items() for value in values]
    metadata.add_tags(dict.fromkeys([*earlier, *pairs]))


def _new_chunks(tags: dict[str, list[str]], metadata: Metadata, rate: int) -> Iterator[Chunk]:
    texts = {key: "; ".join(values).encode() for key, values in tags.items()}
    if (reference := texts.get("time_reference", b"")).isdigit() and len(reference) < 19:
        originator = texts.get("encoded_by", b"")
        yield b"bext", _BEXT.pack(b"", originator, b"", b"", b"", int(reference), 0, b"", b"")
    if info := [(name, texts[key] + b"\0") for key, name in _INFO.items() if key in texts]:
        yield b"LIST", b"INFO" + pack_chunks(info)
    points, labels = b"", list[Chunk]()
    for number, chapter in enumerate(metadata.chapters, 1):
        frame = min(round(chapter.start * rate), 2**32 - 1)
        points += _CUE_POINT.pack(number, frame, b"data", 0, 0, frame)
        labels.append((b"labl", struct.pack("<I", number) + chapter.title.encode() + b"\0"))
    if labels:
        yield b"cue ", struct.pack("<I", len(labels)) + points
        yield b"LIST", b"adtl" + pack_chunks(labels)


def _converted(chunk: Chunk, before: Format, after: Format, metadata: Metadata) -> Chunk | None:
    """Places are counted in samples, so they follow a change of rate."""
    name, ratio = chunk[0], after.sample_rate / before.sample_rate
    body: bytes | None = chunk[1]
    if name == b"bext" and len(chunk[1]) >= _BEXT.size:
        body = _rescaled(chunk[1], [_TIME_REFERENCE], 8, ratio)
        if body[_VERSION] >= 2:
            body = body[:_LOUDNESS] + _UNMEASURED + body[_LOUDNESS + len(_UNMEASURED) :]
    elif name == b"cue ":
        points = range(4, len(chunk[1]) - _CUE_POINT.size + 1, _CUE_POINT.size)
        body = _rescaled(chunk[1], [n + field for n in points for field in (4, 20)], 4, ratio)
    elif name == b"LIST" and chunk[1][:4] in (b"adtl", b"INFO"):
        body = chunk[1][:4] + pack_chunks(
            (kind, _rescaled(text, [4], 4, ratio) if kind == b"ltxt" else text)
            for kind, text in unpack_chunks(chunk[1][4:])
            if not is_stale(_text(kind))
        )
        if len(body) == 4:
            return None
    elif name == b"iXML":
        body = ixml.converted(chunk[1], before, after)
    elif ratio != 1 if name in _OF_THE_RATE else name in _OF_THE_CHANNELS and after != before:
        body = None
    if body is None:
        metadata.lost.append(f"the chunk {name.decode()!r}")
        return None
    return name, body


def _rescaled(body: bytes, places: list[int], width: int, ratio: float) -> bytes:
    changed = bytearray(body)
    for place in places if ratio != 1 else ():
        value = round(int.from_bytes(body[place : place + width], "little") * ratio)
        changed[place : place + width] = min(value, 256**width - 1).to_bytes(width, "little")
    return bytes(changed)
