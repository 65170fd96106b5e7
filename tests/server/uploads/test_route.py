import io
import json
import subprocess

import numpy as np
import pyloudnorm
import pytest
import soundfile

import dereverb
from tests.support.audio.media import media, pictures, sound
from tests.support.audio.sounds import RATE, read_bytes, room, to_int16, wav_bytes
from tests.support.server import BIN

pytestmark = pytest.mark.quick

SAMPLES = to_int16(room())
WAV = wav_bytes(SAMPLES)


def test_body_form_and_one_file_per_microphone_agree(server):
    separate = [("file", (f"{m}.flac", wav_bytes(SAMPLES[:, m], format="FLAC"))) for m in range(4)]
    replies = server.upload(WAV), server.upload(files={"file": WAV}), server.upload(files=separate)
    assert len({reply.content for reply in replies}) == 1
    assert replies[0].headers["content-type"] == "audio/wav"
    assert replies[0].headers["x-dereverb-method"] == "smif"
    assert "x-dereverb-warnings" not in replies[0].headers


def test_flac_at_another_rate(server):
    reply = server.upload(WAV, format="FLAC", output_rate=8000, mics=[2, 0])
    assert soundfile.info(io.BytesIO(reply.content)).format == "FLAC"
    expected = to_int16(dereverb.enhance(SAMPLES, RATE, output_rate=8000, mics="2,0"))
    assert np.array_equal(read_bytes(reply.content, "int16"), expected)


@pytest.mark.parametrize(("format", "subtype"), [("OGG", "VORBIS"), ("MP3", "MPEG_LAYER_III")])
def test_lossy_input_gives_16_bits(server, format, subtype):
    reply = server.upload(files={"file": wav_bytes(room(3.0, 2), RATE, subtype, format)})
    info = soundfile.info(io.BytesIO(reply.content))
    assert info.subtype == "PCM_16"
    assert info.frames == 3 * RATE


def test_a_video_comes_back_as_a_video_at_a_loudness(server, tmp_path):
    (tmp_path / "in").write_bytes(media("mp4", "aac", [[(0, room()[:, 0])]], RATE, "libx264"))
    reply = server.upload(
        (tmp_path / "in").read_bytes(), format="mp4", loudness=-16, method="smif-net"
    )
    assert reply.headers["content-type"] == "video/mp4"
    assert reply.headers["x-dereverb-layout"] == "array"
    (tmp_path / "out").write_bytes(reply.content)
    assert pictures(tmp_path / "out") == pictures(tmp_path / "in")
    assert pyloudnorm.Meter(RATE).integrated_loudness(sound(tmp_path / "out")[0]) == pytest.approx(
        -16, abs=0.7
    )


def test_warnings_are_in_a_header_and_a_name_stays_text(server):
    name = "é\x7f<b>: x.wav"
    reply = server.upload(files={"file": (name, wav_bytes(SAMPLES * np.int16([1, 0, 1, 1]))[:-99])})
    warnings = json.loads(reply.headers["x-dereverb-warnings"])
    assert [warning["code"] for warning in warnings] == ["dead_channel", "truncated_input"]
    assert name in warnings[1]["message"]


@pytest.mark.parametrize(
    ("request_", "status", "code", "says"),
    [
        ({"content": WAV, "metod": "wpe"}, 400, "unknown_option", "Did you mean 'method'"),
        ({"content": WAV, "format": "aiff"}, 400, "invalid_option", "'flac'"),
        ({"content": WAV, "t60": [1, 2]}, 400, "invalid_option", "twice"),
        ({"content": WAV, "mics": "7"}, 400, "invalid_option", "4 channel"),
        ({"content": b""}, 422, "unreadable_audio", "empty"),
        ({"content": b"hello"}, 422, "unreadable_audio", "not audio"),
        ({"content": wav_bytes(SAMPLES, 4000)}, 422, "unsupported_sample_rate", "4000 Hz"),
        ({"files": {"audio": WAV}}, 400, "invalid_request", "field 'file'"),
        ({"files": {"file": WAV, "method": (None, "wpe")}}, 400, "invalid_request", "query string"),
        (
            {"content": b"x", "headers": {"content-type": "multipart/form-data"}},
            400,
            "invalid_request",
            "boundary",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_are_problem_documents(server, request_, status, code, says):
    reply = server.upload(**request_)
    assert reply.headers["content-type"] == "application/problem+json"
    assert reply.status_code == status
    assert reply.json()["status"] == status
    assert reply.json()["code"] == code
    assert says in reply.json()["detail"]


@pytest.mark.parametrize(
    ("path", "code"),
    [
        ("/nowhere", "not_found"),
        ("/static/__init__.py", "not_found"),
        ("/static/views/%2e%2e/page.js", "not_found"),
        ("/v1/dereverb", "method_not_allowed"),
    ],
)
def test_wrong_routes(server, path, code):
    assert server.request("GET", path).json()["code"] == code


def test_metrics_count_over_all_workers(server):
    def counts():
        return np.array(
            [
                server.metric("audio_seconds_total", route="upload"),
                server.metric("audio_seconds_total", route="stream"),
                server.metric("warnings_total", code="duplicate_channel"),
                server.metric("refusals_total", code="unreadable_audio"),
                server.metric("stream_lag_seconds_count"),
            ]
        )

    before = counts()
    for _ in range(6):
        server.upload(wav_bytes(SAMPLES[:, [0, 1, 2, 2]]))
        server.upload(b"junk")
        server.stream([SAMPLES.tobytes()])
    assert counts() - before == pytest.approx([18, 18, 6, 6, 6])
    assert server.metric("cpu_per_audio_second") > 0


def test_schemathesis_finds_no_fault(server, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    checks += ",response_schema_conformance"
    command = [BIN / "schemathesis", "run", f"{server.url}/openapi.json", "--checks", checks]
    command += ["--seed", "1", "--max-examples", "40", "--phases", "examples,coverage,fuzzing"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=250)
    assert result.returncode == 0, result.stdout


def test_a_form_that_is_cut_off_in_its_second_file_is_refused(server):
    part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a.wav"\r\n\r\n'
    whole = b"".join(part + wav_bytes(mic) + b"\r\n" for mic in room(0.5, 2).T) + b"--b--\r\n"
    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    assert server.upload(whole, headers=headers).headers["X-Dereverb-Method"] == "smif"
    reply = server.upload(whole[:-5000], headers=headers)
    assert reply.status_code == 400
    assert "cut off" in reply.json()["detail"]


def test_flac_takes_any_rate(server):
    reply = server.upload(WAV, format="flac", output_rate=88_201)
    assert soundfile.info(io.BytesIO(reply.content)).samplerate == 88_201


def test_more_channels_than_any_server_takes(server):
    reply = server.upload(wav_bytes(np.zeros((100, 65))))
    assert reply.status_code == 413
    assert reply.json()["code"] == "too_many_channels"
