"""A damaged tag never costs the audio, and a file that is cut short says so."""

import struct
import subprocess
import sys

import av
import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.audio.containers import riff
from dereverb.audio.tags import id3_frames
from tests.support.audio.fuzz import tagged, with_chunks
from tests.support.audio.media import media
from tests.support.audio.opus import encoded
from tests.support.audio.sounds import RATE, codes, room

pytestmark = pytest.mark.quick

SOUND = room(4.0, 1)
TRACK = [[(0, SOUND[:, 0])]]


@pytest.fixture
def convert(tmp_path):
    """Converts bytes or a file, and returns the report and the output's path."""

    def run(source, kind="wav", **options):
        if isinstance(source, bytes):
            (tmp_path / "in").write_bytes(source)
            source = tmp_path / "in"
        output = tmp_path / f"out.{kind}"
        return dereverb.enhance_file(
            source, output, method="none", on_warning=id, **options
        ), output

    return run


def tags_of(path):
    with av.open(path) as container:
        return {key.lower(): value for key, value in container.metadata.items()}


@pytest.mark.parametrize(
    "make",
    [
        lambda: tagged("mp3", SOUND),
        lambda: tagged("m4a", SOUND),
        lambda: tagged("mkv", SOUND),
        lambda: tagged("opus", SOUND),
        lambda: encoded(SOUND, "webm")[0],
        lambda: media("matroska", "flac", TRACK, RATE, "libx264"),
        lambda: media("webm", "libopus", TRACK, RATE, "libvpx"),
        lambda: media("avi", "pcm_s16le", TRACK, RATE, "mpeg4"),
    ],
    ids=["mp3", "m4a", "mkv", "opus", "live webm", "mkv video", "webm video", "avi"],
)
def test_half_a_file_does_not_pass_for_a_whole_one(convert, make):
    whole = make()
    assert "truncated_input" not in codes(convert(whole)[0].warnings)
    report, _ = convert(whole[: len(whole) // 2 + 1])
    assert "truncated_input" in codes(report.warnings)
    assert 0.5 < report.seconds < 3


@pytest.mark.parametrize("error", [-7, -2, 1, 3, 4, 10, 1 << 30])
def test_a_wav_whose_list_has_the_wrong_size(convert, error):
    body = b"INFO" + riff.pack_chunks([(b"ICMT", b"some data about it\0\0")])
    data = bytearray(with_chunks([(b"LIST", body)], SOUND))
    data[40:44] = struct.pack("<I", len(body) + error)
    report, output = convert(bytes(data))
    assert soundfile.read(output)[0] == pytest.approx(SOUND[:, 0], abs=1e-4)
    assert codes(report.warnings) == ["metadata_left_out"]


@pytest.mark.parametrize("error", [3000, 1 << 27])
def test_an_id3_tag_that_claims_to_reach_into_the_sound(convert, error):
    whole = tagged("mp3", SOUND)
    expected = soundfile.read(convert(whole)[1])[0]
    header = id3_frames.pack_tag([(b"TIT2", bytes(id3_frames.tag_size(whole) + error % 9999))], 4)
    size = b"\x7f" * 4 if error > len(whole) else header[6:10]
    report, output = convert(whole[:6] + size + whole[10:], "flac")
    assert np.array_equal(soundfile.read(output)[0], expected)
    assert codes(report.warnings) == ["metadata_left_out"]
    assert tags_of(output)["title"] == "Título"


@pytest.mark.parametrize("kind", ["flac", "opus", "mp3", "m4a", "mkv", "wav"])
def test_no_damage_around_a_tag_costs_the_audio(convert, kind):
    whole = tagged(kind, SOUND[: RATE // 2])
    expected = convert(whole)[0].seconds
    title = whole.index("Título".encode())
    first = {"flac": 42, "mp3": 10, "wav": 36}.get(kind, title - 24)
    for place in range(max(first, title - 40), title + 8):
        for value in 0, 0x7F, 0xFF:
            damaged = whole[:place] + bytes([value]) + whole[place + 1 :]
            assert convert(damaged)[0].seconds >= expected - 0.01, (place, value)


# A size of two bytes takes in the checksum's id, so the checksum is read as another large size.
@pytest.mark.parametrize("damage", ["7fbf847be1977c", "7fbf846901fc74", "8d", "00"])
def test_a_matroska_whose_info_has_the_wrong_size(convert, damage):
    whole = tagged("mkv", SOUND[: RATE // 2])
    expected = soundfile.read(convert(whole)[1])[0]
    size = whole.rindex(b"\x15\x49\xa9\x66", 0, whole.index("Título".encode())) + 4
    patch = bytes.fromhex(damage)
    report, output = convert(whole[:size] + patch + whole[size + len(patch) :])
    assert np.array_equal(soundfile.read(output)[0], expected)
    assert codes(report.warnings) == ["metadata_left_out"]


@pytest.mark.parametrize("kind", ["mp3", "m4a", "mkv", "flac"])
@pytest.mark.parametrize("covers", [1000, 5000])
def test_very_many_covers(convert, kind, covers):
    report, _ = convert(tagged(kind, SOUND, covers))
    assert report.seconds == pytest.approx(4, abs=0.05)
    assert codes(report.warnings) == ["metadata_left_out"]


@pytest.mark.parametrize("name", ["bad-chapter.m4a", "huge-name.aiff"])
def test_reported_damaged_tags(audio, convert, name):
    report, _ = convert(audio / "found" / name)
    assert report.seconds > 0.4
    assert codes(report.warnings) == ["metadata_left_out"]


def test_a_damaged_picture_is_refused_with_a_cure_that_works(audio, convert):
    with pytest.raises(dereverb.OptionError, match="sk for wav"):
        convert(audio / "found/bad-picture-header.mp4", "mp4")
    assert convert(audio / "found/bad-picture-header.mp4")[0].seconds > 0.4


def test_ixml_that_is_nested_too_deep_is_left_out(convert):
    report, _ = convert(with_chunks([(b"iXML", b"<a>" * 5000 + b"</a>" * 5000)], SOUND))
    assert report.seconds == 4
    assert "'iXML'" in report.warnings[0].message


@pytest.mark.parametrize("place", [1, 20, 30, 37])
def test_a_chained_ogg_goes_on_after_a_damaged_head(convert, place):
    first, second, third = (bytearray(encoded(SOUND[:RATE])[0]) for _ in range(3))
    second[place] ^= 0x55
    assert convert(bytes(first + second + third))[0].seconds == pytest.approx(3, abs=0.05)


def test_text_in_a_code_page_is_kept_in_wav_and_named_elsewhere(convert):
    info = b"INFO" + riff.pack_chunks([(b"INAM", "Café\0\0".encode("cp1252")), (b"IART", b"A\0")])
    report, output = convert(with_chunks([(b"LIST", info)]))
    assert not report.warnings
    assert info in output.read_bytes()
    report, output = convert(with_chunks([(b"LIST", info)]), "flac")
    assert tags_of(output) == {"artist": "A"}
    assert "'title', which is not in Unicode" in report.warnings[0].message


def test_id3v23s_date_and_numbered_genre(audio, convert):
    tags = tags_of(convert(audio / "found/id3v23.mp3", "flac")[1])
    assert tags["date"] == "2024-03-15"
    assert tags["genre"] == "Speech"
    assert "tdat" not in tags


@pytest.mark.parametrize(("mics", "name"), [("2", b"Lav"), ("0,2", b"Mix + Lav")])
def test_ixml_names_the_tracks_that_were_used(convert, mics, name):
    tracks = b"".join(b"<TRACK><NAME>%s</NAME></TRACK>" % n for n in (b"Mix", b"Boom", b"Lav"))
    ixml = b"<BWFXML><TRACK_LIST>%s</TRACK_LIST></BWFXML>" % tracks
    _, output = convert(with_chunks([(b"iXML", ixml)], room(0.5, 3)), mics=mics)
    assert b"<NAME>%s</NAME>" % name in output.read_bytes()


def test_a_track_that_cannot_be_decoded_is_not_advised(audio, convert):
    warnings = convert(audio / "found/spatial-track.mov")[0].warnings
    (message,) = [each.message for each in warnings if each.code == "tracks_left_out"]
    assert "track=" not in message


def test_a_process_can_fork_after_reading_an_mp3(tmp_path):
    (tmp_path / "in.mp3").write_bytes(tagged("mp3"))
    script = """import gc, os, signal, dereverb
gc.disable()
dereverb.enhance_file("in.mp3", "out.mp3", method="none")
if not os.fork():
    signal.alarm(60)
    gc.collect()
    os._exit(0)
raise SystemExit(os.wait()[1])"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
