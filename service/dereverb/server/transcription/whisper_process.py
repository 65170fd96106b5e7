"""The one process that holds the Whisper model, for all the server's workers."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import asdict
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dereverb.server.background.channel import Caller, Channel
from dereverb.server.background.processes import answer_calls, become_background
from dereverb.server.telemetry.logs import configure_logging, log_failure
from dereverb.server.transcription.pieces import RATE, pieces

# For ONNX Runtime, which runs the voice detector, and for the hub's client.
NO_TELEMETRY = {"ORT_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
_PIECE_SECONDS = 180
_MAX_GAIN = 30.0
# Whisper invents words in silence, so long pauses are cut out. Wide margins keep faint speech.
_PAUSES = {"threshold": 0.25, "min_silence_duration_ms": 2000, "speech_pad_ms": 800}


def load(name: str, threads: int) -> Any:
    os.environ.update(NO_TELEMETRY)
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")  # The log is JSON.
    from faster_whisper import WhisperModel

    settings = {"device": "cpu", "compute_type": "int8", "cpu_threads": threads}
    with contextlib.suppress(Exception):  # A model that has been fetched needs no more traffic.
        return WhisperModel(name, local_files_only=True, **settings)
    return WhisperModel(name, **settings)


def recognise(model: Any, samples: NDArray[np.float32], **settings: Any) -> tuple[Any, Any]:
    """Segments, which are made as they are read, and what was learnt of the audio."""
    gain = min(0.5 / (np.abs(samples).max() + 1e-9), _MAX_GAIN)
    loud = samples * np.float32(gain)
    return model.transcribe(loud, vad_filter=True, vad_parameters=dict(_PAUSES), **settings)  # type: ignore[no-any-return]


def _events(model: Any, sound: Iterator[NDArray[np.float32]], settings: Any) -> Iterator[object]:
    offset, candidates = 0.0, settings.pop("languages")
    for samples in sound:
        if samples.any():
            if not settings["language"] and candidates:
                odds = dict(model.detect_language(samples)[2])
                settings["language"] = max(candidates, key=lambda each: odds.get(each, 0))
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


def warm_model(name: str, threads: int) -> Any:
    model = load(name, threads)
    model.transcribe(np.zeros(RATE, np.float32), "en", vad_filter=True)  # Loads the rest.
    return model


def serve(
    supervisor: Connection, started: Connection, channel: Channel, name: str, threads: int
) -> None:
    """Tells `started` the model's languages, or why it did not load, and then answers calls."""
    configure_logging("error")
    become_background()
    try:
        model = warm_model(name, threads)
    except Exception as error:
        started.send(f"{type(error).__name__}: {error}")
        return
    started.send(model.supported_languages)
    answer_calls(channel, functools.partial(answer, model), supervisor)
