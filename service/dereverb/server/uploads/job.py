"""The life of an upload: admitted, received, enhanced in the background, answered, cleaned up."""

import asyncio
import json
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from dereverb.audio.pcm import Encoding
from dereverb.audio.writer import Container
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import writing
from dereverb.files import Recording, Report
from dereverb.options import Options
from dereverb.server.http.problems import Refusal
from dereverb.server.processes.resources import Resources, resources_of
from dereverb.server.uploads.body import Body, receive_body, temporary_file

METHOD_HEADER, WARNINGS_HEADER = "X-Dereverb-Method", "X-Dereverb-Warnings"
_LONGEST_HEADER = 3000  # Proxies commonly allow 4 kB for all headers together.


@dataclass(frozen=True)
class Job:
    resources: Resources
    body: Body
    cleanup: AsyncExitStack

    async def enhance(
        self,
        options: Options,
        container: Container,
        encoding: Encoding | None = None,
        for_arrays: Options | None = None,
    ) -> tuple[BinaryIO, dict[str, str]]:
        """The result, and the headers that describe it. Cancelling this stops the work.

        `for_arrays` replaces `options` if there turn out to be several microphones.
        """
        resources, stop = self.resources, threading.Event()

        def work() -> tuple[Report, float]:
            began, seconds = time.thread_time(), 0.0

            def on_block(block: Samples, _: Samples) -> None:
                nonlocal seconds
                if stop.is_set():
                    raise ClientDisconnect
                self._check_duration(seconds := seconds + len(block) / layout.sample_rate)

            with Recording(self.body.files, options, on_warning=lambda _: None) as recording:
                layout = recording.source.format
                resources.admission.check_channels(layout.channels)
                if for_arrays and len(recording.plan.mics) > 1:
                    recording.use(for_arrays)
                report = recording.enhance_into(output, container, on_block, encoding)
            output.seek(0)
            return report, time.thread_time() - began

        with writing("the result"):
            output = temporary_file(self.cleanup)
            working = asyncio.wrap_future(resources.upload_threads.submit(work))
            try:
                report, cpu_seconds = await asyncio.shield(working)
            finally:
                stop.set()  # The thread has to let go of the files before they are closed.
                await asyncio.gather(working, return_exceptions=True)
        resources.metrics.processed("upload", report.seconds, cpu_seconds)
        for warning in report.warnings:
            resources.metrics.count("warnings", warning.code)
        return output, _describe(report)

    def _check_duration(self, seconds: float) -> None:
        if seconds > (limit := self.resources.settings.max_duration_seconds) + 1e-6:
            raise Refusal(
                "audio_too_long",
                f"The audio is longer than the limit of {limit:g} s. "
                "Split it, or raise DEREVERB_MAX_DURATION_SECONDS.",
            )


class JobResponse(Response):
    """Runs a job and sends its answer, holding the upload's slot and files until that is done."""

    def __init__(self, request: Request, answer: Callable[[Job], Awaitable[Response]]) -> None:
        super().__init__()
        self._request, self._answer = request, answer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        resources = resources_of(self._request)
        release = resources.admission.admit_upload()

        async def send_in_time(message: Message) -> None:
            if message["type"] == "http.response.body" and not message.get("more_body"):
                release()  # Before the last byte, so that the client's next upload finds room.
            try:
                async with asyncio.timeout(resources.settings.stall_seconds):
                    await send(message)
            except TimeoutError:
                raise Refusal("reader_stalled", "The result was not read.") from None

        async with AsyncExitStack() as cleanup:
            cleanup.callback(release)
            body = await receive_body(self._request, resources.settings, cleanup)
            answering = asyncio.ensure_future(self._answer(Job(resources, body, cleanup)))
            hang_up = asyncio.ensure_future(receive())  # With the body read, only this can come.
            too_late = asyncio.ensure_future(resources.admission.out_of_time.wait())
            rivals: list[asyncio.Future[Any]] = [answering, hang_up, too_late]
            try:
                await asyncio.wait(rivals, return_when="FIRST_COMPLETED")
            finally:
                for each in rivals:
                    each.cancel()
                await asyncio.wait(rivals)
            if answering.cancelled():
                if not too_late.cancelled():
                    resources.admission.check_ready()
                raise ClientDisconnect
            await answering.result()(scope, receive, send_in_time)


def _describe(report: Report) -> dict[str, str]:
    """JSON keeps a file's name from breaking out of the header."""
    headers = {METHOD_HEADER: report.method}
    warnings = [{"code": each.code, "message": each.message} for each in report.warnings]
    while len(json.dumps(warnings)) > _LONGEST_HEADER:
        warnings.pop()
    return headers | ({WARNINGS_HEADER: json.dumps(warnings)} if warnings else {})
