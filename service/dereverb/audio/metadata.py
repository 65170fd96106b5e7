"""All that a file holds beside its sound, in no container's own terms."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

MAX_BYTES = 16 << 20  # Of all covers, and of all chunks.
MAX_ENTRIES = 1000  # Of tags, and of chapters.
_MAX_TEXT = 1 << 16  # Characters in a tag.
_KEY = re.compile(r"[ -<>-}]{1,100}")  # What a Vorbis comment allows.
# These describe the old encoding or the old level, and would be wrong on the result.
_STALE = re.compile(
    r"encoder(_options)?|(major|compatible)_brands?|minor_version|vendor_id|handler_name|duration"
    r"|bps|number_of_\w+|_statistics_\w+|replaygain_\w+|r128_\w+|itun(norm|smpb)|tlen|isft"
    r"|waveformatextensible_channel_mask|id3v2_priv\..*|ismetadata\w*|isvbr|wm/?fsdk\w+"
    r"|deviceconformancetemplate|aspect_?ratio[xy]|buffer average|vbr peak|service_\w+",
    re.IGNORECASE,
)


class Chapter(NamedTuple):
    start: float  # Seconds.
    end: float
    title: str


class Cover(NamedTuple):
    codec: str  # FFmpeg's name: mjpeg or png, as a rule.
    data: bytes
    width: int
    height: int
    kind: str  # Such as "Cover (front)".

    @property
    def media_type(self) -> str:
        return f"image/{self.codec.replace('mjpeg', 'jpeg')}"


@dataclass
class Metadata:
    tags: dict[str, str] = field(default_factory=dict)  # Keys are FFmpeg's, in lower case.
    track_tags: dict[str, str] = field(default_factory=dict)  # Such as the language and the title.
    chapters: list[Chapter] = field(default_factory=list)
    covers: list[Cover] = field(default_factory=list)
    chunks: list[tuple[bytes, bytes]] = field(default_factory=list)  # A WAV's, by their ids.
    # A file with video, subtitles or attachments, which are copied from it, and its name.
    original: tuple[BinaryIO, str] | None = None
    lost: list[str] = field(default_factory=list)  # Readers and writers name what they left out.

    @property
    def is_empty(self) -> bool:
        return not (self.tags or self.track_tags or self.chapters or self.covers or self.chunks)

    def usable(self, tags: Mapping[str, str]) -> dict[str, str]:
        """The tags that should be carried over, as plain text of a bounded size."""
        kept: dict[str, str] = {}
        for key, value in tags.items():
            if _STALE.fullmatch(key.removesuffix("-eng")) or value in ("", "und"):
                continue
            if _KEY.fullmatch(key) and len(value) <= _MAX_TEXT and len(kept) < MAX_ENTRIES:
                kept[key.lower()] = as_text(value)
            else:
                self.lost.append(f"the tag {key[:40]!r}")
        return kept


def as_text(value: str) -> str:
    return value[:_MAX_TEXT].replace("\0", "").encode(errors="replace").decode()
