"""Places in long work where whoever started it may pause it or stop it."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_hook: ContextVar[Callable[[], None] | None] = ContextVar("checkpoint", default=None)


def checkpoint() -> None:
    """Call this after every few milliseconds of work. It may sleep, or raise."""
    if hook := _hook.get():
        hook()


@contextlib.contextmanager
def at_checkpoints(hook: Callable[[], None]) -> Iterator[None]:
    """Have this thread call `hook` at each one."""
    token = _hook.set(hook)
    try:
        yield
    finally:
        _hook.reset(token)
