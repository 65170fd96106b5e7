"""Tells which of the workers that share the jobs' folder are gone."""

import contextlib
import hashlib
import secrets
import socket
import threading
from pathlib import Path

from filelock import FileLock, Timeout

SILENT_SECONDS = 20


class Presence:
    """Each worker keeps touching a file. On one host, its lock on the file tells sooner."""

    def __init__(self, folder: Path, stopping: threading.Event) -> None:
        self._host = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
        self.name, self._folder = f"{self._host}-{secrets.token_hex(8)}", folder
        folder.mkdir(0o700, exist_ok=True)
        self._lock = FileLock(folder / self.name, thread_local=False)
        self._lock.acquire()
        threading.Thread(target=self._keep_touching, args=[stopping], daemon=True).start()

    def _keep_touching(self, stopping: threading.Event) -> None:
        while not stopping.wait(SILENT_SECONDS / 10):
            with contextlib.suppress(OSError):
                (self._folder / self.name).touch()

    def is_gone(self, name: str) -> bool:
        if name == self.name:
            return False
        try:  # Both times are by the clock of the folder's server.
            ours, theirs = ((self._folder / each).stat().st_mtime for each in (self.name, name))
            if name.startswith(self._host):
                with contextlib.suppress(Timeout), FileLock(self._folder / name, blocking=False):
                    return True
        except FileNotFoundError:
            return True
        return ours - theirs > SILENT_SECONDS

    def forget_the_gone(self) -> None:
        for path in self._folder.iterdir():
            with contextlib.suppress(OSError):
                if self.is_gone(path.name):
                    path.unlink()
