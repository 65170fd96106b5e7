"""DBOS, which gives each job to one worker, in order, through SQLite or PostgreSQL.

DBOS marks a running task with its worker's id, and leaves it to us to say which workers are gone.
"""

import logging
from collections.abc import Callable, Collection

from dbos import DBOS, SetWorkflowID

_VERSION = "1"  # DBOS runs only tasks of its own version, so this must outlast our releases.
_POLL_SECONDS = 0.5


class Queue:
    """There can be one in a process. `run` is given the id of each job that falls to it."""

    def __init__(self, url: str, name: str, worker: str, run: Callable[[str], None]) -> None:
        self._name = f"jobs-{name}"
        logger = logging.getLogger("dbos")
        logger.handlers, logger.propagate = [logging.NullHandler()], True  # Into our JSON log.
        DBOS(
            config={
                "name": "dereverb",
                "system_database_url": url,
                "application_version": _VERSION,
                "executor_id": worker,
                "log_level": "ERROR",
                "enable_otlp": False,
                "use_listen_notify": False,
                "sys_db_pool_size": 3,
            }
        )

        @DBOS.workflow(name="job")
        def task(identity: str) -> None:
            run(identity)

        self._task = task
        try:
            DBOS.listen_queues([self._name])
            DBOS.launch()
            DBOS.register_queue(
                self._name, worker_concurrency=1, polling_interval_sec=_POLL_SECONDS
            )
        except Exception:
            self.close()
            raise

    def reconcile(self, unfinished: Collection[str], is_gone: Callable[[str], bool]) -> None:
        """Makes the queue hold just these jobs, each waiting or with a worker that is alive."""
        queued = set()
        for task in DBOS.list_workflows(queue_name=self._name, load_input=False, load_output=False):
            is_orphan = task.status == "PENDING" and is_gone(task.executor_id or "")
            is_needless = task.status != "PENDING" and task.workflow_id not in unfinished
            if is_needless or task.status not in ("PENDING", "ENQUEUED"):
                DBOS.delete_workflow(task.workflow_id)
                continue
            if is_orphan:
                DBOS.resume_workflow(task.workflow_id, queue_name=self._name)
            queued.add(task.workflow_id)
        for identity in unfinished:
            if identity not in queued:
                with SetWorkflowID(identity):
                    DBOS.enqueue_workflow(self._name, self._task, identity)

    def close(self) -> None:
        DBOS.destroy(destroy_registry=True, workflow_completion_timeout_sec=5)
