"""Reads tags, chapters and covers with FFmpeg. Damaged ones are named, and cost no audio."""

import io
from contextlib import ExitStack
from typing import BinaryIO

import av
from av.container import InputContainer

from dereverb.audio import riff
from dereverb.audio.ffmpeg import is_cover, open_media, start_time_of, video_stream_of
from dereverb.audio.metadata import MAX_BYTES, MAX_ENTRIES, Chapter, Cover, Metadata, as_text
from dereverb.audio.pcm import LINEAR16, Format
from dereverb.errors import AudioError


def read_metadata(file: BinaryIO, name: str, track: int = 0) -> Metadata:
    metadata = Metadata()
    try:
        with ExitStack() as cleanup:
            container = open_media(file, name, cleanup)
            _read_tags(container, track, metadata)
            _read_chapters(container, metadata)
            _read_covers(container, metadata)
            streams = container.streams
            if video_stream_of(container) or streams.subtitles or streams.attachments:
                metadata.original = file, name
    except AudioError:  # Only libsndfile knows this kind of file.
        pass
    except (av.FFmpegError, ValueError, ArithmeticError):
        metadata.lost.append("damaged tags")
    return metadata


def read_wav_metadata(chunks: list[tuple[bytes, bytes]], rate: int, frames: int) -> Metadata:
    """FFmpeg is shown the chunks alone, so this works for a pipe too."""

    def parsed(wanted: list[tuple[bytes, bytes]]) -> Metadata:
        header = riff.make_header(Format(rate, 1, LINEAR16), 2, False, wanted)
        return read_metadata(io.BytesIO(header + bytes(2)), "")

    # It would pass over an ID3 chunk that stood beside any other.
    id3 = parsed([chunk for chunk in chunks if chunk[0].lower() == b"id3 "])
    metadata = parsed([chunk for chunk in chunks if chunk[0].lower() != b"id3 "])
    metadata.tags |= id3.tags
    metadata.covers, metadata.lost, metadata.chunks = id3.covers, metadata.lost + id3.lost, chunks
    metadata.chapters = id3.chapters or metadata.chapters
    if metadata.chapters and not id3.chapters:  # A cue point lasts until the next one.
        ends = [each.start for each in metadata.chapters[1:]] + [frames / rate]
        metadata.chapters = [
            each._replace(end=max(end, each.start))
            for each, end in zip(metadata.chapters, ends, strict=True)
        ]
    return metadata


def _read_tags(container: InputContainer, track: int, metadata: Metadata) -> None:
    metadata.tags = metadata.usable(container.metadata)
    for stream in container.streams.audio[track : track + 1]:
        if container.format.name == "ogg":  # It has no other place for them.
            metadata.tags |= metadata.usable(stream.metadata)
        else:
            metadata.track_tags = metadata.usable(stream.metadata)
    for other in container.streams:
        if "timecode" in other.metadata:
            metadata.tags.setdefault("timecode", as_text(other.metadata["timecode"]))
    if created := metadata.track_tags.pop("creation_time", None):
        metadata.tags.setdefault("creation_time", created)


def _read_chapters(container: InputContainer, metadata: Metadata) -> None:
    chapters = container.chapters()
    origin = start_time_of(container) if video_stream_of(container) else 0
    for chapter in chapters[:MAX_ENTRIES]:
        unit = chapter["time_base"] or 0
        start, end = (
            max(float(time * unit) - origin, 0) for time in (chapter["start"], chapter["end"])
        )
        title = as_text(chapter["metadata"].get("title", ""))
        metadata.chapters.append(Chapter(start, max(start, end), title))
    metadata.chapters.sort()
    if len(chapters) > MAX_ENTRIES:
        metadata.lost.append(f"the chapters after the first {MAX_ENTRIES}")


def _read_covers(container: InputContainer, metadata: Metadata) -> None:
    room, streams = MAX_BYTES, [each for each in container.streams.video if is_cover(each)]
    packets = container.demux(streams) if streams else iter(())
    for _, packet in zip(streams, packets, strict=False):  # Covers come before all other packets.
        stream = next(each for each in streams if each.index == packet.stream_index)
        codec, room = stream.codec_context, room - packet.size
        if room < 0 or not (packet.size and codec and codec.width):
            metadata.lost.append("a cover that is damaged or too large")
            continue
        kind = as_text(stream.metadata.get("comment", "Cover (front)"))
        metadata.covers.append(Cover(codec.name, bytes(packet), codec.width, codec.height, kind))
