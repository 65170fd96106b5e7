"""A frame processor for LiveKit: `AudioInputOptions(noise_cancellation=Dereverb())`."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from dereverb.engine.frame_filter import FrameFilter, agent_options
from dereverb.engine.stream import warm_up
from dereverb.errors import MissingExtra

try:
    from livekit import rtc
except ImportError as error:
    raise MissingExtra.named("livekit", "dereverb.livekit") from error


def _start_warming_up() -> Future[None]:
    """LiveKit has no step before the first frame, so this is done on import, as plugins are."""
    helper = ThreadPoolExecutor(1, "dereverb")
    warming = helper.submit(warm_up)
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        warming.result()
    helper.shutdown(wait=warming.done())
    return warming


_warming = _start_warming_up()


class Dereverb(rtc.FrameProcessor[rtc.AudioFrame]):
    """Keywords are the fields of `Options`. By default it runs smif-net, set for recognition.

    Every frame comes back in its own format, 48 ms late. Use one for each participant. If this
    module was imported on an event loop, sound passes unchanged until the kernels are ready.
    """

    def __init__(self, **options: Any) -> None:
        self._options, self._enabled = agent_options(options), True
        self._filter: FrameFilter | None = None

    @property
    def enabled(self) -> bool:
        return self._enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        if self._filter and value != self._enabled:
            self._filter.interrupt()  # While it is disabled, LiveKit goes round it.
        self._enabled = value

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        if not self._enabled:
            return frame
        layout = frame.sample_rate, frame.num_channels
        if not self._filter or self._filter.format != layout:
            self._filter = FrameFilter(*layout, self._options)
        pcm = self._filter.process(frame.data.cast("B"), _warming.done())
        return rtc.AudioFrame(pcm, *layout, frame.samples_per_channel, userdata=frame.userdata)

    def _on_stream_info_cleared(self) -> None:
        self._filter = None  # The next track may come from another room.

    def _close(self) -> None:
        self._filter = None
