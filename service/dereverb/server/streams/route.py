"""/v1/stream: checks the query, admits the stream, and hands it to a `Connection`."""

import contextlib

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from dereverb.audio.pcm import ENCODINGS, Format
from dereverb.engine.plan import Plan
from dereverb.errors import DereverbError
from dereverb.server.http.query import StreamQuery, parse_query
from dereverb.server.resources import resources_of
from dereverb.server.streams.connection import CLIENT_FAULT, Connection
from dereverb.server.streams.protocol import StreamProtocol, notice
from dereverb.server.streams.session import Session
from dereverb.server.telemetry.logs import request_id

router = APIRouter()


@router.websocket("/v1/stream")
async def stream(socket: WebSocket) -> None:
    resources = resources_of(socket)
    subprotocol = "token" if "token" in socket.scope["subprotocols"] else None
    with contextlib.suppress(WebSocketDisconnect, OSError):
        try:
            query, options = parse_query(StreamQuery, socket.query_params)
            plan = Plan.make(query.sample_rate, query.channels, options)
            plan.require_live()
            cost = await resources.admission.cost_of(plan)
        except DereverbError as error:
            # Told after the handshake, because browsers hide the body of a refused one.
            await socket.accept(subprotocol)
            await socket.send_json(notice("Error", error))
            await socket.close(CLIENT_FAULT, error.code)
            raise

        release = resources.admission.admit_stream(cost)
        try:
            session = Session(
                plan, Format(plan.sample_rate, plan.channels, ENCODINGS[query.encoding])
            )
            output_encoding = ENCODINGS[query.output_encoding or query.encoding]
            protocol = StreamProtocol(request_id.get() or "", session, output_encoding)
            await socket.accept(subprotocol)
            await Connection(socket, protocol, resources, release).run()
        finally:
            release()
