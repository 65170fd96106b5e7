"""Containers, made with PyAV."""

import io
from fractions import Fraction

import av
import numpy as np

from tests.support.audio.sounds import to_int16

PICTURES_PER_SECOND = 10


def media(container, codec, tracks, rate, picture=None, languages=(), layout=None, start=0):
    """Each track is a list of (seconds, samples). `start` is where the container's clock begins."""
    file = io.BytesIO()
    with av.open(file, "w", container) as output:
        streams = [output.add_stream(codec, rate, layout=layout or "mono") for _ in tracks]
        for stream, language in zip(streams, languages, strict=False):
            stream.metadata["language"] = language
        packets = []
        if picture:
            film = output.add_stream(picture, 25 if "mpeg" in picture else PICTURES_PER_SECOND)
            film.codec_context.width, film.codec_context.height = 64, 48
            end = max(at + len(samples) / rate for track in tracks for at, samples in track)
            for n in range(round(end * film.codec_context.framerate)):
                frame = av.VideoFrame.from_ndarray(np.full((48, 64, 3), n * 7 % 256, np.uint8))
                frame.pts = n + round(start * film.codec_context.framerate)
                packets += film.encode(frame)
            packets += film.encode(None)
        for stream, track in zip(streams, tracks, strict=True):
            for at, samples in track:
                frame = av.AudioFrame.from_ndarray(
                    to_int16(samples).reshape(1, -1), "s16", layout or "mono"
                )
                frame.sample_rate, frame.time_base = rate, Fraction(1, rate)
                frame.pts = round((start + at) * rate)
                packets += stream.encode(frame)
            packets += stream.encode(None)
        output.mux(sorted(packets, key=lambda each: (each.dts or 0) * each.time_base))
    return file.getvalue()


def pictures(path):
    """The bytes of each picture as it decodes, and when it is shown."""
    with av.open(path) as container:
        return [(frame.to_ndarray().tobytes(), frame.time) for frame in container.decode(video=0)]


def sound(path):
    """As a player would decode it: the samples, their rate, and when the first is heard."""
    with av.open(path) as container:
        converter, frames = av.AudioResampler("flt"), list(container.decode(audio=0))
        pieces = [each.to_ndarray()[0] for frame in frames for each in converter.resample(frame)]
        return np.concatenate(pieces), frames[0].sample_rate, frames[0].time
