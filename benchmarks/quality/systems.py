"""What the bench compares, by the name that it has in the tables."""

import functools
import hashlib
import inspect
from pathlib import Path

import numpy as np

import dereverb
from benchmarks import peers
from benchmarks.quality.cache import cached
from benchmarks.quality.scenes import RATE

PAPER_WPE = "wpe, the paper's settings"
NARA_ONLINE, NARA_OFFLINE = "nara_wpe online", "nara_wpe offline"
_PEERS = {NARA_ONLINE: peers.nara_online, NARA_OFFLINE: peers.nara_offline}


def run(system: str, samples: np.ndarray, turns: list[slice]) -> np.ndarray:
    """Live systems hear all the turns as one stream. Offline ones get each turn as a file."""
    if system == "unprocessed":
        return samples[:, 0]
    if system.endswith(("offline", "batch")):
        return np.concatenate([_enhance(system, samples[turn]) for turn in turns])
    return _enhance(system, samples)


def _enhance(system: str, samples: np.ndarray) -> np.ndarray:
    if peer := _PEERS.get(system):
        source = inspect.getsource(peer)
        return cached(lambda: peer(samples).astype(np.float32), source, samples)
    method, _, extra = system.partition(" + ")
    options = {"method": method, "denoise": extra == "denoise"}
    if system == PAPER_WPE:
        mics = samples.shape[1]
        options = {"method": "wpe", "wpe_taps": peers.paper_taps(mics), "wpe_delay": 6}
        options["forgetting"] = 0.97 if mics <= 2 else 0.985
    enhance = functools.partial(dereverb.enhance, samples, RATE, **options)
    return cached(enhance, _engine_digest(), options, samples)


@functools.cache
def _engine_digest() -> str:
    package = Path(dereverb.__file__).parent
    sources = [*sorted(package.glob("dsp/**/*.py")), package / "stream.py", package / "options.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
