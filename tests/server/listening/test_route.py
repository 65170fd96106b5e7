import contextlib
import hashlib
import itertools
import json
import threading
from urllib.parse import urlencode

import jiwer
import numpy as np
import pytest
import soundfile
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from dereverb_client import Client
from tests.support.audio.meeting import call, meeting
from tests.support.audio.opus import cut_anywhere, encoded
from tests.support.audio.sounds import RATE, sample_speech, to_int16, wav_bytes
from tests.support.patched import patched, without_package
from tests.support.recogniser import recogniser
from tests.support.server import CLOSE, Server, control, read_to_end, wait_until

SPEECH = to_int16(sample_speech())
PCM = {"encoding": "linear16", "sample_rate": RATE}
SILENCE = bytes(2 * 2 * RATE)
MONO = SPEECH[:, 0].tobytes()


def opened(server, via=(), **query):
    url = f"ws://127.0.0.1:{server.port}/v1/listen?{urlencode(query)}"
    return connect(url, max_queue=None, proxy=None, ping_interval=None, **dict(via))


def listen(server, messages, **query):
    with opened(server, **query) as socket:
        with contextlib.suppress(ConnectionClosed):
            for message in [*messages, CLOSE]:
                socket.send(message)
        return read_to_end(socket)


def finals(replies):
    return [each for each in replies.events if each["type"] == "Results" and each["is_final"]]


def words(results):
    return [word for each in results for word in each["channel"]["alternatives"][0]["words"]]


def text(results):
    return " ".join(word["word"] for word in words(results))


@pytest.fixture(scope="module")
def said(whisper):
    """What Whisper makes of the sample as PCM."""
    heard = text(finals(listen(whisper, [SPEECH.tobytes()], channels=4, **PCM)))
    assert len(heard.split()) > 12
    return heard


def test_an_array_gives_one_transcript_with_every_kind_of_message(whisper, said):
    sent = [bytes(4 * len(SILENCE)), (SPEECH // 30).tobytes(), bytes(4 * len(SILENCE))]
    replies = listen(
        whisper, sent, channels=4, vad_events=True, utterance_end_ms=1000, punctuate=True, **PCM
    )
    assert jiwer.wer(said, text(finals(replies))) < 0.35
    started = next(each for each in replies.events if each["type"] == "SpeechStarted")
    heard = words(finals(replies))
    assert started["timestamp"] == pytest.approx(2.7, abs=0.45)
    assert 1.7 < heard[0]["start"] < heard[-1]["end"] < 2.3 + len(SPEECH) / RATE
    assert heard[0]["punctuated_word"][0].isupper()
    *_, end, last, metadata = replies.events
    assert end == {"type": "UtteranceEnd", "channel": [0, 1], "last_word_end": heard[-1]["end"]}
    assert last["start"] + last["duration"] == pytest.approx(metadata["duration"], abs=0.001)
    assert metadata["sha256"] == hashlib.sha256(b"".join(sent)).hexdigest()
    assert [each for each in finals(replies) if words([each])][-1]["speech_final"]
    assert replies.close_code == 1000
    assert whisper.metric("listeners") == 0


def test_multichannel_gives_a_transcript_for_each(whisper):
    both = np.zeros((len(SPEECH) + 3 * RATE, 2), "<i2")
    both[: 3 * RATE, 0] = SPEECH[: 3 * RATE, 0]
    both[3 * RATE :, 1] = SPEECH[:, 1]
    results = finals(listen(whisper, [both.tobytes()], channels=2, multichannel=True, **PCM))
    first, second = (
        words(each for each in results if each["channel_index"] == [n, 2]) for n in range(2)
    )
    assert first[-1]["end"] < 3.6
    assert second[0]["start"] > 2.6
    assert len(second) > len(first) > 3


@pytest.mark.parametrize("kind", ["webm", "opus", "wav", "bare", "floats"])
def test_each_encoding_gives_the_same_words(whisper, said, kind):
    whole, packets = encoded(sample_speech(), "webm" if kind == "webm" else "opus")
    messages, query = {
        "wav": (cut_anywhere(wav_bytes(SPEECH)), {}),
        "bare": (packets, {"encoding": "opus", "channels": 4, "sample_rate": RATE}),
        "floats": ([sample_speech().tobytes()], PCM | {"encoding": "linear32", "channels": 4}),
    }.get(kind, (cut_anywhere(whole), {}))
    replies = listen(whisper, [control("KeepAlive"), *messages], **query)
    assert jiwer.wer(said, text(finals(replies))) < 0.35
    assert replies.events[-1]["channels"] == 4


def test_finalize_answers_at_once_and_interim_results_come_before(whisper):
    with opened(whisper, interim_results=True, endpointing=False, **PCM) as socket:
        seen = []
        blocks = iter(np.array_split(np.tile(SPEECH[: 3 * RATE, 0], 60), 900))
        while not any(not each["is_final"] for each in seen):
            socket.send(next(blocks).tobytes())
            with contextlib.suppress(TimeoutError):
                seen.append(json.loads(socket.recv(0.2)))
        for is_silent in False, True:
            socket.send(control("Finalize"))
            while not (result := json.loads(socket.recv(60)))["from_finalize"]:
                pass
            assert result["is_final"]
            assert bool(words([result])) != is_silent


def test_silence_and_noise_give_no_words(whisper):
    noise = np.random.default_rng(0).normal(0, 900, 12 * RATE).astype("<i2")
    replies = listen(whisper, [SILENCE * 4, noise.tobytes()], vad_events=True, **PCM)
    assert set(replies.kinds) == {"Results", "Metadata"}
    assert text(finals(replies)) == ""


def test_every_short_word_reaches_the_recogniser(forwarding, audio):
    server, script = forwarding
    script.answer = lambda _: (200, {"text": "Six."})
    pcm = soundfile.read(audio / "found/short-word.flac", dtype="int16")[0]
    assert len(words(finals(listen(server, [pcm.tobytes()], via=KEY, **PCM)))) == 9


def test_no_word_of_a_monologue_is_lost_or_doubled_at_a_cut(whisper, audio):
    lines = [
        line.split("\t") for line in (audio / "speech/transcripts.tsv").read_text().splitlines()
    ][:5]
    sounds = [soundfile.read(audio / "speech" / file, dtype="int16")[0] for file, _ in lines]
    results = finals(listen(whisper, [each.tobytes() for each in sounds], endpointing=False, **PCM))
    errors = jiwer.process_words(" ".join(words for _, words in lines).lower(), text(results))
    assert len(results) > 3
    assert errors.wer < 0.15
    assert abs(errors.insertions - errors.deletions) <= 3


def test_pocketsphinx_and_our_own_detector_serve_without_the_whisper_extra(audio):
    file, expected = (audio / "speech/transcripts.tsv").read_text().splitlines()[2].split("\t")
    sound = soundfile.read(audio / "speech" / file, dtype="int16")[0]
    with Server(patched(without_package, "faster_whisper"), workers=1) as bare:
        results = finals(listen(bare, [SILENCE, sound.tobytes()], **PCM))
        assert not any("onnxruntime" in each.path for each in bare.workers()[0].memory_maps())
        with pytest.raises(InvalidStatus, match="400"):
            opened(bare, language="de", **PCM)
    assert jiwer.wer(expected.lower(), text(results)) < 0.5
    assert 1.9 < words(results)[0]["start"] < 3


def test_refusals_are_http_errors_but_reach_a_browser_as_messages(whisper):
    with pytest.raises(InvalidStatus) as refusal:
        opened(whisper, redact="pci", **PCM)
    assert refusal.value.response.status_code == 400
    assert b"cannot redact" in refusal.value.response.body
    with opened(whisper, {"origin": whisper.url}, language="xx", **PCM) as socket:
        replies = read_to_end(socket)
    assert replies.kinds == ["unsupported_by_recogniser"]
    assert replies.close_code == 1008
    assert listen(whisper, [MONO]).kinds == ["format_mismatch"]
    assert listen(whisper, []).kinds == ["Metadata"]
    assert listen(whisper, [], profanity_filter=True, **PCM).kinds == ["option_ignored", "Metadata"]


@pytest.fixture(scope="module")
def forwarding():
    """A server, and the script of the recogniser that it forwards to."""

    class Script:
        answer = None

    with (
        recogniser(lambda body: Script.answer(body)) as url,
        Server(
            asr_url=url, workers=1, max_listeners=2, max_backlog_seconds=2, api_keys="key"
        ) as server,
    ):
        yield server, Script


KEY = {"additional_headers": {"Authorization": "Token key"}}


def test_another_recogniser_gets_the_hints_and_may_lack_times(forwarding):
    server, script = forwarding
    bodies = []

    def without_times(body):
        bodies.append(body)
        return (400, {}) if b"verbose_json" in body else (200, {"text": "Hello, Zyx."})

    script.answer = without_times
    change = json.dumps({"type": "Configure", "keyterms": ["Zyx"]})
    replies = listen(
        server,
        [change, MONO[: 6 * RATE], control("Finalize"), MONO[: 6 * RATE]],
        via=KEY,
        language="de",
        **PCM,
    )
    assert replies.kinds[0] == "ConfigureSuccess"
    assert text(finals(replies)).startswith("hello zyx hello zyx")
    assert sum(b"verbose_json" in each for each in bodies) == 1
    assert b"\r\n\r\nZyx\r\n" in bodies[-1]
    assert b"\r\n\r\nde\r\n" in bodies[-1]


@pytest.mark.parametrize(
    ("status", "code"), [(None, "recogniser_behind"), (500, "recogniser_failed")]
)
def test_a_recogniser_that_stalls_or_fails_ends_the_stream_with_an_error(forwarding, status, code):
    server, script = forwarding
    released = threading.Event()
    script.answer = lambda _: (status or released.wait(200) * 500, {})
    with opened(server, KEY, **PCM) as socket:
        socket.send(MONO + SILENCE)
        replies = read_to_end(socket)
    released.set()
    assert replies.kinds[-1] == code
    assert replies.close_code == 1011
    wait_until(lambda: server.metric("streams") == server.metric("listeners") == 0)


def test_a_busy_recogniser_is_asked_again(forwarding):
    server, script = forwarding
    statuses = iter([429])
    script.answer = lambda _: (next(statuses, 200), {"text": "Hello."})
    replies = listen(server, [MONO[: 6 * RATE]], via=KEY, **PCM)
    assert text(finals(replies)).startswith("hello")
    assert replies.close_code == 1000


def test_a_failed_interim_result_does_not_end_the_stream(forwarding):
    server, script = forwarding
    failed = threading.Event()
    script.answer = lambda _: (200 if failed.is_set() else failed.set() or 500, {"text": "Hello."})
    with opened(server, KEY, interim_results=True, **PCM) as socket:
        socket.send(MONO[: 3 * RATE])
        assert failed.wait(60)
        socket.send(CLOSE)
        replies = read_to_end(socket)
    assert text(finals(replies)) == "hello"
    assert replies.close_code == 1000


def test_gpt_transcribe_gets_languages_and_keywords():
    bodies = []
    with (
        recogniser(lambda body: bodies.append(body) or (200, {"text": "Hallo."})) as url,
        Server(asr_url=url, asr_upstream_model="gpt-transcribe", workers=1) as server,
    ):
        listen(server, [MONO[: 6 * RATE]], language="de", keyterm="Zyx", **PCM)
    assert b'name="languages[]"\r\n\r\nde\r\n' in bodies[-1]
    assert b'name="keywords[]"\r\n\r\nZyx\r\n' in bodies[-1]
    assert b'name="language"' not in bodies[-1]


def test_deepgrams_handshake_and_its_empty_message(forwarding):
    server, _ = forwarding
    with opened(server, {"subprotocols": ["bearer", "key"]}, **PCM) as socket:
        assert socket.subprotocol == "bearer"
        identity = socket.response.headers["dg-request-id"]
        socket.send(bytes(640))
        socket.send(b"")
        replies = read_to_end(socket)
    assert replies.events[-1]["request_id"] == identity
    assert replies.close_code == 1000


@pytest.mark.parametrize(("is_on", "answer"), [(True, "Failure"), (False, "Success")])
def test_configure_says_when_a_feature_cannot_be_had(forwarding, is_on, answer):
    change = json.dumps({"type": "Configure", "features": {"numerals": is_on}})
    replies = listen(forwarding[0], [change], via=KEY, **PCM)
    assert replies.events[0]["type"] == f"Configure{answer}"


def test_controls_before_a_containers_header_are_answered_and_hold(forwarding):
    server, script = forwarding
    bodies = []
    script.answer = lambda body: bodies.append(body) or (200, {"text": "Hello."})
    with opened(server, KEY) as socket:
        socket.send(json.dumps({"type": "Configure", "keyterms": ["Zyx"]}))
        assert json.loads(socket.recv(60))["type"] == "ConfigureSuccess"
        socket.send(control("Finalize"))
        assert json.loads(socket.recv(60))["from_finalize"]
        socket.send(wav_bytes(SPEECH[: 3 * RATE]))
        socket.send(CLOSE)
        assert "ConfigureSuccess" not in read_to_end(socket).kinds
    assert b"\r\n\r\nZyx\r\n" in bodies[-1]


def test_speech_does_not_start_before_the_last_utterance_has_its_result(forwarding):
    server, script = forwarding
    script.answer = lambda _: (200, {"text": "Hello."})
    replies = listen(server, [(MONO[: 4 * RATE] + SILENCE) * 3], via=KEY, vad_events=True, **PCM)
    turns = [
        e["type"] for e in replies.events if e.get("speech_final", e["type"] == "SpeechStarted")
    ]
    assert turns == ["SpeechStarted", "Results"] * 3


def speakers_in(results):
    """Returns each utterance's speaker, with the middle of its time."""
    found = []
    for result in filter(lambda each: words([each]), results):
        (speaker,) = {word["speaker"] for word in words([result])}
        found.append((speaker, (words([result])[0]["start"] + words([result])[-1]["end"]) / 2))
    return found


@pytest.mark.parametrize("finalizes", [0, 40])
def test_each_word_has_its_speaker_and_a_new_one_ends_an_utterance(forwarding, finalizes):
    server, script = forwarding
    script.answer = lambda _: (200, {"text": "Hello there."})
    turns = (0, 0.5), (1, 4.4), (2, 8.3), (0, 12.2), (2, 16.1)
    sound = to_int16(meeting(turns)[0])
    # Each Finalize pads the stream's frames, which must not move the speakers' clock.
    opening = [each for _ in range(finalizes) for each in (bytes(8), control("Finalize"))]
    query = {"channels": 4, "diarize": True, "endpointing": 2000}
    results = finals(listen(server, [*opening, sound.tobytes()], via=KEY, **query, **PCM))
    found = speakers_in(results)
    assert [speaker for speaker, _ in found] == [talker for talker, _ in turns]
    assert [middle for _, middle in found] == pytest.approx([s + 2 for _, s in turns], abs=0.6)
    assert all(each["speech_final"] for each in results if words([each]))


@pytest.mark.parametrize("query", [{}, {"layout": "separate"}, {"multichannel": True}])
def test_the_parties_of_a_call_are_its_speakers(forwarding, query):
    server, script = forwarding
    script.answer = lambda _: (200, {"text": "Hello there."})
    sent = [to_int16(call()).tobytes()]
    found = speakers_in(
        finals(listen(server, sent, via=KEY, channels=2, diarize=True, **query, **PCM))
    )
    assert min(found, key=lambda each: each[1])[0] == 0
    assert max(found, key=lambda each: each[1])[0] == 1


def test_one_microphone_cannot_tell_speakers_apart(forwarding):
    with pytest.raises(InvalidStatus) as refusal:
        opened(forwarding[0], KEY, diarize=True, **PCM)
    assert b"two or more microphones" in refusal.value.response.body


def test_keys_and_admission(forwarding):
    server, _ = forwarding
    with pytest.raises(InvalidStatus, match="401"):
        opened(server, **PCM)
    with opened(server, KEY, channels=2, multichannel=True, **PCM):
        assert server.metric("listeners") == 2
        with pytest.raises(InvalidStatus, match="503"):
            opened(server, KEY, **PCM)
    wait_until(lambda: not server.metric("listeners"))


def test_a_drain_gives_the_last_words_first():
    with (
        recogniser(lambda _: (200, {"text": "last words"})) as url,
        Server(asr_url=url, workers=1, drain_seconds=0.2) as server,
        opened(server, vad_events=True, endpointing=False, **PCM) as socket,
    ):
        socket.send(MONO[: 4 * RATE])
        read_to_end(socket, "SpeechStarted")
        server.process.terminate()
        replies = read_to_end(socket)
    assert replies.kinds[0] == "Draining"
    assert replies.kinds[-1] == "Metadata"
    assert text(finals(replies)) == "last words"
    assert replies.close_code == 1012


@pytest.mark.parametrize("dies_at", [0, 6])
def test_speakers_are_told_apart_without_the_first_microphone(forwarding, dies_at):
    server, script = forwarding
    script.answer = lambda _: (200, {"text": "Hello there."})
    sound = to_int16(meeting(((0, 0.5), (1, 5.5), (2, 10.5), (0, 15.5)))[0])
    sound[dies_at * RATE :, 0] = 0
    query = {"channels": 4, "diarize": True, "endpointing": 800}
    found = speakers_in(finals(listen(server, [sound.tobytes()], via=KEY, **query, **PCM)))
    assert [speaker for speaker, _ in itertools.groupby(each for each, _ in found)] == [0, 1, 2, 0]


def test_the_client_gives_both_sides_of_an_overlap_with_their_speakers(forwarding):
    server, script = forwarding
    script.answer = lambda _: (200, {"text": "One two three four."})
    sound = call()
    sound[:, 1] = np.roll(sound[:, 1], -2 * RATE)
    heard = Client(server.url, key="key").listen(
        to_int16(sound), RATE, 2, diarize=True, layout="separate"
    )
    said = [each for each in heard if each.text]
    assert {each.speaker for each in said} == {0, 1}
    assert {each.text for each in said} == {"One two three four."}
    assert all(each.channel == each.speaker for each in said)
