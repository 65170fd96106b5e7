import io
import os
import struct
from contextlib import ExitStack

import av
import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

import dereverb
from dereverb.audio.read.detect import open_source
from tests.support.audio.sounds import RATE, agreement_db, codes, room, to_int16, wav_bytes

pytestmark = pytest.mark.quick


def read(path):
    warnings = []
    with ExitStack() as cleanup, path.open("rb") as file:
        source = open_source(file, path.name, warnings.append, cleanup)
        return np.concatenate([*source.blocks]), source.format, codes(warnings)


@pytest.fixture
def read_data(tmp_path):
    def write_and_read(data):
        (tmp_path / "misnamed.mp3").write_bytes(data)
        return read(tmp_path / "misnamed.mp3")

    return write_and_read


def encode(samples, container, codec, rate=RATE, seekable=True):
    file = io.BytesIO()
    target = file if seekable else type("Pipe", (), {"write": staticmethod(file.write)})()
    layout = {2: "stereo", 8: "7.1"}[samples.shape[1]]
    with av.open(target, "w", container) as output:
        output.metadata["title"] = "A title"
        track = output.add_stream(codec, rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(to_int16(samples).reshape(1, -1), "s16", layout)
        frame.sample_rate, frame.pts = rate, 0
        output.mux(track.encode(frame) + track.encode(None))
    return file.getvalue()


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
def test_every_odd_wav_is_read_as_other_readers_read_it(audio, tmp_path):
    paths = sorted(audio.glob("formats/*/*.wav"))
    assert len(paths) > 35
    for path in paths:
        if "24bit-4byte" in path.name:  # The values that the hound project wrote.
            expected = np.array([[-96, 23_052], [8_388_607, -8_360_672]]) / 2**23
        elif any(f"{bits}bit" in path.name for bits in (36, 45, 53)) or "5S-64bit" in path.name:
            expected = wavfile.read(path)[1] / 2**63
        else:
            expected = soundfile.read(path, always_2d=True)[0]
        samples, layout, warnings = read(path)
        np.testing.assert_allclose(samples, expected, atol=1e-7, rtol=1e-7, err_msg=path.name)
        assert warnings == ["truncated_input"] * ("early-eof" in path.name), path.name

        if layout.sample_rate < 8000:
            with pytest.raises(dereverb.AudioError, match="1234 Hz"):
                dereverb.enhance_file(path, tmp_path / "out.wav")
        else:
            dereverb.enhance_file(path, tmp_path / "out.wav", on_warning=lambda _: None)
            assert soundfile.info(tmp_path / "out.wav").frames == len(expected)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
@pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64", "W64", "FLAC", "AIFF", "CAF", "NIST"])
def test_lossless_formats(read_data, format, subtype):
    integers = to_int16(room())
    samples, layout, warnings = read_data(wav_bytes(integers, RATE, subtype, format))
    assert np.array_equal(samples * 32768, integers)
    assert str(layout.encoding) == subtype.replace("PCM_", "linear")
    assert warnings == []


@pytest.mark.parametrize(
    ("container", "codec", "channels"),
    [
        ("mp3", "mp3", 2),
        ("mp4", "aac", 2),
        ("mp4", "aac", 8),
        ("mp4", "alac", 2),
        ("webm", "libopus", 2),
        ("ogg", "libopus", 2),
    ],
)
def test_compressed_formats_line_up(read_data, container, codec, channels):
    original = room(2.0, channels, 48_000)
    samples, layout, warnings = read_data(encode(original, container, codec, 48_000))
    assert layout.channels == channels
    assert warnings == []
    assert str(layout.encoding) == ("linear24" if codec == "alac" else "linear16")
    assert 0 <= len(samples) - len(original) < 1024
    assert agreement_db(original[:, 0], samples[: len(original), 0]) > 3


def test_ogg_vorbis(read_data):
    samples, _, warnings = read_data(wav_bytes(room(), RATE, "VORBIS", "OGG"))
    assert agreement_db(room(), samples) > 10
    assert warnings == []


def test_flac_of_unknown_length(read_data):
    samples, _, warnings = read_data(encode(room(2.0, 2), "flac", "flac", seekable=False))
    assert np.array_equal(samples * 32768, to_int16(room(2.0, 2)))
    assert warnings == []


@pytest.mark.parametrize(
    ("riff", "size"), [(0, 0), (36, 0), (2**32 - 1,) * 2, (0x7FFFF024, 0x7FFFF000)]
)
def test_wav_of_unknown_length(read_data, riff, size):
    data = bytearray(wav_bytes(room()))
    data[4:8], data[40:44] = struct.pack("<I", riff), struct.pack("<I", size)
    samples, _, warnings = read_data(data)
    assert len(samples) == len(room())
    assert warnings == []


def test_wav_whose_header_stopped_being_updated(read_data):
    data = bytearray(wav_bytes(room()))
    data[40:44] = struct.pack("<I", 8 * RATE)
    samples, _, warnings = read_data(data)
    assert len(samples) == len(room())
    assert warnings == ["wrong_length_in_header"]


def test_chunks_after_the_audio_are_not_audio(read_data):
    samples, _, warnings = read_data(wav_bytes(room()) + b"LIST\x00\x20\0\0" + b"x" * 0x2000)
    assert len(samples) == len(room())
    assert warnings == []


@pytest.mark.parametrize("format", ["WAV", "RF64", "FLAC", "AIFF", "NIST"])
def test_a_file_cut_short_gives_what_is_there(read_data, format):
    data = wav_bytes(to_int16(room()), format=format)
    samples, _, warnings = read_data(data[: len(data) // 2])
    assert len(samples) > RATE
    assert np.array_equal(samples * 32768, to_int16(room())[: len(samples)])
    assert warnings == ["truncated_input"]


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (b"", "is empty"),
        (b"some words, and no sound at all", "not audio"),
        (b"RIFF\0\0\0\0WAVEfmt ", "cut short"),
        (b"RIFF\0\0\0\0WAVEdata\0\0\0\0", "no fmt chunk"),
        (b"fLaC" + bytes(100), "misnamed"),
    ],
)
def test_unreadable_files_say_why(read_data, data, says):
    with pytest.raises(dereverb.AudioError, match=says):
        read_data(data)


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile {}\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{}\n#EXT-X-ENDLIST\n",
    ],
)
def test_playlists_are_not_followed(read_data, tmp_path, monkeypatch, playlist):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "private.wav").write_bytes(wav_bytes(room()))
    with pytest.raises(dereverb.AudioError, match="not audio"):
        read_data(playlist.format("private.wav").encode())


def test_damaged_files_never_fail_in_another_way(tmp_path):
    random, stereo = np.random.default_rng(0), room(0.3, 2)
    originals = [
        wav_bytes(stereo, format=name) for name in ("WAVEX", "RF64", "FLAC", "AIFF", "CAF")
    ]
    originals += [encode(stereo, "mp4", "aac"), encode(stereo, "webm", "libopus")]
    outcomes = set()
    for original in originals * 30:
        data = np.frombuffer(original, np.uint8).copy()
        data[random.integers(-200, 200, 6)] = random.integers(0, 256, 6)
        (tmp_path / "in").write_bytes(data)
        try:
            dereverb.enhance_file(tmp_path / "in", tmp_path / "out", on_warning=lambda _: None)
            outcomes.add("read")
        except dereverb.DereverbError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(("container", "codec"), [("mp4", "aac"), ("webm", "libopus")])
def test_a_tag_that_is_not_utf_8_does_no_harm(read_data, container, codec):
    data = encode(room(1.0, 2, 48_000), container, codec, 48_000)
    assert b"A title" in data
    samples, _, warnings = read_data(data.replace(b"A title", "Réunion".encode("latin-1")))
    assert not warnings
    np.testing.assert_array_equal(samples, read_data(data)[0])


def test_a_pipe_that_claims_to_seek_as_on_windows(tmp_path):
    class Boastful(io.BufferedReader):
        def seekable(self):
            return True

    for format in "WAV", "FLAC":
        outlet, inlet = os.pipe()
        os.write(inlet, wav_bytes(room(0.2), format=format))
        os.close(inlet)
        with ExitStack() as cleanup, Boastful(io.FileIO(outlet)) as pipe:
            assert sum(map(len, open_source(pipe, "pipe", print, cleanup).blocks)) == RATE // 5
