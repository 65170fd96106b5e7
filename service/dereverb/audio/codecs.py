"""Reads every format but plain WAV: with libsndfile where it can, and otherwise with FFmpeg."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import soundfile

from dereverb.audio.pcm import LINEAR16, LINEAR24, Encoding, Format
from dereverb.audio.source import BLOCK_SAMPLES, Source, cut_short
from dereverb.checkpoints import checkpoint
from dereverb.dsp.vector.compiling import Samples
from dereverb.errors import AudioError, OnWarning

if TYPE_CHECKING:
    from av import AudioFrame, AudioStream
    from av.container import InputContainer

_SAMPLE_TYPES = {
    "PCM_S8": Encoding(1),
    "PCM_U8": Encoding(1),
    "PCM_24": LINEAR24,
    "ALAC_20": LINEAR24,
    "ALAC_24": LINEAR24,
    "PCM_32": Encoding(4),
    "ALAC_32": Encoding(4),
    "FLOAT": Encoding(4, is_float=True),
    "DOUBLE": Encoding(8, is_float=True),
}
# libsndfile guesses the length of an MP3 and stops there, so FFmpeg reads those.
_FOR_LIBSNDFILE = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"FORM", b"caff", b"NIST", b".snd")
# Only containers that hold their own audio: a playlist could name other files, or the network.
_FFMPEG_LIMITS = {
    "format_whitelist": "mov,matroska,mp3,aac,ogg,flac,wav,aiff,caf,nistsphere,avi,asf,mpegts,wv",
    "protocol_whitelist": "none",
}
_UNKNOWN_LENGTH = 1 << 60


class _ForwardOnly(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after each read, which fails in a FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def read_encoded(file: BinaryIO, name: str, warn: OnWarning, cleanup: ExitStack) -> Source:
    """`file` must be seekable."""
    file.seek(0)
    opening = file.read(1024)
    if opening[:4] in _FOR_LIBSNDFILE:
        # libsndfile moves the descriptor, which the buffered file must find where it left it.
        position = os.lseek(file.fileno(), 0, os.SEEK_CUR)
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        try:
            sound = cleanup.enter_context(_ForwardOnly(os.dup(file.fileno())))
        except soundfile.LibsndfileError:
            os.lseek(file.fileno(), position, os.SEEK_SET)
        else:
            return _read_with_libsndfile(sound, opening, name, warn)
    file.seek(0)
    return _read_with_ffmpeg(file, name, warn, cleanup)


def _read_with_libsndfile(
    sound: soundfile.SoundFile, opening: bytes, name: str, warn: OnWarning
) -> Source:
    promised = sound.frames if sound.frames < _UNKNOWN_LENGTH else None
    # libsndfile shortens what a header promises to what is there, and says so only in its log.
    sizes = re.findall(r"(?:SSND|data) : (\d+) \(should be (\d+)\)", sound.extra_info)

    if sound.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", opening)):
        promised = int(count[1])

    def blocks() -> Iterator[Samples]:
        read, damaged = 0, any(int(stated) > int(found) for stated, found in sizes)
        try:
            # Small blocks, since an error costs the whole of one.
            while len(block := sound.read(4096, "float32", always_2d=True)):
                read += len(block)
                yield block
        except soundfile.LibsndfileError:
            damaged = True
        if damaged or read < (promised or 0):
            warn(cut_short(name, read, sound.samplerate))

    layout = Format(sound.samplerate, sound.channels, _SAMPLE_TYPES.get(sound.subtype, LINEAR16))
    return Source(name, layout, promised, blocks())


def _read_with_ffmpeg(file: BinaryIO, name: str, warn: OnWarning, cleanup: ExitStack) -> Source:
    import av  # Slow to load, and most files do without it.

    # Before version 19, which dropped this argument, a tag that is not UTF-8 is fatal without it.
    is_old = int(av.__version__.split(".")[0]) < 19
    leniency: dict[str, Any] = {"metadata_errors": "replace"} if is_old else {}
    try:
        container = av.open(_Nameless(file), "r", options=_FFMPEG_LIMITS, **leniency)
    except (av.FFmpegError, OSError, ValueError):
        raise AudioError(
            "unreadable_audio",
            f"{name} is not audio in a known format, or is damaged. "
            "Use WAV, FLAC, AIFF, CAF, NIST Sphere, Ogg, MP3, M4A or WebM.",
        ) from None
    cleanup.callback(container.close)
    if not container.streams.audio:
        raise AudioError("unreadable_audio", f"{name} has no sound track. Give one that has.")
    track, faults = container.streams.audio[0], list[Exception]()
    frames = _decode(container, track, faults)
    first = next(frames, None)
    if first is None:
        raise AudioError("unreadable_audio", f"{name} holds no decodable audio. Export it again.")
    lossless = track.codec_context.codec.lossless and not track.codec_context.codec.lossy
    encoding = LINEAR24 if lossless and first.format.bytes > 2 else LINEAR16
    layout = Format(first.sample_rate, first.layout.nb_channels, encoding)
    promised = round(container.duration / 1e6 * layout.sample_rate) if container.duration else None

    def blocks() -> Iterator[Samples]:
        read, pending = 0, list[Samples]()
        interleaver = av.AudioResampler(first.format.packed)
        for frame in itertools.chain([first], frames):
            if _kind(frame) != _kind(first):
                message = f"{name} changes its format midway. Convert it to WAV first."
                raise AudioError("unreadable_audio", message)
            pending += map(_as_samples, interleaver.resample(frame))
            read += frame.samples
            if len(pending) * frame.samples * layout.channels >= BLOCK_SAMPLES:
                yield np.concatenate(pending)
                pending = []
        yield from pending
        # An MP3's duration may be a guess, and a video's may be that of its picture.
        is_reliable = len(container.streams) == 1 and container.format.name not in ("mp3", "aac")
        if faults or (is_reliable and read + layout.sample_rate // 2 < (promised or 0)):
            warn(cut_short(name, read, layout.sample_rate))

    return Source(name, layout, promised, blocks())


def _decode(
    container: "InputContainer", track: "AudioStream", faults: list[Exception]
) -> Iterator["AudioFrame"]:
    import av

    try:
        for packet in container.demux(track):
            checkpoint()
            try:
                yield from (frame for frame in packet.decode() if frame.samples)
            except av.FFmpegError as fault:
                faults[:] = [fault]
    except (av.FFmpegError, OSError, ValueError) as fault:
        faults[:] = [fault]


def _kind(frame: "AudioFrame") -> tuple[int, str, str]:
    return frame.sample_rate, frame.layout.name, frame.format.name


def _as_samples(frame: "AudioFrame") -> Samples:
    encoding = Encoding(frame.format.bytes, frame.format.name.startswith(("flt", "dbl")))
    channels = frame.layout.nb_channels
    data = memoryview(frame.planes[0])[: frame.samples * channels * encoding.width]
    return encoding.decode(data).reshape(-1, channels)


class _Nameless:
    """A file without its name, so that FFmpeg goes by the content alone."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell
