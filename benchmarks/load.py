"""Holds live streams on a server of its own, on loopback, and reports latency and CPU.

Each stream sends 20 ms messages in real time. Latency runs from the capture of the oldest sample
in a reply to the reply's arrival, so it includes the message, the frame and every queue.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import selectors
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri

import dereverb
from benchmarks.speed import real_time_factor
from benchmarks.tables import table
from tests.support.audio.sounds import RATE, room, to_int16, wav_bytes
from tests.support.server import DEREVERB, Server, wait_until

SETTLE_SECONDS = 1


class Refused(SystemExit):
    """Reports that the server did not admit a stream."""


class Device:
    """Holds one live stream's websocket, and times the replies on it."""

    def __init__(self, server: Server, **query: object) -> None:
        self.socket = socket.create_connection(("127.0.0.1", server.port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._protocol = ClientProtocol(parse_uri(server.stream_url(**query)))
        self._protocol.send_request(self._protocol.connect())
        self.socket.sendall(b"".join(self._protocol.data_to_send()))
        while not (events := self._protocol.events_received()):
            self._protocol.receive_data(self.socket.recv(4096))
        if events[0].status_code != 101:
            self.socket.close()
            raise Refused(f"The server refused a stream: {bytes(events[0].body).decode()}")
        self.socket.settimeout(None)
        self.began = 0.0  # When the stream's first sample was captured, on the monotonic clock.
        self.answered = 0  # The samples that have come back.

    def receive(self) -> list[float]:
        """Reads from the socket, and returns the latency of each reply there, in seconds."""
        if not (data := self.socket.recv(1 << 16)):
            raise SystemExit("The server closed a stream.")
        self._protocol.receive_data(data)
        latencies = []
        for frame in self._protocol.events_received():
            if frame.opcode is Opcode.BINARY:
                latencies.append(time.monotonic() - self.began - self.answered / RATE)
                self.answered += len(frame.data) // 2
        return latencies


def hold(devices: list[Device], samples: np.ndarray, seconds: float, period: float) -> np.ndarray:
    """Sends each device's audio in real time, and returns every reply's latency in seconds.

    Each device sends once in each `period`, and the devices are spread evenly over it.
    """
    blocks = np.split(to_int16(samples), round(len(samples) / RATE / period))
    messages = [Frame(Opcode.BINARY, block.tobytes()).serialize(mask=True) for block in blocks]
    start = time.monotonic()
    gap = period / len(devices)
    latencies = []
    with selectors.DefaultSelector() as selector:
        for n, device in enumerate(devices):
            device.began = start + n * gap
            selector.register(device.socket, selectors.EVENT_READ, device)

        def receive_until(moment: float) -> None:
            while True:
                for key, _ in selector.select(max(moment - time.monotonic(), 0)):
                    latencies.extend(key.data.receive())
                if time.monotonic() >= moment:
                    return

        for turn in range(round(seconds / period) * len(devices)):
            receive_until(start + period + turn * gap)
            number, n = divmod(turn, len(devices))
            devices[n].socket.sendall(messages[(number + 7 * n) % len(messages)])
        receive_until(time.monotonic() + SETTLE_SECONDS)
    if any(device.answered < (seconds - 0.048) * RATE for device in devices):
        raise SystemExit("The server fell more than a second behind.")
    return np.array(latencies)


def heavy_metadata(kind: str, samples: np.ndarray) -> bytes:
    """Returns a second of FLAC with a 15 MB cover, or of M4A with 1,000 chapters. Needs ffmpeg."""
    with tempfile.TemporaryDirectory() as folder:
        if kind == "cover":
            noise = np.random.default_rng(0).bytes(3 * 2240**2)
            Path(folder, "other").write_bytes(b"P6 2240 2240 255\n" + noise)
            flags = (
                "-f ppm_pipe -i other -map 0 -map 1 -c:v png -disposition:v attached_pic out.flac"
            )
        else:
            chapter = "[CHAPTER]\nTIMEBASE=1/1000\nSTART={0}\nEND={1}\ntitle=Part {1}\n"
            chapters = "".join(chapter.format(n, n + 1) for n in range(1000))
            Path(folder, "other").write_text(f";FFMETADATA1\n{chapters}")
            flags = "-i other -map_chapters 1 out.m4a"
        Path(folder, "in.wav").write_bytes(wav_bytes(samples[:RATE, :2]))
        command = ["ffmpeg", "-v", "error", "-i", "in.wav", *flags.split()]
        subprocess.run(command, cwd=folder, check=True)
        return Path(folder, command[-1]).read_bytes()


def disturb(server: Server, kind: str, samples: np.ndarray, tagged: bytes | None) -> None:
    """Loads the server with one kind of other work, until this process is killed."""
    os.nice(10)  # This client's own work is not part of what is measured.
    long = np.tile(to_int16(samples), (30, 1))
    while True:
        if tagged:
            server.upload(tagged, format="flac" if kind == "cover" else "m4a").raise_for_status()
        elif kind == "upload":
            server.upload(wav_bytes(long))
        elif kind == "jobs":  # Jobs are sent until the queue is full, and then as places come free.
            short = wav_bytes(long[: 30 * RATE, :2])
            if server.request("POST", "/v1/jobs?method=studio", content=short).status_code == 503:
                time.sleep(0.5)
        else:
            server.stream(map(bytes, np.array_split(long, 15_000)), channels=long.shape[1])


def stolen_seconds() -> float:
    """Returns how long a virtual machine's host has kept its cores waiting, delaying replies."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=40)
    parser.add_argument("--mics", type=int, default=8)
    parser.add_argument("--method", default="smif")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--message-ms", type=int, choices=[10, 20, 40, 100], default=20)
    parser.add_argument(
        "--beside",
        choices=["upload", "jobs", "cover", "chapters", "flood"],
        help="another client, flat out",
    )
    parser.add_argument("--unlimited", action="store_true", help="lift the server's default limits")
    parser.add_argument("--server", default=DEREVERB, help="the command of another release")
    arguments = parser.parse_args()
    samples = room(10.0, arguments.mics)
    seconds = arguments.seconds
    engine = functools.partial(dereverb.enhance, sample_rate=RATE, method=arguments.method)
    bare = [real_time_factor(engine, samples) for _ in range(6)][1:]

    limits = {"max_streams": 10_000, "max_load": 10_000} if arguments.unlimited else {}
    with Server([arguments.server], **limits) as server, contextlib.ExitStack() as stack:
        if arguments.beside:
            is_tagged = arguments.beside in ("cover", "chapters")
            tagged = heavy_metadata(arguments.beside, samples) if is_tagged else None
            task = server, arguments.beside, samples, tagged
            other = multiprocessing.get_context("fork").Process(target=disturb, args=task)
            other.start()
            stack.callback(other.kill)
        if arguments.beside == "jobs":
            wait_until(lambda: server.metric("jobs_running") and server.metric("jobs_queued") > 8)
        query = {"channels": arguments.mics, "method": arguments.method}
        devices = []
        for _ in range(arguments.streams):
            with contextlib.suppress(Refused):
                devices.append(Device(server, **query))
        for device in devices:
            stack.enter_context(device.socket)
        cpu = -server.cpu_seconds()
        own = -time.process_time()
        stolen = -stolen_seconds()
        latencies = hold(devices, samples, seconds, arguments.message_ms / 1000)
        cpu = (cpu + server.cpu_seconds()) / seconds / len(devices)
        own = (own + time.process_time()) / seconds
        stolen = (stolen + stolen_seconds()) / seconds
        memory = sum(process.memory_full_info().pss for process in server.family())
    bare = np.median([*bare, *(real_time_factor(engine, samples) for _ in range(5))])

    results = {
        "Streams": f"{len(devices)} × {arguments.mics} mics, `{arguments.method}`",
        "Refused": arguments.streams - len(devices),
        "p50": f"{np.percentile(latencies, 50) * 1000:.0f} ms",
        "p99": f"{np.percentile(latencies, 99) * 1000:.0f} ms",
        "Worst": f"{latencies.max() * 1000:.0f} ms",
        "Server CPU per stream": "" if arguments.beside else f"{cpu:.4f}",
        "Against the bare engine": "" if arguments.beside else f"{cpu / bare:.2f}×",
        "This program": f"{own:.2f} cores",
        "Taken by the host": f"{stolen:.2f} cores",
        "Memory": f"{memory / 1e6:.0f} MB",
    }
    print(table(list(results), [list(results.values())]))


if __name__ == "__main__":
    main()
