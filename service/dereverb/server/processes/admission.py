"""Who gets in. Limits hold for the whole server, over all its workers."""

import asyncio
import math
from collections.abc import Callable

from dereverb.options import Options
from dereverb.plan import Plan
from dereverb.server.http.problems import Refusal
from dereverb.server.processes.counters import SharedCounters
from dereverb.server.settings import Settings

TYPICAL_WORK = Plan.make(16_000, 8, Options()).work
_SOCKET_SHARE = 0.45  # Of a typical stream's cost, which every stream has whatever it computes.
_ONE_CORE = 40  # A stream that costs more cannot keep up with real time.

Release = Callable[[], None]


def stream_cost(plan: Plan) -> float:
    """1 for smif on 8 microphones at 16 kHz. In 64ths, so that sums of costs are exact."""
    return math.ceil(64 * (_SOCKET_SHARE + (1 - _SOCKET_SHARE) * plan.work / TYPICAL_WORK)) / 64


class Admission:
    def __init__(self, counters: SharedCounters, settings: Settings) -> None:
        self._counters, self._settings = counters, settings
        self.draining = asyncio.Event()
        self.out_of_time = asyncio.Event()  # The drain has lasted as long as it may.

    @property
    def is_idle(self) -> bool:
        return not (self._counters.total("streams") or self._counters.total("uploads"))

    def check_ready(self) -> None:
        if self.draining.is_set():
            raise Refusal("draining", "The server is stopping. Try again, or try another.")

    def check_channels(self, channels: int) -> None:
        if channels > self._settings.max_channels:
            raise Refusal(
                "too_many_channels",
                f"The audio has {channels} channels, and this server takes "
                f"{self._settings.max_channels}. Send fewer, or raise DEREVERB_MAX_CHANNELS.",
            )

    def check_stream(self, plan: Plan) -> None:
        """Refuse what would never be admitted, however long the client waited."""
        self.check_channels(plan.channels)
        cost, limit = stream_cost(plan), min(self._settings.max_load, _ONE_CORE)
        if cost > limit:
            raise Refusal(
                "stream_too_costly",
                f"This stream would cost {cost:.1f}, and the limit for one stream is {limit:g}. "
                "Use fewer mics, a lower sample_rate, or shorter filters; or upload it as a file.",
            )

    def admit_stream(self, plan: Plan) -> Release:
        return self._claim("stream", {"streams": 1, "load": stream_cost(plan)})

    def admit_upload(self) -> Release:
        return self._claim("upload", {"uploads": 1})

    def _claim(self, route: str, amounts: dict[str, float]) -> Release:
        def release() -> None:
            while amounts:  # Emptied, so that a second call does nothing.
                name, amount = amounts.popitem()
                self._counters.add(name, -amount)

        self.check_ready()
        # Claim first and check after: two workers that race may both refuse, but never both admit.
        for name, amount in amounts.items():
            self._counters.add(name, amount)
        for name in amounts:
            if self._counters.total(name) > (limit := getattr(self._settings, f"max_{name}")):
                release()
                raise Refusal(
                    "server_busy",
                    f"The server is at its limit on {name} ({limit:g}). "
                    f"Try again shortly, or raise DEREVERB_MAX_{name.upper()}.",
                )
        self._counters.add(f"admitted:{route}")
        return release
