"""Sound is never dropped or shifted without a word, on the way in or out."""

import numpy as np
import pytest
import soundfile
import soxr
from pystoi import stoi
from scipy.signal import correlate

import dereverb
from tests.support.audio.media import media, pictures, sound
from tests.support.audio.sounds import RATE, agreement_db, codes, level_db, room, scene, wav_bytes


def voice(seed=0, rate=RATE, seconds=2.0):
    return room(seconds, 1, rate, seed)[:, 0]


@pytest.fixture
def convert(tmp_path):
    """With no method, so that what comes out is what was read."""

    def run(data, name="out.wav", **options):
        (tmp_path / "in").write_bytes(data)
        options = {"method": "none", "on_warning": lambda _: None} | options
        report = dereverb.enhance_file(tmp_path / "in", tmp_path / name, **options)
        return soundfile.read(tmp_path / name)[0] if name == "out.wav" else tmp_path / name, report

    return run


def start_of(part, whole, rate=RATE):
    return (correlate(whole, part).argmax() - len(part) + 1) / rate


def test_tracks_that_differ_are_mixed_and_one_can_be_chosen(convert):
    first, second = np.pad(voice(), (0, 2 * RATE)), np.pad(voice(1), (2 * RATE, 0))
    data = media("matroska", "flac", [[(0, first)], [(0, second)]], RATE)
    mixed, report = convert(data)
    assert agreement_db(first + second, mixed) > 25
    assert codes(report.warnings) == ["tracks_mixed"]
    assert "track=0" in report.warnings[0].message
    chosen, report = convert(data, track=1)
    assert agreement_db(second, chosen) > 50
    assert report.warnings == ()
    for other in data, wav_bytes(first):
        with pytest.raises(dereverb.OptionError, match="sound track"):
            convert(other, track=2)


def test_a_copy_of_a_track_changes_nothing_and_another_language_is_left_out(convert):
    heard, report = convert(media("matroska", "flac", [[(0, voice())]] * 2, RATE))
    assert agreement_db(voice(), heard) > 50
    assert report.warnings == ()
    tracks = [[(0, voice())], [(0, voice(1))]]
    heard, report = convert(media("matroska", "flac", tracks, RATE, languages=["eng", "fra"]))
    assert agreement_db(voice(), heard) > 50
    assert codes(report.warnings) == ["tracks_left_out"]


@pytest.mark.parametrize(
    ("container", "codec", "picture", "start"),
    [
        ("matroska", "pcm_s16le", "libx264", 0),
        ("mp4", "aac", "libx264", 0),
        ("mpegts", "mp2", "mpeg2video", 3),
    ],
)
def test_a_late_start_keeps_its_place(convert, container, codec, picture, start):
    heard, report = convert(media(container, codec, [[(1.5, voice())]], RATE, picture, start=start))
    assert start_of(voice(), heard) == pytest.approx(1.5, abs=0.02)
    assert report.warnings == ()


def test_a_gap_keeps_its_length(convert):
    heard, _ = convert(media("matroska", "pcm_s16le", [[(0, voice()), (3.25, voice(1))]], RATE))
    assert start_of(voice(1), heard) == 3.25
    assert len(heard) / RATE == 5.25


def test_joined_wavs(convert):
    heard, report = convert(
        wav_bytes(voice()[:-1], subtype="PCM_24") + wav_bytes(voice(1), subtype="PCM_24")
    )
    assert agreement_db(np.concatenate([voice()[:-1], voice(1)]), heard) > 60
    assert report.warnings == ()
    _, report = convert(wav_bytes(voice()) + wav_bytes(voice(1), 8000))
    assert "another WAV" in report.warnings[0].message


@pytest.mark.parametrize(
    ("container", "codec", "rate"),
    [("mp3", "mp3", RATE), ("mp3", "mp3", 24_000), ("ogg", "libopus", RATE)],
)
def test_joined_compressed_files_even_of_two_rates(convert, container, codec, rate):
    second = soxr.resample(voice(1), RATE, rate)
    heard, report = convert(
        media(container, codec, [[(0, voice())]], RATE)
        + media(container, codec, [[(0, second)]], rate),
        output_rate=RATE,
    )
    assert start_of(voice(1), heard) == pytest.approx(2.1, abs=0.11)
    assert len(heard) >= 4 * RATE
    assert report.warnings == ()


@pytest.mark.parametrize(
    ("container", "codec", "picture"),
    [
        ("flv", "mp3", "flv"),
        ("mpeg", "mp2", "mpeg1video"),
        ("avi", "ac3", "mpeg4"),
        ("mov", "pcm_s16be", "mpeg4"),
    ],
)
def test_camcorder_formats_are_read(convert, container, codec, picture):
    heard, _ = convert(media(container, codec, [[(0, voice(0, 44_100))]], 44_100, picture))
    assert start_of(voice(0, 44_100), heard, 44_100) == pytest.approx(0, abs=0.03)


def test_the_pauses_of_amr_are_kept(convert):
    speech, pause = b"\x3c" + bytes(31), b"\x7c"
    heard, report = convert(
        b"#!AMR\n" + pause * 10 + speech * 20 + pause * 50 + speech * 10 + pause * 10
    )
    assert len(heard) == 2 * 8000
    assert report.warnings == ()


def test_declared_surround_is_used_but_not_an_arrays_label(convert):
    film = np.outer(voice(), np.arange(6) == 2)
    heard, report = convert(media("mp4", "aac", [[(0, film)]], RATE, layout="5.1"))
    assert report.layout == "surround"
    assert codes(report.warnings) == ["surround_sound"]
    assert level_db(heard) == pytest.approx(level_db(voice()), abs=1)
    _, report = convert(media("matroska", "flac", [[(0, room(2.0, 6))]], RATE, layout="5.1"))
    assert report.layout == "array"
    assert report.mics == (0, 1, 2, 3, 4, 5)


@pytest.mark.parametrize(
    ("name", "seconds", "warned"),
    [
        ("two-tracks.mp4", 8, ["tracks_mixed"]),
        ("float-over.wav", 4, []),
        *((name, 10, []) for name in ("late-start.mp4", "gap.mkv")),
        *((f"video.{kind}", 8, []) for kind in ("flv", "mpg", "avi", "mts", "m4v")),
        *((f"voice.{kind}", 8, []) for kind in ("amr", "3gp", "wma")),
        *(
            (name, 8, [])
            for name in ("joined.wav", "joined.mp3", "rate-change.mp3", "browser.webm")
        ),
    ],
)
def test_reported_files(audio, convert, name, seconds, warned):
    _, report = convert((audio / "found" / name).read_bytes(), "out.flac")
    assert report.seconds == pytest.approx(seconds, abs=0.1)
    assert codes(report.warnings) == warned


@pytest.mark.parametrize("rate", [8000, 44_100, 96_000])
@pytest.mark.parametrize("suffix", ["mp3", "m4a", "opus", "mp4", "mkv"])
def test_lossy_output_keeps_the_length_and_the_timing(convert, suffix, rate):
    original = voice(0, rate, 1.237)
    path, _ = convert(wav_bytes(original, rate), f"out.{suffix}")
    heard, report = convert(path.read_bytes(), output_rate=rate)
    assert report.seconds == pytest.approx(len(original) / rate, abs=0.002)
    assert start_of(original, heard, rate) == pytest.approx(0, abs=0.001)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
@pytest.mark.parametrize(
    ("container", "codec", "picture", "start"),
    [
        ("mp4", "aac", "libx264", 0),
        ("mpegts", "mp2", "libx264", 3),
        ("avi", "pcm_s16le", "mpeg4", 0),
        ("webm", "libopus", "libvpx-vp9", 0),
    ],
)
def test_a_video_keeps_its_picture_in_sync(
    convert, tmp_path, container, codec, picture, start, suffix
):
    late = 0 if container == "avi" else 0.5
    data = media(container, codec, [[(late, voice(0, 48_000))]], 48_000, picture, start=start)
    path, _ = convert(data, f"out.{suffix}")
    (before, then), (after, now) = (
        zip(*pictures(each), strict=True) for each in (tmp_path / "in", path)
    )
    assert before == after
    assert np.diff(now) == pytest.approx(np.diff(then), abs=0.002)
    heard, rate, first = sound(path)
    assert first + start_of(voice(0, 48_000), heard, rate) - now[0] == pytest.approx(late, abs=0.02)


def test_a_picture_that_mp4_cannot_hold_names_the_cure(convert, tmp_path):
    data = media("matroska", "flac", [[(0, voice())]], RATE, "libvpx")
    with pytest.raises(dereverb.OptionError, match="Try mkv"):
        convert(data, "out.mp4")
    assert len(pictures(convert(data, "out.mkv")[0])) == 20


@pytest.mark.parametrize("ppm", [60, -900, 12_000])
def test_a_recorder_whose_clock_drifts_is_resampled(tmp_path, ppm):
    heard, direct = scene(10.0, 2)
    soundfile.write(tmp_path / "a.wav", heard[:, 0], RATE)
    soundfile.write(tmp_path / "b.wav", soxr.resample(heard[:, 1], 1, 1 + ppm / 1e6), RATE)
    report = dereverb.enhance_file(
        sorted(tmp_path.iterdir()), tmp_path / "out.wav", on_warning=print
    )
    assert codes(report.warnings)[0] == "clock_drift"
    enhanced = soundfile.read(tmp_path / "out.wav")[0][: len(heard)]
    assert stoi(direct, enhanced, RATE) > stoi(direct, dereverb.enhance(heard, RATE), RATE) - 0.02
