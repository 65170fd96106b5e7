"""Made-up recordings of people who take turns, and the rule that none of them may be lost."""

import functools

import numpy as np
import soundfile
from pystoi import stoi
from scipy.signal import fftconvolve

from tests.support.audio.sounds import RATE, level_db, scene

ONSET = round(0.4 * RATE)


@functools.cache
def _voices(folder):
    if folder:
        return [soundfile.read(path)[0] for path in sorted(folder.glob("speech/*.flac"))]
    return [scene(6.0, 1, seed=seed)[1] for seed in range(6)]


def conversation(random, parties, folder=None, turns=4):
    """Each party's dry speech as (samples, parties), and each turn as (party, its samples)."""
    voices, spans = _voices(folder), []
    start = round(random.choice([0, 0.3]) * RATE)
    dry = np.zeros((turns * 4 * RATE, parties))
    for party in np.resize(random.permutation(parties), turns):
        voice, size = voices[random.integers(len(voices))], round(random.uniform(1, 2.5) * RATE)
        starts = random.integers(len(voice) - size, size=12)
        first = max(
            starts, key=lambda n: min(voice[n : n + ONSET].std(), voice[n + ONSET : n + size].std())
        )
        piece = voice[first : first + size]
        dry[start : start + size, party] = piece / piece.std() * 10 ** random.uniform(-1.7, -1.2)
        spans.append((party, slice(start, start + size)))
        start += size + round(random.uniform(0, 0.7) * RATE)
    return dry[:start], spans


def with_bleed(random, dry, decibels):
    """Each microphone also hears the others: a few milliseconds later, and with the room."""
    tail = np.arange(RATE // 4) / RATE
    heard = dry.copy()
    for talker, mic in np.argwhere(~np.eye(dry.shape[1], dtype=bool)):
        response = (
            random.standard_normal(len(tail)) * 10 ** (-3 * tail / 0.35) * (tail > 0.006) / 20
        )
        response[random.integers(40, 90)] = 1
        response *= 10 ** (-decibels / 20) / np.linalg.norm(response)
        heard[:, mic] += fftconvolve(dry[:, talker], response)[: len(dry)]
    return heard


def assert_nobody_is_lost(words, turns, heard, enhanced):
    """Plain is a downmix, or the channel that is best for the turn."""
    for turn in turns:
        plain = max(stoi(words[turn], each[turn], RATE) for each in (*heard.T, heard.mean(axis=1)))
        assert stoi(words[turn], enhanced[turn], RATE) > plain - 0.03, turn
        onset, rest = slice(turn.start, turn.start + ONSET), slice(turn.start + ONSET, turn.stop)
        first, later = (level_db(enhanced[part]) - level_db(words[part]) for part in (onset, rest))
        assert first > later - 6, turn
