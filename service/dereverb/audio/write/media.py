"""Writes every format but WAV and raw PCM, with FFmpeg."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np

from dereverb.audio.ffmpeg import layout_for
from dereverb.audio.pcm import LINEAR16, Encoding
from dereverb.audio.seeking import ErrorCapturingFile
from dereverb.audio.write.tags import add_metadata, muxer_options, what_fits
from dereverb.audio.write.target import Target
from dereverb.audio.write.video import CopiedStreams, Packet
from dereverb.dsp.types import Samples
from dereverb.errors import OptionError

# From PyAV 19, an MP3 below 32 kHz is written 529 samples too long.
_LOWEST_MP3_RATE = 32_000 if int(av.__version__.split(".")[0]) >= 19 else 0
_BITS_PER_SAMPLE, MAX_BITS_PER_SECOND = 4, 128_000  # For each channel.
_MAX_CHANNELS = {"libmp3lame": 2, "aac": 8, "libopus": 8, "flac": 8}


class MediaWriter:
    """A codec that lacks the rate gets the next that it has. The duration stays the same."""

    def __init__(self, file: BinaryIO, target: Target) -> None:
        kind, pcm_format = target.file_format, target.pcm_format
        self._file, self._rate, self._written = ErrorCapturingFile(file), pcm_format.sample_rate, 0
        self._layout, self._lossless = _layout(target), None
        if kind.codec == "flac":
            encoding = pcm_format.encoding
            self._lossless = LINEAR16 if encoding.law else Encoding(min(encoding.width, 3))
        with ExitStack() as cleanup:
            self._copied = CopiedStreams(target.metadata, kind, cleanup)
            metadata = what_fits(target.metadata, kind)
            options = muxer_options(metadata, kind)
            if kind.codec == "aac":  # MP4 states its length in these units, by default 1 ms.
                options["movie_timescale"] = str(self._rate)
            self._output = av.open(self._file, "w", kind.muxer, container_options=options)
            cleanup.callback(self._output.close)
            if (
                self._copied.add_video(self._output)
                and "the tag 'timecode'" in target.metadata.lost
            ):
                target.metadata.lost.remove("the tag 'timecode'")  # An MP4 holds it beside video.
            self._track = self._add_track(kind.codec, pcm_format.channels)
            self._copied.add_the_rest(self._output)
            self._mux(add_metadata(self._output, self._track, metadata, kind))
            self._cleanup = cleanup.pop_all()

    def write(self, samples: Samples) -> None:
        for start in range(0, len(samples), self._rate):
            second = np.clip(samples[start : start + self._rate], -1, 1).ravel()
            if self._lossless:  # Rounded here, so that it holds the samples that a WAV would.
                second = self._lossless.decode(self._lossless.encode(second))
            frame = av.AudioFrame.from_ndarray(second[None], "flt", self._layout)
            frame.sample_rate, frame.time_base = self._rate, Fraction(1, self._rate)
            frame.pts, self._written = self._written, self._written + frame.samples
            self._mux(self._copied.until(self._written / self._rate))
            self._mux(self._track.encode(frame))

    def close(self) -> None:
        with self._cleanup:
            self._mux(self._track.encode(None))
            self._mux(self._copied.until(float("inf")))
        self._file.check()

    def _add_track(self, codec: str, channels: int) -> av.AudioStream:
        rates = sorted(av.Codec(codec, "w").audio_rates or [self._rate])
        least = max(self._rate, _LOWEST_MP3_RATE) if codec == "libmp3lame" else self._rate
        rate = next((each for each in rates if each >= least), rates[-1])
        track = self._output.add_stream(codec, rate, layout=self._layout)
        assert isinstance(track, av.AudioStream)
        if self._lossless:
            track.codec_context.format = av.AudioFormat(
                "s32" if self._lossless.width > 2 else "s16"
            )
        else:
            track.codec_context.bit_rate = channels * min(
                _BITS_PER_SAMPLE * rate, MAX_BITS_PER_SECOND
            )
        return track

    def _mux(self, packets: Iterable[Packet]) -> None:
        try:
            self._output.start_encoding()
            for packet in packets:
                self._output.mux(packet)
        except av.FFmpegError:
            self._file.check()
            raise self._copied.refusal() from None
        self._file.check()


def _layout(target: Target) -> str:
    """A lossy codec would take one microphone of six for the bass channel, and filter it."""
    kind, channels = target.file_format, target.pcm_format.channels
    most = _MAX_CHANNELS[kind.codec] if target.speakers or kind.codec == "flac" else 2
    if channels > most:
        raise OptionError(
            "invalid_option",
            f"{kind.name} cannot hold these {channels} channels. "
            "Ask for wav, or leave out keep_channels.",
        )
    # Opus and AAC know the surround speakers of 5.1 only by the names of the back ones.
    is_five = kind.codec != "flac" and not {"BL", "BC"} & set(target.speakers)
    return layout_for(
        channels, [{"SL": "BL", "SR": "BR"}.get(s, s) if is_five else s for s in target.speakers]
    )
