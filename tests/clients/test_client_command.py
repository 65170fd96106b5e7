import importlib
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.audio.read.detect import open_source
from dereverb_client.cli import sources
from tests.support.audio.sounds import RATE, ROOT, room, sample_speech, to_int16, wav_bytes
from tests.support.recogniser import recogniser
from tests.support.server import BIN, Server, wait_until

SAMPLES = to_int16(room())
COMMAND = BIN / "dereverb-client"


@pytest.fixture(autouse=True)
def _in_a_folder(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEREVERB_URL", server.url)


def client(*arguments, **keywords):
    result = subprocess.run([COMMAND, *arguments], capture_output=True, timeout=100, **keywords)
    assert b"Traceback" not in result.stderr, result.stderr.decode()
    return result


@pytest.mark.parametrize(("format", "flags"), [("WAVEX", []), ("FLAC", []), ("CAF", ["--upload"])])
def test_a_file_to_a_file(format, flags):
    soundfile.write("in", SAMPLES, RATE, format=format)
    assert client("in", "out.wav", "--mics", "0,1", "--option", "t60=1", *flags).returncode == 0
    expected = to_int16(dereverb.enhance(SAMPLES, RATE, mics="0,1", t60=1))
    assert np.array_equal(soundfile.read("out.wav", dtype="int16")[0], expected)


@pytest.mark.parametrize("data", [SAMPLES.tobytes(), wav_bytes(SAMPLES)], ids=["raw", "wav"])
def test_a_pipe_to_a_pipe(data):
    result = client("-", "-", "--sample-rate", "16000", "--channels", "4", input=data)
    assert result.stdout == to_int16(dereverb.enhance(SAMPLES, RATE)).tobytes()


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("missing.wav out.wav", "No such file"),
        ("- out.wav", "--sample-rate and --channels"),
        ("- out.wav --sample-rate 16000 --channels 2 --method magic", "smif-beam"),
        ("- out.wav --url localhost", "not a server's URL"),
        ("mic out.wav --device no-such-device", "microphone"),
    ],
)
def test_errors(tmp_path, arguments, says):
    result = client(*arguments.split(), input=bytes(99))
    assert result.returncode == 1
    assert list(tmp_path.iterdir()) == []
    assert says in result.stderr.decode()


def test_a_microphone_until_ctrl_c(server, tmp_path):
    try:
        importlib.import_module("sounddevice")
    except (ImportError, OSError):
        pytest.skip("needs sounddevice and PortAudio")
    # A real PortAudio stream, from an ALSA device that plays a file.
    (tmp_path / "sound.raw").write_bytes(SAMPLES.tobytes())
    device = f'type file slave.pcm null file /dev/null infile "{tmp_path}/sound.raw" format raw'
    (tmp_path / ".asoundrc").write_text(f"pcm.array {{ {device} }}")
    before = server.metric("audio_seconds_total", route="stream")
    command = [COMMAND, "mic", "out.wav", "--device", "array", "--channels", "4"]
    with subprocess.Popen(command, env=os.environ | {"HOME": str(tmp_path)}) as recording:
        try:
            wait_until(
                lambda: server.metric("audio_seconds_total", route="stream") > before + 2, 20
            )
        finally:
            recording.send_signal(signal.SIGINT)
    assert recording.returncode == 0
    heard, rate = soundfile.read("out.wav")
    assert rate == RATE
    assert len(heard) >= 2 * RATE
    assert heard.any()


@pytest.mark.parametrize("channels", [4, 6, 8])
@pytest.mark.parametrize("codec", ["VORBIS", "OPUS"])
def test_ogg_has_one_channel_order_by_every_route(codec, channels):
    tones = 0.2 * np.sin(np.arange(RATE)[:, None] * np.linspace(0.03, 0.3, channels))
    soundfile.write("in.ogg", tones, RATE, codec)
    with ExitStack() as cleanup, Path("in.ogg").open("rb") as file:
        served = open_source(file, "in.ogg", print, cleanup)
        ours = np.concatenate([*served.blocks])
    layout, blocks = sources._from_soundfile(Path("in.ogg"), threading.Event())
    theirs = np.frombuffer(b"".join(blocks), "<f4").reshape(-1, layout.channels)
    pitches = [
        np.abs(np.fft.rfft(each, rate, axis=0)).argmax(axis=0)
        for each, rate in ((ours, served.format.sample_rate), (theirs, layout.sample_rate))
    ]
    assert pitches[0] == pytest.approx(pitches[1], abs=3)


def test_a_sound_card_that_overflows_is_reported(monkeypatch, caplog):
    def open_stream(*_, callback):
        callback(bytes(4), 1, None, SimpleNamespace(input_overflow=True))
        return nullcontext()

    card = SimpleNamespace(RawInputStream=open_stream, query_devices=lambda *_: {})
    monkeypatch.setitem(sys.modules, "sounddevice", card)
    _, blocks = sources.from_microphone(None, RATE, 2, stop := threading.Event())
    assert next(blocks) == bytes(4)
    stop.set()
    assert list(blocks) == []
    assert "overflowed" in caplog.text


def test_the_speakerphone_example(server, tmp_path):
    try:
        importlib.import_module("sounddevice")
    except (ImportError, OSError):
        pytest.skip("needs sounddevice and PortAudio")
    (tmp_path / ".asoundrc").write_text("pcm.!default { type null }")
    soundfile.write("prompt.wav", SAMPLES[:RATE], RATE)
    command = [
        sys.executable,
        ROOT / "examples/speakerphone.py",
        "prompt.wav",
        "out.wav",
        server.url,
    ]
    subprocess.run(command, env=os.environ | {"HOME": str(tmp_path)}, check=True, timeout=60)
    assert soundfile.info("out.wav").frames == RATE


@pytest.mark.parametrize("tail", [b"", b"LIST\4\0\0\0INFO"], ids=["stale", "tagged"])
def test_a_wav_is_sent_whole_if_its_header_is_stale_and_without_its_tags(tail):
    data = wav_bytes(SAMPLES) if tail else wav_bytes(SAMPLES[:RATE]) + SAMPLES[RATE:].tobytes()
    Path("in.wav").write_bytes(data + tail)
    result = client("in.wav", "out.wav")
    assert soundfile.info("out.wav").frames == len(SAMPLES)
    assert (b"more than its header says" in result.stderr) != bool(tail)


def test_captions_are_a_line_for_each_utterance_and_stay_text():
    soundfile.write(
        "in.wav", np.tile(np.pad(sample_speech()[: 2 * RATE], ((0, RATE), (0, 0))), (2, 1)), RATE
    )
    with (
        recogniser(lambda _: (200, {"text": "Hi \x1b[2Jthere."})) as url,
        Server(asr_url=url, workers=1) as other,
    ):
        result = client("captions", "in.wav", "--url", other.url, "--opus-kbps", "32")
    assert result.stdout.decode().splitlines() == ["Hi ?[2Jthere."] * 2
