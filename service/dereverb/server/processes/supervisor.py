"""Starts the server: warms up once, forks a worker for each core, and replaces any that dies."""

import functools
import gc
import logging
import multiprocessing
import os
import signal
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from dereverb.dsp.vector.compiling import cache_folder
from dereverb.server.app import make_recogniser
from dereverb.server.processes.admission import calibrated
from dereverb.server.processes.counters import SharedCounters
from dereverb.server.processes.logs import configure_logging, log
from dereverb.server.processes.metrics import COLUMNS, PASSING
from dereverb.server.processes.sockets import bind_listener
from dereverb.server.processes.worker import STOP_SIGNALS, Worker
from dereverb.server.settings import Settings
from dereverb.stream import warm_up

_BACKLOG = 2048


def serve(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT, once the drain is over."""
    configure_logging(settings.log_level)
    # Before any fork: a bad setting is told once, and macOS can look up its proxies safely.
    recogniser = make_recogniser(settings)
    listener = bind_listener(settings)
    if not cache_folder().exists():
        log("compiling kernels, which takes about half a minute, once")
    warm_up()
    settings = calibrated(settings)
    listener.listen(_BACKLOG)
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    limits = {"max_streams": settings.max_streams, "max_load": settings.max_load}
    log("listening", logging.INFO, url=url, workers=settings.workers, **limits)

    counters = SharedCounters(COLUMNS, settings.workers)
    make_worker = functools.partial(Worker, settings, counters, recogniser)
    if settings.workers == 1 or not hasattr(os, "fork"):
        make_worker().run([listener])
    else:
        _Supervisor(make_worker, counters, listener).run(settings.workers)
    log("stopped")


class _Supervisor:
    def __init__(
        self,
        make_worker: Callable[[], Worker],
        counters: SharedCounters,
        listener: socket.socket,
    ) -> None:
        self._make_worker, self._counters, self._listener = make_worker, counters, listener
        self._workers: dict[int, BaseProcess] = {}
        self._stopping = False

    def run(self, workers: int) -> None:
        gc.freeze()  # Keeps the workers' pages shared.
        for number in STOP_SIGNALS:
            signal.signal(number, self._stop)
        for index in range(workers):
            self._start(index)
        while self._workers:
            wait([worker.sentinel for worker in self._workers.values()])
            for index, worker in list(self._workers.items()):
                if not worker.is_alive():
                    self._replace(index)

    def _start(self, index: int) -> None:
        # Held back until this process knows of the worker, and the worker has its own handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        if not self._stopping:
            worker = multiprocessing.get_context("fork").Process(target=self._work, args=[index])
            worker.start()
            self._workers[index] = worker
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def _work(self, index: int) -> None:
        self._workers.clear()  # They are this one's siblings, and not for it to stop.
        self._counters.write_as(index)
        self._make_worker().run([self._listener])

    def _replace(self, index: int) -> None:
        status = self._workers.pop(index).exitcode
        self._counters.write_as(index)
        self._counters.clear(PASSING)
        if not self._stopping:
            log("worker died, and is being replaced", logging.ERROR, status=status)
            time.sleep(0.2)
            self._start(index)

    def _stop(self, *_: object) -> None:
        if not self._stopping:
            log("draining")
        self._stopping = True
        for worker in self._workers.values():
            worker.terminate()
