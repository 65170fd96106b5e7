"""Runs a day of hard audio through one Stream, and thousands of aborted connections to a server."""

import argparse
import contextlib
import socket
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
from pystoi import stoi

import dereverb
from benchmarks.load import Device
from benchmarks.tables import table
from tests.support.audio.sounds import RATE, scene, to_int16
from tests.support.server import Server, wait_until

# The pieces in a minute. They are small, so that the memory measured is the stream's and not the
# input's.
PIECES = 12
STREAM_OPTIONS = {}, {"method": "smif-net"}, {"method": "smif-net", "playback": 7}


def hard_minute(speech: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Returns a minute of speech, level jumps, a mute, a tone, clipping or a dead microphone."""
    pieces = np.split(speech, PIECES)
    mics = speech.shape[1]
    phases = 2 * np.pi * np.arange(len(pieces[0]))[:, None] / RATE
    tone = 0.5 * np.sin(phases * random.integers(50, 7000) + random.uniform(0, 6, mics))
    alive = np.arange(mics) != random.integers(mics)
    kinds = [
        lambda piece: piece,
        lambda piece: piece * 10 ** random.uniform(-3, 1.5),
        np.zeros_like,
        lambda _: tone,
        lambda piece: np.clip(piece * 100 + 0.2, -1, 1),
        lambda piece: piece * alive,
    ]
    return map(kinds[random.choice(len(kinds), p=[0.4, 0.2, 0.15, 0.1, 0.1, 0.05])], pieces)


def soak_stream(method: str, mics: int, hours: float, playback: bool) -> list[str]:
    """Checks a long stream for lost samples, growing memory and falling STOI.

    Returns a table row.
    """
    speech, direct = scene(60.0, mics)
    played = np.random.default_rng(1).normal(0, 0.02, (len(speech), 1)).astype(np.float32)
    options = {"method": method, "playback": mics if playback else None}
    if playback:
        speech = np.hstack([speech + np.roll(played, 900), played])
    stream = dereverb.Stream(RATE, speech.shape[1], on_warning=lambda _: None, **options)

    def clarity(stream: dereverb.Stream) -> float:
        stream.flush()
        return stoi(direct, np.concatenate([stream.process(speech), stream.flush()]), RATE)

    sizes = []
    random = np.random.default_rng(0)
    for _ in range(round(60 * hours)):
        pending = 0
        stream.flush()
        for piece in hard_minute(speech, random):
            output = stream.process(piece)
            assert np.isfinite(output).all()
            pending += len(piece) - len(output)
        assert pending == len(stream.flush()), "samples were lost"
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    stream.process(speech[-10 * RATE :])  # To recover from whatever came last.
    assert stream.layout == "array", "an array was taken for a call"
    fresh = dereverb.Stream(RATE, speech.shape[1], layout="array", **options)
    first = clarity(fresh)
    last = clarity(stream)
    early, late = (max(half) for half in np.array_split(sizes, 2))
    assert last > first - 0.01, f"STOI fell from {first:.3f} to {last:.3f}"
    assert late < 1.1 * early, f"memory grew from {early:.0f} to {late:.0f} MB"
    title = f"`{method}`, {mics} mics{', `playback`' * playback}, {hours:g} h"
    return [title, f"{early:.0f}, {late:.0f} MB", f"STOI {first:.3f}, {last:.3f}, {stream.layout}"]


def soak_server(connections: int) -> list[str]:
    """Checks that abrupt connections leak nothing and change no output. Returns a table row."""
    pcm = to_int16(scene(1.0, 8)[0]).tobytes()

    def visit(n: int) -> None:
        """Opens a stream, and ends it by a reset or a plain close at any byte of a message."""
        device = Device(server, channels=8, **STREAM_OPTIONS[n % len(STREAM_OPTIONS)])
        with device.socket as connection, contextlib.suppress(OSError):
            audio = pcm[: len(pcm) // 50] if n % 5 == 0 else pcm
            message = struct.pack("!BBQI", 0x82, 0xFF, len(audio), 0) + audio
            connection.sendall((2 * message)[: np.random.default_rng(n).integers(2 * len(message))])
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", n % 2, 0))

    def visit_and_rest(visitors: range) -> tuple[float, int]:
        """Makes these visits, and returns the idle server's memory in MB and its open files."""
        for start in visitors[::8]:
            list(pool.map(visit, range(start, min(start + 8, visitors.stop))))
            wait_until(lambda: not (server.metric("streams") or server.metric("load")), 20)
        family = server.family()
        return sum(p.memory_info().rss for p in family) / 1e6, sum(p.num_fds() for p in family)

    with Server() as server, ThreadPoolExecutor(8) as pool:
        first = server.stream([pcm], channels=8).audio
        early, early_files = visit_and_rest(range(connections // 2))
        late, late_files = visit_and_rest(range(connections // 2, connections))
        assert server.stream([pcm], channels=8).audio == first
        assert "traceback" not in server.log
    assert late < 1.1 * early, f"memory grew from {early:.0f} to {late:.0f} MB"
    assert late_files <= early_files + 2, "file descriptors leaked"
    title = f"{connections} abrupt connections"
    return [title, f"{early:.0f}, {late:.0f} MB", "The same samples; no slot held"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--methods", nargs="*", default=["smif"])
    parser.add_argument("--mics", type=int, default=8)
    parser.add_argument("--connections", type=int, default=2000)
    parser.add_argument("--playback", action="store_true")
    arguments = parser.parse_args()
    rows = [
        soak_stream(method, arguments.mics, arguments.hours, arguments.playback)
        for method in arguments.methods
    ]
    rows += [soak_server(arguments.connections)] if arguments.connections else []
    print(table(["Soak", "Memory: first half, second half", "New, and at the end"], rows))


if __name__ == "__main__":
    main()
