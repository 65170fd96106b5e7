"""A small meeting that needs no recordings: the page's synthetic voice, from several seats."""

import functools

import numpy as np
import soxr
from scipy.signal import fftconvolve

import dereverb
from tests.support.audio.sounds import RATE, sample_speech

TURN = 4 * RATE
# Each turn's talker, and its start in seconds. The second and the fourth begin in an overlap.
TURNS = (0, 0.5), (1, 3.2), (2, 7.8), (0, 10.5)
_PITCHES = 1, 0.88, 1.1
_DELAYS = [0, 3, 6, 3], [4, 0, 1, 5], [6, 4, 0, 2]  # Samples, at each microphone.


@functools.cache
def _voice(talker):
    dry = dereverb.enhance(sample_speech(), RATE, method="studio")
    voice = soxr.resample(dry, RATE, RATE * _PITCHES[talker])[:TURN]
    return 0.03 * voice / voice.std()


@functools.cache
def meeting(turns=TURNS):
    """Returns four microphones, and each talker's dry speech as (samples, talkers)."""
    random = np.random.default_rng(0)
    dry = np.zeros((round(turns[-1][1] * RATE) + TURN + RATE // 2, len(_DELAYS)))
    for talker, start in turns:
        dry[round(start * RATE) :][:TURN, talker] = _voice(talker)
    heard = random.normal(0, 1e-3, (len(dry), 4))
    decay = 0.03 * 10 ** (-3 * np.arange(5000) / 5000) * (np.arange(5000) > 60)
    for talker, delays in enumerate(_DELAYS):
        responses = random.normal(size=(len(decay), 4)) * decay[:, None]
        responses[delays, range(4)] = 1
        heard += fftconvolve(dry[:, [talker]], responses, axes=0)[: len(dry)]
    return np.float32(heard), dry


def call():
    """Returns two speakers on a channel each."""
    dry = meeting()[1][: 8 * RATE, :2]
    return np.float32(dry + np.random.default_rng(0).normal(0, 1e-4, dry.shape))


def assert_turns_are_right(found, turns=TURNS):
    """`found` has (speaker, start, end). Each talker's parts may be split, but must be theirs."""
    for talker, start in turns:
        inside = [
            min(end, start + 4) - max(begin, start) for who, begin, end in found if who == talker
        ]
        assert sum(each for each in inside if each > 0) > 2.5, (talker, start, found)
    for who, begin, end in found:
        assert any(t == who and s - 0.6 < begin <= end < s + 4.8 for t, s in turns), found
