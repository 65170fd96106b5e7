"""CPU per second of audio (RTF) on one core, from samples to samples, beside nara_wpe."""

import argparse
import functools
import os
import time
from collections.abc import Callable

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import dereverb
from benchmarks import peers
from benchmarks.tables import table
from tests.support import paper
from tests.support.sounds import RATE, room

MICS = 2, 4, 8, 16
NARA = "nara_wpe `OnlineWPE`, the paper's AWPE sizes"


def real_time_factor(enhance: Callable[[np.ndarray], object], samples: np.ndarray) -> float:
    began = time.process_time()
    enhance(samples)
    return (time.process_time() - began) * RATE / len(samples)


def in_blocks(samples: np.ndarray) -> None:
    stream = dereverb.Stream(RATE, samples.shape[1])
    for start in range(0, len(samples), RATE // 50):
        stream.process(samples[start : start + RATE // 50])
    stream.flush()


def ours(**options: object) -> Callable[[np.ndarray], object]:
    return functools.partial(dereverb.enhance, sample_rate=RATE, **options)


def measure(mics: int, seconds: float, rounds: int) -> dict[str, float]:
    """The best of several rounds. They are interleaved, so that all share the machine's moods."""
    samples = room(seconds, mics)
    fast = {
        "`smif`": ours(),
        "`smif`, 20 ms blocks": in_blocks,
        "`smif-mc`": ours(method="smif-mc"),
        "`smif-beam`": ours(method="smif-beam"),
        "`smif-beam` with `denoise`": ours(method="smif-beam", denoise=True),
        "`wpe`, the paper's AWPE sizes": ours(
            method="wpe", wpe_taps=peers.paper_taps(mics), wpe_delay=6
        ),
    }
    slow = {
        "The plain NumPy transcription of `smif`": paper.smif,
        NARA: functools.partial(
            peers.nara_online, delay=6, forgetting=0.97 if mics == 2 else 0.985
        ),
    }
    for enhance in fast.values():
        enhance(samples[:RATE])
    runs = [(name, enhance, samples) for name, enhance in fast.items()]
    runs += [(name, enhance, samples[: len(samples) // 10]) for name, enhance in slow.items()]
    times = [
        [real_time_factor(enhance, audio) for _, enhance, audio in runs] for _ in range(rounds)
    ]
    return dict(zip([name for name, *_ in runs], np.min(times, axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="NumPy code gets a tenth of it")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--mics", type=int, nargs="+", default=MICS)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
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
