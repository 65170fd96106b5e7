import os
import pty
import signal
import subprocess
from subprocess import PIPE

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

import dereverb
from tests.support.audio.sounds import RATE, files_in, read_bytes, room, to_int16, wav_bytes
from tests.support.server import DEREVERB, run, wait_until

SAMPLES = to_int16(room())
RAW = "--sample-rate", "16000", "--channels", "4"


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", SAMPLES, RATE)


@pytest.fixture
def expected():
    return to_int16(dereverb.enhance(SAMPLES, RATE))


def listing():
    return sorted(os.listdir())  # noqa: PTH208


def test_one_file_per_microphone_with_a_plot(expected):
    names = [f"mic{m}.wav" for m in range(4)]
    for name, channel in zip(names, SAMPLES.T, strict=True):
        soundfile.write(name, channel, RATE)
    result = run("process", *names, "out.flac", "--plot", "plot.png")
    assert result.returncode == 0
    assert result.stderr == ""
    assert np.array_equal(soundfile.read("out.flac", dtype="int16")[0], expected)
    before, after = np.split(imread("plot.png")[:, 100:1000, :3], 2)
    assert after.mean() < before.mean()  # Less is heard, so it is darker.
    assert "looks like one more microphone" in run("process", *names).stderr


@pytest.mark.parametrize("format", ["WAV", "FLAC", "CAF"])
def test_containers_in_a_pipe(expected, format):
    result = run("process", "-", "-", input=wav_bytes(SAMPLES, format=format))
    assert np.array_equal(read_bytes(result.stdout, "int16"), expected)


def test_what_ffmpeg_and_sox_put_into_a_pipe(audio):
    for path in files_in(audio, "formats/piped/*.wav"):
        assert len(read_bytes(run("process", "-", "-", input=path.read_bytes()).stdout)) == RATE


def test_arecord_without_t_raw(expected):
    assert run("process", "-", "-", *RAW, input=wav_bytes(SAMPLES)).stdout == expected.tobytes()


def test_a_live_pipe_is_answered_before_it_ends():
    with subprocess.Popen([DEREVERB, "process", "-", "-", *RAW], stdin=PIPE, stdout=PIPE) as live:
        live.stdin.write(SAMPLES[:768].tobytes())
        live.stdin.flush()
        assert len(live.stdout.read(2 * 192)) == 2 * 192
        assert len(live.communicate()[0]) == 2 * 576


@pytest.mark.parametrize(("number", "left"), [(signal.SIGINT, ["out.wav"]), (signal.SIGTERM, [])])
def test_ctrl_c_keeps_a_recording_and_sigterm_leaves_nothing(number, left):
    with subprocess.Popen([DEREVERB, "process", "-", "out.wav", *RAW], stdin=PIPE) as live:
        live.stdin.write(SAMPLES.tobytes())
        live.stdin.flush()
        wait_until(lambda: len(listing()) > 1)
        live.send_signal(number)
        live.communicate()
    assert listing() == ["in.wav", *left]
    assert [soundfile.info(name).frames for name in left] == [len(SAMPLES)] * len(left)


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    subprocess.run(
        [DEREVERB, "process", "in.wav", "out.wav"],
        stderr=theirs,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    assert b"100%" in os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)


def test_warnings_go_to_standard_error():
    soundfile.write("twins.wav", SAMPLES[:, [0, 0]], RATE)
    assert run("process", "twins.wav", "out.wav").stderr.startswith("warning: Channel 1 is a dup")


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("in.wav", "an input and an output"),
        ("missing\x1b[2J.wav out.wav", r"missing\x1b[2J.wav: No such file"),
        (". out.wav", "Is a directory"),
        ("in.wav in.wav", "also an input"),
        ("in.wav nowhere/out.wav", "folder exists"),
        ("in.wav out.aiff", ".flac"),
        ("in.wav out.wav --plot plot.txt", ".png"),
        ("in.wav out.wav --plot nowhere/plot.png", "folder exists"),
        ("in.wav out.wav --ctf-lenght 3", "--ctf-length"),
        ("in.wav out.wav --ctf-length many", "ctf_length='many'"),
        ("in.wav out.wav --channels 4", "both --sample-rate and --channels"),
        ("in.wav out.wav --sample-rate 8000 --channels 4", "holds sample_rate=16000"),
        ("in.wav - --format flac", "cannot go into a pipe"),
    ],
)
def test_errors_name_the_cause_and_leave_nothing(arguments, says):
    result = run("process", *arguments.split())
    assert result.returncode in (1, 2)
    assert says in result.stderr
    assert listing() == ["in.wav"]


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.mkv"])
def test_a_full_disk_leaves_nothing(program, name):
    command = [program("prlimit"), "--fsize=20000", DEREVERB, "process", "in.wav", name]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stderr.endswith("Free some disk space.\n")
    assert result.returncode == 1
    assert listing() == ["in.wav"]


def test_a_first_run_says_that_it_compiles_and_compiles_only_what_it_needs(tmp_path):
    soundfile.write(tmp_path / "in.wav", room(0.5, 1), RATE)
    env = os.environ | {"DEREVERB_KERNEL_CACHE": str(tmp_path / "cache")}
    arguments = "process", tmp_path / "in.wav", tmp_path / "out.wav", "--method", "none"
    assert [run(*arguments, env=env).stderr.count("Compiling") for _ in range(2)] == [1, 0]
    modules = {path.name.split(".")[0] for path in tmp_path.glob("cache/*/*.nbi")}
    meters = {"bands", "clipping", "loudness", "meter", "speech"}
    assert modules == {*meters, "layers", "linear16", "stft"}


def test_a_plot_and_a_report_cannot_share_a_name(tmp_path):
    soundfile.write(tmp_path / "in.wav", room(0.5, 1), RATE)
    both = "--plot", tmp_path / "a.png", "--report", tmp_path / "a.png"
    result = run("process", tmp_path / "in.wav", tmp_path / "out.wav", *both)
    assert result.returncode == 2
    assert "another result" in result.stderr
