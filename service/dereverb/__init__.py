"""Takes room reverberation out of speech."""

from importlib import import_module
from typing import TYPE_CHECKING

from dereverb.errors import (
    AudioError,
    DereverbError,
    DereverbWarning,
    OptionError,
    OutputError,
)

if TYPE_CHECKING:
    from dereverb.files import Report, enhance_file
    from dereverb.options import Options
    from dereverb.stream import Stream
    from dereverb.whole import enhance

__version__ = "0.1.0"
__all__ = [
    "AudioError",
    "DereverbError",
    "DereverbWarning",
    "OptionError",
    "Options",
    "OutputError",
    "Report",
    "Stream",
    "enhance",
    "enhance_file",
]

# Loaded on first use, so that `dereverb --help` does not wait for Numba.
_HOMES = {
    "Options": "options",
    "Report": "files",
    "Stream": "stream",
    "enhance": "whole",
    "enhance_file": "files",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
