"""What follows the method: stages that take samples and give samples, and a chain of them."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from dereverb.dsp.types import Samples


class Stage(Protocol):
    """Its output lines up with its input, and does not depend on how that is cut."""

    @property
    def latency(self) -> float:
        """The seconds of input that it holds back, at most."""

    def process(self, samples: Samples) -> Samples:
        """The output that is now complete."""

    def flush(self) -> Samples:
        """What it has held back. It can go on afterwards."""

    def reset(self) -> None:
        """Forget all input."""


class Chain:
    """Mono stages, one after another. It is a stage itself."""

    def __init__(self, *stages: Stage) -> None:
        self._stages = stages

    @property
    def latency(self) -> float:
        return sum(stage.latency for stage in self._stages)

    def process(self, samples: Samples) -> Samples:
        for stage in self._stages:
            samples = stage.process(samples)
        return samples

    def flush(self) -> Samples:
        rest = np.zeros(0, np.float32)
        for stage in self._stages:
            rest = np.concatenate([stage.process(rest), stage.flush()])
        return rest

    def reset(self) -> None:
        for stage in self._stages:
            stage.reset()


class Gain:
    latency = 0.0

    def __init__(self, decibels: float) -> None:
        self._factor = np.float32(10 ** (decibels / 20))

    def process(self, samples: Samples) -> Samples:
        return samples * self._factor

    def flush(self) -> Samples:
        return np.zeros(0, np.float32)

    def reset(self) -> None:
        pass


def run_through(stage: Stage, blocks: Iterable[Samples]) -> Iterator[Samples]:
    yield from map(stage.process, blocks)
    yield stage.flush()
