"""No audio is dropped without a warning, whatever the encoding, from a pipe as from a file."""

import io
import struct
from contextlib import ExitStack

import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.audio.read.detect import open_source
from tests.support.audio.media import media
from tests.support.audio.sounds import RATE, codes, read_bytes, room, wav_bytes

pytestmark = pytest.mark.quick

SUBTYPES = "PCM_U8", "PCM_16", "PCM_24", "FLOAT", "ULAW", "ALAW", "IMA_ADPCM", "MS_ADPCM", "GSM610"
STALE = ["wrong_length_in_header"]


class Pipe(io.BytesIO):
    def seekable(self):
        return False


@pytest.fixture(params=[io.BytesIO, Pipe], ids=["file", "pipe"])
def read(request):
    def run(data):
        warnings = []
        with ExitStack() as cleanup:
            source = open_source(request.param(data), "in", warnings.append, cleanup)
            return np.concatenate([*source.blocks])[:, 0], codes(warnings)

    return run


def with_size(data, share):
    """As a recorder leaves it that last updated the header at this share of the audio."""
    start = data.index(b"data") + 8
    size = int((len(data) - start) * share) // 2 * 2
    data = bytearray(data)
    data[4:8], data[start - 4 : start] = (
        struct.pack("<I", start + size - 8),
        struct.pack("<I", size),
    )
    return bytes(data)


@pytest.mark.parametrize("subtype", SUBTYPES)
def test_killed_stale_and_joined_recordings(read, subtype):
    data = wav_bytes(room(2.0, 1), subtype=subtype)
    whole, warnings = read(data)
    assert len(whole) >= 2 * RATE
    assert warnings == []
    for share, expected in (0, []), (0.25, STALE), (0.9, STALE):
        samples, warnings = read(with_size(data, share))
        assert np.array_equal(samples[: len(whole)], whole)
        assert warnings == expected
    samples, warnings = read(data + data)
    assert len(samples) == 2 * len(whole)
    assert warnings == []
    assert read(data[: len(data) // 2])[1] == ["truncated_input"]


@pytest.mark.parametrize("subtype", ["PCM_16", "ULAW", "ALAW"])
@pytest.mark.parametrize("silence", [slice(RATE // 4, RATE), slice(RATE // 4, None)])
def test_a_header_that_went_stale_in_a_silence(read, subtype, silence):
    sound = room(2.0, 1).copy()
    sound[silence] = 0
    data = wav_bytes(sound, subtype=subtype)
    samples, warnings = read(with_size(data, 0.25))
    assert np.array_equal(samples, read_bytes(data))
    assert warnings == STALE


@pytest.mark.parametrize(
    "trailer",
    [
        bytes(1000),
        b"TAG" + bytes(125),
        b"abcd\x03\0\0\0xyz",
        b"LIST\x05\0\0\0INFOxabcd\0\x10\0\0" + b"x" * 4096,
    ],
)
def test_padding_and_tags_are_no_audio(read, trailer):
    samples, warnings = read(wav_bytes(room(1.0, 1)) + trailer)
    assert len(samples) == RATE
    assert warnings == []


def test_an_odd_chunk_that_is_not_padded(read):
    data = wav_bytes(room(1.0, 1))
    samples, warnings = read(data[:36] + b"note\x03\0\0\0abc" + data[36:])
    assert len(samples) == RATE
    assert warnings == []


@pytest.mark.parametrize(
    ("name", "seconds"),
    [("mulaw-killed", 2), ("mulaw-stale", 2), ("mulaw-joined", 4), ("stale-in-silence", 2)],
)
def test_reported_files(audio, tmp_path, name, seconds):
    report = dereverb.enhance_file(
        audio / f"found/{name}.wav", tmp_path / "out.wav", method="none", on_warning=print
    )
    assert report.seconds == seconds
    assert codes(report.warnings) == STALE * ("stale" in name)


def test_a_webm_that_starts_late_is_not_cut_short(tmp_path):
    (tmp_path / "in").write_bytes(
        media("webm", "libopus", [[(0, room(2.0, 1)[:, 0])]], RATE, start=100)
    )
    assert (
        dereverb.enhance_file(tmp_path / "in", tmp_path / "out.wav", method="none").warnings == ()
    )


def test_joined_big_endian_files_are_both_read(read):
    file = io.BytesIO()
    soundfile.write(file, room(1.0, 1), RATE, "PCM_16", "BIG", "WAV")
    data = file.getvalue()
    assert data.startswith(b"RIFX")
    samples, warnings = read(data + data)
    assert len(samples) == 2 * RATE
    assert warnings == []
