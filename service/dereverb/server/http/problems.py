"""Errors as RFC 9457 problem documents."""

from http import HTTPStatus

from pydantic import BaseModel, Field
from starlette.responses import JSONResponse

from dereverb.errors import DereverbError

STATUSES = {
    "unknown_option": 400,
    "invalid_option": 400,
    "too_few_microphones": 400,
    "too_many_microphones": 400,
    "invalid_request": 400,
    "invalid_message": 400,
    "format_mismatch": 400,
    "unsupported_by_recogniser": 400,
    "stream_too_costly": 400,
    "unauthorized": 401,
    "origin_not_allowed": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "idle_timeout": 408,
    "reader_stalled": 408,
    "upload_too_large": 413,
    "upload_too_costly": 413,
    "audio_too_long": 413,
    "too_many_channels": 413,
    "message_too_large": 413,
    "unreadable_audio": 422,
    "mismatched_inputs": 422,
    "unsupported_sample_rate": 422,
    "unsupported_channels": 422,
    "internal_error": 500,
    "unwritable_output": 500,
    "no_recogniser": 501,
    "recogniser_failed": 502,
    "server_busy": 503,
    "draining": 503,
    "recogniser_timeout": 504,
    "disk_full": 507,
}
MEDIA_TYPE = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}


class Refusal(DereverbError):
    """The server will not, or cannot, do what was asked."""


class Outage(Refusal):
    """Something that the server relies on is away, and may soon be back."""


class Problem(BaseModel):
    type: str = "about:blank"
    title: str = Field(examples=["Bad Request"])
    status: int = Field(examples=[400])
    code: str = Field(description="Stable, for programs.", examples=["unknown_option"])
    detail: str = Field(examples=["Unknown option 'mic'. Did you mean 'mics'?"])


def internal_error() -> Refusal:
    message = "The server failed. Try again, and give its operator the request id."
    return Refusal("internal_error", message)


def problem_response(error: DereverbError, path: str) -> JSONResponse:
    status = STATUSES.get(error.code, 400)
    title = HTTPStatus(status).phrase
    body = Problem(title=title, status=status, code=error.code, detail=error.message).model_dump()
    if path.startswith(("/v1/audio/", "/v1/models")):  # Where OpenAI's clients look.
        body["error"] = {"message": error.message, "code": error.code, "type": error.code}
    headers = _HEADERS.get(status, {})
    if status >= 500 and status != 503 and not isinstance(error, Outage):
        headers = {"X-Should-Retry": "false"}  # Or those clients run the whole job three times.
    return JSONResponse(body, status, headers, MEDIA_TYPE)
