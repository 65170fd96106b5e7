"""Whatever metadata went in is in the output and true of it, or is named in a warning.

The readers here, MediaInfo and MKVToolNix, share no code with the product or with FFmpeg.
"""

import json
import re
import struct
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dereverb
from dereverb.audio.containers import boxes, riff
from dereverb.audio.formats import FORMATS
from tests.support.audio.media import media
from tests.support.audio.sounds import RATE, room, wav_bytes

SOUND = room(4.0, 1)[:, 0]
PICTURE = bytes.fromhex(
    "89504e470d0a1a0a0000000d4948445200000001000000010802000000907753de0000000c4944415408d763f8cfc0"
    "00000301010018dd8db00000000049454e44ae426082"
)
LONG_TITLE = "A title that is longer than a hundred and twenty-seven bytes, " * 3 + "über"


def sized(name, body, version):
    size = len(body)
    syncsafe = bytes(size >> shift & 0x7F for shift in (21, 14, 7, 0))
    return name + (syncsafe if version == 4 or len(name) == 6 else size.to_bytes(4))


def frame(name, body, version=4):
    return sized(name, body, version) + bytes(2) + body


def text(*values, version=4):
    if version == 4:
        return b"\3" + "\0".join(values).encode()
    return b"\1" + b"\0\0".join(each.encode("utf-16") for each in values)


def in_english(*values, version=4):
    return text(*values, version=version)[:1] + b"eng" + text(*values, version=version)[1:]


def chapter(number, start, end, title, version, *more):
    inner = frame(b"TIT2", text(title, version=version), version) + b"".join(more)
    return frame(
        b"CHAP", b"c%d\0" % number + struct.pack(">II", start, end) + b"\xff" * 8 + inner, version
    )


def entries(version):
    """Each has its frames, words that a reader must find, and one that would name its loss."""

    def plain(name, *values):
        return frame(name, text(*values, version=version), version)

    picture = frame(b"APIC", b"\0image/png\0\3\0" + PICTURE, version)
    return {
        "title": (plain(b"TIT2", "Épisode"), ["Épisode"], "title"),
        "artists": (
            plain(b"TPE1", "Ann", "Bo") if version == 4 else plain(b"TPE1", "Ann/Bo"),
            ["Ann", "Bo"],
            "artist",
        ),
        "comment": (
            frame(b"COMM", in_english("", "Remark", version=version), version),
            ["Remark"],
            "comment",
        ),
        "lyrics": (
            frame(b"USLT", in_english("", "Lalala", version=version), version),
            ["Lalala"],
            "lyrics",
        ),
        "isrc": (plain(b"TSRC", "DEA122600001"), ["DEA122600001"], "isrc"),
        "own": (plain(b"TXXX", "Guest", "Somebody"), ["Somebody"], "guest"),
        "link": (
            frame(b"WOAR", b"https://example.org/ann", version),
            ["example.org/ann"],
            "website",
        ),
        "rating": (frame(b"POPM", b"a@example.org\0\xc4\0\0\0\7", version), ["196"], "POPM"),
        "cover": (picture, ['"Cover": "Yes"|image/png|cover.png'], "cover"),
        "chapters": (
            chapter(0, 1700, 2500, LONG_TITLE, version, picture)
            + chapter(1, 2500, 4000, "Second", version),
            [],
            "chapters' pictures",
        ),
    }


def mp3_with(frames, version):
    sound = media("mp3", "mp3", [[(0, SOUND)]], RATE)
    body = b"".join(frames) + bytes(20)
    return (
        sized(b"ID3" + bytes([version, 0, 0]), body, 4) + body + sound[sound.index(b"\xff\xf3") :]
    )


def convert(source, suffix, **options):
    output = source.with_name(f"{source.stem}-out.{suffix}")
    report = dereverb.enhance_file(source, output, method="none", on_warning=print, **options)
    return output, " ".join(each.message for each in report.warnings)


@pytest.fixture(scope="module")
def mediainfo(program):
    found = program("mediainfo")

    def read(path):
        command = [found, "--Full", "--Output=JSON", path]
        return json.loads(subprocess.check_output(command, env={"LC_ALL": "C.UTF-8"}))["media"][
            "track"
        ]

    return read


def chapters_in(tracks):
    """Each start in milliseconds, and the title."""
    menus = [each.get("extra", {}) for each in tracks if each["@type"] == "Menu"]
    found = [
        (key[1:].split("_"), title)
        for menu in menus
        for key, title in menu.items()
        if key[1].isdigit()
    ]
    return {
        (1000 * int(seconds) + int(rest), title.split(":")[-1])
        for (_, _, seconds, rest), title in found
    }


NOT_SHOWN = "rating", "artists"  # Of ID3, MediaInfo shows no rating, and only a first value.
CANNOT_HOLD = {"rating": set(FORMATS) - {"mp3", "wav"}, "cover": {"webm"}}


@settings(max_examples=15)
@given(
    version=st.sampled_from([3, 4]),
    chosen=st.sets(st.sampled_from(list(entries(4))), min_size=1),
    route=st.lists(st.sampled_from(list(FORMATS)), min_size=1, max_size=2),
)
@example(4, set(entries(4)), ["opus"])
@example(4, set(entries(4)), ["m4a", "flac"])
@example(3, set(entries(4)), ["flac", "mp3"])
def test_a_tag_is_kept_or_if_the_format_lacks_it_named(
    mediainfo, tmp_path_factory, version, chosen, route
):
    path, said = tmp_path_factory.mktemp("tags") / "in.mp3", ""
    path.write_bytes(mp3_with([entries(version)[name][0] for name in sorted(chosen)], version))
    for suffix in route:
        path, warnings = convert(path, suffix)
        said += warnings
    tracks = mediainfo(path)
    found = json.dumps(tracks, ensure_ascii=False)
    for name in chosen - {"chapters"}:
        whole, words, loss = entries(version)[name]
        if CANNOT_HOLD.get(name, set()) & set(route):
            assert loss in said
        elif name in NOT_SHOWN and set(route) <= {"mp3", "wav"}:
            assert whole in path.read_bytes()
        elif name == "artists" and route[-1] in ("mp3", "wav"):
            assert re.search(rb"Ann\W{1,3}Bo", path.read_bytes())
        else:
            for word in words:
                assert any(each in found for each in word.split("|")), name
    if "chapters" in chosen and route[-1] not in ("mp3", "wav"):  # It shows no chapters of those.
        assert chapters_in(tracks) >= {(1700, LONG_TITLE), (2500, "Second")}
        assert "chapters' pictures" in said


@pytest.mark.parametrize("version", [3, 4])
def test_an_mp3s_frames_come_back_byte_for_byte_but_for_the_stale(tmp_path, version):
    kept = [each for each, _, _ in entries(version).values()] + [frame(b"PCST", bytes(4), version)]
    stale = frame(b"TLEN", text("1234", version=version), version)
    stale += frame(b"TXXX", text("replaygain_track_gain", "-3 dB", version=version), version)
    (tmp_path / "in.mp3").write_bytes(mp3_with([*kept[:3], stale, *kept[3:]], version))
    output, said = convert(tmp_path / "in.mp3", "mp3")
    assert output.read_bytes()[3] == version
    assert output.read_bytes()[10:].startswith(b"".join(kept) + bytes(10) + b"\xff")
    assert said == ""


def test_an_m4as_items_come_back_whole_and_the_index_is_first(tmp_path, mediainfo):
    (tmp_path / "in.mp3").write_bytes(mp3_with([each for each, _, _ in entries(4).values()], 4))
    first, _ = convert(tmp_path / "in.mp3", "m4a")
    first.write_bytes(
        first.read_bytes().replace(b"\xa9lyr", b"\xa9xyq")
    )  # One that we do not know.
    second, said = convert(first, "m4b")
    lists = [
        each.read_bytes().partition(b"ilst")[2].partition(b"free")[0] for each in (first, second)
    ]
    assert lists[0] == lists[1]
    assert said == ""
    assert "©xyq" in convert(first, "flac")[1]
    with second.open("rb") as file:
        assert [kind for kind, _, _ in boxes.in_file(file)] == [b"ftyp", b"moov", b"free", b"mdat"]
    assert mediainfo(second)[0]["IsStreamable"] == "Yes"


@pytest.fixture
def film(program, tmp_path):
    """With a flagged sound track in Brazilian Portuguese, and subtitles that overlap."""
    (tmp_path / "plain.mkv").write_bytes(
        media("matroska", "flac", [[(0, np.tile(SOUND, 2))]], RATE, "libx264")
    )
    cues = "1\n00:00:01,000 --> 00:00:04,000\nOne\n\n2\n00:00:03,000 --> 00:00:05,000\nTwo\n"
    (tmp_path / "words.srt").write_text(cues)
    flags = "--default-track-flag 0 --commentary-flag 0 --original-flag 0 --visual-impaired-flag 0"
    command = f"-q -o in.mkv --language 0:pt-BR {flags} plain.mkv --language 0:de-CH words.srt"
    subprocess.run([program("mkvmerge"), *command.split()], cwd=tmp_path, check=True)
    return tmp_path / "in.mkv"


def test_a_tracks_flags_and_its_exact_language(film, program):
    def described(path):
        tracks = json.loads(subprocess.check_output([program("mkvmerge"), "-J", path]))["tracks"]
        names = (
            "language_ietf",
            "default_track",
            "flag_commentary",
            "flag_original",
            "flag_visual_impaired",
        )
        return {
            each["type"]: [each["properties"].get(name) for name in names]
            for each in tracks
            if each["type"] != "video"
        }

    output, said = convert(film, "mkv")
    assert described(output) == described(film)
    assert described(film)["audio"] == ["pt-BR", True, True, True, True]
    assert said == ""
    said = convert(film, "mp4")[1]
    assert "'pt-BR'" in said
    assert "'original'" in said


def test_a_subtitle_that_overlaps_another_keeps_its_time(film, program):
    output, said = convert(film, "mp4")
    cues = subprocess.check_output(
        [program("ffmpeg"), "-v", "error", "-i", output, "-f", "srt", "-"], text=True
    )
    assert "00:00:01,000 --> 00:00:03,000" in cues
    assert "00:00:03,000 --> 00:00:05,000" in cues
    assert "subtitles that overlap" in said


def test_ixml_is_true_of_the_result(tmp_path):
    ixml = """<BWFXML><SCENE>7 &amp; 8</SCENE><SPEED><FILE_SAMPLE_RATE>16000</FILE_SAMPLE_RATE>
    <AUDIO_BIT_DEPTH>32</AUDIO_BIT_DEPTH><TIMESTAMP_SAMPLE_RATE>16000</TIMESTAMP_SAMPLE_RATE>
    <TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI>0</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI>
    <TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>1000000000</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO></SPEED>
    <TRACK_LIST><TRACK_COUNT>2</TRACK_COUNT><TRACK><NAME>Lav1</NAME></TRACK>
    <TRACK><NAME>Lav2</NAME></TRACK></TRACK_LIST></BWFXML>"""
    (tmp_path / "in.wav").write_bytes(
        wav_bytes(room(1.0, 2), subtype="FLOAT") + riff.pack_chunks([(b"iXML", ixml.encode())])
    )
    output, said = convert(
        tmp_path / "in.wav", "wav", output_rate=96_000, output_encoding="linear24"
    )
    found = ElementTree.fromstring(dict(riff.parse_header(output.read_bytes()).chunks)[b"iXML"])
    speed = [int(each.text) for each in found.find("SPEED")]
    assert speed == [96_000, 24, 96_000, *divmod(6_000_000_000, 2**32)]
    assert [each.text for each in found.iter() if each.tag in ("SCENE", "TRACK_COUNT", "NAME")] == [
        "7 & 8",
        "1",
        "Lav1 + Lav2",
    ]
    assert soundfile.info(output).channels == 1
    assert said == ""


@pytest.mark.parametrize("suffix", ["mp3", "flac", "opus", "m4a", "mkv"])
def test_damage_to_any_scheme_costs_no_audio_and_raises_nothing_else(tmp_path, suffix):
    (tmp_path / "in.mp3").write_bytes(mp3_with([each for each, _, _ in entries(4).values()], 4))
    whole = convert(tmp_path / "in.mp3", suffix)[0].read_bytes()
    random, start = np.random.default_rng(0), whole.index("Épisode".encode())
    lengths = []
    for target in [*FORMATS] * 2:
        data = np.frombuffer(whole, np.uint8).copy()
        data[start + random.integers(300, size=3)] = random.integers(256, size=3)
        (tmp_path / "damaged").write_bytes(data.tobytes())
        try:
            lengths.append(
                dereverb.enhance_file(
                    tmp_path / "damaged",
                    tmp_path / f"out.{target}",
                    method="none",
                    on_warning=print,
                ).seconds
            )
        except dereverb.AudioError:  # FFmpeg gives up on the container itself.
            assert suffix != "mp3"
    assert lengths == pytest.approx([4] * len(lengths), abs=0.15)
