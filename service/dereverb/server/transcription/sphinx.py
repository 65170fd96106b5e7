"""Transcription by PocketSphinx. It holds the GIL, so it runs in a process of its own."""

import asyncio
import importlib.util
import os
import sys
from asyncio.subprocess import DEVNULL, PIPE
from typing import BinaryIO

from starlette.responses import Response

from dereverb.server.capacity.budget import MEMORY
from dereverb.server.refusals import Refusal
from dereverb.server.telemetry.logs import log
from dereverb.server.transcription import transcripts
from dereverb.server.transcription.recogniser import DEFAULT_MODEL, Recogniser, Task
from dereverb.server.uploads.upload import Upload

_FORMATS = "json", "text"
_PROCESS_BYTES = 224 << 20


class Sphinx(Recogniser):
    def __init__(self) -> None:
        self._is_installed = importlib.util.find_spec("pocketsphinx") is not None
        if self._is_installed:
            log(
                "transcribing with PocketSphinx, which makes many errors. For Whisper, start with "
                "`make run WHISPER_MODEL=base`, or set DEREVERB_ASR_MODEL or DEREVERB_ASR_URL"
            )

    async def models(self) -> list[str]:
        return [DEFAULT_MODEL, "pocketsphinx"] if self._is_installed else []

    def check(self, task: Task, upload: Upload) -> None:
        fields = dict(upload.body.fields)
        if not self._is_installed:
            raise Refusal(
                "no_recogniser",
                "This server has no recogniser. Its operator can set DEREVERB_ASR_MODEL or "
                "DEREVERB_ASR_URL, or add PocketSphinx with `pip install '.[asr]'`.",
            )
        if task == "translations":
            raise _unsupported("cannot translate")
        if (wanted := transcripts.format_asked(fields)) not in _FORMATS:
            lack = f"gives json or text, and cannot give {wanted[:40]!r}"
            raise _unsupported(f"{lack} (nor srt, vtt, verbose_json or diarized_json)")
        if transcripts.is_streamed(fields):
            raise _unsupported("cannot stream its reply")
        if transcripts.listed(upload.body.fields, "keywords"):
            raise _unsupported("takes no keywords")
        if "en" not in (transcripts.languages_asked(upload.body.fields) or ["en"]):
            raise _unsupported("knows only English")
        upload.budget.need(MEMORY, "recogniser", _PROCESS_BYTES)

    async def recognise(self, task: Task, audio: BinaryIO, upload: Upload) -> Response:
        command = sys.executable, "-P", "-m", "dereverb.server.transcription.sphinx_process"
        # In a group of its own, it is spared a Ctrl-C, and ends if it is orphaned while stopped.
        own_group = getattr(os, "setpgrp", None)
        process = await asyncio.create_subprocess_exec(
            *command, stdin=audio.fileno(), stdout=PIPE, stderr=DEVNULL, preexec_fn=own_group
        )
        holding = asyncio.create_task(upload.resources.throttle.duty_cycle(process.pid))
        try:
            heard, _ = await process.communicate()
        finally:
            holding.cancel()
            if process.returncode is None:
                process.kill()
                await process.wait()
        if process.returncode:
            message = f"PocketSphinx stopped with status {process.returncode}. Try again."
            raise Refusal("recogniser_failed", message)
        segment = {"text": " ".join(heard.decode().split())}
        return transcripts.respond(
            transcripts.format_asked(dict(upload.body.fields)), [segment], {}
        )


def _unsupported(lack: str) -> Refusal:
    message = f"The built-in recogniser {lack}. For more, set DEREVERB_ASR_MODEL or _URL."
    return Refusal("unsupported_by_recogniser", message)
