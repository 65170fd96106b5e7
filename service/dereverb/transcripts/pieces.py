"""Cuts long speech into pieces, since a recogniser's memory grows with what it hears at once."""

import wave
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

RATE = 16_000
_PAUSE = RATE // 5


def pieces(wav: BinaryIO, seconds: int) -> Iterator[NDArray[np.float32]]:
    """Of 16-bit mono. Each piece ends at the quietest moment of its last third."""
    held, longest = np.zeros(0, np.float32), seconds * RATE
    sound = wave.Wave_read(wav)
    while data := sound.readframes(longest - len(held)):
        held = np.concatenate([held, np.frombuffer(data, "<i2") / np.float32(32768)])
        if len(held) == longest:
            start = 2 * longest // 3
            quietest = int(held[start:].reshape(-1, _PAUSE).std(axis=1).argmin())
            piece, held = np.split(held, [start + quietest * _PAUSE + _PAUSE // 2])
            yield piece
    yield held
