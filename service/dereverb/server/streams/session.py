"""The audio side of a stream, whichever protocol carries it: bytes in, events out."""

from dereverb.audio.pcm import Format
from dereverb.audio.read.raw import RawDecoder
from dereverb.dsp.types import Samples
from dereverb.engine.plan import Plan
from dereverb.engine.stream import Stream
from dereverb.errors import DereverbWarning, WarningLog

Event = Samples | DereverbWarning  # Enhanced sound, or something to tell the client.


class Session:
    """It does no I/O. Each method returns what has happened, in order."""

    def __init__(self, plan: Plan, pcm_format: Format) -> None:
        self.plan = plan
        self.format = pcm_format
        self.samples_in = self.samples_out = 0
        self._events: list[Event] = []
        self._warn = WarningLog(self._events.append)
        self._decoder = RawDecoder(pcm_format, self._warn)
        self.stream = Stream.for_plan(plan, self._warn)

    def feed(self, data: bytes) -> list[Event]:
        """Raises an `AudioError` if the data is not what the session was opened for."""
        self._process(self._decoder.decode(data))
        return self.take_events()

    def flush(self) -> list[Event]:
        """Answers all that has come. The session can go on."""
        self._process(self._decoder.flush())
        self._add(self.stream.flush())
        return self.take_events()

    def end(self) -> list[Event]:
        events = self.flush()
        if self._decoder.leftover:
            message = (
                f"The last {len(self._decoder.leftover)} byte(s) are not a whole sample of every "
                "channel, and were dropped. Check channels and encoding."
            )
            events.append(DereverbWarning("partial_sample", message))
        return events

    def take_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def discard(self) -> None:
        """Free the state now: an exception's traceback can keep the session itself for long."""
        del self.stream

    def _process(self, block: Samples) -> None:
        self.samples_in += len(block)
        self._add(self.stream.process(block))

    def _add(self, enhanced: Samples) -> None:
        if len(enhanced):
            self.samples_out += len(enhanced)
            self._events.append(enhanced)
