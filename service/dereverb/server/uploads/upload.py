"""The life of an upload: admitted, received, enhanced by a file process, answered, cleaned up."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from dereverb.errors import writing
from dereverb.recordings.report import Report
from dereverb.server.background.tasks import Done, Task, run_task
from dereverb.server.capacity.budget import Budget
from dereverb.server.refusals import Refusal
from dereverb.server.resources import Resources, resources_of
from dereverb.server.uploads.body import SECONDS_PER_BYTE, Body, receive_body, temporary_file
from dereverb.server.uploads.enhancement import Enhancement

T = TypeVar("T")


@dataclass(frozen=True)
class Upload:
    resources: Resources
    body: Body
    budget: Budget
    cleanup: AsyncExitStack

    async def run(self, task: Task[T], files: Sequence[BinaryIO]) -> Done[T]:
        """In a file process. The files are then at their start again."""
        done = await run_task(self.resources.files, task, files, self.budget)
        for file in files:
            os.lseek(file.fileno(), 0, os.SEEK_SET)
        return done

    async def enhance(self, enhancement: Enhancement) -> tuple[BinaryIO, Report]:
        with writing("the result"):
            output = temporary_file(self.cleanup)
        report, cpu_seconds = await self.run(enhancement.run, [*self.body.files, output])
        self.resources.metrics.reported("upload", report, cpu_seconds)
        return output, report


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
            await send_paced(message, send, resources)

        async with AsyncExitStack() as cleanup:
            cleanup.callback(release)
            body = await _interruptible(receive_body(self._request, budget, cleanup), resources)
            upload = Upload(resources, body, budget, cleanup)
            # With the body read, all that can be received is a hang-up.
            response = await _interruptible(self._answer(upload), resources, receive)
            await response(scope, receive, send_in_time)


async def send_paced(message: Message, send: Send, resources: Resources) -> None:
    """Within the time limit for a reader, and the CPU that live streams leave."""
    try:
        async with asyncio.timeout(resources.settings.stall_seconds):
            await send(message)
    except TimeoutError:
        raise Refusal("reader_stalled", "The result was not read.") from None
    if rest := resources.throttle.delay_after(len(message.get("body", b"")) * SECONDS_PER_BYTE):
        await asyncio.sleep(rest)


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
