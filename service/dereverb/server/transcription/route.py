"""OpenAI's audio routes, with the audio enhanced first."""

from typing import Any

from fastapi import APIRouter, Request, Response

from dereverb.audio.formats import WAV
from dereverb.audio.pcm import LINEAR16
from dereverb.options import FOR_TRANSCRIPTION, Options
from dereverb.recordings import probe
from dereverb.server.http.headers import report_headers
from dereverb.server.http.openapi import BINARY, problems, upload_operation
from dereverb.server.http.query import parse_query
from dereverb.server.refusals import Refusal
from dereverb.server.transcription.recogniser import Recogniser, Task, recognisers_options
from dereverb.server.uploads.enhancement import Enhancement
from dereverb.server.uploads.upload import Upload, UploadResponse

router = APIRouter()

_FORM = {
    "type": "object",
    "required": ["file"],
    "properties": {
        "file": BINARY,
        "model": {"type": "string", "examples": ["whisper-1"]},
        "language": {"type": "string", "examples": ["en"]},
        "prompt": {"type": "string"},
        "response_format": {"type": "string", "default": "json"},
    },
}
_TEXT = {"type": "string"}
_TRANSCRIPT = {"type": "object", "properties": {"text": _TEXT}, "examples": [{"text": "hello"}]}
_RESULTS = {"application/json": _TRANSCRIPT, "text/plain": _TEXT, "text/event-stream": _TEXT}
_OPERATION = upload_operation(Options, {"multipart/form-data": _FORM}, _RESULTS, 501, 502, 504)


@router.post("/v1/audio/transcriptions", response_class=Response, **_OPERATION)
async def transcribe(request: Request) -> Response:
    """Enhance a recording, by default with studio set for recognition, and transcribe it.

    With DEREVERB_ASR_URL set, every form field goes on to that server, and its reply comes back.
    """
    return _recognise("transcriptions", request)


@router.post("/v1/audio/translations", response_class=Response, **_OPERATION)
async def translate(request: Request) -> Response:
    """As a transcription, but into English, if the recogniser can."""
    return _recognise("translations", request)


@router.get("/v1/models", responses=problems(401, 403))
async def models(request: Request) -> dict[str, Any]:
    """The recogniser's models. The list is empty if there is no recogniser."""
    names = await request.app.state.recogniser.models()
    return {"object": "list", "data": [*map(_describe_model, names)]}


@router.get("/v1/models/{name:path}", responses=problems(401, 403, 404))
async def model(request: Request, name: str) -> dict[str, Any]:
    """One of the recogniser's models."""
    if name not in await request.app.state.recogniser.models():
        raise Refusal("not_found", "There is no such model. They are listed at /v1/models.")
    return _describe_model(name)


def _describe_model(name: str) -> dict[str, Any]:
    return {"id": name, "object": "model", "created": 0, "owned_by": "dereverb"}


def _recognise(task: Task, request: Request) -> Response:
    recogniser: Recogniser = request.app.state.recogniser
    _, parsed = parse_query(Options, request.query_params)
    options = recognisers_options(parsed, request.query_params, FOR_TRANSCRIPTION)

    async def answer(upload: Upload) -> Response:
        recogniser.check(task, upload)
        wanted = probe.Request(options, WAV, LINEAR16, keeps_tags=False, measures=False)
        enhancement = Enhancement(upload.body.names, wanted, upload.resources.settings)
        audio, report = await upload.enhance(enhancement)
        response = await recogniser.recognise(task, audio, upload)
        response.headers.update(report_headers(report))
        return response

    return UploadResponse(request, answer)
