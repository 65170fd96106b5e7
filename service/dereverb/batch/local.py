"""Runs tasks on this machine's cores.

`ProcessPoolExecutor` would fail every task when one worker is killed, as by a lack of memory.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import Counter
from collections.abc import Generator
from multiprocessing.connection import Connection, wait
from typing import cast

from dereverb.batch.task import Outcome, Task
from dereverb.dsp.vector.compiling import compile_all
from dereverb.machine import default_workers

ATTEMPTS = 3
WORKER_DIED = f"Its worker died {ATTEMPTS} times. Check for a lack of memory, and run it again."


class _Worker:
    def __init__(self) -> None:
        # A fork starts with the kernels loaded.
        context = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=[theirs], daemon=True)  # type: ignore[attr-defined]
        self._process.start()
        theirs.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def run_locally(tasks: list[Task], jobs: int | None) -> Generator[Outcome]:
    if tasks:
        compile_all()
    waiting, deaths = tasks[::-1], Counter[str]()
    idle = [_Worker() for _ in range(min(jobs or default_workers(), len(tasks)))]
    busy: dict[Connection, tuple[_Worker, Task]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                worker, task = idle.pop(), waiting.pop()
                busy[worker.pipe] = worker, task
                with contextlib.suppress(OSError):  # A dead worker is noticed below.
                    worker.pipe.send(task)
            for pipe in cast(list[Connection], wait(list(busy))):
                worker, task = busy.pop(pipe)
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    worker.stop()
                    worker, outcome = _Worker(), task.failure(WORKER_DIED)
                    deaths[task.item.key] += 1
                    if deaths[task.item.key] < ATTEMPTS:
                        waiting.append(task)
                        outcome = None
                idle.append(worker)
                if outcome:
                    yield outcome
    finally:
        for worker in idle + [worker for worker, _ in busy.values()]:
            worker.stop()


def _work(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(pipe.recv().run())


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
