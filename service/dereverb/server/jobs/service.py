"""One worker's part in the jobs. It costs nothing until there is a job."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from dereverb.server.capacity.throttle import lower_priority
from dereverb.server.jobs.presence import Presence
from dereverb.server.jobs.runner import Attempt
from dereverb.server.jobs.store import Store
from dereverb.server.resources import Resources
from dereverb.server.telemetry.logs import log

if TYPE_CHECKING:
    from dereverb.server.jobs.queue import Queue

_ROUND_SECONDS, _RETRY_SECONDS = 1, 5


class JobService:
    """The folder is the record. The queue follows it, and so may be out of reach for a time."""

    def __init__(self, resources: Resources) -> None:
        self.store, self._resources = Store(resources.settings), resources
        self._stopping, self._wake = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name="jobs", daemon=True)
        self._runner = ThreadPoolExecutor(1, "job", lower_priority)
        self._queue: Queue | None = None
        self._presence: Presence | None = None
        resources.metrics.job_gauges = self._gauges

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        """A job that is running goes back into the queue, for another replica or the next start."""
        self._stopping.set()
        self._wake.set()

    def join(self) -> None:
        self._thread.join(_RETRY_SECONDS)

    def _serve(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                self._round()
                self._wake.wait(_ROUND_SECONDS)
            except Exception as error:  # Without its words, which may quote the URL.
                event = "the jobs' queue is out of reach. Check DEREVERB_JOBS_URL and _DIR"
                log(event, logging.ERROR, error=type(error).__name__)
                self._stopping.wait(_RETRY_SECONDS)
        if self._queue:
            self._queue.close()

    def _round(self) -> None:
        entries = self.store.entries()
        self.store.clear_up(entries)
        if not (
            self._queue
            or self._resources.settings.jobs_url
            or any(not each.state.finished for each in entries)
        ):
            return
        name = self.store.name()
        presence = self._presence = self._presence or Presence(
            self.store.root / "workers", self._stopping
        )
        with self.store.lock("queue"):  # Or two workers might each hand the same job on.
            queue = self._queue = self._queue or self._open_queue(name, presence.name)
            unfinished = [each.job.id for each in self.store.entries() if not each.state.finished]
            queue.reconcile(unfinished, presence.is_gone)
            presence.forget_the_gone()

    def _open_queue(self, name: str, worker: str) -> "Queue":
        from dereverb.server.jobs.queue import Queue  # DBOS is slow to load.

        def run(identity: str) -> None:
            self._runner.submit(
                Attempt(self.store.find(identity), self._resources, self._stopping).run
            ).result()

        if url := self._resources.settings.jobs_url:
            return Queue(url.get_secret_value(), name, worker, run)
        (database := self.store.root / "queue.sqlite").touch(0o600)  # It holds the jobs' ids.
        return Queue(f"sqlite:///{database}", name, worker, run)

    def _gauges(self) -> dict[str, float]:
        entries, settings = self.store.entries(), self._resources.settings
        statuses = [each.state.status for each in entries]
        return {
            "jobs_queued": statuses.count("queued"),
            "jobs_running": statuses.count("running"),
            "jobs_disk_bytes": sum(each.disk_bytes for each in entries),
            "max_jobs": settings.max_jobs,
            "max_jobs_disk_bytes": settings.max_jobs_disk_bytes,
        }
