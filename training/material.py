"""The speech and noise that scenes are made of, and the part of it that is kept for validation."""

import hashlib
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from rich.progress import track

from dereverb.audio.reader import open_source

RATE = 16_000
_SUFFIXES = ".wav", ".flac", ".opus", ".ogg", ".mp3"
_ONE_IN = 16  # Talkers and noise recordings are held out at this rate.


@dataclass(frozen=True)
class Material:
    talkers: list[list[np.ndarray]]  # The utterances of each.
    noises: list[np.ndarray]


def load(speech: Path, noise: Path, cache: Path) -> tuple[Material, Material]:
    """For training, and for validation. No talker or noise recording is in both."""
    talkers = _split(_by_source(speech, cache / "speech", r"^[^-_]*"))
    noises = _split(_by_source(noise, cache / "noise", r"^.*(?=-[A-Z]$)|^.*"))
    training, validation = (
        Material(part, [clip for source in sources for clip in source])
        for part, sources in zip(talkers, noises, strict=True)
    )
    return training, validation


def _by_source(folder: Path, cache: Path, source_pattern: str) -> dict[str, list[np.ndarray]]:
    """A talker's files share the start of their names, and a noise's all but a last letter."""
    files = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    sources: dict[str, list[np.ndarray]] = {}
    cache.mkdir(parents=True, exist_ok=True)
    for path in track(files, f"Reading {folder.name}"):
        name = hashlib.sha256(f"{path.relative_to(folder)}{path.stat().st_size}".encode())
        decoded = cache / f"{name.hexdigest()[:16]}.npy"
        if not decoded.exists():
            samples = _read(path)
            np.save(cache / "partial.npy", (samples / (samples.std() + 1e-9)).astype(np.float16))
            (cache / "partial.npy").replace(decoded)
        if len(samples := np.load(decoded)) > RATE // 4 and samples.any():
            sources.setdefault(re.search(source_pattern, path.stem)[0], []).append(samples)
    if len(sources) < 2:
        raise SystemExit(
            f"{folder} holds sound from {len(sources)} source(s), and two at least are needed. "
            f"Give a folder of {', '.join(_SUFFIXES)} files, named like talker-utterance.flac."
        )
    return sources


def _read(path: Path) -> np.ndarray:
    with ExitStack() as cleanup:
        source = open_source(cleanup.enter_context(path.open("rb")), path.name, print, cleanup)
        samples = np.concatenate([block[:, 0] for block in source.blocks])
    return soxr.resample(samples, source.format.sample_rate, RATE)


def _split(sources: dict[str, list[np.ndarray]]) -> tuple[list, list]:
    groups = list(sources.values())
    return [each for n, each in enumerate(groups) if n % _ONE_IN], groups[::_ONE_IN]
