"""The life of an upload: admitted, received, enhanced in the background, answered, cleaned up."""

import asyncio
import math
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from dereverb.audio.formats import FileFormat
from dereverb.audio.pcm import Encoding
from dereverb.dsp.types import Samples
from dereverb.errors import writing
from dereverb.options import Options
from dereverb.recordings.files import BYTES_PER_INPUT, Recording, Report
from dereverb.server.capacity.budget import DISK, MEMORY, Budget
from dereverb.server.http.headers import report_headers
from dereverb.server.refusals import Refusal
from dereverb.server.resources import Resources, resources_of
from dereverb.server.uploads.body import SECONDS_PER_BYTE, Body, receive_body, temporary_file
from dereverb.system.cancellation import at_checkpoints, checkpoint

T = TypeVar("T")


@dataclass(frozen=True)
class Upload:
    resources: Resources
    body: Body
    budget: Budget
    cleanup: AsyncExitStack

    async def in_background(self, work: Callable[[], T]) -> T:
        """Run it on the CPU that live streams leave. Cancelling this stops it at a checkpoint."""
        stop = threading.Event()

        def run() -> T:
            pace = self.resources.throttle.for_this_thread(stop.wait)

            def pause_or_stop() -> None:
                pace()
                if stop.is_set():
                    raise ClientDisconnect

            with at_checkpoints(pause_or_stop):
                checkpoint()
                return work()

        working = asyncio.wrap_future(self.resources.upload_threads.submit(run))
        try:
            return await asyncio.shield(working)
        finally:
            stop.set()  # The thread has to let go of the files before they are closed.
            await asyncio.gather(working, return_exceptions=True)

    async def enhance(
        self,
        options: Options,
        file_format: FileFormat,
        encoding: Encoding | None = None,
    ) -> tuple[BinaryIO, dict[str, str]]:
        """The result, and the headers that describe it."""

        def work() -> tuple[Report, float]:
            began, frames = time.thread_time(), 0

            def on_block(block: Samples, _: Samples) -> None:
                nonlocal frames
                self._make_room(frames := frames + len(block), recording, encoding)

            with Recording(self.body.files, options, on_warning=lambda _: None) as recording:
                self.resources.admission.check_channels(recording.source.format.channels)
                if file_format.holds_video:
                    self.budget.need(DISK, "picture", self.budget.held(DISK, "body"))
                self.budget.need(MEMORY, "enhancing", recording.memory)
                self._make_room(recording.source.frames or 0, recording, encoding)
                report = recording.enhance_into(output, file_format, on_block, encoding)
            output.seek(0)
            return report, time.thread_time() - began

        self.budget.need(MEMORY, "enhancing", len(self.body.files) * BYTES_PER_INPUT)
        with writing("the result"):
            output = temporary_file(self.cleanup)
            report, cpu_seconds = await self.in_background(work)
        self.resources.metrics.processed("upload", report.seconds, cpu_seconds)
        for warning in report.warnings:
            self.resources.metrics.count("warnings", warning.code)
        return output, report_headers(report)

    def _make_room(self, frames: int, recording: Recording, encoding: Encoding | None) -> None:
        """For the result of this much input."""
        seconds, limit = (
            frames / recording.plan.sample_rate,
            self.resources.settings.max_duration_seconds,
        )
        if seconds > limit + 1e-6:
            raise Refusal(
                "audio_too_long",
                f"The audio is longer than the limit of {limit:g} s. "
                "Split it, or raise DEREVERB_MAX_DURATION_SECONDS.",
            )
        width = (encoding or recording.source.format.encoding).width
        width = max(width, 2) + 4 * (recording.plan.options.loudness is not None)  # Its first pass.
        self.budget.need(
            DISK, "result", math.ceil(seconds + 1) * recording.plan.output_rate * width
        )


class UploadResponse(Response):
    """Runs an upload and sends its answer, holding its slot and its files until that is done."""

    def __init__(self, request: Request, answer: Callable[[Upload], Awaitable[Response]]) -> None:
        super().__init__()
        self._request, self._answer = request, answer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        resources = resources_of(self._request)
        leave = resources.admission.admit_upload()
        budget = Budget(resources.counters, resources.settings)

        def release() -> None:
            leave()
            budget.release()

        async def send_in_time(message: Message) -> None:
            if message["type"] == "http.response.body" and not message.get("more_body"):
                release()  # Before the last byte, so that the client's next upload finds room.
            try:
                async with asyncio.timeout(resources.settings.stall_seconds):
                    await send(message)
            except TimeoutError:
                raise Refusal("reader_stalled", "The result was not read.") from None
            if rest := resources.throttle.delay_after(
                len(message.get("body", b"")) * SECONDS_PER_BYTE
            ):
                await asyncio.sleep(rest)

        async with AsyncExitStack() as cleanup:
            cleanup.callback(release)
            body = await _interruptible(receive_body(self._request, budget, cleanup), resources)
            upload = Upload(resources, body, budget, cleanup)
            # With the body read, all that can be received is a hang-up.
            response = await _interruptible(self._answer(upload), resources, receive)
            await response(scope, receive, send_in_time)


async def _interruptible(work: Awaitable[T], resources: Resources, *hang_up: Receive) -> T:
    """Cancels the work at the server's shutdown deadline, or when the client leaves."""
    working, deadline = asyncio.ensure_future(work), resources.admission.out_of_time
    tasks: list[asyncio.Future[Any]] = [working, asyncio.ensure_future(deadline.wait())]
    tasks += [asyncio.ensure_future(receive()) for receive in hang_up]
    try:
        await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    if working.cancelled():
        if deadline.is_set():
            resources.admission.check_ready()
        raise ClientDisconnect
    return working.result()
