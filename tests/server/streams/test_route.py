import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dereverb
from dereverb.audio.pcm import ENCODINGS
from tests.support.audio.media import media
from tests.support.audio.sounds import RATE, agreement_db, room, scene, to_int16, wav_bytes
from tests.support.server import CLOSE, control, read_to_end

SAMPLES = to_int16(room())
PCM = SAMPLES.tobytes()


def expected(samples=SAMPLES):
    return to_int16(dereverb.enhance(samples, RATE)).tobytes()


def test_ready_and_metadata(server):
    replies = server.stream([b"", control("KeepAlive"), PCM], t60=0.9, output_encoding="FLOAT32")
    ready, metadata = replies.events
    in_force = {"method": "smif", "mics": [0, 1, 2, 3], "ctf_length": 6, "latency_ms": 48}
    assert ready.items() >= in_force.items()
    counts = {"id": ready["id"], "samples_in": 3 * RATE, "samples_out": 3 * RATE, "duration": 3}
    assert metadata.items() >= counts.items()
    assert len(replies.audio) == 4 * 3 * RATE
    assert replies.close_code == 1000


def test_output_comes_as_soon_as_it_is_complete(server):
    with server.connect() as socket:
        assert "Sec-WebSocket-Extensions" not in socket.response.headers  # No deflate.
        socket.recv()
        socket.send(SAMPLES[:768].tobytes())
        assert len(socket.recv(10)) == 2 * 192


def test_finalize_keeps_the_room_and_reset_forgets_it(server):
    with server.connect() as socket:
        outputs = []
        for kind in "Finalize", "Reset", "Finalize":
            socket.send(PCM)
            socket.send(control(kind))
            outputs.append(read_to_end(socket, until="Finalized").audio)
    assert [len(output) for output in outputs] == [2 * len(SAMPLES)] * 3
    assert expected() == outputs[0] == outputs[2] != outputs[1]


def test_connections_do_not_affect_each_other(server):
    inputs = [to_int16(room(seed=seed)) for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda x: server.stream(map(bytes, np.split(x, 150))).audio, inputs)
    assert list(results) == [expected(samples) for samples in inputs]


@pytest.mark.parametrize(
    ("query", "code", "says"),
    [
        ({"channels": None}, "invalid_option", "channels is required"),
        ({"sample_rat": 8000}, "unknown_option", "Did you mean 'sample_rate'"),
        ({"sample_rate": 100}, "unsupported_sample_rate", "100 Hz"),
        ({"channels": 0}, "unsupported_channels", "0 channels"),
        ({"encoding": "speex"}, "invalid_option", "linear16"),
        ({"loudness": -16}, "invalid_option", "gain_db"),
        ({"mics": "0,1", "playback": 1}, "invalid_option", "both"),
        ({"method": "wpe-batch"}, "invalid_option", "for files"),
        ({"channels": 1, "method": "smif"}, "too_few_microphones", "method=wpe"),
    ],
)
def test_bad_options_get_an_error_after_the_handshake(server, query, code, says):
    replies = server.stream([], **query)
    assert replies.kinds == [code]
    assert replies.close_code == 1008
    assert says in replies.events[0]["message"]


def test_a_bad_message_loses_no_audio(server):
    replies = server.stream([PCM, control("Finalise")])
    assert replies.kinds == ["Ready", "invalid_message"]
    assert replies.close_code == 1008
    assert "Did you mean 'Finalize'" in replies.events[1]["message"]
    assert replies.audio == expected()


def test_each_cause_is_warned_of_once(server):
    samples = room() * np.float32([1, 1, 0, 1])
    samples[::5000, 0] = np.nan
    replies = server.stream([*map(bytes, np.split(samples, 30)), b"\0"], encoding="float32")
    assert replies.kinds[1:-1] == ["non_finite_input", "dead_channel", "partial_sample"]


def test_the_method_for_one_channel_is_announced(server):
    assert server.stream([], channels=1).events[0]["method"] == "smif-net"


@pytest.mark.parametrize("cut", [1, 11, 30, 44, 45])
def test_a_wav_header_that_agrees_is_skipped(server, cut):
    data = wav_bytes(SAMPLES)
    assert server.stream([data[:cut], data[cut:]]).audio == expected()


def test_a_wav_header_that_disagrees_is_an_error(server):
    replies = server.stream([wav_bytes(SAMPLES[:, :2], 44_100)])
    assert replies.kinds == ["Ready", "format_mismatch"]
    assert "sample_rate=44100, channels=2" in replies.events[1]["message"]


@pytest.mark.parametrize(
    ("container", "codec", "name"),
    [
        ("webm", "libopus", "WebM"),
        ("ogg", "libopus", "Ogg"),
        ("flac", "flac", "FLAC"),
        ("mp3", "mp3", "MP3"),
    ],
)
def test_a_container_sent_as_pcm_is_named(server, container, codec, name):
    data = media(container, codec, [[(0, room(1.0)[:, 0])]], RATE)
    for sent in {data, data[data.index(b"\xff\xf3") :] if name == "MP3" else data}:
        replies = server.stream([sent[:1], sent[1:]])
        assert replies.kinds == ["Ready", "format_mismatch"]
        assert name in replies.events[1]["message"]


def test_floats_that_are_called_integers_are_told(server):
    floats = np.pad(room(1.0), ((RATE, 0), (0, 0)))
    replies = server.stream(map(bytes, np.split(floats, 100)), encoding="linear32")
    assert (
        "float32"
        in next(each for each in replies.events if each.get("code") == "suspect_encoding")[
            "message"
        ]
    )
    assert server.stream([(SAMPLES.astype("<i4") << 16).tobytes()], encoding="linear32").kinds == [
        "Ready",
        "Metadata",
    ]


def test_a_control_message_sent_as_binary_is_told(server):
    replies = server.stream([PCM[:800], PCM[800:], CLOSE.encode(), PCM[:800]])
    assert replies.kinds == ["Ready", "invalid_message"]
    assert replies.audio == expected()
    assert "as text" in replies.events[1]["message"]


def test_a_live_call_keeps_both_parties_and_says_so(server):
    first, second = (to_int16(scene(2.0, 1, 8000, seed)[1]) for seed in (1, 2))
    call = np.column_stack([np.pad(first, (0, 16_000)), np.pad(second, (16_000, 0))])
    pcm = ENCODINGS["mulaw"].encode(
        np.float32(call.ravel() / 32768 + np.random.default_rng(0).normal(0, 3e-4, call.size))
    )
    replies = server.stream(
        [pcm], sample_rate=8000, channels=2, encoding="mulaw", output_encoding="linear16"
    )
    assert "separate_channels" in replies.kinds
    assert replies.events[-1]["layout"] == "separate"
    assert agreement_db(call.sum(axis=1), np.frombuffer(replies.audio, "<i2")) > 12


def test_a_sample_that_only_looks_like_a_header_is_kept(server):
    assert len(server.stream([b"RIFF"], channels=2).audio) == 2


JSON = st.recursive(st.none() | st.floats() | st.text(), st.lists, max_leaves=4)
CONTROLS = st.sampled_from(["KeepAlive", "Finalize", "Reset"]).map(control)
BINARY = st.binary(max_size=40) | st.integers(0, 9999).map(np.random.default_rng(0).bytes)


@settings(max_examples=80)
@given(st.lists(BINARY | CONTROLS, max_size=12), st.sampled_from(["linear24", "float32"]))
def test_every_whole_sample_is_answered(server, messages, encoding):
    messages = [b"\1" * 8, *messages]  # Hypothesis finds the containers' magic in our source.
    replies = server.stream(messages, channels=3, encoding=encoding, output_encoding="float32")
    size = sum(len(message) for message in messages if isinstance(message, bytes))
    output = np.frombuffer(replies.audio, "<f4")
    assert replies.close_code == 1000
    assert len(output) == size // (9 if encoding == "linear24" else 12)
    assert np.isfinite(output).all()


@settings(max_examples=80)
@given(
    st.text()
    | JSON.map(json.dumps)
    | JSON.map(control)
    | st.sampled_from(["[" * 9999, "1" * 9999, '{"type":"\\ud800"}', CLOSE])
    | st.binary(max_size=60).map(lambda rest: b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0" + rest)
)
def test_no_message_is_the_servers_fault(server, message):
    replies = server.stream([PCM[:0], message])
    assert (replies.events[-1]["type"], replies.close_code) in [("Metadata", 1000), ("Error", 1008)]
