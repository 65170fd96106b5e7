"""Opus as devices and browsers send it."""

import io

import av
import numpy as np

from tests.support.audio.sounds import RATE, to_int16


def encoded(samples, container="opus", kilobits=96):
    """The whole stream, and its packets. Several channels are uncoupled."""
    channels, file = samples.shape[1], io.BytesIO()
    layout = {1: "mono", 2: "stereo"}.get(channels, f"{channels}C")
    settings = {"live": "1"} if container == "webm" else {"page_duration": "200000"}
    with av.open(file, "w", container, container_options=settings) as output:
        track = output.add_stream(
            "libopus", RATE, {"mapping_family": "255"} if channels > 2 else {}, layout=layout
        )
        track.codec_context.bit_rate = 1000 * kilobits * channels
        frame = av.AudioFrame.from_ndarray(to_int16(samples).reshape(1, -1), "s16", layout)
        frame.sample_rate, frame.pts = RATE, 0
        packets = [*track.encode(frame), *track.encode(None)]
        bare = list(map(bytes, packets))
        output.mux(packets)
    return file.getvalue(), bare


def cut_anywhere(data, seed=0):
    ends = np.random.default_rng(seed).integers(1, 900, len(data)).cumsum()
    return [
        each.tobytes()
        for each in np.split(np.frombuffer(data, np.uint8), [1, 3, *ends[ends < len(data)] + 3])
    ]
