"""Small operations on a value or a flag for each frame."""

import numpy as np
from numpy.typing import NDArray

from dereverb.dsp.types import Samples

Flags = NDArray[np.bool_]


def runs_of(flags: Flags) -> list[tuple[int, int]]:
    """The start and the end of each stretch that is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def moving_mean(values: Samples | Flags, width: int) -> Samples:
    """Centred. The first and the last value are taken to go on."""
    if not len(values):
        return np.zeros(0, np.float32)
    padded = np.pad(values.astype(np.float32), (width // 2, (width - 1) // 2), "edge")
    return np.convolve(padded, np.full(width, 1 / width, np.float32), "valid")
