import contextlib
import email
import email.policy
import io
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jiwer
import numpy as np
import openai
import pytest
import soundfile

import dereverb
from benchmarks.quality import scenes
from dereverb.options import FOR_TRANSCRIPTION
from dereverb.server.transcription.upstream import endpoint
from tests.support.audio.sounds import RATE, SAMPLE, read_bytes, room, to_int16, wav_bytes
from tests.support.patched import patched, with_proxies_only_in_the_parent, without_package
from tests.support.server import Server, free_port, run

SHORT = "short.wav", wav_bytes(soundfile.read(SAMPLE, 2 * RATE)[0])
SOCKS = {"ALL_PROXY": "socks5://127.0.0.1:1", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}


def transcribe(server, file=SHORT, key="callers-key", **fields):
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key=key, max_retries=0) as client:
        return client.audio.transcriptions.create(file=file, model="whisper-1", **fields)


def test_real_reverberant_speech_is_recognised(server, audio):
    near = scenes.build(audio, "near")
    heard = transcribe(server, ("a.wav", wav_bytes(near.samples[near.turns[2]]))).text
    assert jiwer.wer(near.transcripts[2].lower(), heard) < 0.5


def test_json_and_text(server):
    text = transcribe(server, language="en").text
    assert text
    assert transcribe(server, response_format="text").strip() == text


def test_a_long_silence_has_no_words(server):
    assert transcribe(server, ("a.wav", wav_bytes(np.zeros((70 * RATE, 1))))).text == ""


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({"response_format": "srt"}, "json or text"),
        ({"stream": True}, "stream"),
        ({"language": "de"}, "English"),
        ({"extra_body": {"languages": ["de", "fr"]}}, "English"),
        ({"extra_body": {"keywords": ["dereverb"]}}, "keywords"),
    ],
)
def test_what_pocketsphinx_cannot_do_is_said(server, fields, says):
    with pytest.raises(openai.BadRequestError, match=says) as error:
        transcribe(server, **fields)
    assert error.value.code == "unsupported_by_recogniser"


def test_without_any_recogniser():
    with Server(command=patched(without_package, "pocketsphinx")) as bare:  # noqa: SIM117
        with pytest.raises(openai.APIStatusError, match=r"DEREVERB_ASR_URL.*\[asr\]"):
            transcribe(bare)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # OpenAI's, of translations.
def test_forwarding_to_a_second_instance():
    with Server(api_keys="upstream-key") as back:
        with Server(asr_url=f"{back.url}/v1", asr_key="upstream-key\n", env=SOCKS) as front:
            assert transcribe(front).text
            with pytest.raises(openai.BadRequestError, match="json or text"):
                transcribe(front, response_format="vtt")
            with openai.OpenAI(base_url=f"{front.url}/v1", api_key="any") as client:
                assert [model.id for model in client.models.list()] == ["whisper-1", "pocketsphinx"]
                assert client.models.retrieve("whisper-1").owned_by == "dereverb"
                with pytest.raises(openai.NotFoundError, match="/v1/models"):
                    client.models.retrieve("another")
                with pytest.raises(openai.BadRequestError, match="cannot translate"):
                    client.audio.translations.create(file=SHORT, model="whisper-1")
        with Server(asr_url=back.url) as keyless:  # noqa: SIM117
            with pytest.raises(openai.InternalServerError, match=r"502.*DEREVERB_ASR_KEY"):
                transcribe(keyless, key="upstream-key")


class Recorder(BaseHTTPRequestHandler):
    """A recogniser that notes each request, and does as its prompt says."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
        parts = email.message_from_bytes(head + body, policy=email.policy.HTTP).iter_parts()
        fields = [
            (p.get_param("name", header="content-disposition"), p.get_payload(decode=True))
            for p in parts
        ]
        self.server.seen = self.headers, fields
        with contextlib.suppress(OSError):
            getattr(self, dict(fields)["prompt"].decode().split()[0])()

    def reply(self, status, media_type, body):
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.end_headers()
        self.wfile.write(body)

    def subtitles(self):
        self.reply(
            200, "text/plain; charset=utf-8", "1\n00:00:00,000 --> 00:00:01,000\nçà\n".encode()
        )

    def overloaded(self):
        self.reply(429, "application/json", b'{"error": {"message": "slow down"}}')

    def dawdle(self):
        self.rfile.read(1)  # Until the caller gives up.

    def events(self):
        event = json.dumps({"type": "transcript.text.delta", "delta": "hi"})
        self.reply(200, "text/event-stream", f"data: {event}\n\n".encode())
        self.server.first_event_seen.wait(200)
        self.wfile.write(f"data: {event}\n\n".encode())
        self.rfile.read(1)  # Until the caller gives up.

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def pair():
    with ThreadingHTTPServer(("127.0.0.1", 0), Recorder) as back:
        back.first_event_seen = threading.Event()
        threading.Thread(target=back.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{back.server_port}/inference"
        settings = {"asr_key": "ours", "asr_timeout_seconds": 2, "asr_upstream_model": "theirs"}
        with Server(asr_url=url, **settings) as front:
            yield front, back
        back.shutdown()


def test_fields_and_replies_pass_through(pair):
    front, back = pair
    samples = room(1.0, 3, 48_000)
    fields = {
        "prompt": "subtitles é",
        "response_format": "srt",
        "timestamp_granularities": ["word", "segment"],
    }
    reply = transcribe(front, ("in.wav", wav_bytes(samples, 48_000, "FLOAT")), **fields)
    assert reply.endswith("çà\n")
    headers, (*texts, (name, audio)) = back.seen
    assert headers["Authorization"] == "Bearer ours"
    assert "callers-key" not in str(headers)
    assert sorted(texts) == [
        ("model", b"theirs"),
        ("prompt", "subtitles é".encode()),
        ("response_format", b"srt"),
        ("timestamp_granularities[]", b"segment"),
        ("timestamp_granularities[]", b"word"),
    ]
    assert name == "file"
    assert soundfile.info(io.BytesIO(audio)).samplerate == RATE
    expected = dereverb.enhance(samples, 48_000, **FOR_TRANSCRIPTION, output_rate=RATE)
    assert np.array_equal(read_bytes(audio, "int16"), to_int16(expected))


def test_a_streamed_reply_is_relayed_as_it_comes(pair):
    front, back = pair
    with openai.OpenAI(base_url=f"{front.url}/v1", api_key="any") as client:
        create = client.audio.transcriptions.create
        events = iter(create(file=SHORT, model="m", prompt="events", stream=True))
        assert next(events).delta == "hi"
        back.first_event_seen.set()
        assert next(events).delta == "hi"
        with pytest.raises(openai.APIError, match="did not answer in time"):
            next(events)


def test_upstream_failures(pair):
    with pytest.raises(openai.RateLimitError, match="slow down"):
        transcribe(pair[0], prompt="overloaded")
    with pytest.raises(openai.InternalServerError, match="504"):
        transcribe(pair[0], prompt="dawdle")
    with pytest.raises(openai.BadRequestError, match="Unknown option"):
        transcribe(pair[0], extra_query={"asr_url": "anything"})
    with Server(asr_url=f"http://127.0.0.1:{free_port()}") as orphan:  # noqa: SIM117
        with pytest.raises(openai.InternalServerError, match=r"502.*could not be reached"):
            transcribe(orphan)


@pytest.mark.parametrize("path", ["", "/", "/v1/", "/v1/audio/transcriptions"])
def test_the_url_is_completed(path):
    assert endpoint(f"http://localhost:1{path}") == "http://localhost:1/v1/audio/transcriptions"


def test_a_job_that_a_retry_cannot_help_runs_once(pair):
    before = pair[0].metric("admitted_total", route="upload")
    with openai.OpenAI(base_url=f"{pair[0].url}/v1", api_key="any") as client:  # noqa: SIM117
        with pytest.raises(openai.InternalServerError, match="504"):
            client.audio.transcriptions.create(file=SHORT, model="m", prompt="dawdle")
    assert pair[0].metric("admitted_total", route="upload") == before + 1


def test_long_audio_goes_on_as_flac(pair):
    front, back = pair
    silence = wav_bytes(np.zeros(760 * 8000, np.int16), 8000, format="FLAC")
    transcribe(
        front,
        ("in.flac", silence),
        prompt="subtitles",
        response_format="srt",
        extra_query={"method": "none"},
    )
    sent = soundfile.info(io.BytesIO(dict(back.seen[1])["file"]))
    assert sent.format == "FLAC"
    assert sent.duration == 760


def test_a_proxy_that_cannot_work_is_said_at_the_start():
    env = {"DEREVERB_ASR_URL": "http://127.0.0.1:1", "all_proxy": "gopher://me:secret@127.0.0.1:1"}
    result = run("serve", "--port", 0, env=os.environ | env | {"no_proxy": "", "NO_PROXY": ""})
    assert result.returncode == 2
    assert "secret" not in result.stderr
    assert "ALL_PROXY" in result.stderr


def test_proxies_are_looked_up_before_the_workers_fork():
    with Server(
        patched(with_proxies_only_in_the_parent), workers=2, asr_url="http://127.0.0.1:1"
    ) as forked:
        assert "worker died" not in forked.log
