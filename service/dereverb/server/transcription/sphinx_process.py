"""Prints the words in the 16-bit, 16 kHz mono WAV file that is its standard input."""

import os
import sys
import wave

import numpy as np
from pocketsphinx import Decoder

from dereverb.server.transcription.pieces import RATE, pieces

_PIECE_SECONDS = 30


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(10)  # Live streams come first.
    decoder = Decoder(samprate=RATE, loglevel="FATAL")
    sys.stdin.buffer.seek(0)
    with wave.open(sys.stdin.buffer, "rb") as sound:
        for samples in pieces(sound.readframes, _PIECE_SECONDS):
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
