"""A light client for the dereverb service."""

from dereverb_client.client import AsyncClient, Client
from dereverb_client.errors import (
    AuthenticationError,
    ClientError,
    RequestError,
    ServerError,
    ServerWarning,
    UnavailableError,
)
from dereverb_client.playback import with_playback
from dereverb_client.transfer import Result

__all__ = [
    "AsyncClient",
    "AuthenticationError",
    "Client",
    "ClientError",
    "RequestError",
    "Result",
    "ServerError",
    "ServerWarning",
    "UnavailableError",
    "with_playback",
]
