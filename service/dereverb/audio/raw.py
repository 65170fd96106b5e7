"""A raw PCM stream, which may turn out to begin with a WAV header."""

from typing import TYPE_CHECKING

from dereverb.audio import wav
from dereverb.audio.pcm import Format, PcmDecoder
from dereverb.errors import AudioError

if TYPE_CHECKING:
    from dereverb.dsp.vector.compiling import Samples

_LONGEST_HEADER = 1 << 16


class RawDecoder(PcmDecoder):
    """Skips a WAV header that agrees with the stated format, as `arecord` sends by default."""

    def __init__(self, layout: Format) -> None:
        super().__init__(layout)
        self._opening: bytes | None = b""  # Held back while it could still be a header.

    def decode(self, data: bytes) -> "Samples":
        if self._opening is not None:
            data = self._past_header(self._opening + data)
        return super().decode(data)

    def flush(self) -> "Samples":
        """The first few bytes, if they were held back only for looking like a header."""
        held = self._opening or b""
        if not 0 < len(held) < wav.MAGIC_BYTES:
            return super().decode(b"")
        self._opening = None
        return super().decode(held)

    def _past_header(self, opening: bytes) -> bytes:
        if not wav.could_be_wav(opening):
            self._opening = None
            return opening
        header = wav.parse_header(opening)
        if header is None and len(opening) < _LONGEST_HEADER:
            self._opening = opening
            return b""
        if header is None or header.format != self._format:
            holds = (header and header.format) or "something other than plain PCM"
            raise AudioError(
                "format_mismatch",
                f"The stream begins with a WAV header that holds {holds}, but it was opened with "
                f"{self._format}. Make them agree, or send raw PCM (arecord -t raw).",
            )
        self._opening = None
        return opening[header.data_start :]
