"""Measures time and memory as files grow, by command line and REST, and `batch` on more cores."""

import argparse
import contextlib
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import soundfile

from benchmarks.tables import table
from tests.support.audio.media import media
from tests.support.audio.sounds import RATE, room, to_int16
from tests.support.server import DEREVERB, Server


def write(path: Path, minutes: float) -> Path:
    """Writes a WAV file of eight reverberant channels, and returns its path."""
    with soundfile.SoundFile(path, "w", RATE, 8, "PCM_16") as sound:
        for _ in range(round(6 * minutes)):
            sound.write(to_int16(room(10.0, 8)))
    return path


def watch(*command: object, family: Callable[[], list[psutil.Process]] | None = None) -> np.ndarray:
    """Runs a command, and returns the seconds that it took and its peak memory in MB.

    With `family`, the memory is that of the largest of those processes.
    """
    began = time.monotonic()
    peak = 0
    with psutil.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as process:
        watched = family() if family else [process]
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, *(each.memory_info().rss for each in watched))
            time.sleep(0.05)
    assert process.returncode == 0
    return np.array([time.monotonic() - began, peak / 1e6])


def growth(folder: Path, lengths: list[float]) -> str:
    """Returns a table of time and memory for files of each length, by command line and REST."""
    results: dict[str, list[np.ndarray]] = {"Command line": [], "REST": []}
    for minutes in lengths:
        source = write(folder / "long.wav", minutes)
        output = folder / "out.wav"
        results["Command line"].append(watch(DEREVERB, "process", source, output))
        with Server() as server:
            upload = "--fail", "-F", f"file=@{source}", f"{server.url}/v1/dereverb", "-o", output
            results["REST"].append(watch("curl", *upload, family=server.family))
        assert soundfile.info(output).frames == soundfile.info(source).frames
    rows = [
        [
            route,
            *(f"{s:.1f} s, {mb:.0f} MB" for s, mb in runs),
            "{:.1f}×, {:.2f}×".format(*runs[-1] / runs[0]),
        ]
        for route, runs in results.items()
    ]
    return table(["8 channels", *(f"{each:g} min" for each in lengths), "Ratio"], rows)


def features(folder: Path, lengths: list[float]) -> str:
    """Returns a table of time and memory with all the features that only files have.

    The features run together, because the total is flat only if each of them is.
    """
    cells = []
    for minutes in lengths:
        film = write_film(folder / "long.mkv", minutes)
        flags = "--rehearse", "--loudness", -16, "--method", "smif-net"
        cells.append(
            "{:.0f} s, {:.0f} MB".format(
                *watch(DEREVERB, "process", film, folder / "out.mp4", *flags)
            )
        )
    title = "A video with two tracks and gaps, to MP4 with `smif-net`, `rehearse` and `loudness`"
    return table(["", *(f"{each:g} min" for each in lengths)], [[title, *cells]])


def studio(folder: Path, lengths: list[float]) -> str:
    """Returns a table of the time and memory of `studio`, for files of each length."""
    cells = []
    for minutes in lengths:
        source = write(folder / "long.wav", minutes)
        output = folder / "out.wav"
        used = watch(DEREVERB, "process", source, output, "--method", "studio")
        cells.append("{:.0f} s, {:.0f} MB".format(*used))
    return table(["8 channels", *(f"{each:g} min" for each in lengths)], [["`studio`", *cells]])


def write_film(path: Path, minutes: float) -> Path:
    """Writes a Matroska video with two audio tracks that have gaps, and returns its path."""
    parts = [
        [(10 * n + 5 * k, room(4.0, 1, seed=k)[:, 0]) for n in range(round(6 * minutes))]
        for k in (0, 1)
    ]
    path.write_bytes(media("matroska", "pcm_s16le", parts, RATE, "libx264"))
    return path


def scaling(folder: Path, files: int, minutes: float) -> str:
    """Returns a table of the time that `batch` takes on one core and on two."""
    (folder / "corpus").mkdir()
    for n in range(files):
        write(folder / f"corpus/{n}.wav", minutes)
    one, two = (
        watch(DEREVERB, "batch", folder / "corpus", folder / f"on-{jobs}", "--jobs", jobs)[0]
        for jobs in (1, 2)
    )
    row = [f"{files} files of {minutes:g} min", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}×"]
    return table(["`batch`, 8 channels", "One core", "Two cores", "Speed-up"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, nargs="+", default=[6, 60])
    parser.add_argument("--corpus-files", type=int, default=120)
    parser.add_argument("--only", choices=["plain", "features", "studio"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only in (None, "studio"):
            print(studio(Path(folder), arguments.minutes), flush=True)
        if arguments.only in (None, "features"):
            print(features(Path(folder), arguments.minutes), flush=True)
        if arguments.only in (None, "plain"):
            print(growth(Path(folder), arguments.minutes), flush=True)
            print(scaling(Path(folder), arguments.corpus_files, min(arguments.minutes[0], 1)))


if __name__ == "__main__":
    main()
