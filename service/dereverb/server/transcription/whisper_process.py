"""The one process that holds the Whisper model, for all the server's workers."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import asdict
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dereverb.server.background.channel import Caller, Channel
from dereverb.server.background.processes import answer_calls, become_background
from dereverb.server.telemetry.logs import configure_logging, log_failure
from dereverb.server.transcription.pieces import RATE, pieces
from dereverb.server.transcription.recogniser import Heard, Hints, Word

# For ONNX Runtime, which runs the voice detector, and for the hub's client.
NO_TELEMETRY = {"ORT_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
AT_ONCE = 2  # Calls that the model works on, so that no final result waits for an interim one.
_PIECE_SECONDS = 180
# A limit on an utterance's text ends a loop of invented words early.
_LEAST_TOKENS, _TOKENS_PER_SECOND, _MOST_TOKENS = 24, 14, 216
_LONGEST_TAIL = 1.0  # Seconds after an utterance's last word.
_MAX_GAIN = 30.0
# Whisper invents words in silence, so long pauses are cut out. Wide margins keep faint speech.
_PAUSES: dict[str, Any] = {"threshold": 0.25, "min_silence_duration_ms": 2000, "speech_pad_ms": 800}


class Loaded(NamedTuple):
    languages: list[str]
    encoder_seconds: float  # Of CPU, for any audio up to 30 s.


def load(name: str, threads: int) -> Any:
    os.environ.update(NO_TELEMETRY)
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")  # The log is JSON.
    from faster_whisper import WhisperModel

    class Model(WhisperModel):  # type: ignore[misc]
        def get_prompt(self, tokenizer: Any, previous_tokens: list[int], **given: Any) -> Any:
            """The library gives keywords and earlier text each half of the model's length."""
            keywords = tokenizer.encode(f" {given['hotwords']}") if given.get("hotwords") else []
            room = self.max_length // 2 - 1 - len(keywords)
            return super().get_prompt(
                tokenizer, previous_tokens[-room:] if room > 0 else [], **given
            )

    settings = {
        "device": "cpu",
        "compute_type": "int8",
        "cpu_threads": threads,
        "num_workers": AT_ONCE,
    }
    with contextlib.suppress(Exception):  # A model that has been fetched needs no more traffic.
        return Model(name, local_files_only=True, **settings)
    return Model(name, **settings)


def recognise(model: Any, samples: NDArray[np.float32], **settings: Any) -> tuple[Any, Any]:
    """Segments, which are made as they are read, and what was learnt of the audio."""
    segments, found = model.transcribe(
        _loud(samples), vad_filter=True, vad_parameters=dict(_PAUSES), **settings
    )
    return segments, found


def _loud(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    return samples * np.float32(min(0.5 / (np.abs(samples).max() + 1e-9), _MAX_GAIN))


def _likeliest(model: Any, samples: NDArray[np.float32], candidates: list[str]) -> str | None:
    """By the first speech, wherever that is. None if there is none."""
    from faster_whisper.vad import VadOptions, get_speech_timestamps

    loud = _loud(samples)
    if not (spans := get_speech_timestamps(loud, VadOptions(**_PAUSES))):
        return None
    odds = dict(
        model.detect_language(np.concatenate([loud[s["start"] : s["end"]] for s in spans]))[2]
    )
    return max(candidates, key=lambda each: odds.get(each, 0))


def _events(model: Any, sound: Iterator[NDArray[np.float32]], settings: Any) -> Iterator[object]:
    offset, candidates = 0.0, settings.pop("languages")
    for samples in sound:
        if samples.any():
            if not settings["language"] and candidates:
                settings["language"] = _likeliest(model, samples, candidates)
            segments, found = recognise(model, samples, **settings)
            for segment in map(asdict, segments):
                for timed in segment, *(segment["words"] or ()):
                    for edge in "start", "end":
                        timed[edge] = round(offset + min(timed[edge], len(samples) / RATE), 3)
                settings["language"] = found.language
                yield {"segment": segment, "language": found.language}
        offset += len(samples) / RATE
    yield {"done": True}


def answer(model: Any, caller: Caller) -> None:
    """A caller that hangs up ends the work at the next segment."""
    settings = caller.receive()
    try:
        for event in _events(model, pieces(caller.files[0], _PIECE_SECONDS), settings):
            caller.send(event)
    except BrokenPipeError:
        raise
    except Exception as error:
        log_failure("Whisper failed on a request")
        caller.send({"error": type(error).__name__})


def answer_live(model: Any, caller: Caller) -> None:
    speech, hints, is_final = caller.receive()
    caller.send(None)  # It fails if the caller has given up while it waited.
    try:
        heard: Heard | str = hear(model, speech, hints, is_final)
    except Exception as error:
        log_failure("Whisper failed on an utterance")
        heard = type(error).__name__
    caller.send(heard)


def hear(model: Any, speech: NDArray[np.int16], hints: Hints, is_final: bool) -> Heard:
    """It is told nothing of the utterance before, whose last words it would tend to repeat."""
    segments, found = model.transcribe(
        _loud(speech.astype(np.float32) / np.float32(32768)),
        hints.language,
        hotwords=", ".join(hints.keyterms)[:4000] or None,
        beam_size=5 if is_final else 1,
        temperature=[0, 0.4] if is_final else 0,
        max_new_tokens=min(_LEAST_TOKENS + _TOKENS_PER_SECOND * len(speech) // RATE, _MOST_TOKENS),
        without_timestamps=True,
        condition_on_previous_text=False,
        word_timestamps=True,
    )
    words: list[Word] = []
    for segment in segments:
        words += [
            Word(w.word.strip(), float(w.start), float(w.end), float(w.probability))
            for w in segment.words
        ]
        # If it stops early it goes on from its last word, but in a mere pause it invents more.
        if segment.end > len(speech) / RATE - _LONGEST_TAIL:
            break
    return Heard(words, found.language)


def warm_model(name: str, threads: int) -> tuple[Any, Loaded]:
    model = load(name, threads)
    model.transcribe(np.zeros(RATE, np.float32), "en", vad_filter=True)  # Loads the rest.
    features = model.feature_extractor(np.zeros(30 * RATE, np.float32))[:, :-1]
    began = time.process_time()
    model.encode(features)
    return model, Loaded(list(model.supported_languages), time.process_time() - began)


def answer_live_calls(model: Any, live: Channel) -> None:
    """In threads of their own, so that they do not wait for a file to end."""
    for _ in range(AT_ONCE):
        arguments = live, functools.partial(answer_live, model)
        threading.Thread(target=answer_calls, args=arguments, daemon=True).start()


def serve(
    supervisor: Connection,
    started: Connection,
    channels: tuple[Channel, Channel],
    name: str,
    threads: int,
) -> None:
    """Tells `started` of the model, or why it did not load. Then it answers both channels."""
    configure_logging("error")
    become_background()
    try:
        model, loaded = warm_model(name, threads)
    except Exception as error:
        started.send(f"{type(error).__name__}: {error}")
        return
    started.send(loaded)
    answer_live_calls(model, channels[1])
    answer_calls(channels[0], functools.partial(answer, model), supervisor)
