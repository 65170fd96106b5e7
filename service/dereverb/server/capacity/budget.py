"""The memory and scratch disk that one upload holds, out of what all uploads may."""

import threading

from dereverb.server.refusals import Refusal
from dereverb.server.settings import Settings
from dereverb.server.telemetry.counters import SharedCounters

MEMORY, DISK = "upload_memory_bytes", "upload_disk_bytes"
_CURES = {
    MEMORY: "Use a live method, fewer mics, shorter filters or a lower sample rate",
    DISK: "Split it, send it as FLAC, or ask for a lower output_rate",
}
_lock = threading.Lock()  # Uploads claim from their own threads.


class Budget:
    def __init__(self, counters: SharedCounters, settings: Settings) -> None:
        self._counters, self._settings = counters, settings
        self._held: dict[tuple[str, str], int] = {}

    def held(self, resource: str, purpose: str) -> int:
        return self._held.get((resource, purpose), 0)

    def need(self, resource: str, purpose: str, amount: int) -> None:
        """Raise what is held for one purpose to `amount`, or refuse."""
        more = amount - self.held(resource, purpose)
        if more <= 0:
            return
        limit, setting = getattr(self._settings, f"max_{resource}"), f"MAX_{resource.upper()}"
        what = "memory" if resource == MEMORY else "scratch disk"
        own = more + sum(held for (kind, _), held in self._held.items() if kind == resource)
        if own > limit:
            raise Refusal(
                "upload_too_costly",
                f"This upload needs {own / 2**20:.0f} MiB of {what} or more, and the limit is "
                f"{limit / 2**20:.0f} MiB. {_CURES[resource]}, or raise DEREVERB_{setting}.",
            )
        with _lock:  # Claim first and check after, so that workers that race never both admit.
            self._counters.add(resource, more)
            if self._counters.total(resource) > limit:
                self._counters.add(resource, -more)
                raise Refusal(
                    "server_busy",
                    f"Other uploads hold the {what} that this one needs. "
                    f"Try again shortly, or raise DEREVERB_{setting}.",
                )
            self._held[resource, purpose] = amount

    def release(self) -> None:
        with _lock:
            while self._held:
                (resource, _), amount = self._held.popitem()
                self._counters.add(resource, -amount)
