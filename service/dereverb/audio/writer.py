"""Writes mono audio as WAV, FLAC or raw PCM."""

from typing import BinaryIO, Literal, Protocol

import numpy as np
import soundfile

from dereverb.audio import wav
from dereverb.audio.pcm import Encoding, Format
from dereverb.audio.seeking import can_seek
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import OptionError

Container = Literal["wav", "flac", "raw"]


class Writer(Protocol):
    def write(self, samples: Samples) -> None: ...

    def close(self) -> None: ...


def open_writer(file: BinaryIO, container: Container, layout: Format, frames: int | None) -> Writer:
    """`frames` is a guess at the length, if there is one."""
    if container == "flac":
        return _FlacWriter(file, layout)
    return _WavWriter(file, layout, frames) if container == "wav" else _RawWriter(file, layout)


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
        if not can_seek(file):
            raise OptionError("invalid_option", "FLAC cannot go into a pipe. Use WAV, or a file.")
        if layout.sample_rate > 65_535 and layout.sample_rate % 10:
            raise OptionError(
                "invalid_option",
                f"FLAC cannot hold {layout.sample_rate} Hz: above 65535 Hz it needs a multiple of "
                "10. Set output_rate to one, or use WAV.",
            )
        self._encoding = Encoding(min(layout.encoding.width, 3))
        self._file = _Guarded(file)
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


class _Guarded:
    """Keeps an error such as a full disk, which would be lost inside libsndfile's callbacks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.tell = file, file.tell
        self._error: OSError | None = None

    def write(self, data: bytes) -> int:
        try:
            self._file.write(data)
        except OSError as error:
            self._error = error
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError as error:
            self._error = error
            return offset

    def check(self) -> None:
        if self._error:
            raise self._error
