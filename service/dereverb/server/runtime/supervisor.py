"""Starts the server: warms up once, forks a worker for each core, and replaces any that dies."""

import contextlib
import functools
import gc
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

from dereverb.dsp.simd.compiling import cache_folder
from dereverb.engine.warm_up import warm_up
from dereverb.server.app import make_recogniser
from dereverb.server.capacity.admission import calibrated
from dereverb.server.runtime.listener import bind_listener
from dereverb.server.runtime.worker import STOP_SIGNALS, Worker
from dereverb.server.settings import Settings
from dereverb.server.telemetry.counters import SharedCounters
from dereverb.server.telemetry.logs import configure_logging, log
from dereverb.server.telemetry.metrics import COLUMNS, PER_WORKER_GAUGES
from dereverb.server.transcription.recogniser import Recogniser
from dereverb.system.children import CAN_FORK, Child

_BACKLOG = 2048
_POLL_SECONDS = 0.05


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
    if settings.workers > 1 and CAN_FORK:
        _Supervisor(make_worker, counters, listener).run(settings.workers, recogniser)
    else:
        threading.Thread(target=_keep_alive, args=[recogniser], daemon=True).start()
        make_worker().run([listener])
    recogniser.stop()
    log("stopped")


def _keep_alive(recogniser: Recogniser) -> None:
    while True:
        time.sleep(_POLL_SECONDS)
        recogniser.keep_alive()


@contextlib.contextmanager
def _stop_signals_blocked() -> Iterator[None]:
    """A worker that is forked meanwhile unblocks them once it has handlers of its own."""
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    yield
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


class _Supervisor:
    def __init__(
        self, make_worker: Callable[[], Worker], counters: SharedCounters, listener: socket.socket
    ) -> None:
        self._make_worker, self._counters, self._listener = make_worker, counters, listener

    def run(self, count: int, recogniser: Recogniser) -> None:
        gc.freeze()  # Keeps the workers' pages shared.
        stops: list[int] = []
        for number in STOP_SIGNALS:
            signal.signal(number, lambda number, _: stops.append(number))
        with _stop_signals_blocked():
            workers = [Child(self._work, index, fork=True) for index in range(count)]
        while not stops:
            recogniser.keep_alive()
            with _stop_signals_blocked():
                for index, worker in enumerate(workers):
                    worker.keep_alive(functools.partial(self._on_death, index, worker))
            time.sleep(_POLL_SECONDS)
        log("draining")
        for worker in workers:
            worker.process.terminate()
        while any(alive := [worker.process.is_alive() for worker in workers]):
            for index in range(count):
                if not alive[index]:  # Or the others would wait for its streams to end.
                    self._clear_gauges(index)
            time.sleep(_POLL_SECONDS)

    def _work(self, _: Connection, index: int) -> None:
        self._counters.write_as(index)
        self._make_worker().run([self._listener])

    def _on_death(self, index: int, worker: Child) -> None:
        self._clear_gauges(index)
        log("worker died, and is being replaced", logging.ERROR, status=worker.process.exitcode)

    def _clear_gauges(self, index: int) -> None:
        self._counters.write_as(index)
        self._counters.clear(PER_WORKER_GAUGES)
