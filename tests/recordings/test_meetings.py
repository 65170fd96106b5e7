"""A track for each talker, through the library and the command."""

import json
from dataclasses import astuple

import numpy as np
import pytest
import soundfile
import soxr
from matplotlib.image import imread
from pystoi import stoi

import dereverb
from tests.support.audio.meeting import TURN, TURNS, assert_turns_are_right, call, meeting
from tests.support.audio.sounds import RATE, agreement_db, codes, enhance, level_db
from tests.support.server import run

QUICK = {"voices": "each", "method": "smif-net"}


@pytest.fixture
def separate(tmp_path):
    """Returns the tracks and the report."""

    def through_files(samples, rate=RATE, **options):
        source = tmp_path / "in.wav"
        output = tmp_path / "out.wav"
        soundfile.write(source, samples, rate, "FLOAT")
        report = dereverb.enhance_file(source, output, on_warning=lambda _: None, **options)
        return soundfile.read(output, always_2d=True)[0], report

    return through_files


def turns_in(report):
    return [astuple(turn) for turn in report.turns]


def test_each_talker_has_a_track_that_is_silent_while_they_are(separate):
    samples, dry = meeting()
    tracks, report = separate(samples, voices="each")
    assert report.method == "studio"
    assert tracks.shape == dry.shape
    assert_turns_are_right(turns_in(report))
    for talker, start in TURNS:
        turn = slice(round(start * RATE), round(start * RATE) + TURN)
        assert stoi(dry[turn, talker], tracks[turn, talker], RATE) > 0.85
    assert level_db(tracks[: 7 * RATE, 2]) < level_db(tracks[:, 2]) - 80
    overlap = slice(round(3.3 * RATE), round(4.4 * RATE))
    theirs = [
        np.corrcoef(np.abs(dry[overlap, 1]), np.abs(each))[0, 1] for each in tracks[overlap, :2].T
    ]
    assert theirs[1] > 0.4 > theirs[0]


def test_diarize_gives_the_mix_of_the_tracks(separate):
    tracks, each = separate(meeting()[0], **QUICK)
    mix, report = separate(meeting()[0], diarize=True, method="smif-net")
    assert report.turns == each.turns
    assert agreement_db(mix[:, 0], tracks.sum(axis=1)) > 60


@pytest.mark.parametrize("count", [2, 4])
def test_the_number_of_speakers_is_obeyed_and_no_speech_is_lost(count):
    tracks, _ = enhance(meeting()[0], num_speakers=count, **QUICK)
    found, _ = enhance(meeting()[0], **QUICK)
    assert tracks.shape == (len(found), count)
    assert agreement_db(found.sum(axis=1), tracks.sum(axis=1)) > 8


def test_talkers_keep_their_numbers_and_one_may_first_speak_at_the_end(separate):
    turns = (*((number % 2, 0.5 + 4.5 * number) for number in range(22)), (2, 100))
    tracks, report = separate(meeting(turns)[0], **QUICK)
    assert tracks.shape[1] == 3
    assert_turns_are_right(turns_in(report), turns)


def test_rehearse_does_not_move_a_meetings_turns(separate):
    _, report = separate(meeting()[0], rehearse=True, **QUICK)
    assert_turns_are_right(turns_in(report))


def test_one_talker_has_one_track():
    tracks, _ = enhance(meeting(((0, 0.5), (0, 5.0)))[0], **QUICK)
    assert tracks.shape[1] == 1


@pytest.mark.parametrize("fault", ["dead", "copied", "more sensitive"])
def test_a_faulty_microphone_is_survived(separate, fault):
    samples = meeting()[0].copy()
    faulty = {"dead": 0, "copied": samples[:, 1], "more sensitive": 3 * samples[:, 3]}
    samples[:, 3] = faulty[fault]
    if fault == "more sensitive":  # The noise is the preamplifiers', and the same for all.
        samples += np.random.default_rng(1).normal(0, 3e-3, samples.shape)
    tracks, report = separate(samples, **QUICK)
    assert report.layout == "array"
    assert tracks.shape[1] == 3
    assert_turns_are_right(turns_in(report))


def test_a_meeting_at_48_khz_keeps_its_treble(separate):
    wide = soxr.resample(meeting()[0], RATE, 48_000)
    wide += 0.5 * wide * np.cos(2 * np.pi * 16_000 * np.arange(len(wide)) / 48_000)[:, None]
    tracks, report = separate(wide, 48_000, **QUICK)
    assert_turns_are_right(turns_in(report))

    def treble_db(sound):
        powers = np.square(np.abs(np.fft.rfft(sound)))
        return 10 * np.log10(powers[len(powers) * 10 // 24 :].sum() / powers.sum())

    one_voice, _ = enhance(wide, 48_000, method="smif-net")
    assert treble_db(tracks.sum(axis=1)) > treble_db(one_voice) - 4


@pytest.mark.parametrize("samples", [0, 100, 3 * RATE])
@pytest.mark.parametrize("level", [0, 0.01])
def test_noise_is_no_talker(separate, samples, level):
    tracks, report = separate(np.random.default_rng(0).normal(0, level, (samples, 4)), **QUICK)
    assert tracks.shape == (samples, 1)
    assert report.turns == ()


def test_separate_speakers_are_a_talker_each(separate):
    tracks, report = separate(call(), **QUICK)
    assert report.layout == "separate"
    assert tracks.shape[1] == 2
    assert_turns_are_right(turns_in(report), TURNS[:2])


@pytest.mark.parametrize(
    ("channels", "options", "says"),
    [
        ([0], {}, "one channel.*two or more microphones"),
        ([0, 0], {}, "all the same"),
        ([0, 1], {"num_speakers": 9}, "num_speakers.*8"),
        ([0, 1], {"method": "smif"}, "needs a network"),
    ],
)
def test_what_cannot_be_told_apart_is_refused(channels, options, says):
    with pytest.raises(dereverb.OptionError, match=says):
        enhance(meeting()[0][:, channels], voices="each", **options)


def test_a_stream_cannot_tell_talkers_apart():
    with pytest.raises(dereverb.OptionError, match="whole files only"):
        dereverb.Stream(RATE, 4, voices="each")


def test_the_command_writes_a_file_for_each_talker_with_rttm_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("the meeting.wav", meeting()[0], RATE)
    flags = "--voices", "each", "--rttm", "who.rttm", "--plot", "plot.png", "--report", "r.json"
    result = run("process", "the meeting.wav", "talker-{speaker}.mp3", *flags)
    assert result.returncode == 0
    assert result.stderr == ""
    assert sorted(path.name for path in tmp_path.glob("talker*")) == [
        f"talker-{number}.mp3" for number in range(3)
    ]
    lines = [line.split() for line in (tmp_path / "who.rttm").read_text().splitlines()]
    assert {(*line[:2], len(line)) for line in lines} == {("SPEAKER", "the_meeting", 10)}
    assert_turns_are_right([(int(f[7][-1]), float(f[3]), float(f[3]) + float(f[4])) for f in lines])
    assert len(json.loads((tmp_path / "r.json").read_text())["turns"]) == len(lines)
    assert imread("plot.png").std() > 0.1

    result = run("process", "the meeting.wav", "all.mp3", "--voices", "each")
    assert result.returncode == 2
    assert "cannot hold a channel for each" in result.stderr
    assert not (tmp_path / "all.mp3").exists()


@pytest.mark.parametrize("milliseconds", [80, 220])
def test_the_far_party_of_a_call_is_heard_once(milliseconds):
    turns = (1, 0.5), (0, 5.0), (1, 9.5)
    near, far = meeting(turns)[1][:, :2].T
    echo = 0.6 * np.roll(far, milliseconds * RATE // 1000)
    noise = np.random.default_rng(0).normal(0, 1e-4, (len(far), 2))
    both, warnings = enhance(np.column_stack([near + echo, far]) + noise, keep_channels=True)
    assert "noisy_channel" not in codes(warnings)
    for part in slice(RATE // 2, 9 * RATE // 2), slice(19 * RATE // 2, None):
        assert level_db(both[part, 0]) < level_db(echo[part]) - 18
    assert stoi(near, both[:, 0], RATE) > 0.95
    assert stoi(far, both[:, 1], RATE) > 0.95


def test_a_real_call_with_an_echo(audio):
    samples, _ = soundfile.read(audio / "found/two-track-echo.flac")
    both, warnings = enhance(samples, keep_channels=True)
    assert "noisy_channel" not in codes(warnings)

    def copy_db(sound):
        """The level of the part of channel 0 that a late copy of channel 1 explains."""
        return 20 * np.log10(np.abs(np.correlate(sound, samples[:-4000, 1], "valid")).max())

    assert copy_db(both[:, 0]) < copy_db(samples[:, 0]) - 18


@pytest.mark.parametrize(
    ("name", "most"), [("meeting-room-8ch.wav", 1), ("moving-talker-8ch.flac", 2)]
)
def test_one_real_talker_is_not_split_and_loses_no_speech(audio, name, most):
    samples, _ = soundfile.read(audio / "recordings" / name)
    tracks, _ = enhance(samples, **QUICK)
    assert tracks.shape[1] <= most
    assert stoi(enhance(samples, method="smif-net")[0], tracks.sum(axis=1), RATE) > 0.9


def test_a_silent_party_and_a_wrong_count_are_said():
    parties = np.column_stack([call(), np.zeros(len(call()))])
    warnings = []
    options = {"layout": "separate", "voices": "each", "num_speakers": 2}
    tracks = dereverb.enhance(parties, RATE, on_warning=warnings.append, **options)
    assert tracks.shape[1] == 3
    assert [each.code for each in warnings] == ["dead_channel", "option_ignored"]
