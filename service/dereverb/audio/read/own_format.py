"""`format=same`: the format that a recording came in, or the nearest that can be written."""

from contextlib import ExitStack
from typing import BinaryIO

from dereverb.audio import riff
from dereverb.audio.ffmpeg import open_media, video_stream_of
from dereverb.audio.formats import FORMATS, WAV, FileFormat
from dereverb.errors import AudioError

_BRANDS = {"qt": "mov", "M4B": "m4b"}
_WEBM = b"\x42\x82\x84webm"  # Matroska's DocType element.


def own_format(file: BinaryIO) -> tuple[FileFormat, bool]:
    """By its content. Also whether that is its own format, and not the nearest."""
    position = file.tell()
    try:
        file.seek(0)
        opening = file.read(64)
        if riff.could_be_wav(opening):
            return WAV, True
        with ExitStack() as cleanup:
            container = open_media(file, "", cleanup)
            names = container.format.name.split(",")
            has_video = video_stream_of(container) is not None
            brand = container.metadata.get("major_brand", "").strip()
            tracks = container.streams.audio
            codecs = [each.codec_context.codec for each in tracks if each.codec_context]
    except AudioError:  # Only libsndfile reads it, so it is uncompressed. Or nothing does.
        return WAV, False
    finally:
        file.seek(position)

    if "mp4" in names:
        name = _BRANDS.get(brand) or ("mp4" if has_video else "m4a")
        return FORMATS[name], not brand.startswith("3g")
    if "matroska" in names:
        return FORMATS["webm" if _WEBM in opening else "mkv"], True
    if has_video:
        return FORMATS["mkv"], False
    if names[0] in ("flac", "mp3"):
        return FORMATS[names[0]], True
    if any(codec.lossless and not codec.lossy for codec in codecs):
        return WAV, False
    if "ogg" in names:
        return FORMATS["opus"], all(codec.canonical_name == "opus" for codec in codecs)
    return FORMATS["m4a"], False
