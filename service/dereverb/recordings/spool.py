"""Samples that wait in a temporary file for another pass, so that memory stays flat."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from dereverb.dsp.types import Samples
from dereverb.errors import writing

_BLOCK = 1 << 15


class Spool:
    def __init__(self, file: BinaryIO, channels: int) -> None:
        self.frames = 0
        self._file = file
        self._channels = channels

    def write(self, samples: Samples) -> None:
        self._file.write(samples.tobytes())
        self.frames += len(samples)

    def read(self) -> Iterator[Samples]:
        """All of it, as blocks of (samples, channels)."""
        self._file.seek(0)
        while data := self._file.read(4 * _BLOCK * self._channels):
            yield np.frombuffer(data, np.float32).reshape(-1, self._channels)


@contextmanager
def spooling(channels: int) -> Iterator[Spool]:
    with writing("a temporary copy of the result"), tempfile.TemporaryFile() as file:
        yield Spool(file, channels)
