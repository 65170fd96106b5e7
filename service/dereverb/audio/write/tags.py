"""Writes tags, chapters and covers with FFmpeg, and finds out by trial which a format holds."""

import base64
import io
import struct
from fractions import Fraction

import av
import numpy as np
from av.container import OutputContainer

from dereverb.audio.formats import FORMATS, FileFormat
from dereverb.audio.metadata import Cover, Metadata
from dereverb.audio.read.tags import read_metadata

_PHONE_TAGS = "com.apple.quicktime.", "com.android."
_FRONT_COVER = 3  # ID3's and FLAC's number for it.


def muxer_options(metadata: Metadata, file_format: FileFormat) -> dict[str, str]:
    """An MP4 has either iTunes's tags and a cover, or tags of any name, as phones write them."""
    is_phones = any(key.startswith(_PHONE_TAGS) for key in metadata.tags) and not metadata.covers
    options = {"movflags": "use_metadata_tags"} if is_phones and file_format.is_mp4 else {}
    is_sound_alone = file_format.is_mp4 and not file_format.holds_video
    return options | ({"brand": f"{file_format.name.upper()} "} if is_sound_alone else {})


def add_metadata(
    output: OutputContainer, track: av.AudioStream, metadata: Metadata, file_format: FileFormat
) -> list[av.Packet]:  # type: ignore[type-arg]
    """Call this once all other streams are added. Returns the packets to write first."""
    tags = metadata.tags
    if file_format.muxer in ("mp3", "flac", "opus"):  # These have one set of tags.
        tags = _with_track_tags(metadata)
    else:
        track.metadata.update(metadata.track_tags)
    output.metadata.update(tags)
    if file_format.muxer == "flac":  # FFmpeg reads these as chapters, but does not write them.
        for number, chapter in enumerate(metadata.chapters):
            minutes, milliseconds = divmod(round(1000 * chapter.start), 60_000)
            time = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
            output.metadata.update(
                {f"CHAPTER{number:03}": time, f"CHAPTER{number:03}NAME": chapter.title}
            )
    output.set_chapters(
        [
            {
                "id": number,
                "start": round(1000 * chapter.start),
                "end": round(1000 * chapter.end),
                "time_base": Fraction(1, 1000),
                "metadata": {"title": chapter.title},
            }
            for number, chapter in enumerate(metadata.chapters, 1)
        ]
    )
    return [
        packet for cover in metadata.covers for packet in _add_cover(output, cover, file_format)
    ]


def what_fits(metadata: Metadata, file_format: FileFormat) -> Metadata:
    """The part that is safe to write. Whatever does not come back is named in `metadata.lost`."""
    if metadata.is_empty:
        return metadata
    for covers, chapters in (metadata.covers, metadata.chapters), ([], metadata.chapters), ([], []):
        attempt = Metadata(metadata.tags, metadata.track_tags, chapters, covers)
        try:
            kept = read_metadata(io.BytesIO(_trial_file(attempt, file_format)), "")
            break
        except (av.FFmpegError, ValueError, OverflowError):
            continue
    else:
        attempt = kept = Metadata()
    texts = {*kept.tags.values(), *kept.track_tags.values()}
    for key, value in (*metadata.tags.items(), *metadata.track_tags.items()):
        if value not in texts and (key not in kept.tags | kept.track_tags or key == "title"):
            metadata.lost.append(f"the tag {key[:40]!r}")
    if len(kept.chapters) < len(metadata.chapters):
        metadata.lost.append("the chapters")
    if len(kept.covers) < len(metadata.covers):
        metadata.lost.append("the cover")
    return attempt


def id3_tag(metadata: Metadata) -> bytes:
    """What an MP3 would begin with."""
    data = _trial_file(what_fits(metadata, FORMATS["mp3"]), FORMATS["mp3"])
    return data[: 10 + sum(byte << 7 * place for place, byte in enumerate(data[9:5:-1]))]


def _with_track_tags(metadata: Metadata) -> dict[str, str]:
    tags = metadata.track_tags | metadata.tags
    if (title := metadata.track_tags.get("title")) and title != tags["title"]:
        tags["track_title"] = title
    return tags


def _trial_file(metadata: Metadata, file_format: FileFormat) -> bytes:
    file, options = io.BytesIO(), muxer_options(metadata, file_format)
    with av.open(file, "w", file_format.muxer, container_options=options) as output:
        track = output.add_stream(file_format.codec, 48_000, layout="mono")
        assert isinstance(track, av.AudioStream)
        output.mux(add_metadata(output, track, metadata, file_format))
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 9600), np.float32), "flt", "mono")
        frame.sample_rate, frame.pts = 48_000, 0
        output.mux([*track.encode(frame), *track.encode(None)])
    return file.getvalue()


def _add_cover(output: OutputContainer, cover: Cover, file_format: FileFormat) -> list[av.Packet]:  # type: ignore[type-arg]
    if file_format.muxer in ("webm", "mov"):  # FFmpeg writes no cover into these.
        return []
    if file_format.muxer == "matroska":
        output.add_attachment(
            f"cover.{cover.media_type[6:]}".replace("jpeg", "jpg"), cover.media_type, cover.data
        )
        return []
    if file_format.muxer == "opus":  # A FLAC picture block, in a tag (RFC 7845 and xiph.org).
        kind = cover.media_type.encode()
        sizes = struct.pack(">6I", 0, cover.width, cover.height, 24, 0, len(cover.data))
        block = struct.pack(">II", _FRONT_COVER, len(kind)) + kind + sizes + cover.data
        output.metadata.setdefault("METADATA_BLOCK_PICTURE", base64.b64encode(block).decode())
        return []
    stream = output.add_stream(cover.codec, 1)
    assert isinstance(stream, av.VideoStream)
    codec = stream.codec_context
    codec.width, codec.height = cover.width, cover.height
    codec.pix_fmt = "yuvj420p" if cover.codec == "mjpeg" else "rgb24"
    stream.disposition, stream.metadata["comment"] = av.stream.Disposition.attached_pic, cover.kind
    packet = av.Packet(cover.data)
    packet.stream, packet.pts, packet.dts, packet.time_base = stream, 0, 0, Fraction(1, 90_000)
    return [packet]
