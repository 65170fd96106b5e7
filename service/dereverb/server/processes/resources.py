"""What the routes of one worker share."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from starlette.requests import HTTPConnection

from dereverb.server.processes.admission import Admission
from dereverb.server.processes.counters import SharedCounters
from dereverb.server.processes.metrics import Metrics
from dereverb.server.settings import Settings

_BACKGROUND_NICENESS = 10


class Resources:
    def __init__(self, settings: Settings, counters: SharedCounters) -> None:
        self.settings = settings
        self.admission = Admission(counters, settings)
        self.metrics = Metrics(counters, settings)
        # For live audio that is too much to process on the event loop.
        self.live_threads = ThreadPoolExecutor(4, "live")
        # Streams that run ahead of real time, and uploads, get the CPU that live audio leaves.
        self.bulk_threads = ThreadPoolExecutor(2, "bulk", _yield_to_live_audio)
        self.upload_threads = ThreadPoolExecutor(
            settings.max_uploads or 1, "upload", _yield_to_live_audio
        )


def resources_of(connection: HTTPConnection) -> Resources:
    resources: Resources = connection.app.state.resources
    return resources


def _yield_to_live_audio() -> None:
    if sys.platform == "linux":  # Elsewhere, a priority belongs to the whole process.
        thread = threading.get_native_id()
        niceness = os.getpriority(os.PRIO_PROCESS, thread) + _BACKGROUND_NICENESS
        os.setpriority(os.PRIO_PROCESS, thread, niceness)
