"""One attempt at a job, on the CPU that live streams leave."""

import contextlib
import secrets
import threading
import time

from dereverb.audio.write.atomic import atomic_file, remove_partial_files
from dereverb.errors import DereverbError, writing
from dereverb.recordings.files import Report
from dereverb.server.capacity.budget import Budget
from dereverb.server.http.problems import Problem
from dereverb.server.http.query import UploadQuery
from dereverb.server.jobs.job import Job, JobReport, JobWarning
from dereverb.server.refusals import Refusal, internal_error
from dereverb.server.resources import Resources
from dereverb.server.telemetry.logs import log, log_failure
from dereverb.server.uploads.enhancement import Enhancement
from dereverb.system.cancellation import at_checkpoints

MAX_ATTEMPTS = 3
_SAVE_SECONDS = 0.25  # How often the progress is saved, and a deletion is noticed.


class _Interrupted(Exception):
    """The server is stopping, or the job has been deleted or taken over."""


class Attempt:
    def __init__(self, job: Job, resources: Resources, stopping: threading.Event) -> None:
        self._job, self._resources, self._stopping = job, resources, stopping
        self._token, self._saved = secrets.token_hex(8), 0.0

    def run(self) -> None:
        """It returns with the job finished, or else queued again or gone."""
        with contextlib.suppress(_Interrupted, FileNotFoundError):
            self._state = self._job.state()
            if self._state.finished or self._stopping.is_set():
                return
            try:
                self._begin()
                self._finish(report=self._enhance_when_there_is_room())
            except _Interrupted:
                self._check_ownership()
                self._update(status="queued", progress=0, attempts=self._state.attempts - 1)
            except Exception as error:
                self._check_ownership()
                if not isinstance(error, DereverbError):
                    log_failure("job failed")
                    error = internal_error()
                self._finish(error=error)

    def _begin(self) -> None:
        self._update(
            status="running", progress=0, attempts=self._state.attempts + 1, attempt=self._token
        )
        remove_partial_files([self._job.result])
        if self._state.attempts > MAX_ATTEMPTS:
            raise Refusal(
                "job_crashed",
                f"Its worker died {MAX_ATTEMPTS} times while it ran, perhaps for a lack of memory. "
                "Split the recording or convert it to WAV, and tell the server's operator.",
            )

    def _enhance_when_there_is_room(self) -> Report:
        while True:
            try:
                return self._enhance()
            except Refusal as refusal:
                if refusal.code != "server_busy":
                    raise
            self._stopping.wait(1)
            self._poll()

    def _enhance(self) -> Report:
        request, resources = self._job.request(), self._resources
        budget, pace = (
            Budget(resources.counters, resources.settings),
            resources.throttle.for_this_thread(self._stopping.wait),
        )

        def checkpoint() -> None:
            pace()
            self._poll()

        def on_progress(fraction: float) -> None:
            self._state.progress = max(self._state.progress, min(fraction, 0.999))

        with contextlib.ExitStack() as cleanup, at_checkpoints(checkpoint):
            cleanup.callback(budget.release)
            files = [
                (cleanup.enter_context(self._job.input(n).open("rb")), name)
                for n, name in enumerate(request.names)
            ]
            enhancement = Enhancement.of(files, UploadQuery.parse(request.query))
            with atomic_file(self._job.result) as output:
                report, cpu_seconds = enhancement.run(output, resources, budget, on_progress)
        resources.metrics.reported("job", report, cpu_seconds)
        return report

    def _poll(self) -> None:
        if self._stopping.is_set():
            raise _Interrupted
        if time.monotonic() > self._saved + _SAVE_SECONDS:
            self._check_ownership()
            with writing("the job's progress"):
                self._job.save_state(self._state, is_durable=False)
            self._saved = time.monotonic()

    def _check_ownership(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self._job.state().attempt == self._token:
                return
        raise _Interrupted

    def _update(self, **changes: object) -> None:
        self._state = self._state.model_copy(update=changes)
        self._job.save_state(self._state)

    def _finish(self, report: Report | None = None, error: DereverbError | None = None) -> None:
        self._check_ownership()
        if report:
            warnings = [
                JobWarning(code=each.code, message=each.message) for each in report.warnings
            ]
            described = JobReport(**vars(report) | {"warnings": warnings})
            outcome = {
                "status": "done",
                "progress": 1,
                "report": described,
                "disk_bytes": self._job.result.stat().st_size,
            }
        else:
            outcome = {
                "status": "failed",
                "error": Problem.of(error or internal_error()),
                "disk_bytes": 0,
            }
        self._update(finished=time.time(), **outcome)
        for path in self._job.folder.glob("input-*"):
            path.unlink()
        self._resources.metrics.count("jobs_finished", self._state.status)
        log("job finished", status=self._state.status, code=error and error.code)
