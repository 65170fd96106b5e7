"""The service with Whisper tiny inside it, through OpenAI's own client."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import openai
import pytest
import soundfile

from benchmarks.quality import judges, scenes
from dereverb.server.transcription import transcripts
from dereverb.transcripts.recognisers.whisper import load, plain_words
from dereverb.transcripts.recognisers.whisper_utterance import hear
from dereverb.transcripts.words import Hints
from tests.support.audio.sounds import RATE, SAMPLE, sample_speech, to_int16, wav_bytes
from tests.support.hub import mock_hub
from tests.support.server import Server, run, wait_until

SPEECH = soundfile.read(SAMPLE, 4 * RATE)[0]
TRANSCRIBE, SILENCE = "/v1/audio/transcriptions", {"file": wav_bytes(np.zeros(RATE))}


def client_of(server):
    return openai.OpenAI(base_url=f"{server.url}/v1", api_key="any", max_retries=0)


@pytest.fixture
def client(whisper):
    with client_of(whisper) as opened:
        yield opened


def transcribe(client, samples=SPEECH, rate=RATE, **fields):
    """Any temperature but 0 spares the retries, which this synthetic voice would set off."""
    file, usual = ("a.wav", wav_bytes(samples, rate)), {"language": "en", "temperature": 0.001}
    return client.audio.transcriptions.create(file=file, model="whisper-1", **usual | fields)


def holders(server):
    """The processes that have the model's library loaded."""
    return [
        each for each in server.family() if any("ctranslate2" in m.path for m in each.memory_maps())
    ]


def test_one_process_holds_the_model_and_it_is_listed(whisper, whisper_folder, client):
    assert len(holders(whisper)) == 1
    assert [model.id for model in client.models.list()] == ["whisper-1", whisper_folder.name]


def test_every_format_has_the_same_words(client):
    text = transcribe(client).text
    assert len(text.split()) > 5
    assert transcribe(client, response_format="text") == f"{text}\n"
    assert re.match(
        r"1\n00:00:00,\d{3} --> 00:00:0\d,\d{3}\n\w", transcribe(client, response_format="srt")
    )
    assert re.match(r"WEBVTT\n\n00:00:00\.\d{3} --> ", transcribe(client, response_format="vtt"))
    *deltas, done = transcribe(client, stream=True)
    assert {each.type for each in deltas} == {"transcript.text.delta"}
    assert done.type == "transcript.text.done"
    assert done.text == text
    assert "".join(each.delta for each in deltas) == text


def test_times_are_on_the_inputs_clock(client):
    late = np.pad(np.repeat(SPEECH, 3, axis=0), ((7 * 48_000, 3 * 48_000), (0, 0)))
    reply = transcribe(
        client,
        late,
        48_000,
        response_format="verbose_json",
        timestamp_granularities=["word", "segment"],
    )
    type(reply).model_validate(reply.model_dump())
    assert reply.duration == 14
    assert reply.language == "english"
    for timed in reply.words, reply.segments:
        assert 6 < timed[0].start < 8
        assert 10 < timed[-1].end < 12
    assert " ".join(each.word for each in reply.words) == reply.text


def in_doubt(client, **fields):
    """Left reverberant, the words are unclear enough for a hint to change them."""
    return transcribe(client, extra_query={"method": "none"}, **fields).text


def test_a_prompt_is_heard(client):
    prompt = "HELLO, CAN YOU HEAR ME? ALL OF THIS IS IN CAPITALS, AS IS WHAT FOLLOWS"
    assert in_doubt(client, prompt=prompt) != in_doubt(client)


def test_keywords_and_languages_are_heard(client):
    keywords = {"keywords": ["HULLO", "CAN YOU HEAR ME", "THE OTHER SIDE", "A LARGE ROOM"]}
    assert in_doubt(client, extra_body=keywords) != in_doubt(client) == in_doubt(client)
    among = {"language": "", "extra_body": {"languages": ["de", "fi"]}}
    assert transcribe(client, response_format="verbose_json", **among).language in (
        "german",
        "finnish",
    )


@pytest.mark.parametrize(
    "terms", [("Kubernetes", "Siobhan"), ("chainsaw",), ("lights on", "Alexa")]
)
def test_terms_make_no_words_of_noise(whisper_folder, audio, terms):
    model = load(str(whisper_folder), 1)
    noise = soundfile.read(audio / "found/chainsaw.flac", dtype="float32")[0]
    heard = hear(model, to_int16(noise), Hints("en", terms), True)
    segments, _ = model.transcribe(noise, "en", hotwords=", ".join(terms), temperature=0)
    texts = [word.text for word in heard.words] + [segment.text for segment in segments]
    assert not set(plain_words(" ".join(texts))) & set(plain_words(" ".join(terms)))


def test_single_words_are_not_said_twice(whisper_folder, audio):
    model = load(str(whisper_folder), 1)
    digits = soundfile.read(audio / "found/short-word.flac", dtype="int16")[0]
    for start, end in (0, 1.9), (2.3, 4.0), (4.6, 6.2):
        speech = digits[round(start * RATE) : round(end * RATE)]
        assert len(hear(model, speech, Hints(), True).words) == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # OpenAI's, of translations.
def test_a_translation_is_in_english(client):
    fields = {"model": "whisper-1", "response_format": "verbose_json", "temperature": 0.001}
    reply = client.audio.translations.create(file=("a.wav", wav_bytes(SPEECH)), **fields)
    assert reply.language == "english"
    assert bool(reply.text)


@pytest.mark.parametrize("level", [0, 0.003])
def test_silence_has_no_words(client, level):
    assert transcribe(client, np.random.default_rng(0).normal(0, level, 12 * RATE)).text == ""


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({"language": "xx"}, "does not know 'xx'"),
        ({"language": "", "extra_body": {"languages": ["xx"]}}, "does not know 'xx'"),
        ({"temperature": 3}, "0 to 1"),
        ({"response_format": "ttml"}, "verbose_json"),
    ],
)
def test_what_it_cannot_do_is_said(client, fields, says):
    with pytest.raises(openai.BadRequestError, match=says):
        transcribe(client, **fields)


def test_an_array_halves_the_errors_of_a_raw_microphone(client, audio):
    far = scenes.build(audio, "LargeRoom1 far")
    errors = [
        sum(
            judges.errors_between(
                far.transcripts[n],
                transcribe(client, far.samples[far.turns[n]], extra_query=query).text,
            )
            for n in (0, 4)
        )
        for query in ({"method": "none", "mics": 0}, {})
    ]
    assert errors[1] < errors[0] / 2


def test_it_holds_memory_and_stops_when_the_caller_hangs_up(whisper, client):
    (holder,), long = holders(whisper), np.tile(sample_speech()[:, 0], 120)
    start = cpu_seconds(holder)
    with transcribe(client, long, stream=True, extra_query={"method": "none"}) as events:
        next(iter(events))
        first_window = cpu_seconds(holder) - start
        assert whisper.metric("upload_memory_bytes") > 160 << 20
    wait_until(lambda: not whisper.metric("uploads"))
    transcribe(client, np.zeros(RATE))  # Requests are queued, so by now it has stopped.
    windows = len(long) / RATE / 30
    assert cpu_seconds(holder) - start < first_window * windows / 4


def cpu_seconds(process):
    return sum(process.cpu_times()[:2])


def test_a_model_that_dies_is_replaced(whisper, client):
    holders(whisper)[0].kill()
    assert transcribe(client).text


def test_a_failed_request_and_a_failed_reload_are_logged_and_got_over(whisper_folder, tmp_path):
    model = shutil.copytree(whisper_folder, tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    del config["alignment_heads"]
    (model / "config.json").write_text(json.dumps(config))
    with Server(workers=1, asr_model=model) as server, client_of(server) as client:
        (holder,) = holders(server)
        with pytest.raises(openai.InternalServerError, match="timestamp_granularities"):
            transcribe(client, response_format="verbose_json", timestamp_granularities=["word"])
        assert "failed on a request" in server.log
        assert holders(server) == [holder]
        model.rename(tmp_path / "away")
        holder.kill()
        with pytest.raises(openai.InternalServerError, match="being restarted"):
            transcribe(client)
        assert server.log.count("is being reloaded") > 1
        (tmp_path / "away").rename(model)
        wait_until(lambda: server.request("POST", TRANSCRIBE, files=SILENCE).status_code == 200)


def test_a_model_is_fetched_by_name_once_and_nothing_is_reported(whisper_folder, tmp_path):
    with mock_hub(whisper_folder) as (url, requests):
        env = {"HF_ENDPOINT": url, "HF_HOME": str(tmp_path), "NO_PROXY": "127.0.0.1"}
        with Server(workers=1, asr_model="tiny", env=env) as server, client_of(server) as client:
            assert transcribe(client).text
            assert all("/Systran/faster-whisper-tiny" in path for path in requests)
            assert any(path.endswith("model.bin") for path in requests)
            requests.clear()
            assert server.stop() == 0
            server.start()
    assert requests == []


def test_telemetry_is_off_before_the_libraries_load():
    code = """import os, sys, types
from dereverb.transcripts.recognisers.whisper import load
class Library(types.ModuleType):
    @property
    def WhisperModel(self):
        print(os.environ["ORT_DISABLE_TELEMETRY"], os.environ["HF_HUB_DISABLE_TELEMETRY"])
        return type("Model", (), {"__init__": lambda *_, **__: None})
assert not {"onnxruntime", "huggingface_hub"} & set(sys.modules)
sys.modules["faster_whisper"] = Library("faster_whisper")
load("tiny", 1)"""
    env = {name: value for name, value in os.environ.items() if "TELEMETRY" not in name}
    assert subprocess.check_output([sys.executable, "-c", code], env=env).split() == [b"1"] * 2


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"MODEL": "/"}, "model.bin"),
        ({"MODEL": "./absent"}, "no such folder"),
        ({"MODEL": "tiny", "URL": "http://127.0.0.1:1"}, "Unset one"),
    ],
)
def test_bad_settings_fail_at_the_start(settings, says):
    env = {f"DEREVERB_ASR_{name}": value for name, value in settings.items()}
    result = run("serve", "--port", 0, env=os.environ | env | {"HF_HUB_OFFLINE": "1"})
    assert result.returncode == 2
    assert says in result.stderr


def test_a_missing_extra_names_the_command(monkeypatch):
    from dereverb.server.transcription.whisper import Whisper

    monkeypatch.setitem(sys.modules, "faster_whisper", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[whisper\]'"):
        Whisper("tiny")


def test_words_stay_text_in_subtitles():
    segment = {"start": 3661.5, "end": 3662, "text": " <b>a</b> &\n\n00:00 --> b"}
    assert transcripts.respond("vtt", [segment], {}).body.decode() == (
        "WEBVTT\n\n01:01:01.500 --> 01:01:02.000\n&lt;b&gt;a&lt;/b&gt; &amp; 00:00 → b\n\n"
    )


def test_many_keywords_and_a_long_prompt_fit_the_model_together(client):
    keywords = [f"Xylometazolin{n}hydrochlorid" for n in range(40)]
    assert transcribe(
        client, prompt="An earlier sentence. " * 80, extra_body={"keywords": keywords}
    ).text


def test_a_silent_opening_does_not_choose_the_language(client):
    late = np.pad(sample_speech()[:, :1], ((35 * RATE, 0), (0, 0)))
    late += np.random.default_rng(0).normal(0, 1e-4, late.shape)
    asked = {
        "language": "",
        "extra_body": {"languages": ["nn", "ja", "en"]},
        "extra_query": {"method": "none"},
    }
    assert transcribe(client, late, response_format="verbose_json", **asked).language == "english"
