"""The one process that holds the Whisper model, for all the server's workers.

Its first line of input is the model, a thread count and a token. It answers with a line that gives
its port, or why the model did not load, and it ends when its input does. Each connection then
brings a line of settings and a WAV's samples, and gets lines of JSON back.
"""

import contextlib
import hmac
import json
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from dataclasses import asdict
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dereverb.server.processes.throttle import lower_priority
from dereverb.server.transcription.pieces import RATE, pieces

_PIECE_SECONDS = 180
_MOST_GAIN = 30.0
# Whisper invents words in silence, so long pauses are cut out. Wide margins keep faint speech.
_PAUSES = {"threshold": 0.25, "min_silence_duration_ms": 2000, "speech_pad_ms": 800}


def load(name: str, threads: int) -> Any:
    from faster_whisper import WhisperModel

    return WhisperModel(name, device="cpu", compute_type="int8", cpu_threads=threads)


def recognise(model: Any, samples: NDArray[np.float32], **settings: Any) -> tuple[Any, Any]:
    """Segments, which are made as they are read, and what was learnt of the audio."""
    gain = min(0.5 / (np.abs(samples).max() + 1e-9), _MOST_GAIN)
    loud = samples * np.float32(gain)
    return model.transcribe(loud, vad_filter=True, vad_parameters=dict(_PAUSES), **settings)  # type: ignore[no-any-return]


def _events(model: Any, sound: Iterator[NDArray[np.float32]], settings: Any) -> Iterator[object]:
    offset = 0.0
    for samples in sound:
        if samples.any():
            segments, found = recognise(model, samples, **settings)
            for segment in map(asdict, segments):
                for timed in segment, *(segment["words"] or ()):
                    for edge in "start", "end":
                        timed[edge] = round(offset + min(timed[edge], len(samples) / RATE), 3)
                settings["language"] = found.language
                yield {"segment": segment, "language": found.language}
        offset += len(samples) / RATE
    yield {"done": True}


def _answer(model: Any, connection: socket.socket, token: str) -> None:
    """A caller that hangs up resets the connection, so the next line sent ends the work."""
    connection.settimeout(5)
    with connection, connection.makefile("rb") as incoming:
        if not hmac.compare_digest(incoming.readline(99).strip(), token.encode()):
            return
        connection.settimeout(None)
        settings = json.loads(incoming.readline())
        connection.sendall(json.dumps({"pid": os.getpid()}).encode() + b"\n")
        sound = pieces(lambda size: incoming.read(2 * size), _PIECE_SECONDS)
        for event in _events(model, sound, settings):
            connection.sendall(json.dumps(event).encode() + b"\n")


def _serve(listener: socket.socket, order: dict[str, Any], report: Connection) -> None:
    lower_priority()
    try:
        model = load(order["model"], order["threads"])
        model.transcribe(np.zeros(RATE, np.float32), "en", vad_filter=True)  # Loads the rest.
    except Exception as error:
        return report.send({"error": f"{type(error).__name__}: {error}"})
    report.send({"port": listener.getsockname()[1], "languages": model.supported_languages})
    while True:
        with contextlib.suppress(OSError):
            _answer(model, listener.accept()[0], order["token"])


def main() -> None:
    """Keeps the model's process alive: one that dies, as for a lack of memory, is replaced."""
    order = json.loads(sys.stdin.readline())
    context, holders = multiprocessing.get_context("spawn"), list[Any]()

    def end_with_the_server() -> None:
        os.read(0, 1)
        for holder in holders:
            holder.kill()
        os._exit(0)

    threading.Thread(target=end_with_the_server, daemon=True).start()
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        while True:
            ours, theirs = context.Pipe()
            holders[:] = [context.Process(target=_serve, args=[listener, order, theirs])]
            holders[0].start()
            theirs.close()
            report = {"error": "its process died, perhaps for a lack of memory"}
            with contextlib.suppress(EOFError):
                report = ours.recv()
            with contextlib.suppress(OSError):  # Only the first report is read.
                os.write(1, json.dumps(report).encode() + b"\n")
            while holders[0].is_alive():
                holders[0].join(2)
                if sys.platform != "win32" and holders[0].is_alive():
                    os.kill(
                        holders[0].pid or 0, signal.SIGCONT
                    )  # If a worker died while it held it.
            if "error" in report:
                return


if __name__ == "__main__":
    main()
