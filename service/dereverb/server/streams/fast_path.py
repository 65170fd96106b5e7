"""Lets live audio be answered as it is read, with no queue, task or ASGI layer in between.

That saves CPU. On a busy worker it also halves the wait, since a message is not read in one turn of
the event loop and answered in the next.
"""

from collections.abc import Callable
from dataclasses import dataclass

EXTENSION = "dereverb.fast_path"  # Its key in an ASGI scope's extensions.
FAILURE = "failure"  # The key of a received message that holds what `answer` raised.

Reply = bytes | str


@dataclass
class FastPath:
    """The socket offers audio only while nothing waits in its queue, and replies can be sent."""

    is_pcm: bool = True  # So its messages may be joined. An Opus packet is one message.
    # It gives the replies, or None to have the audio come by the usual way.
    answer: Callable[[bytes], list[Reply] | None] | None = None
