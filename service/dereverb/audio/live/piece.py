"""What a live decoder cuts a message into, so that its work can be scheduled."""

from typing import Any, NamedTuple


class Piece(NamedTuple):
    payload: Any  # For the same decoder's `decode`.
    seconds: float
