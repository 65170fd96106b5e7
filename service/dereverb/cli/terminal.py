"""Messages and progress, on standard error."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from dereverb.errors import DereverbWarning

if TYPE_CHECKING:
    from rich.progress import Progress

PIPE = Path("-")  # As a path, it stands for standard input or output.


def say(message: str) -> None:
    """Control characters, as in a file's name, are shown and not obeyed."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in message)
    print(shown, file=sys.stderr, flush=True)


def show_warning(warning: DereverbWarning) -> None:
    say(f"warning: {warning}")


def progress_bar(counter: str) -> "Progress":
    """Drawn only on a terminal, and only by `refresh`: it has no thread to trouble a fork."""
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn(counter),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


def announce_compiling() -> None:
    say("Compiling kernels for this processor. Later runs will skip this.")
