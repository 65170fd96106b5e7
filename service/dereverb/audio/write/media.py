"""Writes FLAC, MP3, M4A and Opus, and MP4 or MKV with the input's picture copied."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np

from dereverb.audio.ffmpeg import ErrorCapturingFile, open_media, start_time_of, video_stream_of
from dereverb.audio.formats import FileFormat
from dereverb.audio.pcm import LINEAR16, Encoding, Format
from dereverb.dsp.types import Samples
from dereverb.errors import OptionError
from dereverb.system.cancellation import checkpoint

# From PyAV 19, an MP3 below 32 kHz is written 529 samples too long.
_LOWEST_MP3_RATE = 32_000 if int(av.__version__.split(".")[0]) >= 19 else 0
_BITS_PER_SAMPLE, _MAX_BITS_PER_SECOND = 4, 128_000


class MediaWriter:
    """A codec that lacks the rate gets the next that it has. The duration stays the same."""

    def __init__(
        self,
        file: BinaryIO,
        kind: FileFormat,
        pcm_format: Format,
        original: tuple[BinaryIO, str] | None,
    ) -> None:
        self._name, self._rate, self._written = kind.name, pcm_format.sample_rate, 0
        rate, encoding = self._rate, pcm_format.encoding
        self._lossless = None
        if kind.codec == "flac":
            self._lossless = LINEAR16 if encoding.law else Encoding(min(encoding.width, 3))
        self._file = ErrorCapturingFile(file)
        with ExitStack() as cleanup:
            # MP4 states its length in units of the movie's clock, by default a millisecond.
            options = {"movie_timescale": str(rate)} if kind.codec == "aac" else {}
            self._output = av.open(self._file, "w", kind.muxer, container_options=options)
            cleanup.callback(self._output.close)
            self._pictures = self._copy_picture(original if kind.holds_video else None, cleanup)
            rates = sorted(av.Codec(kind.codec, "w").audio_rates or [rate])
            least = max(rate, _LOWEST_MP3_RATE) if kind.name == "mp3" else rate
            coded_rate = next((each for each in rates if each >= least), rates[-1])
            track = self._output.add_stream(kind.codec, coded_rate, layout="mono")
            assert isinstance(track, av.AudioStream)
            self._track = track
            if self._lossless:
                track.codec_context.format = av.AudioFormat(
                    "s32" if self._lossless.width > 2 else "s16"
                )
            track.codec_context.bit_rate = min(_BITS_PER_SAMPLE * coded_rate, _MAX_BITS_PER_SECOND)
            self._picture = next(self._pictures, None)
            self._mux([])
            self._cleanup = cleanup.pop_all()

    def write(self, samples: Samples) -> None:
        for start in range(0, len(samples), self._rate):
            checkpoint()
            second = np.clip(samples[None, start : start + self._rate], -1, 1)
            if self._lossless:  # Rounded here, so that it holds the samples that a WAV would.
                second = self._lossless.decode(self._lossless.encode(second))[None]
            frame = av.AudioFrame.from_ndarray(second, "flt", "mono")
            frame.sample_rate, frame.time_base = self._rate, Fraction(1, self._rate)
            frame.pts, self._written = self._written, self._written + frame.samples
            self._pictures_until(self._written / self._rate)
            self._mux(self._track.encode(frame))

    def close(self) -> None:
        with self._cleanup:
            self._mux(self._track.encode(None))
            self._pictures_until(float("inf"))
        self._file.check()

    def _copy_picture(
        self, original: tuple[BinaryIO, str] | None, cleanup: ExitStack
    ) -> Iterator[av.Packet[av.VideoStream]]:
        source = open_media(*original, cleanup) if original else None
        if not (source and (picture := video_stream_of(source))):
            return iter(())
        try:
            copy = self._output.add_stream_from_template(picture, opaque=True)
        except ValueError:
            raise self._cannot_hold() from None
        if picture.time_base:
            copy.time_base = picture.time_base
        shift = round(start_time_of(source) / (picture.time_base or 1))

        def packets() -> Iterator[av.Packet[av.VideoStream]]:
            for packet in source.demux(picture):
                if packet.size:
                    shown = packet.dts if packet.pts is None else packet.pts
                    packet.pts = shown if shown is None else shown - shift
                    packet.dts = packet.dts if packet.dts is None else packet.dts - shift
                    packet.stream = copy
                    yield packet

        return packets()

    def _pictures_until(self, seconds: float) -> None:
        """The two go in side by side, or FFmpeg would hold one of them in memory."""
        while (packet := self._picture) is not None:
            if (packet.dts or 0) * (packet.time_base or 0) > seconds:
                return
            checkpoint()
            self._mux([packet])
            try:
                self._picture = next(self._pictures, None)
            except av.FFmpegError:  # The input is cut short, which its reader reports.
                self._picture = None

    def _mux(self, packets: list[av.Packet]) -> None:  # type: ignore[type-arg]
        try:
            self._output.start_encoding()
            self._output.mux(packets)
        except av.FFmpegError:
            self._file.check()
            raise self._cannot_hold() from None
        self._file.check()

    def _cannot_hold(self) -> OptionError:
        cure = "Try mkv, or ask for wav" if self._name == "mp4" else "Ask for wav"
        message = f"This picture, or its timing, cannot be copied into {self._name}. {cure}."
        return OptionError("invalid_option", message)
