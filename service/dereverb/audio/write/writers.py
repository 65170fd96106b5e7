"""Writes mono audio as WAV or raw PCM, and finds a writer for the rest."""

from typing import BinaryIO, Protocol

from dereverb.audio import riff
from dereverb.audio.formats import RAW, WAV, FileFormat
from dereverb.audio.pcm import Format
from dereverb.audio.seeking import can_seek
from dereverb.dsp.types import Samples
from dereverb.errors import OptionError


class Writer(Protocol):
    def write(self, samples: Samples) -> None: ...

    def close(self) -> None: ...


def open_writer(
    file: BinaryIO,
    file_format: FileFormat,
    pcm_format: Format,
    frames: int | None,
    original: tuple[BinaryIO, str] | None = None,
) -> Writer:
    """`frames` is a guess at the length. A video takes its picture from `original`."""
    if file_format is RAW:
        return _RawWriter(file, pcm_format)
    if file_format is WAV:
        return _WavWriter(file, pcm_format, frames)
    if not can_seek(file):
        message = f"{file_format.name.upper()} cannot go into a pipe. Use WAV, or a file."
        raise OptionError("invalid_option", message)
    from dereverb.audio.write.media import MediaWriter  # FFmpeg is slow to load.

    return MediaWriter(file, file_format, pcm_format, original)


class _RawWriter:
    def __init__(self, file: BinaryIO, pcm_format: Format) -> None:
        self._file, self._format, self._size = file, pcm_format, 0

    def write(self, samples: Samples) -> None:
        self._size += self._file.write(self._format.encoding.encode(samples))
        self._file.flush()  # A pipe's reader may be live.

    def close(self) -> None:
        self._file.flush()


class _WavWriter(_RawWriter):
    def __init__(self, file: BinaryIO, pcm_format: Format, frames: int | None) -> None:
        super().__init__(file, pcm_format)
        self._start = file.tell() if can_seek(file) else None
        is_short = frames is not None and frames * pcm_format.frame_bytes < 1 << 30
        self._may_be_long = can_seek(file) and not is_short
        file.write(riff.make_header(pcm_format, None, self._may_be_long))

    def close(self) -> None:
        if self._start is not None:
            self._file.write(bytes(self._size % 2))
            self._file.seek(self._start)
            self._file.write(riff.make_header(self._format, self._size, self._may_be_long))
            self._file.seek(0, 2)
        super().close()
