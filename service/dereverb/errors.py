"""What can go wrong. Codes are stable; messages name the cause and the cure."""

import contextlib
import errno
import warnings
from collections.abc import Callable, Iterator

_MAX_REPEATS = 3  # That a log keeps of one warning, so that it does not grow for ever.


class _Coded(Exception):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class DereverbError(_Coded):
    """The root of every error that dereverb raises on purpose."""


class OptionError(DereverbError, ValueError):
    """An option is unknown, out of range, or does not fit the audio."""


class MissingExtra(OptionError, ImportError):
    """Something needs a package that is not installed."""

    @classmethod
    def named(cls, extra: str, user: str) -> "MissingExtra":
        cure = f"Install it from a clone: pip install '.[{extra}]'"
        return cls("missing_extra", f"{user} needs the {extra} extra. {cure}")


class AudioError(DereverbError, ValueError):
    """The audio cannot be read, or is of a kind that cannot be processed."""


class OutputError(DereverbError):
    """The result cannot be written."""


class DereverbWarning(_Coded, UserWarning):
    """Processing went on, but something about the audio deserves a look."""


class StateWarning(DereverbWarning):
    """Something has changed, and may change back. So it can be given more than once."""


OnWarning = Callable[[DereverbWarning], object]


def issue_warning(warning: DereverbWarning) -> None:
    """The default `on_warning`: Python's own warnings."""
    warnings.warn(warning, stacklevel=2)


class WarningLog:
    """Keeps warnings, and passes each on once, or for a change of state each time.

    An owner hands this out and not a method of its own, which would be a reference cycle and keep
    megabytes of state waiting for the garbage collector.
    """

    def __init__(self, on_warning: OnWarning) -> None:
        self.seen: list[DereverbWarning] = []
        self._on_warning = on_warning

    def __call__(self, warning: DereverbWarning) -> None:
        repeats = [earlier for earlier in self.seen if earlier.args == warning.args]
        if repeats and not isinstance(warning, StateWarning):
            return
        if len(repeats) >= _MAX_REPEATS:
            self.seen.remove(repeats[0])
        self.seen.append(warning)
        self._on_warning(warning)


@contextlib.contextmanager
def writing(what: str) -> Iterator[None]:
    """Turn the operating system's refusal to write into an `OutputError`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some disk space" if is_full else "Check that its folder exists and is writable"
        message = f"Cannot write {what}: {error.strerror}. {cure}."
        raise OutputError("disk_full" if is_full else "unwritable_output", message) from None
