"""A whole batch: skip what is done, run the rest, and list the results."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dereverb.audio import riff
from dereverb.audio.metadata import MAX_BYTES
from dereverb.audio.pcm import LINEAR16
from dereverb.audio.write.atomic import atomic_file, remove_partial_files
from dereverb.batch.cluster import run_on_ray
from dereverb.batch.corpus import Item
from dereverb.batch.local import run_locally
from dereverb.batch.receipts import FOLDER
from dereverb.batch.task import Outcome, Task
from dereverb.errors import AudioError, OutputError, writing


def run_batch(
    items: list[Item],
    output_dir: Path,
    options: dict[str, Any],
    jobs: int | None,
    ray: str | None,
    redo: bool,
) -> Iterator[Outcome]:
    """Yields each recording's outcome as it comes, and writes wav.scp after the last."""
    output_dir = output_dir.resolve()
    listing = output_dir / "wav.scp"
    with writing(str(output_dir)):
        (output_dir / FOLDER).mkdir(parents=True, exist_ok=True)
        listing.unlink(missing_ok=True)  # It must never vouch for a mixture of two runs.

    tasks, finished = [], []
    for item in items:
        task = Task(item, options, output_dir)
        try:
            if redo or not task.is_done():
                tasks.append(task)
            else:
                finished.append(item)
                yield Outcome(item, "skipped")
        except OutputError as error:
            yield task.failure(error.message)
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


def suits_kaldi(output: Path) -> bool:
    """Kaldi reads 16-bit WAV alone."""
    with contextlib.suppress(OSError, AudioError), output.open("rb") as file:
        opening = file.read(4096)
        header = riff.could_be_wav(opening) and riff.parse_header(opening)
        if header is None:  # Its tags are longer than that.
            header = riff.parse_header(opening + file.read(2 * MAX_BYTES))
        return bool(header and header.format and header.format.encoding == LINEAR16)
    return False
