"""`dereverb batch`: a corpus."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from dereverb.cli.flags import with_option_flags
from dereverb.cli.terminal import progress_bar, say
from dereverb.errors import OptionError
from dereverb.options import Options


@with_option_flags
def batch(
    source: Annotated[Path, typer.Argument(metavar="SOURCE")],
    output_dir: Annotated[Path, typer.Argument(metavar="OUTPUT_DIR")],
    *,
    options: Options,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="REGEX",
            help=r"The part of a name that tells one microphone's file from another's: '-\d+$'.",
        ),
    ] = None,
    format: Annotated[str, typer.Option(help="wav or flac.")] = "wav",
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Recordings at once. Default: one for each core.")
    ] = None,
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")
    ] = None,
) -> None:
    """Enhance a folder tree, a list of files or a Kaldi wav.scp. Run it again to resume."""
    from dereverb.batch.corpus import find_recordings
    from dereverb.batch.run import run_batch

    if format.lower() not in ("wav", "flac"):
        raise OptionError("invalid_option", f"--format must be wav or flac, not {format!r}.")
    items = find_recordings(source, output_dir, group, f".{format.lower()}")
    counts = Counter[str]()
    with progress_bar("{task.completed} of {task.total}") as bar:
        task = bar.add_task("", total=len(items))
        for outcome in run_batch(items, output_dir, options, jobs, ray):
            counts[outcome.status] += 1
            for message in outcome.messages:
                kind = "failed" if outcome.status == "failed" else "warning"
                say(f"{kind}: {outcome.item.key}: {message}")
            bar.update(task, advance=1, refresh=outcome.status != "skipped")
    say(
        f"{counts['done']} enhanced, {counts['skipped']} already done, {counts['failed']} failed. "
        f"The results are listed in {output_dir / 'wav.scp'}"
    )
    raise typer.Exit(1 if counts["failed"] else 0)
