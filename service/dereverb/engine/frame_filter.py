"""A `Stream` for frameworks that want each frame back at its own size, at a constant delay."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from dereverb.audio.pcm import LINEAR16
from dereverb.engine.plan import Plan
from dereverb.engine.stream import Stream
from dereverb.errors import OptionError
from dereverb.options import FOR_RECOGNITION, MAX_CHANNELS, MAX_MICS, Options

_logger = logging.getLogger("dereverb")


def agent_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options with a recogniser's defaults, checked as far as they can be without audio."""
    options = dict(given) if given.get("method") else {**given, **FOR_RECOGNITION}
    options |= {"strength": given["strength"]} if "strength" in given else {}
    parsed = Options.parse(options)
    if parsed.output_rate:
        message = "A filter gives frames back at their own rate. Leave out output_rate."
        raise OptionError("invalid_option", message)
    Plan.make(16_000, MAX_CHANNELS if parsed.mics else MAX_MICS, parsed).require_live()
    return options


class FrameFilter:
    """Interleaved 16-bit PCM in, and as much out, with the result in every channel."""

    def __init__(self, sample_rate: int, channels: int, options: Mapping[str, Any]) -> None:
        self.format = sample_rate, channels
        self._stream = Stream(sample_rate, channels, on_warning=_logger.warning, **options)
        self._ready = np.zeros((round(self._stream.latency * sample_rate), channels), np.float32)

    def reconfigure(self, options: Mapping[str, Any]) -> None:
        """The sound that is on its way is kept."""
        stream = Stream(*self.format, on_warning=_logger.warning, **options)
        self._append(self._stream.flush()[:, None])
        missing = max(round(stream.latency * stream.sample_rate) - len(self._ready), 0)
        self._append(np.zeros((missing, 1), np.float32))
        self._stream = stream

    def interrupt(self) -> None:
        """Frames have gone by unseen, so what is on its way is stale. The room is kept."""
        self._append(self._stream.flush()[:, None])
        self._ready.fill(0)

    def process(self, pcm: bytes | memoryview, enabled: bool = True) -> bytes:
        """When it is not enabled, the input comes back as it was, just as late."""
        samples = LINEAR16.decode(pcm)
        if len(samples) % self.format[1]:
            message = f"This frame is not whole samples of {self.format[1]} channels. Check them."
            raise OptionError("invalid_option", message)
        samples = samples.reshape(-1, self.format[1])
        if enabled:
            self._append(self._stream.process(samples)[:, None])
        else:
            self._append(self._stream.flush()[:, None])
            self._append(samples)
        output, self._ready = self._ready[: len(samples)], self._ready[len(samples) :]
        return LINEAR16.encode(output)

    def _append(self, samples: np.ndarray[Any, Any]) -> None:
        wide = np.broadcast_to(samples, (len(samples), self.format[1]))
        self._ready = np.concatenate([self._ready, wide])
