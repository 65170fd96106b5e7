"""Keeps background work within the CPU that live streams leave.

A low priority is not enough. Under a container's quota, a background thread on an idle core spends
the quota, and then the whole container is stopped until the next period, live streams and all.
"""

import asyncio
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable

from dereverb.server.telemetry.counters import LIVE_CORES, MEAN_LIVE_CORES, SharedCounters

SLICE_SECONDS = 0.004  # Background work is paced in slices of about this much.
_USABLE = 0.8  # Of the cores. The rest is for bursts, and for a stream that has just come.
_MIN_SHARE = 0.02  # Of a core, so that an upload on a full server still ends.
_PEAK_DECAY = 0.8  # Of the highest live use, in each tick.
_MEAN_SECONDS = 2.0
_NICENESS = 10


class Throttle:
    """One worker's. Background tasks get time slots in sequence, so they never wake together."""

    def __init__(self, counters: SharedCounters, cores: float, workers: int) -> None:
        self._counters, self._cores, self._workers = counters, cores, workers
        self._lock = threading.Lock()
        self._next_slot = 0.0
        self._live_cores = self._mean_cores = self._live_seconds = self._loop_seconds = 0.0

    def count_live(self, cpu_seconds: float) -> None:
        """Live work that was done off the event loop."""
        self._live_seconds += cpu_seconds

    def tick(self, seconds: float) -> None:
        """On the event loop, whose own time all counts as live."""
        loop_seconds = time.thread_time()
        used = self._live_seconds + loop_seconds - (self._loop_seconds or loop_seconds)
        self._live_seconds, self._loop_seconds = 0.0, loop_seconds
        self._live_cores = max(used / seconds, _PEAK_DECAY * self._live_cores)
        self._mean_cores += (used - self._mean_cores * seconds) / max(_MEAN_SECONDS, seconds)
        self._counters.set(LIVE_CORES, self._live_cores)
        self._counters.set(MEAN_LIVE_CORES, self._mean_cores)

    def delay_after(self, cpu_seconds: float) -> float:
        """How long to rest after this much background work."""
        if not self._counters.total("streams"):
            return 0.0
        spare = _USABLE * self._cores - self._counters.total(LIVE_CORES)
        share, now = min(max(spare / self._workers, _MIN_SHARE), 1), time.monotonic()
        with self._lock:
            self._next_slot = max(self._next_slot, now - cpu_seconds) + cpu_seconds / share
            return max(self._next_slot - now, 0)

    def for_this_thread(self, rest: Callable[[float], object] = time.sleep) -> Callable[[], None]:
        """A hook for checkpoints. Its first call waits for a slot."""
        accounted = time.thread_time() - SLICE_SECONDS

        def pace() -> None:
            nonlocal accounted
            if (used := time.thread_time() - accounted) >= SLICE_SECONDS:
                accounted += used
                if seconds := self.delay_after(used):
                    rest(seconds)

        return pace

    async def duty_cycle(self, pid: int, threads: int = 1) -> None:
        """Stop and continue a busy process, until this is cancelled."""
        with contextlib.suppress(ProcessLookupError):
            while sys.platform != "win32":
                began = time.monotonic()
                await asyncio.sleep(2 * SLICE_SECONDS if self._counters.total("streams") else 0.05)
                if seconds := self.delay_after(threads * (time.monotonic() - began)):
                    os.kill(pid, signal.SIGSTOP)
                    try:
                        await asyncio.sleep(seconds)
                    finally:
                        os.kill(pid, signal.SIGCONT)


def lower_priority() -> None:
    """Of this thread, and of those that it starts."""
    if sys.platform == "linux":  # Elsewhere, a priority belongs to the whole process.
        thread = threading.get_native_id()
        niceness = os.getpriority(os.PRIO_PROCESS, thread) + _NICENESS
        os.setpriority(os.PRIO_PROCESS, thread, niceness)
