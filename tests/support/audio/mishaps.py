"""Things that happen to a sound array, and must not turn it into a call."""

import numpy as np
from scipy.signal import lfilter

from tests.support.audio.sounds import RATE

MISHAPS = "rub", "knock", "tone", "turns"


def with_mishap(random, heard, kind):
    """The recording with a mishap after its first second, and the sample at which that ends."""
    heard, mics = heard.copy(), heard.shape[1]
    mic, start = random.integers(mics), round(random.uniform(1, 3) * RATE)
    size = round(
        (random.uniform(0.02, 0.2) if kind == "knock" else random.uniform(0.5, 2.5)) * RATE
    )
    time, level = np.arange(size) / RATE, heard.std() * 10 ** random.uniform(0.5, 1.5)
    span = slice(start, start + size)
    if kind == "turns":  # Two microphones die, one after the other.
        heard[span, mic] = heard[start + size : start + 2 * size, (mic + 1) % mics] = 0
        return heard, start + 2 * size
    if kind == "tone":  # A room's modes make it much louder at some microphones than at others.
        phases = 2 * np.pi * random.uniform(350, 3000) * time[:, None] + random.uniform(0, 6, mics)
        heard[span] += level * 10 ** random.uniform(-1.2, 0, mics) * np.sin(phases)
        return heard, span.stop
    noise = lfilter([1], [1, -random.uniform(0.5, 0.98)], random.standard_normal(size))
    strokes = np.abs(np.sin(np.pi * random.uniform(1.5, 6) * time)) ** 2
    envelope = strokes if kind == "rub" else np.exp(-6 * time / time[-1])
    heard[span, mic] += level * envelope * noise / noise.std()
    return heard, span.stop
