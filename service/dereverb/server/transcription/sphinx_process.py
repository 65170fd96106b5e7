"""Prints the words in the 16-bit, 16 kHz mono WAV file that is its standard input."""

import os
import sys
import wave
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pocketsphinx import Decoder

_RATE = 16_000
_LONGEST = 30 * _RATE  # The decoder's memory grows with the length of an utterance.
_PAUSE = _RATE // 5


def utterances(sound: wave.Wave_read) -> Iterator[NDArray[np.float32]]:
    """Pieces of bounded length, each cut at the quietest moment of its last third."""
    held = np.zeros(0, np.float32)
    while data := sound.readframes(_LONGEST - len(held)):
        held = np.concatenate([held, np.frombuffer(data, "<i2")])
        if len(held) == _LONGEST:
            start = 2 * _LONGEST // 3
            quietest = int(held[start:].reshape(-1, _PAUSE).std(axis=1).argmin())
            piece, held = np.split(held, [start + quietest * _PAUSE + _PAUSE // 2])
            yield piece
    yield held


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(10)  # Live streams come first.
    decoder = Decoder(samprate=_RATE, loglevel="FATAL")
    sys.stdin.buffer.seek(0)
    with wave.open(sys.stdin.buffer, "rb") as sound:
        for samples in utterances(sound):
            if not samples.any():
                continue
            decoder.start_utt()
            pcm = np.rint(samples * (16384 / np.abs(samples).max())).astype("<i2")
            decoder.process_raw(pcm.tobytes(), full_utt=True)
            decoder.end_utt()
            if hypothesis := decoder.hyp():
                print(hypothesis.hypstr, flush=True)


if __name__ == "__main__":
    main()
