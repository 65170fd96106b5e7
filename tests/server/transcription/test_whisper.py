"""The service with Whisper tiny.en inside it, through OpenAI's own client."""

import os
import re
import sys

import numpy as np
import openai
import pytest
import soundfile

from benchmarks.quality import judges, scenes
from dereverb.server.transcription import transcripts
from tests.support.server import run, wait_until
from tests.support.sounds import RATE, SAMPLE, wav_bytes

SPEECH = soundfile.read(SAMPLE, 4 * RATE)[0]


@pytest.fixture
def client(whisper):
    with openai.OpenAI(base_url=f"{whisper.url}/v1", api_key="any", max_retries=0) as opened:
        yield opened


def transcribe(client, samples=SPEECH, rate=RATE, **fields):
    file = "a.wav", wav_bytes(samples, rate)
    return client.audio.transcriptions.create(file=file, model="whisper-1", **fields)


def holders(server):
    """The processes that have the model's library loaded."""
    return [
        each for each in server.family() if any("ctranslate2" in m.path for m in each.memory_maps())
    ]


def test_one_process_holds_the_model_and_it_is_listed(whisper, client):
    assert len(holders(whisper)) == 1
    assert [model.id for model in client.models.list()] == ["whisper-1", "model"]


def test_every_format_has_the_same_words(client):
    text = transcribe(client, language="en", temperature=0).text
    assert len(text.split()) > 5
    assert transcribe(client, response_format="text") == f"{text}\n"
    assert re.match(
        r"1\n00:00:00,\d{3} --> 00:00:0\d,\d{3}\n\w", transcribe(client, response_format="srt")
    )
    assert re.match(r"WEBVTT\n\n00:00:00\.\d{3} --> ", transcribe(client, response_format="vtt"))
    *deltas, done = transcribe(client, stream=True)
    assert {each.type for each in deltas} == {"transcript.text.delta"}
    assert (done.type, done.text, "".join(each.delta for each in deltas)) == (
        "transcript.text.done",
        text,
        text,
    )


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
    assert (reply.duration, reply.language) == (14, "en")
    for timed in reply.words, reply.segments:
        assert (6 < timed[0].start < 8, 10 < timed[-1].end < 12) == (True, True)
    assert " ".join(each.word for each in reply.words) == reply.text


def test_a_prompt_is_heard(client):
    assert (
        transcribe(client, prompt="ALL OF THIS IS IN CAPITALS, AS IS WHAT FOLLOWS").text
        != transcribe(client).text
    )


@pytest.mark.parametrize("level", [0, 0.003])
def test_silence_has_no_words(client, level):
    assert transcribe(client, np.random.default_rng(0).normal(0, level, 12 * RATE)).text == ""


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({"language": "de"}, "does not know 'de'"),
        ({"temperature": 3}, "0 to 1"),
        ({"response_format": "diarized_json"}, "verbose_json"),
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
    (holder,), long = holders(whisper), np.tile(soundfile.read(SAMPLE)[0][:, 0], 60)
    with transcribe(client, long, stream=True, extra_query={"method": "none"}) as events:
        next(iter(events))
        assert whisper.metric("upload_memory_bytes") > 160 << 20
    wait_until(lambda: not whisper.metric("uploads"))
    wait_until(lambda: holder.cpu_percent(0.5) == 0)  # Minutes of speech is left undone.


def test_a_model_that_dies_is_replaced(whisper, client):
    holders(whisper)[0].kill()
    assert transcribe(client).text


@pytest.mark.parametrize(
    ("settings", "says"),
    [({"MODEL": "/"}, "model.bin"), ({"MODEL": "tiny", "URL": "http://127.0.0.1:1"}, "Unset one")],
)
def test_bad_settings_fail_at_the_start(settings, says):
    env = {f"DEREVERB_ASR_{name}": value for name, value in settings.items()}
    result = run("serve", "--port", 0, env=os.environ | env | {"HF_HUB_OFFLINE": "1"})
    assert (result.returncode, says in result.stderr) == (2, True)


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
