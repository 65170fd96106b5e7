"""Transcription by faster-whisper, in one process that all the workers share."""

import asyncio
import contextlib
import importlib.util
import json
import math
import os
import secrets
import socket
import struct
import subprocess
import sys
from collections.abc import AsyncGenerator, AsyncIterator
from pathlib import Path
from typing import Any, BinaryIO

from starlette.responses import Response, StreamingResponse

from dereverb.audio.wav import parse_header
from dereverb.errors import MissingExtra, OptionError
from dereverb.machine import usable_cores
from dereverb.server.http.problems import Outage, Refusal
from dereverb.server.transcription import transcripts
from dereverb.server.transcription.pieces import RATE
from dereverb.server.transcription.recogniser import USUAL_MODEL, Task
from dereverb.server.uploads.budget import MEMORY
from dereverb.server.uploads.job import Job

_WORKING_BYTES = 160 << 20  # For a piece of audio and its features, beside the model.
_MOST_THREADS = 4


class Whisper:
    def __init__(self, model: str) -> None:
        """Returns when the model is loaded."""
        if not importlib.util.find_spec("faster_whisper"):
            raise MissingExtra.named("whisper", "DEREVERB_ASR_MODEL")
        self._name, self._token = Path(model).name, secrets.token_hex()
        self._threads = min(math.ceil(usable_cores() / 2), _MOST_THREADS)
        command = sys.executable, "-P", "-m", "dereverb.server.transcription.whisper_process"
        self._keeper = keeper = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert keeper.stdin
        assert keeper.stdout
        keeper.stdin.write(_line({"model": model, "threads": self._threads, "token": self._token}))
        keeper.stdin.flush()
        with keeper.stdout:
            report = json.loads(keeper.stdout.readline() or '{"error": "its process ended"}')
        if "error" in report:
            raise OptionError(
                "invalid_setting",
                f"DEREVERB_ASR_MODEL={model} cannot be loaded ({report['error'][:300]}). Give a "
                "folder that holds a CTranslate2 model.bin and tokenizer.json, or a model's name.",
            )
        self._port, self._languages = report["port"], report["languages"]

    async def models(self) -> list[str]:
        return [USUAL_MODEL, self._name]

    def check(self, task: Task, job: Job) -> None:
        self._settings(task, job)
        job.budget.need(MEMORY, "recogniser", _WORKING_BYTES)

    async def recognise(self, task: Task, audio: BinaryIO, job: Job) -> Response:
        fields, settings = dict(job.body.fields), self._settings(task, job)
        header = parse_header(audio.read(256))
        assert header
        duration = (os.fstat(audio.fileno()).st_size - audio.seek(header.data_start)) / 2 / RATE
        events = self._exchange(settings, audio, job)
        job.cleanup.push_async_callback(events.aclose)
        if transcripts.is_streamed(fields):
            return StreamingResponse(_as_deltas(events), media_type="text/event-stream")
        heard = [event async for event in events]
        language = heard[-1]["language"] if heard else settings["language"] or "en"
        details = {"task": settings["task"], "language": language, "duration": duration}
        segments = [each["segment"] for each in heard]
        return transcripts.respond(transcripts.format_asked(fields), segments, details)

    def _settings(self, task: Task, job: Job) -> dict[str, Any]:
        fields = dict(job.body.fields)
        if (wanted := transcripts.format_asked(fields)) not in transcripts.FORMATS:
            raise _unsupported(f"gives {', '.join(transcripts.FORMATS)}, and not {wanted[:40]!r}")
        language = (
            (fields.get("language") or "").strip().lower().replace("_", "-").partition("-")[0]
        )
        language = {"english": "en", "auto": ""}.get(language, language)
        if language and language not in self._languages:
            raise _unsupported(
                f"does not know {language[:40]!r}. Give an ISO 639-1 code, such as en"
            )
        if task == "translations" and self._languages == ["en"]:
            raise _unsupported(
                "knows only English, so it cannot translate. Ask for a transcription"
            )
        timings = [value for name, value in job.body.fields if name.startswith("timestamp_gran")]
        settings = {
            "task": "translate" if task == "translations" else "transcribe",
            "language": language or None,
            "initial_prompt": fields.get("prompt", "")[-4000:] or None,
            "word_timestamps": any("word" in value for value in timings),
        }
        # As at OpenAI, 0 means that it rises by itself when a result looks wrong.
        temperature = _temperature(fields.get("temperature") or "0")
        return settings | ({"temperature": temperature} if temperature else {})

    async def _exchange(
        self, settings: dict[str, Any], audio: BinaryIO, job: Job
    ) -> AsyncGenerator[dict[str, Any]]:
        with contextlib.suppress(OSError):
            async with contextlib.AsyncExitStack() as stack:
                reader, writer = await asyncio.open_connection(
                    "127.0.0.1", self._port, limit=1 << 22
                )
                stack.callback(writer.transport.abort)
                at_once = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, at_once
                )
                writer.write(f"{self._token}\n".encode() + _line(settings))
                async for line in reader:
                    event = json.loads(line)
                    if "pid" in event:  # It is our turn.
                        holding = job.resources.throttle.hold_back(event["pid"], self._threads)
                        for helper in holding, _send(audio, writer):
                            stack.callback(asyncio.create_task(helper).cancel)
                    elif "segment" in event:
                        yield event
                    else:
                        return
        raise Outage("recogniser_failed", "Whisper stopped, and is being restarted. Try again.")


async def _send(audio: BinaryIO, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        while chunk := audio.read(1 << 16):
            writer.write(chunk)
            await writer.drain()
            await asyncio.sleep(0)
        writer.write_eof()


async def _as_deltas(events: AsyncIterator[dict[str, Any]]) -> AsyncIterator[bytes]:
    text = ""
    try:
        async for event in events:
            delta = event["segment"]["text"] if text else event["segment"]["text"].lstrip()
            text += delta
            yield transcripts.event(type="transcript.text.delta", delta=delta)
        yield transcripts.event(type="transcript.text.done", text=text)
    except Refusal as refusal:
        yield transcripts.event(error={"code": refusal.code, "message": refusal.message})


def _line(message: dict[str, Any]) -> bytes:
    return json.dumps(message).encode() + b"\n"


def _temperature(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise Refusal("invalid_request", f"temperature must be from 0 to 1, not {text[:40]!r}.")


def _unsupported(lack: str) -> Refusal:
    return Refusal("unsupported_by_recogniser", f"This server's Whisper model {lack}.")
