"""Live captions: multichannel audio, through the websocket, into a streaming recogniser.

python examples/live_captions.py clients/browser/sample.wav http://localhost:8000
"""

import sys
import time

import soundfile
from pocketsphinx import Decoder, Endpointer

from dereverb_client import Client

path, url = sys.argv[1:]
sound = soundfile.SoundFile(path)


def microphone():
    """The file, at the pace of a device."""
    for block in sound.blocks(sound.samplerate // 50, dtype="int16"):
        time.sleep(0.02)
        yield block


def caption(end):
    if hypothesis := decoder.hyp():
        print(f"\r{hypothesis.hypstr}", end=end, flush=True)


decoder, pauses, pending = Decoder(samprate=16000, loglevel="FATAL"), Endpointer(), b""
options = {"method": "smif-beam", "output_rate": 16000}
decoder.start_utt()
for pcm in Client(url).stream(microphone(), sound.samplerate, sound.channels, **options):
    pending += pcm
    while len(pending) >= pauses.frame_bytes:
        frame, pending = pending[: pauses.frame_bytes], pending[pauses.frame_bytes :]
        was_speaking = pauses.in_speech
        pauses.process(frame)
        decoder.process_raw(frame)
        caption(end="")
        if was_speaking and not pauses.in_speech:
            decoder.end_utt()
            caption(end="\n")
            decoder.start_utt()
decoder.end_utt()
caption(end="\n")
