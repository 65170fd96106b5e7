"""What the routes of one worker share."""

from concurrent.futures import ThreadPoolExecutor

from starlette.requests import HTTPConnection

from dereverb.server.capacity.admission import Admission
from dereverb.server.capacity.throttle import Throttle, lower_priority
from dereverb.server.settings import Settings
from dereverb.server.telemetry.counters import SharedCounters
from dereverb.server.telemetry.metrics import Metrics
from dereverb.system.limits import usable_cores


class Resources:
    def __init__(self, settings: Settings, counters: SharedCounters) -> None:
        self.settings, self.counters = settings, counters
        self.admission = Admission(counters, settings)
        self.metrics = Metrics(counters, settings)
        self.throttle = Throttle(counters, usable_cores(), settings.workers)
        # For live audio that is too much to process on the event loop.
        self.live_threads = ThreadPoolExecutor(4, "live")
        # Streams that run ahead of real time, and uploads, get the CPU that live audio leaves.
        self.bulk_threads = ThreadPoolExecutor(2, "bulk", lower_priority)
        self.upload_threads = ThreadPoolExecutor(
            settings.max_uploads or 1, "upload", lower_priority
        )


def resources_of(connection: HTTPConnection) -> Resources:
    resources: Resources = connection.app.state.resources
    return resources
