"""Transcription by PocketSphinx. It runs in a file process."""

import importlib.util
from typing import BinaryIO

import numpy as np
from starlette.responses import Response

from dereverb.server.background.tasks import Context, Crash
from dereverb.server.capacity.budget import MEMORY, Need
from dereverb.server.refusals import Refusal
from dereverb.server.telemetry.logs import log
from dereverb.server.transcription import transcripts
from dereverb.server.transcription.pieces import RATE, pieces
from dereverb.server.transcription.recogniser import DEFAULT_MODEL, Recogniser, Task
from dereverb.server.uploads.upload import Upload

_FORMATS = "json", "text"
_MODEL_BYTES = 224 << 20
_PIECE_SECONDS = 30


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
        upload.budget.claim(Need(MEMORY, "recogniser", _MODEL_BYTES))

    async def recognise(self, task: Task, audio: BinaryIO, upload: Upload) -> Response:
        try:
            text, _ = await upload.run(_transcribe, [audio])
        except Crash:
            raise Refusal("recogniser_failed", "PocketSphinx stopped. Try again.") from None
        wanted = transcripts.format_asked(dict(upload.body.fields))
        return transcripts.respond(wanted, [{"text": text}], {})


def _transcribe(context: Context) -> str:
    from pocketsphinx import Decoder

    decoder = Decoder(samprate=RATE, loglevel="FATAL")
    heard = []
    for samples in pieces(context.files[0], _PIECE_SECONDS):
        context.on_progress(0)
        if samples.any():
            decoder.start_utt()
            pcm = np.rint(samples * (16384 / np.abs(samples).max())).astype("<i2")
            decoder.process_raw(pcm.tobytes(), full_utt=True)
            decoder.end_utt()
            if hypothesis := decoder.hyp():
                heard += hypothesis.hypstr.split()
    return " ".join(heard)


def _unsupported(lack: str) -> Refusal:
    message = f"The built-in recogniser {lack}. For more, set DEREVERB_ASR_MODEL or _URL."
    return Refusal("unsupported_by_recogniser", message)
