"""Generated audio, and ways to compare it."""

import functools
import io
from pathlib import Path

import numpy as np
import pyloudnorm
import pytest
import soundfile
from scipy.signal import fftconvolve

import dereverb

ROOT = Path(__file__).parents[3]
SAMPLE = ROOT / "clients/browser/sample.wav"
RATE = 16_000
METHODS = ["smif", "smif-mc", "smif-beam", "smif-net", "wpe", "smif-batch", "wpe-batch", "studio"]
LIVE_METHODS = METHODS[:5]
# The speech detector knows real voices, and may take `scene`'s buzz for music that was removed.
BUZZ_IS_NO_SPEECH = pytest.mark.filterwarnings("ignore:Loud sound with no speech in it")


@functools.cache
def scene(seconds=3.0, mics=4, rate=RATE, seed=0):
    """Syllables of a buzzing voice in a room with a T60 of 0.6 s: (heard, the direct sound)."""
    random = np.random.default_rng(seed)
    size = round(seconds * rate)
    time = np.arange(size) / rate
    pitch = 150 + 40 * np.sin(2 * np.pi * 0.7 * time + seed)
    voice = np.cumsum(pitch / rate) % 1 - 0.5 + 0.1 * random.standard_normal(size)
    syllables = random.uniform(0.3, 1, size // (rate // 8) + 1)
    syllables *= random.random(len(syllables)) < 0.6
    speech = voice * np.interp(time * 8, np.arange(len(syllables)), syllables) ** 2 * 0.2

    tail = np.arange(round(0.5 * rate)) / rate
    decay = 10 ** (-3 * tail / 0.6) * (tail > 0.004) * 7 / np.sqrt(rate)
    responses = random.standard_normal((len(tail), mics)) * decay[:, None]
    responses[np.arange(mics) % 5, np.arange(mics)] = 1
    heard = fftconvolve(speech[:, None], responses, axes=0)[:size]
    heard = (heard + random.normal(0, 2e-4, heard.shape)).astype(np.float32)
    heard.flags.writeable = False
    return heard, speech


def room(*arguments, **keywords):
    return scene(*arguments, **keywords)[0]


def files_in(folder, pattern):
    """Sorted. A loop over none would pass."""
    paths = sorted(folder.glob(pattern))
    assert paths, f"{folder} has no {pattern}"
    return paths


def to_int16(samples):
    return np.rint(np.clip(samples * 32768.0, -32768, 32767)).astype("<i2")


def wav_bytes(samples, rate=RATE, subtype="PCM_16", format="WAV"):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format=format)
    return file.getvalue()


def read_bytes(data, dtype="float32"):
    return soundfile.read(io.BytesIO(data), dtype=dtype)[0]


def agreement_db(expected, actual):
    """Signal to difference."""
    assert len(expected) == len(actual)
    return 10 * np.log10(np.sum(expected**2.0) / (np.sum((expected - actual) ** 2.0) + 1e-300))


def level_db(samples):
    return 20 * np.log10(np.std(samples, dtype=float) + 1e-300)


def enhance(samples, rate=RATE, **options):
    """The output, and the warnings."""
    warnings = []
    return dereverb.enhance(samples, rate, on_warning=warnings.append, **options), warnings


def codes(warnings):
    return [warning.code for warning in warnings]


def streamed(samples, rate=RATE, size=None, **options):
    """As a live stream gives it, in blocks of this size."""
    samples = np.reshape(samples, (len(samples), -1))
    stream = dereverb.Stream(rate, samples.shape[1], on_warning=lambda _: None, **options)
    blocks = np.split(samples, range(size or len(samples), len(samples), size or len(samples)))
    return np.concatenate([*map(stream.process, blocks), stream.flush()])


def lufs(samples, rate=RATE):
    return pyloudnorm.Meter(rate).integrated_loudness(np.asarray(samples, float))


@functools.cache
def sample_speech():
    """The page's sample, which a recogniser understands: 4 microphones."""
    return soundfile.read(SAMPLE, dtype="float32")[0]
