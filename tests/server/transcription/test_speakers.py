"""Transcripts that say who spoke, by each route, through OpenAI's and Deepgram's own clients."""

import json
import re
import warnings

import httpx
import numpy as np
import openai
import pytest
import soundfile
from openai.types.audio import TranscriptionDiarized

from dereverb.server.jobs.query import JobQuery
from dereverb_client import Client
from tests.support import jobs
from tests.support.audio.meeting import TURNS, assert_turns_are_right, call, meeting
from tests.support.audio.sounds import RATE, agreement_db, read_bytes, to_int16, wav_bytes
from tests.support.recogniser import recogniser
from tests.support.server import Server, run

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from deepgram import DeepgramClient, DeepgramClientEnvironment
    from deepgram.core.api_error import ApiError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def diarized(server, samples, model="whisper-1", **fields):
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key="any", max_retries=0) as client:
        file = "a.wav", wav_bytes(samples)
        reply = client.audio.transcriptions.create(
            file=file, model=model, response_format="diarized_json", language="en", **fields
        )
        return list(reply) if fields.get("stream") else reply


@pytest.fixture
def deepgram(whisper):
    live = whisper.url.replace("http", "ws")
    places = DeepgramClientEnvironment(
        base=whisper.url, production=live, agent=live, agent_rest=whisper.url
    )
    with httpx.Client(timeout=300) as http:
        yield DeepgramClient(api_key="any", environment=places, httpx_client=http).listen.v1.media


def assert_segments_are_right(segments, turns=TURNS):
    found = [("ABC".index(each["speaker"]), each["start"], each["end"]) for each in segments]
    assert_turns_are_right(found, turns)


def test_openais_client_reads_who_said_what(whisper):
    reply = TranscriptionDiarized.model_validate(diarized(whisper, meeting()[0]).model_dump())
    assert reply.task == "transcribe"
    assert reply.duration == 15
    assert_segments_are_right([each.model_dump() for each in reply.segments])
    for speaker in "ABC":
        said = " ".join(each.text for each in reply.segments if each.speaker == speaker)
        assert "other side" in said.lower()
    assert reply.text.startswith("Speaker A: ")


def test_a_call_is_streamed_by_the_built_in_recogniser(server):
    *segments, done = diarized(server, call(), stream=True)
    assert {each.type for each in segments} == {"transcript.text.segment"}
    assert {each.speaker for each in segments} == {"A", "B"}
    assert done.type == "transcript.text.done"


def test_one_microphone_is_refused(server):
    with pytest.raises(openai.BadRequestError, match="two or more microphones"):
        diarized(server, call()[:, 0])


def test_another_server_hears_each_talker_or_diarizes_by_itself():
    theirs = {"text": "theirs", "segments": []}

    def answer(body):
        return 200, theirs if b"diarized_json" in body else {"text": "one utterance"}

    with recogniser(answer) as url, Server(asr_url=url) as server:
        assert {each.speaker for each in diarized(server, call()).segments} == {"A", "B"}
        assert diarized(server, call(), "gpt-4o-transcribe-diarize").text == "theirs"
        assert diarized(server, call()[:, 0]).text == "theirs"


def test_deepgrams_client_reads_speakers_and_utterances(deepgram):
    reply = deepgram.transcribe_file(
        request=wav_bytes(meeting()[0]), diarize=True, utterances=True, punctuate=True
    )
    assert reply.metadata.duration == 15
    assert reply.metadata.channels == 1
    assert_turns_are_right([(u.speaker, u.start, u.end) for u in reply.results.utterances])
    (channel,) = reply.results.channels
    assert {word.speaker for word in channel.alternatives[0].words} == {0, 1, 2}


def test_deepgrams_multichannel_and_plain_transcripts(whisper, deepgram):
    apart = deepgram.transcribe_file(request=wav_bytes(call()), multichannel=True).results
    first, second = (channel.alternatives[0] for channel in apart.channels)
    assert first.words[0].start < 1.5 < 3 < second.words[0].start
    assert apart.utterances is None
    raw = {"encoding": "linear16", "sample_rate": RATE}
    reply = whisper.request(
        "POST", "/v1/listen", params=raw, content=to_int16(call()[:, 0]).tobytes()
    )
    assert "other side" in reply.json()["results"]["channels"][0]["alternatives"][0]["transcript"]


def test_a_url_is_never_fetched(whisper, deepgram):
    with pytest.raises(ApiError, match="fetches nothing"):
        deepgram.transcribe_url(url=f"{whisper.url}/readyz")


def transcript(server, identity, **query):
    return server.request("GET", f"/v1/jobs/{identity}/transcript", params=query)


def test_a_job_has_tracks_turns_and_a_transcript_in_every_format(whisper):
    query = {"voices": "each", "transcribe": "true", "language": "en", "format": "flac"}
    identity = jobs.submit(whisper, wav_bytes(meeting()[0]), query)
    document = jobs.finished(whisper, identity)
    assert document["status"] == "done", document
    assert_turns_are_right([tuple(turn.values()) for turn in document["report"]["turns"]])
    assert read_bytes(jobs.result(whisper, identity).content).shape == (15 * RATE, 3)
    assert_segments_are_right(transcript(whisper, identity).json()["segments"])
    text = transcript(whisper, identity, response_format="text").text
    assert transcript(whisper, identity, response_format="json").json() == {"text": text.strip()}
    assert transcript(whisper, identity, response_format="verbose_json").json()["words"]
    for subtitles in "srt", "vtt":
        cues = transcript(whisper, identity, response_format=subtitles).text
        assert set(re.findall(r"--> .*\nSpeaker (\w): ", cues)) == {"A", "B", "C"}
    assert transcript(whisper, identity, response_format="doc").status_code == 400


def test_a_job_says_what_its_transcript_lacks(server):
    plain = jobs.submit(server, jobs.SHORT)
    assert "transcribe=true" in transcript(server, plain).json()["detail"]
    mono = jobs.submit(server, wav_bytes(call()[:, 0]), {"transcribe": "true"})
    jobs.finished(server, mono)
    assert transcript(server, mono).json()["text"]
    assert "diarize=true" in transcript(server, mono, response_format="diarized_json").text


def test_a_job_transcribes_the_sound_track_that_it_enhances():
    query = JobQuery.parse({"transcribe": "true", "track": "1"})
    assert query.request_for_transcript().options.track == 1


def test_a_job_keeps_its_result_if_the_recogniser_fails():
    with recogniser(lambda _: (500, {})) as url, Server(asr_url=url) as server:
        identity = jobs.submit(server, wav_bytes(call()[:, 0]), {"transcribe": "true"})
        assert jobs.finished(server, identity)["error"]["code"] == "recogniser_failed"
        assert len(read_bytes(jobs.result(server, identity).content)) == len(call())
        assert transcript(server, identity).status_code == 409


def test_the_command_needs_no_server(whisper_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", meeting()[0], RATE)
    result = run("transcribe", "in.wav", "out.json", "--diarize", "--model", str(whisper_folder))
    assert result.returncode == 0
    assert result.stderr == ""
    assert_segments_are_right(json.loads((tmp_path / "out.json").read_text())["segments"])
    soundfile.write("mono.wav", call()[:, 0], RATE)
    assert run("transcribe", "mono.wav", "out.srt", "--model", "pocketsphinx").returncode == 0
    assert re.match(r"1\n00:00:00,\d+ --> \S+\n(?!Speaker)\w", (tmp_path / "out.srt").read_text())


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["out.doc"], ".txt, .srt, .vtt, .json"),
        (["out.txt", "--diarize"], "two or more microphones"),
        (["out.txt", "--model", "./missing"], "no such folder"),
        (["out.txt", "--model", "pocketsphinx", "--language", "de"], "does not know 'de'"),
    ],
)
def test_the_command_says_what_is_wrong(tmp_path, monkeypatch, arguments, says):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", call()[:, 0], RATE)
    result = run("transcribe", "in.wav", *arguments)
    assert result.returncode == 2
    assert says in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.wav"]


def test_an_upload_the_client_and_a_batch_give_the_same_tracks(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus").mkdir()
    soundfile.write("corpus/in.wav", meeting()[0], RATE)
    options = {"voices": "each", "method": "smif-net"}
    Client(server.url).enhance_file("corpus/in.wav", "sent.wav", **options)
    assert run("batch", "corpus", "out", "--voices", "each", "--method", "smif-net").returncode == 0
    reply = server.request("POST", "/v1/dereverb", params=options, content=wav_bytes(meeting()[0]))
    tracks = read_bytes(reply.content)
    assert tracks.shape == (15 * RATE, 3)
    for name in "sent.wav", "out/in.wav":
        assert agreement_db(tracks, soundfile.read(name)[0]) > 60


def test_the_advice_for_multichannel_works(server):
    form = {"files": {"file": wav_bytes(np.zeros((1600, 2)))}}
    route = "/v1/audio/transcriptions"
    advice = "layout=separate&diarize=true"
    assert advice in server.request("POST", f"{route}?multichannel=true", **form).text
    assert server.request("POST", f"{route}?{advice}", **form).status_code == 200


def test_multichannel_transcribes_only_the_mics(whisper):
    query = {"multichannel": True, "mics": 1}
    reply = whisper.request("POST", "/v1/listen", params=query, content=wav_bytes(call()))
    left_out, chosen = (each["alternatives"][0] for each in reply.json()["results"]["channels"])
    assert left_out["words"] == []
    assert chosen["words"] != []
