"""/v1/listen: checks the query, admits the stream, and hands it to a `ListenConnection`."""

import asyncio
import contextlib
import hashlib
import time
from datetime import UTC, datetime

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from dereverb.engine.plan import Plan, fewest_channels
from dereverb.errors import DereverbError
from dereverb.options import MAX_CHANNELS
from dereverb.server.capacity.admission import Release
from dereverb.server.listening.connection import ListenConnection
from dereverb.server.listening.opening import Described, describe
from dereverb.server.listening.protocol import CONTROLS, ListenProtocol, error_message
from dereverb.server.listening.query import Listening
from dereverb.server.listening.results import metadata
from dereverb.server.resources import Resources, resources_of
from dereverb.server.streams.connection import NORMAL, accept, idle_timeout, refuse
from dereverb.server.streams.messages import parse_control, refuse_binary_control
from dereverb.server.streams.session import Session
from dereverb.server.telemetry.logs import request_id
from dereverb.server.transcription.recogniser import Recogniser

router = APIRouter()


@router.websocket("/v1/listen")
async def listen(socket: WebSocket) -> None:
    resources = resources_of(socket)
    recogniser: Recogniser = socket.app.state.recogniser
    with contextlib.suppress(WebSocketDisconnect, OSError), contextlib.ExitStack() as held:
        try:
            listening = Listening.parse(socket.query_params)
            recogniser.check_live(listening.hints)
            stated = _stated_format(listening)
            plans = listening.plans(stated.sample_rate, stated.channels)
            cost = await resources.admission.cost_of(plans, stated.encoding)
        except DereverbError as error:
            # Deepgram refuses the handshake, which its clients rely on. A browser would hide why.
            if "origin" in socket.headers:
                await accept(socket)
                await refuse(socket, error, error_message(error))
            raise

        release = held.callback(resources.admission.admit_stream(cost, len(plans)))
        await accept(socket, is_pcm=listening.encoding not in (None, "opus"))
        opening: list[bytes] = []
        if not listening.encoding or listening.query.encoding == "ogg-opus":
            try:
                if not (found := await _read_format(socket, resources, opening)):
                    return await _end_unused(socket, release)
                stated = found._replace(sample_rate=found.sample_rate or stated.sample_rate)
                if (actual := listening.plans(stated.sample_rate, stated.channels)) != plans:
                    plans = actual
                    release = held.callback(
                        await _readmit(resources, release, plans, stated.encoding)
                    )
            except DereverbError as error:
                release()
                await refuse(socket, error, error_message(error))
                raise

        def open_protocol() -> ListenProtocol:
            mics = [plan.mics[0] for plan in plans]
            session = Session(plans, stated.encoding)
            return ListenProtocol(request_id.get() or "", session, listening, mics, recogniser.name)

        protocol = await asyncio.to_thread(open_protocol)
        await ListenConnection(socket, protocol, resources, release, recogniser, opening).run()
    return None


def _stated_format(listening: Listening) -> Described:
    """Until a container tells, it is taken to have the fewest channels that the options allow."""
    query, options = listening.query, listening.options
    fewest = 1 if listening.encoding else min(fewest_channels(options), MAX_CHANNELS)
    channels = fewest if query.channels is None else query.channels
    return Described(listening.encoding or "opus", query.sample_rate, channels)


async def _readmit(
    resources: Resources, release: Release, plans: list[Plan], encoding: str
) -> Release:
    cost = await resources.admission.cost_of(plans, encoding)
    release()
    return resources.admission.admit_stream(cost, len(plans))


async def _read_format(
    socket: WebSocket, resources: Resources, opening: list[bytes]
) -> Described | None:
    """It keeps what it reads in `opening`. None if the client ends before that tells."""
    heard_at = time.monotonic()
    while not (found := describe(b"".join(opening))):
        resources.admission.check_ready()
        if time.monotonic() - heard_at > resources.settings.idle_seconds:
            raise idle_timeout(resources.settings)
        try:
            async with asyncio.timeout(0.25):
                message = await socket.receive()
        except TimeoutError:
            continue
        heard_at = time.monotonic()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        if (data := message.get("bytes")) is not None:
            refuse_binary_control(data)
            opening[:] = [b"".join([*opening, data])]
        elif parse_control(message["text"], CONTROLS)[0] == "CloseStream":
            return None
    return found


async def _end_unused(socket: WebSocket, release: Release) -> None:
    release()
    await socket.send_json(
        metadata(request_id.get() or "", hashlib.sha256().hexdigest(), datetime.now(UTC), 0, 0)
    )
    await socket.close(NORMAL)
