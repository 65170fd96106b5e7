"""FFmpeg's limiter. Samples are (samples, channels)."""

from collections.abc import Iterator
from fractions import Fraction

import av
import numpy as np

from dereverb.dsp.types import Samples

CEILING = 10 ** (-1.5 / 20)  # Leaves room for peaks between samples, and for a lossy codec.


class _Filter:
    def __init__(self, rate: int, layout: str, name: str, settings: str) -> None:
        self._rate = rate
        self._layout = layout
        self._position = 0
        self._graph = graph = av.filter.Graph()
        source = graph.add_abuffer(
            format="flt", sample_rate=rate, layout=layout, time_base=Fraction(1, rate)
        )
        graph.link_nodes(source, graph.add(name, settings), graph.add("abuffersink")).configure()

    def push(self, block: Samples) -> Iterator[av.AudioFrame]:
        if len(block):
            frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "flt", self._layout)
            frame.sample_rate = self._rate
            frame.pts = self._position
            self._position += len(block)
            self._graph.push(frame)
        while True:
            try:
                pulled = self._graph.pull()
            except BlockingIOError:
                return
            assert isinstance(pulled, av.AudioFrame)
            yield pulled


class Limiter:
    """A stage that holds the peaks of all channels at the ceiling."""

    latency = 0.005

    def __init__(self, rate: int, layout: str) -> None:
        self._rate = rate
        self._layout = layout
        self._channels = av.AudioLayout(layout).nb_channels
        self.reset()

    def process(self, samples: Samples) -> Samples:
        self._held += len(samples)
        return self._push(samples)

    def flush(self) -> Samples:
        rest = self._push(np.zeros((self._rate // 10, self._channels), np.float32))
        self.reset()
        return rest

    def reset(self) -> None:
        settings = f"limit={CEILING}:attack={1000 * self.latency:g}:release=60:level=0:latency=1"
        self._filter = _Filter(self._rate, self._layout, "alimiter", settings)
        self._held = 0

    def _push(self, samples: Samples) -> Samples:
        frames = [frame.to_ndarray().ravel() for frame in self._filter.push(samples)]
        limited = np.concatenate([[], *frames]).reshape(-1, self._channels)[: self._held]
        self._held -= len(limited)
        return limited.astype(np.float32)
