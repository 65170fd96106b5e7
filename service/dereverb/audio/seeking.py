"""Tells a file from a pipe."""

import os
import stat
from typing import BinaryIO


def can_seek(file: BinaryIO) -> bool:
    """On Windows, a pipe says that it can, and a seek on it then does nothing."""
    try:
        return file.seekable() and not stat.S_ISFIFO(os.fstat(file.fileno()).st_mode)
    except OSError:  # It has no descriptor, and so is in memory.
        return file.seekable()
