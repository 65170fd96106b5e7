"""How receipts from before format 3 relate to today's defaults.

Then, one microphone got `wpe`, no span was bypassed unless it was asked for, and a video's sound
became mono. A receipt holds only the options that were given, so it does not say those.
"""

from typing import Any

from dereverb.batch.corpus import Item, probed
from dereverb.options import NO_SPANS

_THEN = {"bypass": NO_SPANS, "keep_channels": False}
NOTE = (
    "{count} result(s) are from an earlier release, which had other defaults, and are kept. "
    "The rest gets today's: studio for one channel, music kept, and a video's channels kept. "
    "To make all alike, stop now and add --redo. To go on as before, add --method wpe for mono "
    "recordings or --method smif for others, or --bypass none to a network."
)


def meant_the_same(stored: dict[str, Any], asked: dict[str, Any], item: Item) -> bool:
    """Says whether `asked` is an earlier receipt's options and some of the defaults of then."""
    added = {name: asked[name] for name in asked if name not in stored}
    if stored | added != asked:
        return False
    if "method" in added and added.pop("method") != _method_then(stored, item):
        return False
    return added.items() <= _THEN.items()


def would_differ_now(asked: dict[str, Any], item: Item) -> bool:
    """Says whether these options leave something to a default that has changed."""
    if "keep_channels" not in asked and item.output.suffix in (".mp4", ".mov", ".webm", ".mkv"):
        return True
    method = asked.get("method")
    return method is None or (method in ("smif-net", "studio") and "bypass" not in asked)


def _method_then(stored: dict[str, Any], item: Item) -> str:
    if "mics" in stored:
        mics = len(stored["mics"])
    else:
        channels = sum(source.format.channels for path in item.inputs if (source := probed(path)))
        mics = channels - len(stored.get("playback", ()))
    return "smif" if mics > 1 else "wpe"
