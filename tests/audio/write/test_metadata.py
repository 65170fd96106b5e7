"""What a format can hold is carried over, as ffprobe reads it. One warning names the rest."""

import json
import re
import struct
import subprocess

import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.audio.containers import riff
from dereverb.audio.formats import FORMATS
from tests.support.audio.sounds import RATE, codes, room, wav_bytes
from tests.support.server import run

TITLE = 'Épisode 7: "=cmd" <b>; a\\b'
CHAPTERS = "".join(
    f"[CHAPTER]\nTIMEBASE=1/1\nSTART={n}\nEND={n + 1}\ntitle=Part {n}\n" for n in range(2)
)


@pytest.fixture
def ffmpeg(program, tmp_path):
    """Makes a file from 2 s of sound, which is input 0."""
    soundfile.write(tmp_path / "sound.wav", room(2.0, 1), RATE)
    (tmp_path / "chapters.txt").write_text(f";FFMETADATA1\n{CHAPTERS}")
    (tmp_path / "words.srt").write_text("1\n00:00:00,500 --> 00:00:01,500\nGuten Tag\n")

    def make(name, flags, *more):
        command = [program("ffmpeg"), "-v", "error", "-i", "sound.wav", *flags.split(), *more, name]
        subprocess.run(command, cwd=tmp_path, check=True)
        return tmp_path / name

    return make


@pytest.fixture
def probe(program):
    def read(path):
        flags = "-v", "quiet", "-of", "json", "-show_format", "-show_streams", "-show_chapters"
        found = json.loads(subprocess.check_output([program("ffprobe"), *flags, path]))
        streams = {each["codec_type"]: each for each in reversed(found["streams"])}
        tags = streams["audio"].get("tags", {}) | found["format"].get("tags", {})
        return found | streams | {"tags": {key.lower(): value for key, value in tags.items()}}

    return read


def convert(source, suffix, **options):
    output = source.with_name(f"out.{suffix}")
    report = dereverb.enhance_file(source, output, method="none", on_warning=print, **options)
    return output, [each.message for each in report.warnings]


@pytest.mark.parametrize("kind", ["mp3", "m4a"])
def test_tags_chapters_and_a_cover_pass_through_every_format(ffmpeg, probe, kind):
    flags = "-i chapters.txt -f lavfi -i color=red:64x64:d=0.04 -map 0 -map 2 -map_chapters 1"
    flags += " -c:v mjpeg -disposition:v attached_pic -metadata artist=Show -metadata"
    source = ffmpeg(f"in.{kind}", flags, f"title={TITLE}")
    assert "the cover" in convert(source, "webm")[1][0]
    for name in FORMATS.keys() - {"webm"}:
        output, warnings = convert(source, name)
        again, _ = convert(output.rename(output.with_stem("between")), "mp3")
        for found in probe(output.with_stem("between")), probe(again):
            assert found["tags"]["title"] == TITLE, name
            assert found["tags"]["artist"] == "Show", name
            assert warnings == [], name
            chapters = [
                (float(each["start_time"]), each["tags"]["title"]) for each in found["chapters"]
            ]
            assert chapters == [(0, "Part 0"), (1, "Part 1")], name
            assert found["video"]["width"] == 64, name
            assert found["video"]["disposition"]["attached_pic"] == 1, name


@pytest.mark.parametrize(("kind", "codec"), [("mkv", "srt"), ("mp4", "mov_text")])
def test_subtitles_and_the_tracks_language(ffmpeg, probe, program, kind, codec):
    flags = f"-f lavfi -i testsrc=d=2:s=64x48:r=5 -i words.srt -pix_fmt yuv420p -c:s {codec}"
    source = ffmpeg(f"in.{kind}", f"{flags} -metadata:s:a language=deu -metadata:s:s language=deu")
    for suffix in "mkv", "mp4":
        output, warnings = convert(source, suffix)
        found = probe(output)
        assert found["audio"]["tags"]["language"] == "deu"
        assert found["subtitle"]["tags"]["language"] == "deu"
        assert warnings == []
        text = subprocess.check_output(
            [program("ffmpeg"), "-v", "error", "-i", output, "-f", "srt", "-"], text=True
        )
        assert re.search(r"00:00:00,5\d\d --> 00:00:01,5\d\d\n.*Guten Tag", text)
    (warning,) = convert(source, "wav")[1]
    assert "the subtitles" in warning


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_the_containers_aspect_ratio_the_timecode_and_the_codec_tag(ffmpeg, probe, suffix):
    ffmpeg(
        "square.mp4",
        "-f lavfi -i testsrc=d=2:s=64x48:r=25 -c:v libx265 -x265-params log-level=0",
    )
    flags = "-i square.mp4 -map 1 -c copy -aspect 16:9 -tag:v hvc1 -timecode 10:00:00:00"
    output, warnings = convert(
        ffmpeg("in.mp4", f"{flags} -metadata creation_time=2024-05-01T10:00:00Z"), suffix
    )
    found = probe(output)
    assert found["video"]["display_aspect_ratio"] == "16:9"
    assert warnings == []
    assert found["tags"]["creation_time"].startswith("2024-05-01T10:00:00")
    if suffix == "mp4":
        assert found["video"]["codec_tag_string"] == "hvc1"
        assert found["data"]["tags"]["timecode"] == "10:00:00:00"
    else:
        assert found["tags"]["timecode"] == "10:00:00:00"


def test_a_cut_is_kept_or_refused(ffmpeg, probe):
    ffmpeg("whole.mp4", "-f lavfi -i testsrc=d=2:s=64x48:r=5 -c:v libx264 -pix_fmt yuv420p")
    source = ffmpeg("in.mp4", "-ss 1 -i whole.mp4 -map 1 -c copy")
    assert float(probe(convert(source, "mp4")[0])["format"]["duration"]) == pytest.approx(
        1, abs=0.1
    )
    with pytest.raises(dereverb.OptionError, match="Ask for mp4"):
        convert(source, "mkv")


def test_no_format_is_advised_that_would_refuse_too(ffmpeg):
    source = ffmpeg("in.wmv", "-f lavfi -i testsrc=d=2:s=64x48:r=5 -c:v wmv2")
    for suffix in "mp4", "mkv":
        with pytest.raises(dereverb.OptionError, match=r"\. Ask for wav"):
            convert(source, suffix)


def test_bwf_and_ixml(ffmpeg, probe):
    source = ffmpeg(
        "in.wav", "-write_bext 1 -metadata time_reference=576000000 -metadata originator=Recorder"
    )
    ixml = b"iXML", b"<BWFXML><SCENE>7</SCENE></BWFXML>"
    source.write_bytes(source.read_bytes() + riff.pack_chunks([ixml]))
    output, warnings = convert(source, "wav", output_rate=48_000)
    tags = probe(output)["tags"]
    assert tags["time_reference"] == "1728000000"
    assert tags["encoded_by"] == "Recorder"
    assert warnings == []
    assert ixml in riff.parse_header(output.read_bytes()).chunks
    output, (warning,) = convert(source, "flac")
    assert "'iXML'" in warning
    assert probe(convert(output, "wav")[0])["tags"]["time_reference"] == "576000000"
    piped = run("process", "-", "-", "--method", "none", input=source.read_bytes())
    assert b"Recorder" in piped.stdout
    assert "came after the audio" in piped.stderr


def test_one_warning_names_all_that_is_left_out(ffmpeg, probe):
    tags = (
        f"-metadata title=Kept -metadata mood=calm -metadata größe=1 -metadata essay={'x' * 70_000}"
    )
    output, (warning,) = convert(ffmpeg("in.mkv", tags), "m4a")
    assert "'essay'" in warning.lower()
    assert "'gr" in warning.lower()
    assert probe(output)["tags"].items() >= {("title", "Kept"), ("mood", "calm")}


def test_damaged_tags_never_cost_the_audio(ffmpeg, tmp_path):
    flags = "-i chapters.txt -f lavfi -i color=red:64x64:d=0.04 -map 0 -map 2 -map_chapters 1"
    flags += " -c:v mjpeg -metadata title=A"
    chunks = riff.parse_header(convert(ffmpeg("in.mp3", flags), "wav")[0].read_bytes()).chunks[1:]
    random, sound = np.random.default_rng(0), wav_bytes(room(0.3, 1))
    for suffix in [*FORMATS] * 6:
        damaged = [(name, np.frombuffer(body, np.uint8).copy()) for name, body in chunks]
        for _, body in damaged:
            body[random.integers(min(len(body), 250), size=4)] = random.integers(256, size=4)
        data = sound + riff.pack_chunks((name, body.tobytes()) for name, body in damaged)
        (tmp_path / "in.wav").write_bytes(data[:4] + struct.pack("<I", len(data) - 8) + data[8:])
        report = dereverb.enhance_file(
            tmp_path / "in.wav", tmp_path / f"out.{suffix}", method="none", on_warning=print
        )
        assert report.seconds == 0.3
        assert set(codes(report.warnings)) <= {"metadata_left_out"}


def test_uploads_and_batches_keep_them_too(ffmpeg, probe, server, tmp_path):
    source = ffmpeg("in.flac", "-metadata title=Kept")
    (tmp_path / "uploaded.mp3").write_bytes(
        server.upload(source.read_bytes(), format="mp3").content
    )
    (tmp_path / "list").write_text(str(source))
    assert "not 16-bit" not in run("batch", tmp_path / "list", tmp_path / "batch").stderr
    for output in tmp_path / "uploaded.mp3", tmp_path / "batch/in.wav":
        assert probe(output)["tags"]["title"] == "Kept"


@pytest.mark.parametrize(
    "name",
    [
        "tagged.mp3",
        "tagged.m4a",
        "tagged.flac",
        "subtitled.mkv",
        "timecode.wav",
        "phone.mp4",
        "anamorphic.mp4",
    ],
)
def test_reported_files(audio, probe, tmp_path, name):
    def summary(path):
        found = probe(path)
        video = [
            found.get("video", {}).get(key)
            for key in ("codec_tag_string", "display_aspect_ratio", "side_data_list")
        ]
        tags = {
            key: value
            for key, value in found["tags"].items()
            if not re.search("encoder|brand|duration|vendor", key)
        }
        return (
            tags,
            video,
            [each["tags"] for each in found["chapters"]],
            sorted(each["codec_type"] for each in found["streams"]),
        )

    dereverb.enhance_file(audio / "found" / name, tmp_path / name, method="none")
    assert summary(tmp_path / name) == summary(audio / "found" / name)
