"""/v1/jobs: store a recording, ask how far it has come, fetch the result, and delete it."""

import asyncio
import contextlib
import hashlib
import hmac
import os
import time
from datetime import UTC, datetime
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field
from starlette.responses import FileResponse, JSONResponse
from starlette.types import Receive, Scope, Send

from dereverb.audio.formats import FORMATS
from dereverb.errors import DereverbError, DereverbWarning, writing
from dereverb.recordings.files import Report
from dereverb.server.http.access import KEY_DIGEST
from dereverb.server.http.headers import report_headers
from dereverb.server.http.openapi import problems, upload_operation
from dereverb.server.http.problems import Problem
from dereverb.server.http.query import UploadQuery, parse_query
from dereverb.server.jobs import job as stored
from dereverb.server.jobs.job import Job, JobReport, JobWarning, Status
from dereverb.server.jobs.service import JobService
from dereverb.server.jobs.store import Entry, Store, no_such_job
from dereverb.server.refusals import Refusal
from dereverb.server.resources import resources_of
from dereverb.server.uploads.enhancement import Enhancement
from dereverb.server.uploads.route import BODY, RESULTS, enhancement_of
from dereverb.server.uploads.upload import Upload, UploadResponse, send_paced
from dereverb.system.cancellation import checkpoint

router = APIRouter()

_COPY_BYTES = 1 << 20
_LOWEST_BYTES_PER_SECOND = 2000  # Of a file whose length is not known until it is decoded.
_NO_CACHE = {"Cache-Control": "no-store"}


class JobDocument(BaseModel):
    id: str
    status: Status
    progress: float = Field(ge=0, le=1, description="It starts again if a worker is lost.")
    created_at: datetime
    expires_at: datetime | None = Field(None, description="When a finished job is removed.")
    report: JobReport | None = None
    warnings: list[JobWarning] = []
    error: Problem | None = None


class Availability(BaseModel):
    keep_hours: float
    shared: bool = Field(description="Whether replicas share a queue.")


_CREATE = upload_operation(UploadQuery, BODY, {}, 501)
del _CREATE["responses"][200]
_PROBLEMS = problems(401, 403, 404, 500, 501)
_FILE: dict[int | str, dict[str, Any]] = {
    status: {"content": {media_type: {"schema": schema} for media_type, schema in RESULTS.items()}}
    for status in (200, 206)
}


@router.get("/v1/jobs", responses=problems(401, 403, 501))
async def availability(request: Request) -> Availability:
    """Whether this server takes jobs. An older one answers 404."""
    await asyncio.to_thread(_service(request).store.name)
    settings = resources_of(request).settings
    return Availability(keep_hours=settings.jobs_keep_hours, shared=bool(settings.jobs_url))


@router.post("/v1/jobs", status_code=202, response_model=JobDocument, **_CREATE)
async def create(request: Request) -> Response:
    """As /v1/dereverb, but it answers as soon as the upload is safely stored."""
    (query, _), service = parse_query(UploadQuery, request.query_params), _service(request)
    resources, length = resources_of(request), int(request.headers.get("content-length", 0))
    await asyncio.to_thread(
        service.store.check_room, min(length, resources.settings.max_upload_bytes)
    )

    async def answer(upload: Upload) -> Response:
        enhancement = enhancement_of(upload, query)
        entry = await upload.in_background(
            lambda: _store(request, service.store, enhancement, query)
        )
        resources.metrics.count("admitted", "job")
        service.wake()
        location = {"Location": f"/v1/jobs/{entry.job.id}"}
        return JSONResponse(
            _describe(entry, service.store).model_dump(mode="json"), 202, location | _NO_CACHE
        )

    return UploadResponse(request, answer)


@router.get("/v1/jobs/{id}", responses=_PROBLEMS)
async def status(request: Request, response: Response, id: str) -> JobDocument:
    """How far the job has come. A finished one also has its report, or its error."""
    response.headers.update(_NO_CACHE)
    return _describe(await asyncio.to_thread(_find, request, id), _service(request).store)


@router.get(
    "/v1/jobs/{id}/result", response_class=Response, responses=_FILE | _PROBLEMS | problems(409)
)
async def result(request: Request, id: str) -> Response:
    """The enhanced file. It takes `Range`, so a download can be resumed."""
    job, asked, state = await asyncio.to_thread(_find, request, id)
    if not state.report:
        cause = f"It failed: {state.error.detail}" if state.error else "Ask again when it is done."
        raise Refusal("job_not_done", f"This job has no result. {cause}")
    warnings = tuple(DereverbWarning(each.code, each.message) for each in state.report.warnings)
    report = state.report
    headers = report_headers(
        Report(report.method, tuple(report.mics), report.seconds, warnings, report.layout)
    )
    kind = FORMATS[asked.query.get("format", "wav")]
    try:
        found = await asyncio.to_thread(job.result.stat)
    except FileNotFoundError:
        raise no_such_job() from None
    return _PacedFileResponse(
        job.result, 200, headers | _NO_CACHE, kind.media_type, None, f"enhanced.{kind.name}", found
    )


@router.delete("/v1/jobs/{id}", status_code=204, responses=_PROBLEMS)
async def delete(request: Request, id: str) -> None:
    """Stop the job, and remove its audio."""
    entry = await asyncio.to_thread(_find, request, id)
    await asyncio.to_thread(_service(request).store.remove, entry.job)


class _PacedFileResponse(FileResponse):
    chunk_size = 1 << 18

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        resources = resources_of(Request(scope))
        await super().__call__(scope, receive, lambda message: send_paced(message, send, resources))


def _service(request: Request) -> JobService:
    service: JobService = request.app.state.jobs
    return service


def _owner(request: Request, job: Job) -> str:
    return hashlib.sha256(job.id.encode() + request.scope[KEY_DIGEST]).hexdigest()


def _find(request: Request, identity: str) -> Entry:
    store = _service(request).store
    with contextlib.suppress(FileNotFoundError):
        job = store.find(identity)
        entry = Entry(job, job.request(), job.state())
        has_expired = (store.expires(entry.state) or float("inf")) < time.time()
        if hmac.compare_digest(entry.request.owner, _owner(request, job)) and not has_expired:
            return entry
    raise no_such_job()


def _store(request: Request, store: Store, enhancement: Enhancement, query: UploadQuery) -> Entry:
    size, result_bytes = sum(os.fstat(file.fileno()).st_size for file, _ in enhancement.files), 0
    store.check_room(size)
    with writing("the job"), store.new_job() as job, contextlib.ExitStack() as cleanup:
        copies = []
        for number, (file, name) in enumerate(enhancement.files):
            copy = cleanup.enter_context(job.input(number).open("w+b"))
            while chunk := file.read(_COPY_BYTES):
                checkpoint()
                copy.write(chunk)
            copy.seek(0)
            os.fsync(copy.fileno())
            copies.append((copy, name))
        enhancement = Enhancement.of(copies, query)
        # What is wrong with the audio is for the job to report.
        with contextlib.suppress(DereverbError), enhancement.open() as recording:
            longest = (
                resources_of(request).settings.max_duration_seconds * recording.plan.sample_rate
            )
            guess = size // _LOWEST_BYTES_PER_SECOND * recording.plan.sample_rate
            result_bytes = enhancement.result_bytes(
                recording, int(min(recording.source.frames or guess, longest))
            )
        asked = stored.Request(
            owner=_owner(request, job),
            created=time.time(),
            query=query.model_dump(mode="json", exclude_defaults=True),
            names=[name.encode(errors="replace").decode() for _, name in copies],
            input_bytes=size,
            result_bytes=result_bytes,
        )
        store.accept(job, asked)
    return Entry(job, asked, stored.State())


def _describe(entry: Entry, store: Store) -> JobDocument:
    job, asked, state = entry
    expires = store.expires(state)
    return JobDocument(
        id=job.id,
        status=state.status,
        progress=round(state.progress, 3),
        created_at=datetime.fromtimestamp(asked.created, UTC),
        expires_at=datetime.fromtimestamp(min(expires, 1e11), UTC) if expires else None,
        report=state.report,
        warnings=state.report.warnings if state.report else [],
        error=state.error,
    )
