"""POST /v1/audio/transcriptions: OpenAI's request, with the audio enhanced first."""

from typing import BinaryIO, Protocol

from fastapi import APIRouter, Request, Response

from dereverb.audio.pcm import LINEAR16
from dereverb.errors import OptionError
from dereverb.options import Options
from dereverb.server.http.openapi import BINARY, upload_operation
from dereverb.server.http.query import parse_query
from dereverb.server.uploads.job import Job, JobResponse

RATE = 16_000
_BEST_FOR_RECOGNITION = {"method": "smif-beam"}  # See the word error rates in docs/results.md.

router = APIRouter()


class Recogniser(Protocol):
    def check(self, fields: dict[str, str]) -> None:
        """Refuse a request that cannot be met, before any work is spent on it."""

    async def transcribe(self, audio: BinaryIO, job: Job) -> Response:
        """`audio` is a mono WAV file, of 16 bits at 16 kHz."""


_FORM = {
    "type": "object",
    "required": ["file"],
    "properties": {
        "file": BINARY,
        "model": {"type": "string", "examples": ["whisper-1"]},
        "language": {"type": "string", "examples": ["en"]},
        "response_format": {"type": "string", "default": "json"},
    },
}
_TEXT = {"type": "string"}
_TRANSCRIPT = {"type": "object", "properties": {"text": _TEXT}, "examples": [{"text": "hello"}]}
_RESULTS = {"application/json": _TRANSCRIPT, "text/plain": _TEXT, "text/event-stream": _TEXT}
_OPERATION = upload_operation(Options, {"multipart/form-data": _FORM}, _RESULTS, 501, 502, 504)


@router.post("/v1/audio/transcriptions", response_class=Response, **_OPERATION)
async def transcribe(request: Request) -> Response:
    """Enhance a recording, by default with smif-beam, and transcribe it.

    With DEREVERB_ASR_URL set, every form field goes on to that server, and its reply comes back.
    """
    recogniser: Recogniser = request.app.state.recogniser
    _, options = parse_query(Options, request.query_params)
    if options.output_rate not in (None, RATE):
        raise OptionError("invalid_option", f"Recognisers get {RATE} Hz. Leave out output_rate.")
    options = options.model_copy(update={"output_rate": RATE})
    for_arrays = None if options.method else options.model_copy(update=_BEST_FOR_RECOGNITION)

    async def answer(job: Job) -> Response:
        recogniser.check(dict(job.body.fields))
        audio, headers = await job.enhance(options, "wav", LINEAR16, for_arrays)
        response = await recogniser.transcribe(audio, job)
        response.headers.update(headers)
        return response

    return JobResponse(request, answer)
