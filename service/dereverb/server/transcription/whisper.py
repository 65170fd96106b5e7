"""Transcription by faster-whisper, in one process that all the workers share."""

import asyncio
import contextlib
import importlib.util
import json
import logging
import math
import os
import secrets
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import AsyncGenerator, AsyncIterator
from pathlib import Path
from typing import Any, BinaryIO

from starlette.responses import Response, StreamingResponse

from dereverb.audio.riff import parse_header
from dereverb.errors import MissingExtra, OptionError
from dereverb.server.capacity.budget import MEMORY
from dereverb.server.refusals import Outage, Refusal
from dereverb.server.telemetry.logs import log
from dereverb.server.transcription import transcripts, whisper_process
from dereverb.server.transcription.pieces import RATE
from dereverb.server.transcription.recogniser import DEFAULT_MODEL, Recogniser, Task
from dereverb.server.uploads.upload import Upload
from dereverb.system.children import Child
from dereverb.system.limits import usable_cores

_WORKING_BYTES = 160 << 20  # For a piece of audio and its features, beside the model.
_MAX_THREADS = 4
_RESUME_SECONDS = 2


class Whisper(Recogniser):
    def __init__(self, model: str) -> None:
        """Returns when the model is loaded."""
        if not importlib.util.find_spec("faster_whisper"):
            raise MissingExtra.named("whisper", "DEREVERB_ASR_MODEL")
        if model.startswith((".", "/", "~")) or model.count("/") > 1 or "\\" in model:
            model = str(Path(model).expanduser())
            if not Path(model).is_dir():
                message = f"DEREVERB_ASR_MODEL={model}: there is no such folder. Check the path."
                raise OptionError("invalid_setting", message)
        self._name, self._token = Path(model).name, secrets.token_hex()
        self._threads = min(math.ceil(usable_cores() / 2), _MAX_THREADS)
        # This process holds the socket, so that requests wait in it while the model is reloaded.
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self._resumed = 0.0
        arguments = self._listener, model, self._threads, self._token
        self._child: Child | None = Child(whisper_process.serve, *arguments, fork=False)
        report = {"error": "its process died, perhaps for a lack of memory"}
        with contextlib.suppress(EOFError):
            report = self._child.pipe.recv()
        if "error" in report:
            raise OptionError(
                "invalid_setting",
                f"DEREVERB_ASR_MODEL={model} cannot be loaded ({report['error'][:300]}). Give a "
                "folder that holds a CTranslate2 model.bin and tokenizer.json, or a model's name.",
            )
        self._languages = list(report["languages"])

    def keep_alive(self) -> None:
        if child := self._child:
            child.keep_alive(lambda: self._on_death(child))
            self._resume_if_abandoned(child)

    def stop(self) -> None:
        child, self._child = self._child, None
        if child:
            child.stop()

    def _on_death(self, child: Child) -> None:
        reason = None
        with contextlib.suppress(EOFError, OSError):
            reason = child.pipe.recv().get("error") if child.pipe.poll() else None
        status = child.process.exitcode
        log("Whisper stopped, and is being reloaded", logging.ERROR, status=status, reason=reason)
        # The reload itself has failed, so those who wait for it are told.
        while child.early_deaths > 1 and select.select([self._listener], [], [], 0)[0]:
            self._listener.accept()[0].close()

    def _resume_if_abandoned(self, child: Child) -> None:
        """A worker may have died while its throttle had the model's process stopped."""
        if sys.platform != "win32" and time.monotonic() > self._resumed + _RESUME_SECONDS:
            self._resumed = time.monotonic()
            if child.process.is_alive():
                os.kill(child.process.pid, signal.SIGCONT)

    async def models(self) -> list[str]:
        return [DEFAULT_MODEL, self._name]

    def check(self, task: Task, upload: Upload) -> None:
        self._settings(task, upload)
        upload.budget.need(MEMORY, "recogniser", _WORKING_BYTES)

    async def recognise(self, task: Task, audio: BinaryIO, upload: Upload) -> Response:
        fields, settings = dict(upload.body.fields), self._settings(task, upload)
        header = parse_header(audio.read(256))
        assert header
        duration = (os.fstat(audio.fileno()).st_size - audio.seek(header.data_start)) / 2 / RATE
        events = self._exchange(settings, audio, upload)
        upload.cleanup.push_async_callback(events.aclose)
        if transcripts.is_streamed(fields):
            return StreamingResponse(_as_deltas(events), media_type="text/event-stream")
        heard = [event async for event in events]
        language = heard[-1]["language"] if heard else settings["language"] or "en"
        language = "english" if task == "translations" else language  # That of the text.
        details = {"task": settings["task"], "language": language, "duration": duration}
        segments = [each["segment"] for each in heard]
        return transcripts.respond(transcripts.format_asked(fields), segments, details)

    def _settings(self, task: Task, upload: Upload) -> dict[str, Any]:
        fields = dict(upload.body.fields)
        if (wanted := transcripts.format_asked(fields)) not in transcripts.FORMATS:
            raise _unsupported(f"gives {', '.join(transcripts.FORMATS)}, and not {wanted[:40]!r}")
        languages = transcripts.languages_asked(upload.body.fields)
        known = [each for each in languages if each in self._languages]
        if languages and not known:
            raise _unsupported(
                f"does not know {languages[0][:40]!r}. Give an ISO 639-1 code, such as en"
            )
        if task == "translations" and self._languages == ["en"]:
            raise _unsupported(
                "knows only English, so it cannot translate. Ask for a transcription"
            )
        timings = [value for name, value in upload.body.fields if name.startswith("timestamp_gran")]
        settings = {
            "task": "translate" if task == "translations" else "transcribe",
            "language": known[0] if len(known) == 1 else None,
            "languages": known,
            "hotwords": ", ".join(transcripts.listed(upload.body.fields, "keywords"))[:4000]
            or None,
            "initial_prompt": fields.get("prompt", "")[-4000:] or None,
            "word_timestamps": any("word" in value for value in timings),
        }
        # As at OpenAI, 0 means that it rises by itself when a result looks wrong.
        temperature = _temperature(fields.get("temperature") or "0")
        return settings | ({"temperature": temperature} if temperature else {})

    async def _exchange(
        self, settings: dict[str, Any], audio: BinaryIO, upload: Upload
    ) -> AsyncGenerator[dict[str, Any]]:
        with contextlib.suppress(OSError):
            async with contextlib.AsyncExitStack() as stack:
                reader, writer = await asyncio.open_connection(
                    *self._listener.getsockname(), limit=1 << 22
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
                        holding = upload.resources.throttle.duty_cycle(event["pid"], self._threads)
                        for helper in holding, _send(audio, writer):
                            stack.callback(asyncio.create_task(helper).cancel)
                    elif "segment" in event:
                        yield event
                    elif "error" in event:
                        message = f"Whisper failed on this request ({event['error']})."
                        cure = "Try it without timestamp_granularities, or with another model."
                        raise Refusal("recogniser_failed", f"{message} {cure}")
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
