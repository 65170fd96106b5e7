"""Loads a Whisper model with faster-whisper, and has it recognise speech."""

import contextlib
import importlib.util
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dereverb.errors import MissingExtra, OptionError
from dereverb.transcripts.languages import WITHOUT_SPACES
from dereverb.transcripts.pieces import RATE
from dereverb.transcripts.words import Heard, Hints, Word

# For ONNX Runtime, which runs the voice detector, and for the hub's client.
NO_TELEMETRY = {"ORT_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
AT_ONCE = 2  # Calls that the model works on, so that no final result waits for an interim one.
# A limit on an utterance's text ends a loop of invented words early.
_LEAST_TOKENS, _TOKENS_PER_SECOND, _MOST_TOKENS = 24, 14, 216
_LONGEST_TAIL = 1.0  # Seconds after an utterance's last word.
_MAX_GAIN = 30.0
# Whisper invents words in silence, so long pauses are cut out. Wide margins keep faint speech.
_PAUSES: dict[str, Any] = {"threshold": 0.25, "min_silence_duration_ms": 2000, "speech_pad_ms": 800}

# Whisper works as hard on a word as on 30 s, so a talker's utterances are joined up to this length.
PASSAGE_SECONDS = 20.0


def locate(model: str, setting: str, code: str) -> str:
    """Returns a model's folder or name. `setting` and `code` are for the error if there is none."""
    if not importlib.util.find_spec("faster_whisper"):
        raise MissingExtra.named("whisper", setting)
    if model.startswith((".", "/", "~")) or model.count("/") > 1 or "\\" in model:
        model = str(Path(model).expanduser())
        if not Path(model).is_dir():
            raise OptionError(code, f"{setting}={model}: there is no such folder. Check the path.")
    return model


def cannot_load(model: str, setting: str, code: str, cause: str) -> OptionError:
    return OptionError(
        code,
        f"{setting}={model} cannot be loaded ({cause[:300]}). Give a folder that "
        "holds a CTranslate2 model.bin and tokenizer.json, or a model's name.",
    )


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


def likeliest_language(
    model: Any, samples: NDArray[np.float32], candidates: list[str]
) -> str | None:
    """By the first speech, wherever that is. None if there is none."""
    from faster_whisper.vad import VadOptions, get_speech_timestamps

    loud = _loud(samples)
    if not (spans := get_speech_timestamps(loud, VadOptions(**_PAUSES))):
        return None
    odds = dict(
        model.detect_language(np.concatenate([loud[s["start"] : s["end"]] for s in spans]))[2]
    )
    return max(candidates, key=lambda each: odds.get(each, 0))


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
        for each in segment.words:
            word = Word(
                each.word.strip(), float(each.start), float(each.end), float(each.probability)
            )
            # Whisper splits at punctuation, even within "4,250". A word's own space says where.
            if words and not each.word[:1].isspace() and found.language not in WITHOUT_SPACES:
                before = words.pop()
                word = before._replace(text=before.text + word.text, end=word.end)
            words.append(word)
        # If it stops early it goes on from its last word, but in a mere pause it invents more.
        if segment.end > len(speech) / RATE - _LONGEST_TAIL:
            break
    return Heard(words, found.language)
