"""Receives an upload into temporary files. They have no names, so nothing can leave one behind."""

import asyncio
import tempfile
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import BinaryIO

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from dereverb.errors import writing
from dereverb.options import MAX_CHANNELS
from dereverb.server.http.problems import Refusal
from dereverb.server.settings import Settings


@dataclass(frozen=True)
class Body:
    files: list[tuple[BinaryIO, str]]
    fields: list[tuple[str, str]]


def temporary_file(cleanup: AsyncExitStack) -> BinaryIO:
    file = tempfile.TemporaryFile()  # noqa: SIM115
    cleanup.callback(_discard, file)
    return file


async def receive_body(request: Request, settings: Settings, cleanup: AsyncExitStack) -> Body:
    """Multipart fields named `file`, or else the body itself."""
    _check_size(int(request.headers.get("content-length", 0)), settings)
    chunks = _limited(request, settings)
    with writing("the upload"):
        if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            return await _receive_form(request, chunks, cleanup)
        file = temporary_file(cleanup)
        async for chunk in chunks:
            await asyncio.to_thread(file.write, chunk)
        file.seek(0)
        return Body([(file, "The request body")], [])


async def _receive_form(
    request: Request, chunks: AsyncGenerator[bytes], cleanup: AsyncExitStack
) -> Body:
    try:
        form = await MultiPartParser(
            request.headers, chunks, max_files=MAX_CHANNELS, max_fields=64
        ).parse()
    except MultiPartException as error:
        message = (
            f"The form cannot be read: {error.message} Send it as `curl -F file=@in.wav` does."
        )
        raise Refusal("invalid_request", message) from None
    body, strays = Body([], []), []
    for name, value in form.multi_items():
        if not isinstance(value, UploadFile):
            body.fields.append((name, value))
            continue
        cleanup.callback(_discard, value.file)
        if name == "file":
            body.files.append((value.file, (value.filename or "The upload")[:80]))
        else:
            strays.append(name[:40])
    if strays or not body.files:
        found = f"a file in the field {strays[0]!r}" if strays else "no file"
        message = f"The form has {found}. Put audio in the field 'file', as `-F file=@in.wav` does."
        raise Refusal("invalid_request", message)
    return body


async def _limited(request: Request, settings: Settings) -> AsyncGenerator[bytes]:
    size, chunks = 0, request.stream()
    while True:
        try:
            async with asyncio.timeout(settings.idle_seconds):
                chunk = await anext(chunks, None)
        except TimeoutError:
            message = f"The upload stopped for {settings.idle_seconds:g} s. Send it again."
            raise Refusal("idle_timeout", message) from None
        if chunk is None:
            return
        _check_size(size := size + len(chunk), settings)
        yield chunk


def _check_size(size: int, settings: Settings) -> None:
    if size > settings.max_upload_bytes:
        raise Refusal(
            "upload_too_large",
            f"The upload is over the limit of {settings.max_upload_bytes} bytes. "
            "Send it as FLAC, split it, or raise DEREVERB_MAX_UPLOAD_BYTES.",
        )


def _discard(file: BinaryIO) -> None:
    with suppress(OSError):  # On a full disk, closing fails to flush, and closes all the same.
        file.close()
