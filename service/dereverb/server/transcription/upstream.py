"""Transcription by another server that speaks OpenAI's API."""

import json
from collections.abc import AsyncIterator
from typing import BinaryIO

import httpx
from starlette.responses import Response, StreamingResponse

from dereverb.server.http.problems import Refusal
from dereverb.server.settings import Settings
from dereverb.server.uploads.job import Job

_PASSED_BACK = "content-type", "retry-after", "cache-control"
_CONNECT_SECONDS = 5


def endpoint(url: str) -> httpx.URL:
    """A bare host, or a base that ends in /v1, is completed. Any other path is taken as it is."""
    given = httpx.URL(url)
    path = given.path.rstrip("/") or "/v1"
    return given.copy_with(path=f"{path}/audio/transcriptions") if path.endswith("/v1") else given


class Upstream:
    def __init__(self, settings: Settings) -> None:
        self._url, self._seconds = endpoint(str(settings.asr_url)), settings.asr_timeout_seconds
        key = settings.asr_key and settings.asr_key.get_secret_value()
        self._client = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx.Timeout(self._seconds, connect=min(self._seconds, _CONNECT_SECONDS)),
            limits=httpx.Limits(max_keepalive_connections=0),  # A stale one would fail a request.
        )

    def check(self, fields: dict[str, str]) -> None:
        """What it can do is for the other server to say."""

    async def transcribe(self, audio: BinaryIO, job: Job) -> Response:
        fields: dict[str, list[str]] = {}
        for name, value in job.body.fields:
            fields.setdefault(name, []).append(value)
        files = {"file": ("enhanced.wav", audio, "audio/wav")}
        request = self._client.build_request("POST", self._url, data=fields, files=files)
        request.headers.pop("cookie", None)  # One caller's must not reach another's request.
        try:
            reply = await self._client.send(request, stream=True)
            job.cleanup.push_async_callback(reply.aclose)
            if reply.status_code in (401, 403) or 300 <= reply.status_code < 400:
                # Passed on, this would read as the caller's fault, and might quote our key.
                raise Refusal(
                    "recogniser_failed",
                    f"The recogniser answered {reply.status_code}. "
                    "The operator should check DEREVERB_ASR_URL and DEREVERB_ASR_KEY.",
                )
            headers = {name: reply.headers[name] for name in _PASSED_BACK if name in reply.headers}
            if headers.get("content-type", "").startswith("text/event-stream"):
                return StreamingResponse(self._relay(reply), reply.status_code, headers)
            return Response(await reply.aread(), reply.status_code, headers)
        except httpx.HTTPError as error:
            raise self._explain(error) from None

    async def _relay(self, reply: httpx.Response) -> AsyncIterator[bytes]:
        try:
            async for chunk in reply.aiter_bytes():
                yield chunk
        except httpx.HTTPError as error:
            refusal = self._explain(error)
            event = json.dumps({"error": {"code": refusal.code, "message": refusal.message}})
            yield f"\n\ndata: {event}\n\n".encode()

    def _explain(self, error: httpx.HTTPError) -> Refusal:
        if isinstance(error, httpx.TimeoutException):
            return Refusal(
                "recogniser_timeout",
                "The recogniser did not answer in time. Try again, or raise "
                f"DEREVERB_ASR_TIMEOUT_SECONDS from {self._seconds:g}.",
            )
        return Refusal(
            "recogniser_failed",
            f"The recogniser could not be reached, or broke off ({type(error).__name__}). "
            "The operator should check that it is running at DEREVERB_ASR_URL.",
        )
