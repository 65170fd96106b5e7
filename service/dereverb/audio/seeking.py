"""Files, as the codec libraries need them."""

import os
import stat
from typing import BinaryIO


def can_seek(file: BinaryIO) -> bool:
    """On Windows, a pipe says that it can, and a seek on it then does nothing."""
    try:
        return file.seekable() and not stat.S_ISFIFO(os.fstat(file.fileno()).st_mode)
    except OSError:  # It has no descriptor, and so is in memory.
        return file.seekable()


class ErrorCapturingFile:
    """Keeps an error such as a full disk, which would be lost inside a codec's callbacks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.tell = file, file.tell
        self._error: OSError | None = None

    def write(self, data: bytes) -> int:
        try:
            self._file.write(data)
        except OSError as error:
            self._error = error
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError as error:
            self._error = error
            return offset

    def check(self) -> None:
        if self._error:
            raise self._error
