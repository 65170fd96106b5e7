"""Writes mono audio as WAV, FLAC or raw PCM, and finds a writer for the rest."""

from typing import BinaryIO, Literal, Protocol

import numpy as np
import soundfile

from dereverb.audio import wav
from dereverb.audio.pcm import Encoding, Format
from dereverb.audio.seeking import Guarded, can_seek
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import OptionError

Container = Literal["wav", "flac", "raw", "mp3", "m4a", "opus", "mp4", "mkv"]


class Writer(Protocol):
    def write(self, samples: Samples) -> None: ...

    def close(self) -> None: ...


def open_writer(
    file: BinaryIO,
    container: Container,
    layout: Format,
    frames: int | None,
    original: tuple[BinaryIO, str] | None = None,
) -> Writer:
    """`frames` is a guess at the length. A video takes its picture from `original`."""
    if container in ("wav", "raw"):
        return _WavWriter(file, layout, frames) if container == "wav" else _RawWriter(file, layout)
    if not can_seek(file):
        message = f"{container.upper()} cannot go into a pipe. Use WAV, or a file."
        raise OptionError("invalid_option", message)
    if container == "flac":
        return _FlacWriter(file, layout)
    from dereverb.audio.media_writer import MediaWriter  # FFmpeg is slow to load.

    return MediaWriter(file, container, layout.sample_rate, original)


class _RawWriter:
    def __init__(self, file: BinaryIO, layout: Format) -> None:
        self._file, self._format, self._size = file, layout, 0

    def write(self, samples: Samples) -> None:
        self._size += self._file.write(self._format.encoding.encode(samples))
        self._file.flush()  # A pipe's reader may be live.

    def close(self) -> None:
        self._file.flush()


class _WavWriter(_RawWriter):
    def __init__(self, file: BinaryIO, layout: Format, frames: int | None) -> None:
        super().__init__(file, layout)
        self._start = file.tell() if can_seek(file) else None
        is_short = frames is not None and frames * layout.frame_bytes < 1 << 30
        self._may_be_long = can_seek(file) and not is_short
        file.write(wav.make_header(layout, None, self._may_be_long))

    def close(self) -> None:
        if self._start is not None:
            self._file.write(bytes(self._size % 2))
            self._file.seek(self._start)
            self._file.write(wav.make_header(self._format, self._size, self._may_be_long))
            self._file.seek(0, 2)
        super().close()


class _FlacWriter:
    def __init__(self, file: BinaryIO, layout: Format) -> None:
        if layout.sample_rate > 65_535 and layout.sample_rate % 10:
            raise OptionError(
                "invalid_option",
                f"FLAC cannot hold {layout.sample_rate} Hz: above 65535 Hz it needs a multiple of "
                "10. Set output_rate to one, or use WAV.",
            )
        self._encoding = Encoding(2 if layout.encoding.law else min(layout.encoding.width, 3))
        self._file = Guarded(file)
        subtype = ("PCM_S8", "PCM_16", "PCM_24")[self._encoding.width - 1]
        self._sound = soundfile.SoundFile(
            self._file, "w", layout.sample_rate, 1, subtype, format="FLAC"
        )
        # Without this, a recording of no samples gets no header.
        soundfile._snd.sf_command(self._sound._file, _UPDATE_HEADER_NOW, soundfile._ffi.NULL, 0)

    def write(self, samples: Samples) -> None:
        # Rounded here, not by libsndfile, so that every container holds the same samples.
        rounded = self._encoding.decode(self._encoding.encode(samples))
        self._sound.write((rounded * 2.0**31).astype(np.int32))
        self._file.check()

    def close(self) -> None:
        self._sound.close()
        self._file.check()


_UPDATE_HEADER_NOW = 0x1060
