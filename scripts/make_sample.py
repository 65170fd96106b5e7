"""Makes the sample recording: espeak-ng, heard by four microphones across a simulated room."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile
import soxr

TEXT = "Hello, can you hear me? I am on the other side of a large and empty room. One, two, three."
RATE = 16_000
ROOM, T60 = [7.0, 5.5, 3.0], 0.7


def main() -> None:
    command = ["espeak-ng", "-v", "en-us", "-s", "150", "--stdout", TEXT]
    spoken = subprocess.run(command, check=True, capture_output=True).stdout
    speech, rate = soundfile.read(io.BytesIO(spoken))

    absorption, order = pyroomacoustics.inverse_sabine(T60, ROOM)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(ROOM, fs=RATE, materials=material, max_order=order)
    room.add_source([4.3, 3.2, 1.6], signal=soxr.resample(speech, rate, RATE), delay=0.2)
    circle = pyroomacoustics.circular_2D_array([2.4, 2.1], 4, 0, 0.08)
    room.add_microphone_array(np.vstack([circle, np.full(4, 1.1)]))
    room.simulate()

    heard = room.mic_array.signals.T[: round((len(speech) / rate + 0.5) * RATE)]
    heard *= 0.5 / np.abs(heard).max()
    heard += np.random.default_rng(0).normal(0, 3e-4, heard.shape)
    soundfile.write(Path(__file__).parents[1] / "clients/browser/sample.wav", heard, RATE, "PCM_16")


if __name__ == "__main__":
    main()
