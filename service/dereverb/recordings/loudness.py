"""Brings mono sound to a loudness (ITU-R BS.1770), with FFmpeg's meter and limiter.

The sound waits in a temporary file, so memory stays flat.
"""

import functools
import itertools
import tempfile
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import IO

import av
import numpy as np

from dereverb.dsp.types import Samples
from dereverb.errors import DereverbWarning, OnWarning, writing
from dereverb.system.cancellation import checkpoint

_CEILING = 10 ** (-1.5 / 20)  # Leaves room for peaks between samples, and for a lossy codec.
_GATE_LUFS = -70  # The meter hears nothing below this.
_METER_LEVEL = 0.05  # It is brought near this RMS to be measured.
_TOLERANCE, _ROUNDS, _MAX_LIMITING_DB = 0.1, 5, 12
_BLOCK = 1 << 15


def at_loudness(
    pieces: Iterable[Samples], rate: int, target: float, warn: OnWarning
) -> Iterator[Samples]:
    with writing("a temporary copy of the result"), tempfile.TemporaryFile() as file:
        for piece in pieces:
            file.write(piece.tobytes())
        levels = ((float(block.std()), float(np.abs(block).max())) for block in _read(file, 1))
        loudest, peak = functools.reduce(np.maximum, levels, np.zeros(2))
        scale = _METER_LEVEL / loudest if loudest else 1
        measured = _measure(_read(file, scale), rate, file.tell() // 4)
        if measured <= _GATE_LUFS:
            message = "The result is silent, so it has no loudness to set. Check mics and track."
            warn(DereverbWarning("loudness_not_reached", message))
            yield from _read(file, 1)
            return
        gain = scale * 10 ** ((target - measured) / 20)
        if gain * peak > _CEILING:
            gain = _make_up(file, rate, target, gain, warn)
            yield from _limited(file, rate, gain)
        else:
            yield from _read(file, gain)


def _make_up(file: IO[bytes], rate: int, target: float, gain: float, warn: OnWarning) -> float:
    """The gain that reaches the target after the limiter has taken its share."""
    extra, length = 0.0, file.seek(0, 2) // 4
    for _ in range(_ROUNDS):
        short = target - _measure(_limited(file, rate, gain * 10 ** (extra / 20)), rate, length)
        if abs(short) < _TOLERANCE or extra == _MAX_LIMITING_DB:
            break
        extra = min(extra + short * (1.2 + extra / 6), _MAX_LIMITING_DB)
    if short > 0.5:
        message = (
            f"The result is {short:.1f} dB short of loudness={target:g}, since more would "
            "distort it. Ask for less: speech is usually at -16 to -23."
        )
        warn(DereverbWarning("loudness_not_reached", message))
    return gain * 10 ** (extra / 20)


def _read(file: IO[bytes], gain: float) -> Iterator[Samples]:
    file.seek(0)
    while data := file.read(4 * _BLOCK):
        checkpoint()
        yield np.frombuffer(data, np.float32) * np.float32(gain)


def _measure(blocks: Iterator[Samples], rate: int, length: int) -> float:
    """In LUFS. The meter needs 400 ms, so anything shorter is repeated."""
    if 0 < length < rate // 2:
        blocks = iter([np.resize(np.concatenate([*blocks]), rate)])
    loudness = float(_GATE_LUFS)
    for frame in _filtered(blocks, rate, "ebur128", "metadata=1"):
        loudness = float(frame.metadata.get("lavfi.r128.I", loudness))
    return loudness


def _limited(file: IO[bytes], rate: int, gain: float) -> Iterator[Samples]:
    left = file.seek(0, 2) // 4
    blocks = itertools.chain(_read(file, gain), [np.zeros(rate // 10, np.float32)])
    settings = f"limit={_CEILING}:attack=5:release=60:level=0:latency=1"
    for frame in _filtered(blocks, rate, "alimiter", settings):
        yield frame.to_ndarray()[0, :left].astype(np.float32)
        left = max(left - frame.samples, 0)


def _filtered(
    blocks: Iterable[Samples], rate: int, name: str, settings: str
) -> Iterator[av.AudioFrame]:
    graph, position = av.filter.Graph(), 0
    source = graph.add_abuffer(
        format="flt", sample_rate=rate, layout="mono", time_base=Fraction(1, rate)
    )
    graph.link_nodes(source, graph.add(name, settings), graph.add("abuffersink")).configure()
    for block in blocks:
        if len(block):
            frame = av.AudioFrame.from_ndarray(block[None], "flt", "mono")
            frame.sample_rate, frame.pts, position = rate, position, position + len(block)
            graph.push(frame)
        while True:
            try:
                pulled = graph.pull()
            except BlockingIOError:
                break
            assert isinstance(pulled, av.AudioFrame)
            yield pulled
