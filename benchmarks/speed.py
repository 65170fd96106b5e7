"""Measures CPU per second of audio (RTF) on one core, from samples to samples, beside the peers."""

import argparse
import contextlib
import functools
import os
import time
from collections.abc import Callable

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import soundfile
import soxr

import dereverb
from benchmarks import peers
from benchmarks.tables import table
from tests.support.audio import paper
from tests.support.audio.sounds import RATE, SAMPLE, room, to_int16, wav_bytes
from tests.support.server import DEREVERB, Server

PARTS = "network", "stages", "auto_gain", "requests", "methods"
MICS = 2, 4, 8, 16
# Several uploads are timed together, because another process's CPU is known only to 10 ms.
_UPLOADS = 10
NARA = "nara_wpe `OnlineWPE`, the paper's AWPE sizes"


def real_time_factor(enhance: Callable[[np.ndarray], object], samples: np.ndarray) -> float:
    """Returns the CPU seconds that `enhance` takes for each second of the samples."""
    began = time.process_time()
    enhance(samples)
    return (time.process_time() - began) * RATE / len(samples)


def in_blocks(samples: np.ndarray, **options: object) -> None:
    """Feeds the samples to a `Stream` in blocks of 20 ms."""
    stream = dereverb.Stream(RATE, samples.shape[1], **options)
    for start in range(0, len(samples), RATE // 50):
        stream.process(samples[start : start + RATE // 50])
    stream.flush()


def ours(**options: object) -> Callable[[np.ndarray], object]:
    """Returns `dereverb.enhance` with these options bound."""
    return functools.partial(dereverb.enhance, sample_rate=RATE, **options)


def nara(samples: np.ndarray) -> np.ndarray:
    """Runs nara_wpe's `OnlineWPE` with the paper's settings."""
    return peers.nara_online(samples, delay=6, forgetting=0.97 if samples.shape[1] == 2 else 0.985)


def requests(counts: list[int], seconds: float, rounds: int, other: str | None) -> str:
    """Returns a table of all the CPU that a server spends on an upload, from socket to socket."""

    def upload(server: Server, wav: bytes) -> float:
        began = server.cpu_seconds()
        for _ in range(_UPLOADS):
            server.upload(wav).raise_for_status()
        return (server.cpu_seconds() - began) / (_UPLOADS * seconds)

    rows = []
    with contextlib.ExitStack() as stack:
        commands = [DEREVERB, other] if other else [DEREVERB]
        servers = [stack.enter_context(Server([command])) for command in commands]
        for mics in counts:
            samples = room(seconds, mics)
            wav = wav_bytes(to_int16(samples))
            tenth = samples[: len(samples) // 10]
            times = [
                [*(upload(server, wav) for server in servers), real_time_factor(nara, tenth)]
                for _ in range(rounds)
            ]
            own, *rivals = np.median(times, axis=0)
            rows.append([mics, f"{own:.2g}", *(f"{t:.2g} ({t / own:.3g}×)" for t in rivals)])
    names = ["The other release", NARA] if other else [NARA]
    return table(["Microphones", "A whole `smif` request", *names], rows)


def measure(mics: int, seconds: float, rounds: int) -> dict[str, float]:
    """Returns each system's best RTF over several rounds.

    The rounds are interleaved, so that changes in the machine's speed affect all systems alike.
    """
    samples = room(seconds, mics)
    fast = {
        "`smif`": ours(),
        "`smif`, 20 ms blocks": in_blocks,
        "`smif-mc`": ours(method="smif-mc"),
        "`smif-beam`": ours(method="smif-beam"),
        "`smif-beam` with `denoise`": ours(method="smif-beam", denoise=True),
        "`smif-net`": ours(method="smif-net"),
        "`studio`": ours(method="studio"),
        "`wpe`, the paper's AWPE sizes": ours(
            method="wpe", wpe_taps=peers.paper_taps(mics), wpe_delay=6
        ),
    }
    slow = {"The plain NumPy transcription of `smif`": paper.smif, NARA: nara}
    for enhance in fast.values():
        enhance(samples[:RATE])
    runs = [(name, enhance, samples) for name, enhance in fast.items()]
    runs += [(name, enhance, samples[: len(samples) // 10]) for name, enhance in slow.items()]
    times = [
        [real_time_factor(enhance, audio) for _, enhance, audio in runs] for _ in range(rounds)
    ]
    return dict(zip([name for name, *_ in runs], np.min(times, axis=0), strict=True))


def compare(runs: dict[str, tuple[Callable[[], object], float]], rounds: int) -> list[float]:
    """Returns the best RTF of each run, which is given as a function and its seconds of audio."""

    def once(run: Callable[[], object], seconds: float) -> float:
        began = time.process_time()
        run()
        return (time.process_time() - began) / seconds

    return np.min(
        [[once(*each) for each in runs.values()] for _ in range(rounds + 1)], axis=0
    ).tolist()


def network(speech: np.ndarray, rounds: int) -> str:
    """Returns a table of the networks' RTF beside DeepFilterNet3's.

    Noise is added to the speech, because DeepFilterNet3 skips work on silence and on clean sound.
    """
    rows = []
    model = peers.deep_filter_model()
    for rate in RATE, 48_000:
        samples = soxr.resample(speech, RATE, rate)
        samples += np.random.default_rng(0).normal(0, samples.std() / 10, len(samples))
        wide = soxr.resample(samples, rate, 48_000)
        seconds = len(samples) / rate
        runs = {
            name: (functools.partial(dereverb.enhance, samples, rate, method=name), seconds)
            for name in ("smif-net", "studio")
        }
        runs["live"] = functools.partial(dereverb.Stream(rate, 1).process, samples), seconds
        runs["theirs"] = functools.partial(model.process_chunk, wide), seconds
        *own, theirs = compare(runs, rounds)
        cells = (f"{each:.2g} ({theirs / each:.1f}×)" for each in own)
        rows.append([f"{rate // 1000} kHz", *cells, f"{theirs:.2g}"])
    ours = "`smif-net` on a file", "`studio`", "`smif-net` in a `Stream`"
    return table(["1 microphone", *ours, "DeepFilterNet3"], rows)


def stages(seconds: float, rounds: int) -> str:
    """Returns a table of the RTF with each optional stage, beside the baseline without it."""
    talker = room(seconds, 8)
    played = np.random.default_rng(1).normal(0, 0.05, (len(talker), 1)).astype(np.float32)
    loud = np.hstack([talker[:, :4] + np.roll(played, 900), played])
    runs = {
        "`smif`, 2 mics, `layout=array`": (talker[:, :2].copy(), {"layout": "array"}),
        "`smif`, 2 mics, `layout=auto`": (talker[:, :2].copy(), {}),
        "`smif`, 8 mics, `layout=array`": (talker, {"layout": "array"}),
        "`smif`, 8 mics, `layout=auto`": (talker, {}),
        "`smif-beam`, 4 mics": (talker[:, :4].copy(), {"method": "smif-beam", "layout": "array"}),
        "The same with `playback`": (loud, {"method": "smif-beam", "playback": 4}),
        "The same with silent `playback`": (
            np.pad(talker[:, :4], ((0, 0), (0, 1))),
            {"method": "smif-beam", "playback": 4},
        ),
    }
    timed = {
        name: (functools.partial(ours(**options), samples), seconds)
        for name, (samples, options) in runs.items()
    }
    return table(
        ["Stage", "RTF"], zip(runs, map("{:.4f}".format, compare(timed, rounds)), strict=True)
    )


def auto_gain(speech: np.ndarray, rounds: int) -> str:
    """Returns a table of the CPU that `auto_gain` adds to `smif-net` on one microphone."""
    rows = []
    for name, enhance in ("A file", ours()), ("20 ms blocks", in_blocks):
        run = functools.partial(enhance, speech[:, None], method="smif-net")
        runs = {
            "without": (run, len(speech) / RATE),
            "with": (functools.partial(run, auto_gain=True), len(speech) / RATE),
        }
        plain, levelled = compare(runs, rounds)
        rows.append([name, f"{plain:.4f}", f"{levelled:.4f}", f"{levelled / plain - 1:+.1%}"])
    return table(["RTF", "`smif-net`", "With `auto_gain`", "Change"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="NumPy code gets a tenth of it")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--mics", type=int, nargs="+", default=MICS)
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, help="network needs the bench extra"
    )
    parser.add_argument("--beside", help="the command of another release, for requests")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    speech = soundfile.read(SAMPLE, dtype="float32")[0][:, 0].copy()
    if "network" in arguments.only:
        print(network(speech, arguments.rounds))
    if "auto_gain" in arguments.only:
        print(auto_gain(speech, arguments.rounds))
    if "stages" in arguments.only:
        print(stages(arguments.seconds, arguments.rounds))
    if "requests" in arguments.only:
        print(requests(arguments.mics, arguments.seconds, arguments.rounds, arguments.beside))
    if "methods" not in arguments.only:
        return
    columns = [measure(mics, arguments.seconds, arguments.rounds) for mics in arguments.mics]
    rows = [
        [name, *(f"{each[name]:.2g} ({each[NARA] / each[name]:.3g}×)" for each in columns)]
        for name in columns[0]
    ]
    print(
        table(["RTF (times less CPU than nara_wpe)", *(f"{m} mics" for m in arguments.mics)], rows)
    )


if __name__ == "__main__":
    main()
