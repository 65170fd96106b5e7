"""A whole recording, over REST."""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import httpx

from dereverb_client import errors
from dereverb_client.endpoint import Backoff, Endpoint
from dereverb_client.errors import ServerWarning, UnavailableError
from dereverb_client.output import new_file

_FORMATS = "flac", "mp3", "m4a", "opus", "mp4", "mkv"


@dataclass(frozen=True)
class Result:
    method: str
    warnings: tuple[ServerWarning, ...]
    layout: str = "array"


async def upload(
    endpoint: Endpoint, inputs: list[Path], output: Path, options: Mapping[str, object]
) -> Result:
    container = suffix if (suffix := output.suffix.lower()[1:]) in _FORMATS else "wav"
    address = endpoint.address("http", "/v1/dereverb", {"format": container, **options})
    backoff = Backoff(endpoint.retry_seconds)
    while True:
        try:
            with ExitStack() as stack:
                files = [(path.name, stack.enter_context(path.open("rb"))) for path in inputs]
                target = stack.enter_context(new_file(output, inputs))
                result = await _attempt(endpoint, address, files, target)
            break
        except UnavailableError as error:
            await backoff.wait_or_raise(error)
    for warning in result.warnings:
        endpoint.on_warning(warning)
    return result


async def _attempt(
    endpoint: Endpoint, address: str, files: Sequence[tuple[str, BinaryIO]], target: BinaryIO
) -> Result:
    timeout = httpx.Timeout(60, connect=10, read=None)  # Hours of audio take minutes.
    try:
        async with (
            httpx.AsyncClient(headers=endpoint.headers, timeout=timeout) as http,
            http.stream("POST", address, files=[("file", file) for file in files]) as reply,
        ):
            if reply.status_code != 200 or "X-Dereverb-Method" not in reply.headers:
                retry_after = reply.headers.get("Retry-After")
                raise errors.from_response(reply.status_code, await reply.aread(), retry_after)
            async for chunk in reply.aiter_bytes():
                target.write(chunk)
    except httpx.TransportError as error:
        raise errors.unreachable(endpoint.url, error) from None
    notes = json.loads(reply.headers.get("X-Dereverb-Warnings", "[]"))
    warnings = tuple(ServerWarning(note["code"], note["message"]) for note in notes)
    layout = reply.headers.get("X-Dereverb-Layout", "array")
    return Result(reply.headers["X-Dereverb-Method"], warnings, layout)
