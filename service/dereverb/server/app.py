"""The ASGI application."""

from fastapi import FastAPI, Request, Response
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

import dereverb
from dereverb.server import (
    page_routes,
    status_routes,
    stream_route,
    transcription_route,
    upload_route,
)
from dereverb.server.gate import Gate
from dereverb.server.job import METHOD_HEADER, WARNINGS_HEADER
from dereverb.server.openapi import SECURITY_SCHEMES
from dereverb.server.problems import Refusal, problem_response
from dereverb.server.service import Service
from dereverb.server.sphinx import Sphinx
from dereverb.server.upstream import Upstream

_DESCRIPTION = """Takes room reverberation out of speech.

Live audio goes over the websocket `/v1/stream?sample_rate=16000&channels=4`, which takes the same
options as an upload. Send interleaved PCM as binary messages, and read enhanced mono PCM back.
End with `{"type":"CloseStream"}`.
"""


def create_app(service: Service) -> FastAPI:
    settings = service.settings
    app = FastAPIOffline(
        title="dereverb",
        version=dereverb.__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        telemetry={"tracing": False, "metrics": False, "logs": False},
        exception_handlers={HTTPException: _no_such_route},
    )
    app.state.service = service
    app.state.recogniser = Upstream(settings) if settings.asr_url else Sphinx()
    for routes in stream_route, upload_route, transcription_route, status_routes, page_routes:
        app.include_router(routes.router)
    app.openapi().setdefault("components", {})["securitySchemes"] = SECURITY_SCHEMES

    app.add_middleware(Gate, service)
    if settings.allowed_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.allowed_origins,
            allow_methods=["GET", "POST"],
            allow_headers=["*"],
            expose_headers=[METHOD_HEADER, WARNINGS_HEADER, "X-Request-Id", "Retry-After"],
        )
    return app


async def _no_such_route(request: Request, error: HTTPException) -> Response:
    code = "method_not_allowed" if error.status_code == 405 else "not_found"
    refusal = Refusal(code, f"{error.detail}. The routes are listed at /docs.")
    response = problem_response(refusal, request.scope["path"])
    response.headers.update(error.headers or {})
    return response
