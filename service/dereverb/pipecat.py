"""An audio input filter for Pipecat: `TransportParams(audio_in_filter=DereverbFilter())`."""

import asyncio
from typing import Any

from dereverb.engine.frame_filter import FrameFilter, agent_options
from dereverb.engine.stream import warm_up
from dereverb.errors import MissingExtra

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        FilterUpdateSettingsFrame,
    )
except ImportError as error:
    raise MissingExtra.named("pipecat", "dereverb.pipecat") from error


class DereverbFilter(BaseAudioFilter):
    """Keywords are the fields of `Options`. By default it runs smif-net, set for recognition.

    Pipecat does not tell a filter the transport's `audio_in_channels`, so give that as `channels`.
    Every frame comes back at its own size, 48 ms late, whether the filter is enabled or not.
    """

    def __init__(self, *, channels: int = 1, **options: Any) -> None:
        agent_options(options)
        self._channels, self._options, self._enabled = channels, options, True
        self._filter: FrameFilter | None = None

    async def start(self, sample_rate: int) -> None:
        await asyncio.to_thread(warm_up)
        self._filter = FrameFilter(sample_rate, self._channels, agent_options(self._options))

    async def stop(self) -> None:
        self._filter = None

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable
        elif isinstance(frame, FilterUpdateSettingsFrame):
            options = {**self._options, **frame.settings}
            complete = agent_options(options)
            if self._filter:
                self._filter.reconfigure(complete)
            self._options = options

    async def filter(self, audio: bytes) -> bytes:
        return self._filter.process(audio, self._enabled) if self._filter else audio
