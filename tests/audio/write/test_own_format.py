"""`format=same`, and the formats that it needs."""

import json
import shutil
import subprocess

import av
import numpy as np
import pytest

import dereverb
from dereverb.batch.corpus import probed
from tests.support.audio.sounds import RATE, read_bytes, room, wav_bytes
from tests.support.jobs import finished, result, submit
from tests.support.server import run


@pytest.fixture
def probe(program):
    """By the ffprobe command, which is another build than the one that wrote the file."""

    def describe(path):
        flags = "-v error -of json -show_format -show_streams -show_chapters".split()  # noqa: SIM905
        return json.loads(subprocess.check_output([program("ffprobe"), *flags, path]))

    return describe


def pictures(path):
    with av.open(path) as container:
        return [bytes(packet) for packet in container.demux(video=0) if packet.size]


@pytest.mark.parametrize(
    ("name", "wanted", "is_own"),
    [
        ("timecode.wav", "wav", True),
        ("tagged.flac", "flac", True),
        ("tagged.mp3", "mp3", True),
        ("tagged.m4a", "m4a", True),
        ("book.m4b", "m4b", True),
        ("phone.mp4", "mp4", True),
        ("camera.mov", "mov", True),
        ("recorder.webm", "webm", True),
        ("browser.webm", "webm", True),
        ("subtitled.mkv", "mkv", True),
        ("video.avi", "mkv", False),
        ("voice.wma", "m4a", False),
        ("voice.amr", "m4a", False),
    ],
)
def test_a_format_is_told_by_its_content(audio, tmp_path, name, wanted, is_own):
    source = probed(shutil.copy(audio / "found" / name, tmp_path / "misnamed.wav"))
    assert source.own_format.file_format.name == wanted
    assert source.own_format.is_exact == is_own


@pytest.mark.parametrize("name", ["book.m4b", "camera.mov", "recorder.webm"])
def test_a_recording_comes_back_as_it_came(server, audio, tmp_path, probe, name):
    source = audio / "found" / name
    reply = server.upload(source.read_bytes(), format="same", method="smif-net")
    assert reply.headers["content-disposition"].endswith(f'{source.suffix}"')
    assert "x-dereverb-warnings" not in reply.headers
    (output := tmp_path / name).write_bytes(reply.content)
    before, after = probe(source), probe(output)
    assert [each["codec_name"] for each in after["streams"]] == [
        each["codec_name"] for each in before["streams"]
    ]
    for key in "major_brand", "title":
        assert after["format"]["tags"].get(key) == before["format"]["tags"].get(key)
    assert [each["tags"] for each in after["chapters"]] == [
        each["tags"] for each in before["chapters"]
    ]
    if name != "book.m4b":
        assert pictures(output) == pictures(source)


@pytest.mark.parametrize(("suffix", "codec"), [("mov", "mov_text"), ("webm", "webvtt")])
def test_subtitles_and_chapters_go_into_the_new_video_formats(
    audio, tmp_path, program, probe, suffix, codec
):
    picture = audio / "found" / ("camera.mov" if suffix == "mov" else "recorder.webm")
    (tmp_path / "words.srt").write_text("1\n00:00:00,500 --> 00:00:01,500\nHello\n")
    (tmp_path / "parts").write_text(
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=1\ntitle=One\n"
    )
    inputs = "-i", picture, "-i", "words.srt", "-i", "parts"
    flags = "-map 0 -map 1 -map_chapters 2 -c copy in.mkv".split()  # noqa: SIM905
    subprocess.run([program("ffmpeg"), "-v", "error", *inputs, *flags], cwd=tmp_path, check=True)
    output = tmp_path / f"out.{suffix}"
    dereverb.enhance_file(tmp_path / "in.mkv", output, method="none", on_warning=lambda _: None)
    found = probe(output)
    assert codec in [each["codec_name"] for each in found["streams"]]
    assert [each["tags"]["title"] for each in found["chapters"]] == ["One"]
    words = subprocess.check_output(
        [program("ffmpeg"), "-v", "error", "-i", output, "-f", "srt", "-"]
    )
    assert b"Hello" in words


def test_a_picture_that_webm_cannot_hold_is_refused_with_a_format_that_can(audio, tmp_path):
    with pytest.raises(dereverb.OptionError, match="Try mkv"):
        dereverb.enhance_file(audio / "found/camera.mov", tmp_path / "out.webm", method="none")


def test_a_job_says_which_format_it_became(server):
    identity = submit(server, wav_bytes(room(1.0), RATE, format="AIFF"), {"format": "same"})
    done = finished(server, identity)
    assert done["report"]["format"] == "wav"
    assert [each["code"] for each in done["warnings"]] == ["format_changed"]
    assert result(server, identity).headers["content-type"] == "audio/wav"


def test_a_batch_gives_each_recording_its_own_format(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.wav").write_bytes(wav_bytes(room(1.0)))
    (tmp_path / "in/b.wav").write_bytes(wav_bytes(room(1.0), format="FLAC"))
    done = run("batch", tmp_path / "in", tmp_path / "out", "--format", "same")
    assert done.returncode == 0
    assert sorted(path.name for path in (tmp_path / "out").glob("[ab].*")) == ["a.wav", "b.flac"]
    assert "Kaldi" not in done.stderr


@pytest.mark.parametrize("kind", ["FLAC", "AIFF"])
def test_looking_for_the_format_does_not_disturb_the_reading(server, kind):
    data = wav_bytes(room(3.0, 1), format=kind)
    result = server.upload(data, format="same", method="none").content
    assert np.array_equal(read_bytes(result), read_bytes(data))
