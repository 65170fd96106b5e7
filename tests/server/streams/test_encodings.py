"""Opus, audio that is framed wrongly, and Configure."""

import json

import numpy as np
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import dereverb
from dereverb.audio.live.opus import OpusDecoder
from dereverb.engine.plan import Plan
from dereverb.options import Options
from dereverb.server.streams.session import Session
from tests.support.audio.media import media
from tests.support.audio.opus import cut_anywhere, encoded
from tests.support.audio.sounds import (
    RATE,
    agreement_db,
    codes,
    level_db,
    room,
    sample_speech,
    streamed,
    to_int16,
)
from tests.support.server import CLOSE

SPEECH = sample_speech()[: 4 * RATE]
CODEC_DELAY = 104  # Bare packets do not say that it is to be skipped.


def through(messages, channels, encoding="opus", **options):
    """The sound and the warnings of a session with no method."""
    session = Session(
        [Plan.make(RATE, channels, Options(method="none", layout="array", **options))], encoding
    )
    pieces = (piece for message in messages for piece in session.decoder.cut(message, 1))
    events = [event for piece in pieces for event in session.feed(piece.payload)] + session.end()
    sounds = [each for each in events if isinstance(each, np.ndarray)]
    return np.concatenate([np.zeros(0), *sounds]), [
        each for each in events if isinstance(each, Warning)
    ]


@pytest.mark.parametrize("channels", [1, 2, 4])
@pytest.mark.parametrize("container", ["opus", "webm", "bare"])
def test_opus_lines_up_with_what_was_encoded(container, channels):
    whole, packets = encoded(SPEECH[:, :channels], container.replace("bare", "opus"))
    heard, warnings = through(
        packets if container == "bare" else cut_anywhere(whole), channels, mics=channels - 1
    )
    start = CODEC_DELAY if container == "bare" else 0
    assert agreement_db(SPEECH[:, channels - 1], heard[start : start + len(SPEECH)]) > 15
    assert len(heard) - len(SPEECH) <= (0 if container == "opus" else 640)
    assert warnings == []


@pytest.mark.parametrize("container", ["opus", "webm", "bare"])
def test_a_damaged_packet_costs_only_its_own_samples(container):
    whole, packets = encoded(SPEECH[:, :1], container.replace("bare", "opus"))
    broken = b"\xff" * len(packets[75])
    clean, damaged = (
        through(
            [*packets[:75], each, *packets[76:]]
            if container == "bare"
            else cut_anywhere(whole.replace(packets[75], each)),
            1,
        )
        for each in (packets[75], broken)
    )
    assert codes(damaged[1]) == ["damaged_packet"]
    assert damaged[0][: 74 * 320] == pytest.approx(clean[0][: 74 * 320], abs=1e-6)
    assert agreement_db(clean[0][85 * 320 :], damaged[0][85 * 320 :]) > 25


def test_a_lost_page_keeps_the_clock():
    whole, _ = encoded(SPEECH[:, :1])
    pages = whole.split(b"OggS")
    heard, warnings = through([b"OggS".join(pages[:8] + pages[9:])], 1)
    assert agreement_db(SPEECH[2 * RATE :, 0], heard[2 * RATE :]) > 15
    assert codes(warnings) == ["damaged_packet"]


@pytest.mark.parametrize(
    ("messages", "channels", "says"),
    [
        ([encoded(SPEECH)[0]], 2, "has 4 channel"),
        (encoded(SPEECH[:, :1])[1], 4, "No packet so far"),
        ([media("ogg", "flac", [[(0, SPEECH[:, 0])]], RATE)], 1, "no Opus header"),
        ([media("matroska", "flac", [[(0, SPEECH[:, 0])]], RATE)], 1, "no Opus track"),
        ([media("mp4", "aac", [[(0, SPEECH[:, 0])]], RATE)], 1, "is MP4"),
    ],
    ids=["channels", "bare channels", "ogg", "matroska", "mp4"],
)
def test_what_is_not_that_opus_is_refused(messages, channels, says):
    with pytest.raises(dereverb.AudioError, match=says):
        through(messages, channels)


@pytest.mark.parametrize("container", ["opus", "webm"])
def test_random_damage_raises_nothing_but_a_clear_error(container):
    whole, random = (
        np.frombuffer(encoded(SPEECH[:RATE, :2], container)[0], np.uint8),
        np.random.default_rng(0),
    )
    outcomes = set()
    for _ in range(60):
        data = whole.copy()
        data[random.integers(random.choice([700, len(data)]), size=6)] = random.integers(
            256, size=6
        )
        try:
            through(cut_anywhere(data.tobytes()), 2)
            outcomes.add("heard")
        except dereverb.AudioError as error:
            outcomes.add(error.code)
    assert outcomes == {"heard", "format_mismatch"}


def test_bare_packets_that_queue_up_are_not_joined(server):
    _, packets = encoded(SPEECH)
    replies = server.stream(packets, encoding="opus", method="none")
    assert replies.kinds == ["Ready", "Metadata"]
    assert replies.events[0]["output_encoding"] == "linear16"
    heard = np.frombuffer(replies.audio, "<i2")[CODEC_DELAY:][: len(SPEECH)] / 32768
    assert agreement_db(SPEECH[:, 0], heard) > 15


PCM = to_int16(sample_speech())


@pytest.mark.parametrize(
    ("data", "channels", "says"),
    [
        (PCM.tobytes()[:50_000] + PCM.tobytes()[50_001:], 4, "another byte"),
        (PCM.byteswap().tobytes(), 4, "another byte"),
        (PCM.tobytes(), 1, "looks like 4 channel"),
        (PCM.tobytes(), 6, "looks like 4 channel"),
        (np.tile(PCM[:, 0], 2).tobytes(), 2, "looks like 1 channel"),
        (PCM[:, [0, 0]].tobytes(), 1, "looks like 2 channel"),
        (b"".join(encoded(sample_speech()[:, :1])[1]), 1, "encoding=opus"),
    ],
    ids=["lost byte", "big-endian", "4 as 1", "4 as 6", "1 as 2", "2 as 1", "opus"],
)
def test_wrong_framing_is_named(data, channels, says):
    warnings = through(cut_anywhere(data), channels, "linear16")[1]
    assert says in next(each.message for each in warnings if each.code == "suspect_framing")


@pytest.mark.parametrize(
    "sound",
    [
        sample_speech(),
        sample_speech()[:, :1] * 9,
        sample_speech()[:, [0, 0]],
        room(6.0, 8),
        np.sin(np.arange(5 * RATE) * np.pi / 2)[:, None] / 2,
    ],
    ids=["array", "clipped", "twins", "eight", "tone"],
)
def test_right_framing_is_not(sound):
    assert "suspect_framing" not in codes(
        through([to_int16(sound).tobytes()], sound.shape[1], "linear16")[1]
    )


def test_configure_changes_the_stream_and_a_wrong_value_does_not_end_it(server):
    first, second = np.split(PCM[: 4 * RATE], 2)
    changes = [
        json.dumps({"type": "Configure", **each})
        for each in ({"gain_db": -6}, {"strength": 7}, {"method": "wpe"})
    ]
    replies = server.stream([first.tobytes(), *changes, second.tobytes()], method="smif-net")
    assert replies.kinds == ["Ready", "Configured", "invalid_option", "invalid_option", "Metadata"]
    assert replies.events[1].items() >= {("gain_db", -6), ("strength", 1), ("auto_gain", False)}
    heard = np.frombuffer(replies.audio, "<i2")
    expected = to_int16(streamed(PCM[: 4 * RATE], method="smif-net", gain_db=-6))
    assert np.array_equal(heard[round(2.1 * RATE) :], expected[round(2.1 * RATE) :])
    assert level_db(heard[:RATE]) - level_db(expected[:RATE]) == pytest.approx(6, abs=0.1)


def test_an_unknown_websocket_is_a_404_that_names_the_routes(server):
    with pytest.raises(InvalidStatus) as refusal:
        connect(f"ws://127.0.0.1:{server.port}/v1/streams", proxy=None)
    assert refusal.value.response.status_code == 404
    assert b"/v1/listen" in refusal.value.response.body


@pytest.mark.parametrize("container", ["opus", "webm"])
def test_a_recorder_may_start_again_anywhere(container):
    first = encoded(SPEECH[:RATE, :1], container, 24)[0]
    second = encoded(SPEECH[RATE : 3 * RATE, :1], container, 24)[0]
    expected = through([second], 1)[0][1000:]
    for cut in np.random.default_rng(0).integers(600, len(first), 100):
        heard, _ = through(cut_anywhere(first[:cut] + second, cut), 1)
        assert agreement_db(expected, heard[-len(expected) :]) > 15, cut


@pytest.mark.parametrize("place", [1, 20, 30, 37])
def test_a_chained_ogg_goes_on_after_a_damaged_head(place):
    first, second = (bytearray(encoded(SPEECH[:RATE, :1])[0]) for _ in range(2))
    second[place] ^= 0x55
    assert len(through([bytes(first + second)], 1)[0]) == 2 * RATE


@pytest.mark.parametrize("size", [160, 640, 3000, 10**6])
@pytest.mark.parametrize("kind", ["webm", "pcm", "quiet pcm", "silence"])
def test_what_is_no_opus_packets_is_not_decoded_into_noise(kind, size):
    scale = {"quiet pcm": 0.002, "silence": 0}.get(kind, 1)
    data = to_int16(SPEECH[:, 0] * scale).tobytes()
    data = encoded(SPEECH[:, :1], "webm")[0][1000:] if kind == "webm" else data
    with pytest.raises(dereverb.AudioError, match="not Opus packets"):
        through([data[n : n + size] for n in range(0, len(data), size)], 1)


def test_fewer_bare_packets_than_prove_a_stream_are_still_heard():
    assert len(through(encoded(SPEECH[:, :1])[1][:2], 1)[0]) == 640


def test_telephone_frames_come_back_at_their_own_size(server):
    query = {"encoding": "mulaw", "sample_rate": 8000, "channels": 1}
    frames = [
        np.random.default_rng(n).integers(200, 256, 160, np.uint8).tobytes() for n in range(30)
    ]
    with server.connect(reply_ms=20, **query) as socket:
        for message in *frames, CLOSE:
            socket.send(message)
        replies = [each for each in socket if isinstance(each, bytes)]
    assert {len(each) for each in replies} == {160}
    assert b"".join(replies) == server.stream(frames, **query).audio


def test_a_huge_text_message_is_told_its_size(server):
    replies = server.stream([json.dumps({"type": "Configure", "keyterms": ["a" * 20_000]})])
    assert "Send fewer keyterms" in replies.events[-1]["message"]


@pytest.mark.parametrize("channels", range(3, 10))
@pytest.mark.parametrize("container", ["opus", "webm", "bare"])
def test_uncoupled_opus_keeps_the_order_of_its_channels(container, channels):
    pitches = 300 * np.arange(1, channels + 1)
    tones = 0.1 * np.sin(2 * np.pi * np.outer(np.arange(RATE // 2), pitches) / RATE)
    whole, packets = encoded(tones, container.replace("bare", "opus"))
    decoder = OpusDecoder(RATE, channels, print)
    messages = packets if container == "bare" else [whole]
    pieces = (piece for message in messages for piece in decoder.cut(message, 1))
    heard = np.concatenate([decoder.decode(piece.payload) for piece in pieces])
    found = np.abs(np.fft.rfft(heard, RATE, axis=0)).argmax(axis=0)
    assert found == pytest.approx(pitches, abs=5)
