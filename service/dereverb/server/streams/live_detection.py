"""Tells a live stream from one that is sent as fast as it can be."""

_FASTEST_LIVE = 1.5  # Times real time. Above 1, so that a stream is live again after catching up.
_BURST_SECONDS = 1.5
_BUCKET_SECONDS = 2.0


class LiveDetector:
    """A leaky bucket."""

    def __init__(self) -> None:
        self._empty_at = 0.0

    def is_live(self, audio_seconds: float, now: float) -> bool:
        """Whether it would be, with this much more."""
        return max(self._empty_at - now, 0) + audio_seconds / _FASTEST_LIVE < _BURST_SECONDS

    def count(self, audio_seconds: float, now: float) -> None:
        empty_at = max(self._empty_at, now) + audio_seconds / _FASTEST_LIVE
        self._empty_at = min(empty_at, now + _BUCKET_SECONDS)
