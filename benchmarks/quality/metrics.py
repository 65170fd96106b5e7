"""Scores for one utterance, and how word errors add up."""

import jiwer
import numpy as np
from pesq import pesq
from pocketsphinx import Decoder
from pystoi import stoi

from benchmarks.quality.cache import cached
from benchmarks.quality.scenes import RATE
from benchmarks.quality.srmr import srmr


def sound_scores(reference: np.ndarray, heard: np.ndarray) -> dict[str, float]:
    def measure() -> dict[str, float]:
        return {
            "pesq": pesq(RATE, reference, heard, "wb"),
            "stoi": stoi(reference, heard, RATE),
            "srmr": srmr(heard, RATE),
        }

    return cached(measure, "sound", reference, heard)


def word_errors(transcript: str, heard: np.ndarray) -> int:
    pcm = np.round(heard * (16384 / np.abs(heard).max())).astype("<i2")
    words = jiwer.process_words(transcript.lower(), cached(lambda: _recognise(pcm), "words", pcm))
    return words.substitutions + words.deletions + words.insertions


def word_error_rate(errors: list[int], words: list[int]) -> tuple[float, float, float]:
    """The rate, and its 95% interval by a bootstrap over utterances."""
    draws = np.random.default_rng(0).integers(len(words), size=(10_000, len(words)))
    rates = np.take(errors, draws).sum(axis=1) / np.take(words, draws).sum(axis=1)
    low, high = np.percentile(rates, [2.5, 97.5])
    return sum(errors) / sum(words), float(low), float(high)


def sliding_stoi(reference: np.ndarray, heard: np.ndarray) -> list[float]:
    """The paper's: a 1 s window every 0.5 s. NaN where the window is mostly a pause."""
    scores = []
    for start in range(0, len(reference) - RATE + 1, RATE // 2):
        clean = reference[start : start + RATE]
        levels = clean.reshape(50, -1).std(axis=1)
        is_speech = np.mean(levels > 0.05 * reference.std()) > 0.6
        scores.append(stoi(clean, heard[start : start + RATE], RATE) if is_speech else np.nan)
    return scores


def _recognise(pcm: np.ndarray) -> str:
    decoder = Decoder(samprate=RATE, loglevel="FATAL")  # A new one: it adapts to what it hears.
    decoder.start_utt()
    decoder.process_raw(pcm.tobytes(), full_utt=True)
    decoder.end_utt()
    hypothesis = decoder.hyp()
    return hypothesis.hypstr if hypothesis else ""
