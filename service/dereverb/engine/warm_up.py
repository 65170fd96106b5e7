"""Gets the kernels ready ahead of need, and for the adapters without blocking an event loop."""

import contextlib
import os
import subprocess
import sys
import threading
from typing import Literal

import numpy as np

from dereverb.audio.pcm import LINEAR16
from dereverb.dsp.simd.compiling import before_compiling, cache_folder, compile_all
from dereverb.engine.plan import Plan
from dereverb.engine.stream import Stream

# Most voice agents run smif-net on one channel, which needs only some of the kernels.
Need = Literal["mono", "all"]


def warm_up(need: Need = "all") -> None:
    """Compile or load the kernels and the weights. With an empty cache, that takes a while."""
    if need == "all":
        compile_all()
    stream = Stream(48_000, 1, method="smif-net")
    LINEAR16.encode(stream.process(LINEAR16.decode(np.ones(4800, np.int16).tobytes())))


def need_of(plan: Plan) -> Need:
    is_mono = len(plan.mics) == 1 and not (plan.playback or plan.has_parties)
    return "mono" if is_mono and plan.method == "smif-net" else "all"


class _NotCached(Exception):
    pass


class BackgroundWarmUp:
    """Loads in a thread. Compiling is left to a child process, since it would hold the GIL."""

    def __init__(self, need: Need) -> None:
        self._need = need
        self.tried_cache = threading.Event()  # By now it is ready, or will be compiling for long.
        threading.Thread(target=self._run, name="dereverb-warm-up", daemon=True).start()

    def _run(self) -> None:
        # With the other kernels too, a change of settings takes effect at once.
        if not (load_from_cache("all") or load_from_cache(self._need)):
            self.tried_cache.set()
            with contextlib.suppress(OSError):
                command = sys.executable, "-P", "-m", __name__, self._need
                path = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
                nothing = subprocess.DEVNULL
                subprocess.run(
                    command, stdin=nothing, stdout=nothing, stderr=nothing, env=os.environ | path
                )
            warm_up(self._need)  # It compiles after all if the cache cannot be written.
            _loaded.add(self._need)
        self.tried_cache.set()


_loaded: set[Need] = set()
_started: dict[Need, BackgroundWarmUp] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_started.clear)  # Their threads are not forked.


def load_from_cache(need: Need) -> bool:
    """Returns whether all that is needed was there. It never compiles."""

    def refuse() -> None:
        raise _NotCached

    token = before_compiling.set(refuse)
    with contextlib.suppress(_NotCached):
        if cache_folder().exists():
            warm_up(need)
            _loaded.add(need)
    before_compiling.reset(token)
    return need in _loaded


def start_warming_up(need: Need) -> BackgroundWarmUp:
    return _started.get(need) or _started.setdefault(need, BackgroundWarmUp(need))


def is_warm(need: Need) -> bool:
    """If it is not, warming up is started."""
    if not (is_loaded := bool(_loaded & {need, "all"})):
        start_warming_up(need)
    return is_loaded


if __name__ == "__main__":
    warm_up("mono" if sys.argv[1:] == ["mono"] else "all")
