"""Implements Deepgram's live protocol, as a state machine with no I/O.

What must wait for the recogniser, or follow something that does, goes into `pending`, in order.
"""

import hashlib
import time
from collections import deque
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from dereverb.dsp.talkers.live import SpeakerTracker
from dereverb.engine.plan import Plan
from dereverb.errors import DereverbError, DereverbWarning, OptionError
from dereverb.server.listening.query import Listening
from dereverb.server.listening.results import (
    alternative_of,
    describe_model,
    describe_word,
    metadata,
)
from dereverb.server.streams.messages import Outgoing, notice, parse_control
from dereverb.server.streams.session import Event, Session
from dereverb.server.telemetry.logs import request_id
from dereverb.transcripts.utterances import Pause, Segmenter, SpeechStarted, Stretch
from dereverb.transcripts.voice_activity import new_detector
from dereverb.transcripts.words import Heard, Word

CONTROLS = "KeepAlive", "Finalize", "CloseStream", "Configure"
_INTERIM_SECONDS = 1.0
# Nobody listens to this sound, so it can wait to be enhanced in longer blocks, which cost less.
_BLOCK_SECONDS = 0.096


@dataclass(frozen=True)
class Utterance:
    """An utterance is a stretch of one transcript's audio that is waiting for the recogniser."""

    channel: int  # The index of the utterance's transcript.
    stretch: Stretch
    is_final: bool = True
    from_finalize: bool = False
    arrived: float = field(default_factory=time.monotonic)


class UtteranceEnd(NamedTuple):
    """Marks a pause in one transcript, at which an UtteranceEnd message may be due."""

    channel: int


class Ordered(NamedTuple):
    """Holds a message that must not overtake the results before it."""

    message: Outgoing


class End(NamedTuple):
    """Marks the end of the stream, and holds its last messages."""

    messages: list[Outgoing]


class ListenProtocol:
    """Implements `SocketProtocol` for /v1/listen: enhances audio and cuts it into utterances."""

    def __init__(
        self, listening: Listening, model: str, is_sdk: bool, plans: list[Plan], encoding: str
    ) -> None:
        """Takes a plan for each transcript. `is_sdk` says that the client is Deepgram's SDK."""
        self.closed = False
        self.hints = listening.hints
        self.transcripts = len(plans)
        self.pending = deque[Utterance | Ordered | UtteranceEnd | End]()
        self._digest = hashlib.sha256()
        self._speakers = None
        if listening.tracks_speakers:
            (plan,) = plans
            most = listening.options.num_speakers
            self._speakers = SpeakerTracker(plan.framing, len(plan.mics), most)
            plans = [replace(plan, on_spectra=self._speakers.hear)]
        self.session = Session(plans, encoding, _BLOCK_SECONDS)
        self._identity = request_id.get() or ""
        self._query = query = listening.query
        self._warnings = listening.warnings
        self._model = model
        self._is_sdk = is_sdk
        self._held_notices: list[dict[str, Any]] = []
        self._created = datetime.now(UTC)
        mics = [plan.mics[0] for plan in plans]
        channels = self.session.channels
        is_per_channel = listening.has_transcript_per_channel
        self._indices = [[mic, channels] if is_per_channel else [0, 1] for mic in mics]
        numbers = mics if query.multichannel else range(len(mics))
        self._channel_speakers = numbers if listening.options.diarize else [None] * len(mics)
        endpointing, pause = (
            None if ms is None else ms / 1000 for ms in (query.endpointing, query.utterance_end_ms)
        )
        self._segmenters = [
            Segmenter(new_detector(), endpointing, pause, self._speakers) for _ in mics
        ]
        self._shown_until = [0.0] * len(mics)
        self._last_word_ends: dict[int, float] = {}

    def open(self) -> list[Outgoing]:
        return self._follow([*self._warnings, *self.session.take_events()])

    def note_bytes(self, data: bytes) -> None:
        self._digest.update(data)

    def receive_audio(self, payload: Any) -> list[Outgoing]:
        return self._follow(self.session.feed(payload))

    def receive_text(self, text: str) -> list[Outgoing]:
        control, fields = parse_control(text, CONTROLS)
        if control == "CloseStream":
            return self.close()
        if control == "Configure":
            return [self._configure(fields)]
        return self._finalize(self.session.flush(), True) if control == "Finalize" else []

    def receive_empty(self, payload: bytes) -> list[Outgoing]:
        return self.close()

    def for_client(self, messages: list[Outgoing]) -> list[Outgoing]:
        """Moves each notice into the next message for Deepgram's SDK, which yields None for one."""
        readable: list[Outgoing] = []
        for message in messages:
            assert isinstance(message, dict)
            if self._is_sdk and message["type"] in ("Warning", "Draining"):
                self._held_notices.append(message)
            elif self._held_notices:
                readable.append(message | {"warnings": self._held_notices})
                self._held_notices = []
            else:
                readable.append(message)
        return readable

    def close(self, error: DereverbError | None = None) -> list[Outgoing]:
        self.closed = True
        messages = self._finalize(self.session.flush() if error else self.session.end(), False)
        seconds = self.session.samples_in / self.session.sample_rate
        summary = metadata(
            self._identity, self._digest.hexdigest(), self._created, seconds, self.session.channels
        )
        self.pending.append(End([*messages, error_message(error) if error else summary]))
        return []

    def describe_error(self, error: DereverbError) -> Outgoing:
        return error_message(error)

    def answers_without_speech(self) -> list[Outgoing]:
        """Takes all that is pending, and answers it as for a stream that has had no sound."""
        messages: list[Outgoing] = []
        for item in self.pending:
            if isinstance(item, Utterance):
                messages.append(self.results(item, Heard()))
            elif isinstance(item, End):
                messages += item.messages
        self.pending.clear()
        return messages

    def interim(self) -> Utterance | None:
        """Returns speech that is still going on, if enough of it is new for an interim result."""
        for channel, segmenter in enumerate(
            self._segmenters if self._query.interim_results else ()
        ):
            now = self.session.samples_in / self.session.sample_rate
            if segmenter.is_speaking and now - self._shown_until[channel] >= _INTERIM_SECONDS:
                self._shown_until[channel] = now
                return Utterance(channel, segmenter.so_far(), is_final=False)
        return None

    def results(self, utterance: Utterance, heard: Heard) -> dict[str, Any]:
        """Returns the Results message for what the recogniser heard in an utterance."""
        stretch = utterance.stretch
        words = [word for each in heard.words if (word := self._describe(each, stretch))["word"]]
        speaker = stretch.speaker if self._speakers else self._channel_speakers[utterance.channel]
        if speaker is not None:
            words = [word | {"speaker": speaker} for word in words]
        if words and utterance.is_final:
            self._last_word_ends[utterance.channel] = words[-1]["end"]
        alternative = alternative_of(words, heard.language or self.hints.language)
        if heard.language and not self.hints.language:
            alternative["languages"] = [heard.language]
        model_uuid, model_info = describe_model(self._model)
        return {
            "type": "Results",
            "channel_index": self._indices[utterance.channel],
            "start": round(stretch.start, 4),
            "duration": round(stretch.end - stretch.start, 4),
            "is_final": utterance.is_final,
            "speech_final": stretch.is_endpoint,
            "from_finalize": utterance.from_finalize,
            "channel": {"alternatives": [alternative]},
            "metadata": {
                "request_id": self._identity,
                "model_info": model_info,
                "model_uuid": model_uuid,
            },
        }

    def utterance_end(self, channel: int) -> list[Outgoing]:
        """Returns an UtteranceEnd message, unless there has been no word since the last one."""
        if (end := self._last_word_ends.pop(channel, None)) is None:
            return []
        return [{"type": "UtteranceEnd", "channel": self._indices[channel], "last_word_end": end}]

    def _describe(self, word: Word, stretch: Stretch) -> dict[str, Any]:
        """Describes a word, timed from the stream's start and kept within its stretch."""
        start, end = (
            min(stretch.start + max(each, 0), stretch.end) for each in (word.start, word.end)
        )
        # Whisper makes its first word begin with the silence before it.
        if start < stretch.onset < end:
            start = stretch.onset
        return describe_word(word._replace(start=start, end=end), self._query)

    def _follow(self, events: list[Event]) -> list[Outgoing]:
        """Passes the enhanced sound to the segmenters, and returns the warnings as messages."""
        messages: list[Outgoing] = []
        for event in events:
            if isinstance(event, DereverbWarning):
                messages.append(notice("Warning", event))
                continue
            for channel, sound in enumerate(event.reshape(len(event), -1).T):
                for found in self._segmenters[channel].process(sound):
                    self._note(channel, found)
        return messages

    def _note(self, channel: int, found: SpeechStarted | Stretch | Pause) -> None:
        """Adds what a segmenter has found to `pending`."""
        if isinstance(found, Pause):
            self.pending.append(UtteranceEnd(channel))
        elif isinstance(found, Stretch):
            self.pending.append(Utterance(channel, found))
            self._shown_until[channel] = found.end + _INTERIM_SECONDS / 2
        elif self._query.vad_events:
            started = {"channel": self._indices[channel], "timestamp": round(found.time, 3)}
            self.pending.append(Ordered({"type": "SpeechStarted", **started}))

    def _finalize(self, events: list[Event], is_asked: bool) -> list[Outgoing]:
        """Ends each transcript's utterance here. `is_asked` says that the client sent Finalize."""
        messages = self._follow(events)
        if self._speakers:
            self._speakers.set_clock(self.session.samples_in / self.session.sample_rate)
        for channel, segmenter in enumerate(self._segmenters):
            stretch = segmenter.cut_now()
            if is_asked or stretch.end > stretch.start:
                self.pending.append(Utterance(channel, stretch, from_finalize=is_asked))
        return messages

    def _configure(self, fields: dict[str, Any]) -> Outgoing:
        """Applies Deepgram's `keyterms` and /v1/stream's Configure fields. Returns the reply."""
        terms = fields.pop("keyterms", None)
        features = fields.pop("features", None)
        try:
            if features and not (isinstance(features, dict) and not any(features.values())):
                message = "This server cannot turn features on in a stream. Leave features out."
                raise OptionError("invalid_option", message)
            if not (
                terms is None
                or (isinstance(terms, list) and all(isinstance(each, str) for each in terms))
            ):
                raise OptionError("invalid_option", "keyterms must be a list of strings.")
            self.session.configure(fields)
        except OptionError as error:
            failure = {"code": error.code, "description": error.message}
            return {"type": "ConfigureFailure", "request_id": self._identity, **failure}
        if terms is not None:
            self.hints = self.hints._replace(keyterms=tuple(terms))
        return {"type": "ConfigureSuccess", "request_id": self._identity}


def error_message(error: DereverbError) -> dict[str, Any]:
    """Returns an Error message that has Deepgram's fields as well as this server's."""
    return notice("Error", error) | {"variant": error.code, "description": error.message}
