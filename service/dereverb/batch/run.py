"""A whole batch: skip what is done, run the rest, and list the results."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from dereverb.audio.atomic import atomic_file, remove_partial_files
from dereverb.batch.cluster import run_on_ray
from dereverb.batch.corpus import Item
from dereverb.batch.local import run_locally
from dereverb.batch.task import RECEIPTS, Outcome, Task
from dereverb.errors import writing
from dereverb.options import Options


def run_batch(
    items: list[Item], output_dir: Path, options: Options, jobs: int | None, ray: str | None
) -> Iterator[Outcome]:
    """Yields each recording's outcome as it comes, and writes wav.scp after the last."""
    output_dir = output_dir.resolve()
    listing = output_dir / "wav.scp"
    with writing(str(output_dir)):
        (output_dir / RECEIPTS).mkdir(parents=True, exist_ok=True)
        listing.unlink(missing_ok=True)  # It must never vouch for a mixture of two runs.

    tasks, finished = [], []
    for item in items:
        if (task := Task(item, options, output_dir)).is_done():
            finished.append(item)
            yield Outcome(item, "skipped")
        else:
            tasks.append(task)
    try:
        outcomes = run_on_ray(tasks, jobs, ray) if ray else run_locally(tasks, jobs)
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                if outcome.status == "done":
                    finished.append(outcome.item)
                yield outcome
    finally:
        remove_partial_files([listing, *(item.output for item in items)])

    with atomic_file(listing) as file:  # Sorted by bytes, as Kaldi requires.
        file.writelines(sorted(os.fsencode(f"{item.key} {item.output}\n") for item in finished))
