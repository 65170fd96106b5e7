"""Finds the recordings of a corpus, and names their outputs."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from dereverb.batch.lists import Entry, read_list
from dereverb.errors import OptionError

_AUDIO_NAME = re.compile(
    r"[^.].*\.(wav|rf64|w64|flac|aif[fc]?|caf|sph|nist|wv[12]|au|og[ga]|opus|mp[34]|m4a|aac|webm|mk[av]|mov)",
    re.IGNORECASE | re.DOTALL,
)


@dataclass(frozen=True)
class Item:
    key: str  # Its id in the output's wav.scp.
    inputs: tuple[Path, ...]
    output: Path


def find_recordings(source: Path, output_dir: Path, group: str | None, suffix: str) -> list[Item]:
    output_dir = output_dir.resolve()
    if source.resolve() in (output_dir, output_dir / "wav.scp"):
        raise OptionError(
            "output_is_input", "The output would replace the source. Choose another folder."
        )
    if source.is_dir():
        root = source.resolve()
        entries = [Entry(None, (path,)) for path in _walk(root, output_dir, set())]
    else:
        entries = list(dict.fromkeys(read_list(source)))
        root = Path(os.path.commonpath([entry.paths[0].parent for entry in entries] or [Path()]))
    if not entries:
        raise OptionError("invalid_list", f"There are no recordings in {source}. Check the path.")

    # A recording's name is its id, or else its place in the tree.
    named = [(entry.key or _place(entry.paths[0], root), entry.paths) for entry in entries]
    recordings = _group(named, group) if group else named
    has_keys = entries[0].key is not None
    names = _distinct([name for name, _ in recordings])
    keys = names if has_keys else _distinct([re.sub(r"[\s/]", "_", name) for name in names])
    items = [
        Item(key, inputs, output_dir / ((_as_file_name(name) if has_keys else name) + suffix))
        for key, name, (_, inputs) in zip(keys, names, recordings, strict=True)
    ]
    inputs = {os.path.realpath(path) for item in items for path in item.inputs}
    for item in items:
        if os.path.realpath(item.output) in inputs:
            message = f"The output {item.output} is also an input. Choose another folder."
            raise OptionError("output_is_input", message)
    return items


def _walk(folder: Path, output_dir: Path, ancestors: set[Path]) -> Iterator[Path]:
    """Follows links, as corpora are often made of them, but not in circles."""
    real = folder.resolve()
    if real == output_dir or real in ancestors:
        return
    try:
        children = sorted(folder.iterdir())
    except OSError as error:
        message = f"Cannot list {folder}: {error.strerror}. Check its permissions."
        raise OptionError("invalid_list", message) from None
    for path in children:
        if path.is_dir() and not path.name.startswith("."):
            yield from _walk(path, output_dir, ancestors | {real})
        elif _AUDIO_NAME.fullmatch(path.name):
            yield path


def _place(path: Path, root: Path) -> str:
    return os.path.splitext(path.relative_to(root).as_posix())[0]  # noqa: PTH122


def _group(
    named: list[tuple[str, tuple[Path, ...]]], pattern: str
) -> list[tuple[str, tuple[Path, ...]]]:
    """Names that are equal without the pattern's last match are one recording."""
    try:
        microphone = re.compile(pattern)
    except re.error as error:
        raise OptionError(
            "invalid_option", f"--group is not a regular expression: {error}."
        ) from None
    groups, alone = defaultdict(list), []
    for name, paths in named:
        folder, slash, stem = name.rpartition("/")
        if not (matches := [match for match in microphone.finditer(stem) if match[0]]):
            alone.append((name, paths))
            continue
        rest = stem[: matches[-1].start()] + stem[matches[-1].end() :]
        order = re.sub(r"\d+", lambda digits: digits[0].zfill(12), matches[-1][0])
        groups[folder + slash + (rest or "enhanced")].append((order, paths))
    if not groups:
        message = (
            f"--group {pattern!r} matches no name, such as {named[0][0]!r}. Names have no suffix."
        )
        raise OptionError("invalid_option", message)
    return alone + [
        (name, tuple(path for _, paths in sorted(members) for path in paths))
        for name, members in groups.items()
    ]


def _distinct(names: list[str]) -> list[str]:
    """Number the repeats, such as those from a.flac and a.wav."""
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        unique = name
        while seen[name] > 1 and unique in taken:
            unique = f"{name}-{seen[name]}"
            seen[name] += 1
        taken.add(unique)
        result.append(unique)
    return result


def _as_file_name(key: str) -> str:
    """An id may not lead out of the output folder."""
    return re.sub(r"[%/\\]|^\.", lambda match: quote(match[0], safe="").replace(".", "%2E"), key)
