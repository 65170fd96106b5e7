"""Websocket, REST, command line and library give the same samples."""

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import dereverb
from dereverb.audio.pcm import ENCODINGS
from dereverb_client import Client, with_playback
from tests.support.audio.sounds import (
    LIVE_METHODS,
    METHODS,
    RATE,
    read_bytes,
    room,
    to_int16,
    wav_bytes,
)
from tests.support.server import run

pytestmark = pytest.mark.quick

SUBTYPES = {"linear16": "PCM_16", "linear24": "PCM_24", "linear32": "PCM_32", "float32": "FLOAT"}


@settings(max_examples=40)
@given(
    size=st.just(0) | st.integers(RATE // 4 + 1, RATE),
    cuts=st.lists(st.floats(0, 1), max_size=25),
    channels=st.integers(2, 5),
    name=st.sampled_from(list(SUBTYPES)),
    method=st.sampled_from(LIVE_METHODS),
    output_rate=st.sampled_from([RATE, 11025]),
)
def test_any_pieces_by_any_route(server, size, cuts, channels, name, method, output_rate):
    encoding, options = ENCODINGS[name], {"method": method, "output_rate": output_rate}
    data = encoding.encode(room(1.0, channels)[:size].ravel())
    samples = encoding.decode(data).reshape(-1, channels)
    expected = encoding.encode(dereverb.enhance(samples, RATE, **options))
    assert len(expected) == round(size * output_rate / RATE + 1e-9) * encoding.width

    pieces = np.split(np.frombuffer(data, np.uint8), sorted(int(cut * len(data)) for cut in cuts))
    replies = server.stream(map(bytes, pieces), channels=channels, encoding=name, **options)
    assert replies.audio == expected

    exact = samples if encoding.is_float else (samples * 2.0**31).astype(np.int32)
    uploaded = server.upload(wav_bytes(exact, subtype=SUBTYPES[name]), **options)
    assert encoding.encode(read_bytes(uploaded.content)) == expected


@pytest.mark.parametrize("method", METHODS)
def test_the_command_line_agrees(server, tmp_path, method):
    samples = to_int16(room())
    expected = to_int16(dereverb.enhance(samples, RATE, method=method, denoise=True))
    flags = "--method", method.upper(), "--denoise"
    raw = "--sample-rate", RATE, "--channels", 4
    assert (
        run("process", "-", "-", *raw, *flags, input=samples.tobytes()).stdout == expected.tobytes()
    )

    soundfile.write(tmp_path / "in.wav", samples, RATE)
    run("process", tmp_path / "in.wav", tmp_path / "out.wav", *flags)
    uploaded = server.upload(wav_bytes(samples), method=method, denoise=True).content
    assert (tmp_path / "out.wav").read_bytes() == uploaded
    assert np.array_equal(read_bytes(uploaded, "int16"), expected)


@pytest.mark.parametrize("name", ["meeting-room-8ch.wav", "moving-talker-8ch.flac"])
def test_real_recordings(server, audio, name):
    path = audio / "recordings" / name
    samples, rate = soundfile.read(path, dtype="int16")
    expected = to_int16(dereverb.enhance(samples, rate))
    replies = server.stream(map(bytes, np.array_split(samples, 400)), channels=8)
    assert replies.audio == expected.tobytes()
    assert replies.kinds == ["Ready", "Metadata"]
    assert np.array_equal(read_bytes(server.upload(path.read_bytes()).content, "int16"), expected)


def test_the_nearest_voice_by_every_route(server, tmp_path):
    samples, options = to_int16(room(3.0, 1)), {"method": "smif-net", "voices": "nearest"}
    expected = to_int16(dereverb.enhance(samples, RATE, **options))
    assert not np.array_equal(
        expected, to_int16(dereverb.enhance(samples, RATE, method="smif-net"))
    )
    pieces = map(bytes, np.array_split(samples, 173))
    assert server.stream(pieces, channels=1, **options).audio == expected.tobytes()
    uploaded = server.upload(wav_bytes(samples), **options).content
    assert np.array_equal(read_bytes(uploaded, "int16"), expected)
    soundfile.write(tmp_path / "in.wav", samples, RATE)
    run(
        "process",
        tmp_path / "in.wav",
        tmp_path / "out.wav",
        "--method=smif-net",
        "--voices=Nearest",
    )
    assert (tmp_path / "out.wav").read_bytes() == uploaded


def test_playback_by_every_route(server, tmp_path):
    played = to_int16(np.random.default_rng(0).normal(0, 0.05, (3 * RATE, 1)))
    captured = to_int16(room(3.0, 2)) + np.roll(played, 900, axis=0)
    both, options = (
        np.hstack([captured, played]),
        {"playback": 2, "method": "smif-net", "strength": 0.5, "gain_db": 3},
    )
    expected = to_int16(dereverb.enhance(both, RATE, **options)).tobytes()
    pairs = zip(np.split(captured, 150), [played, *[None] * 149], strict=True)
    assert (
        b"".join(Client(server.url).stream(with_playback(pairs, 2), RATE, 3, **options)) == expected
    )
    assert (
        read_bytes(server.upload(wav_bytes(both), **options).content, "int16").tobytes() == expected
    )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert (
        run("process", "-", "-", *flags, "--format", "raw", input=wav_bytes(both)).stdout
        == expected
    )
