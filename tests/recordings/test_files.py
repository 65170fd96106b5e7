import numpy as np
import pytest
import soundfile

import dereverb
from dereverb.audio.containers import riff
from dereverb.audio.pcm import ENCODINGS, LINEAR16, Format
from tests.support.audio.sounds import RATE, agreement_db, codes, room

pytestmark = pytest.mark.quick


@pytest.fixture
def write(tmp_path):
    def write_file(name, samples, rate=RATE, subtype="FLOAT"):
        soundfile.write(tmp_path / name, samples, rate, subtype)
        return tmp_path / name

    return write_file


def enhance_file(inputs, output):
    report = dereverb.enhance_file(inputs, output, on_warning=lambda _: None)
    return soundfile.read(output, dtype="float32")[0], report


@pytest.mark.parametrize(
    ("subtype", "in_flac"),
    [
        ("PCM_U8", "PCM_S8"),
        ("PCM_16",) * 2,
        ("PCM_24",) * 2,
        ("PCM_32", "PCM_24"),
        ("FLOAT", "PCM_24"),
        ("DOUBLE", "PCM_24"),
    ],
)
def test_the_sample_type_follows_the_input(write, tmp_path, subtype, in_flac):
    source = write("in.wav", room()[:-1] * 4, subtype=subtype)
    expected = dereverb.enhance(soundfile.read(source)[0], RATE)
    for name, kind in ("out.wav", subtype), ("out.flac", in_flac):
        enhanced, _ = enhance_file(source, tmp_path / name)
        assert soundfile.info(tmp_path / name).subtype == kind
        assert np.abs(enhanced - expected).max() <= (2**-8 if "8" in kind else 2**-16)


def test_a_recording_of_no_samples_gives_an_empty_wav(write, tmp_path):
    report = dereverb.enhance_file(write("in.wav", room()[:0]), tmp_path / "out.wav")
    assert report.seconds == 0
    assert soundfile.info(tmp_path / "out.wav").samplerate == RATE


@pytest.mark.parametrize("name", ["out.flac", "out.mp3", "out.m4a", "out.opus"])
def test_a_format_that_cannot_be_empty_says_so_and_leaves_no_file(write, tmp_path, name):
    with pytest.raises(dereverb.AudioError, match="Ask for wav"):
        dereverb.enhance_file(write("in.wav", room()[:0]), tmp_path / name)
    assert [each.name for each in tmp_path.iterdir()] == ["in.wav"]


@pytest.mark.parametrize("name", ["linear16", "linear24", "linear32"])
def test_integers_saturate(name):
    encoding = ENCODINGS[name]
    decoded = encoding.decode(encoding.encode(np.float32([-3e9, -1, 0.5, 1, 7])))
    assert decoded == pytest.approx([-1, -1, 0.5, 1, 1], abs=1e-4)


def test_past_4_gib_the_header_becomes_rf64(tmp_path):
    layout, size = Format(RATE, 1, LINEAR16), 5 << 30
    header = riff.make_header(layout, size, may_be_long=True)
    assert len(header) == len(riff.make_header(layout, None, may_be_long=True))
    with (tmp_path / "sparse.wav").open("wb") as file:
        file.write(header)
        file.truncate(len(header) + size)
    info = soundfile.info(tmp_path / "sparse.wav")
    assert info.format == "RF64"
    assert info.frames == size // 2
    assert riff.parse_header(header).data_size == size


def test_one_file_per_microphone_of_slightly_different_lengths(write, tmp_path):
    samples = room().copy()
    samples[-300:, 0] = samples[-7:, 2] = 0
    inputs = [write(f"{m}.wav", np.trim_zeros(samples[:, m], "b")) for m in range(4)]
    enhanced, report = enhance_file(inputs, tmp_path / "out.wav")
    assert np.array_equal(enhanced, dereverb.enhance(samples, RATE))
    assert report.method == "smif"
    assert report.seconds == 3
    assert report.warnings == ()


def test_files_out_of_step_are_lined_up(write, tmp_path):
    samples = room(8.0)
    inputs = [
        write(f"{m}.wav", np.roll(samples[:, m], lag)) for m, lag in enumerate([0, 800, 0, -480])
    ]
    enhanced, report = enhance_file(inputs, tmp_path / "out.wav")
    assert codes(report.warnings) == ["inputs_realigned"] * 2
    assert "1.wav is 50 ms behind" in report.warnings[0].message
    assert "3.wav is 30 ms ahead of" in report.warnings[1].message
    assert agreement_db(dereverb.enhance(samples, RATE), enhanced) > 20


def test_real_files_are_moved_only_when_out_of_step(audio, write, tmp_path):
    samples, _ = soundfile.read(audio / "recordings/meeting-room-8ch.wav")
    inputs = [write(f"{m}.wav", samples[800 * (m == 5) :, m]) for m in range(8)]
    (warning,) = enhance_file(inputs, tmp_path / "out.wav")[1].warnings
    assert "5.wav is 50 ms ahead" in warning.message


def test_different_rates_are_refused(write, tmp_path):
    inputs = [write("a.wav", room()[:, 0]), write("b.wav", room()[:, 1], 8000)]
    with pytest.raises(dereverb.AudioError, match=r"16000 Hz, and .*b.wav is 8000 Hz"):
        dereverb.enhance_file(inputs, tmp_path / "out.wav")


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_never_overwritten(write, tmp_path, link):
    source = write("in.wav", room())
    getattr(tmp_path / "alias.wav", link)(source)
    with pytest.raises(dereverb.OutputError, match="also an input"):
        dereverb.enhance_file(source, tmp_path / "alias.wav")
    assert soundfile.info(source).channels == 4


def test_a_failure_midway_leaves_the_old_output(write, tmp_path):
    source = write("in.wav", room() * [1, 1, 0, 1])
    (tmp_path / "out.wav").write_text("earlier")
    with pytest.raises(dereverb.DereverbWarning):  # In these tests, warnings are errors.
        dereverb.enhance_file(source, tmp_path / "out.wav")
    assert (tmp_path / "out.wav").read_text() == "earlier"
    assert {path.name for path in tmp_path.iterdir()} == {"in.wav", "out.wav"}
