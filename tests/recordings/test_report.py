"""The report, and the music that it finds."""

import contextlib
import json
import os
import pty
import re
import subprocess

import numpy as np
import pytest
import soundfile
import soxr

import dereverb
from dereverb.dsp.meters.clipping import ClipCounter
from dereverb.dsp.meters.loudness import Meter
from tests.support.audio.ebur128 import by_ffmpeg
from tests.support.audio.sounds import (
    RATE,
    codes,
    files_in,
    level_db,
    room,
    sample_speech,
    wav_bytes,
)
from tests.support.jobs import finished, submit
from tests.support.server import DEREVERB, run


def measured(samples, rate, pieces=1):
    meter = Meter(rate, samples.shape[1])
    for piece in np.array_split(np.float32(samples), pieces):
        meter.add(piece)
    return meter


def clips_in(samples, pieces=1):
    clips = ClipCounter(samples.shape[1])
    for piece in np.array_split(np.float32(samples), pieces):
        clips.add(piece)
    return clips


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (11_025, 2), (44_100, 1), (48_000, 2)])
def test_loudness_and_true_peak_agree_with_ffmpeg(tmp_path, program, rate, channels):
    samples = soxr.resample(room(6.0, channels), RATE, rate)
    soundfile.write(tmp_path / "in.wav", samples, rate, "FLOAT")
    report = dereverb.enhance_file(
        tmp_path / "in.wav", tmp_path / "out.wav", method="smif-net", loudness=-16
    )
    for levels, name in (report.input, "in.wav"), (report.output, "out.wav"):
        loudness, peak = by_ffmpeg(program, tmp_path / name)
        assert levels.loudness == pytest.approx(loudness, abs=0.15)
        assert levels.true_peak == pytest.approx(peak, abs=0.3)


def test_a_peak_between_samples_is_found():
    tone = np.sin(np.pi / 2 * np.arange(48_000) + np.pi / 4) * np.hanning(48_000)
    assert measured(tone[:, None], 48_000).true_peak == pytest.approx(0, abs=0.05)


def test_the_meter_ignores_how_the_sound_is_cut():
    whole, cut = (measured(room(3.0, 2, 11_025), 11_025, pieces) for pieces in (1, 313))
    assert whole.powers.shape == (30, 2)
    assert np.array_equal(whole.powers, cut.powers)
    assert whole.true_peak == cut.true_peak


def test_the_floor_and_the_clipping_are_measured():
    sound = np.random.default_rng(0).normal(0, 0.001, (3 * RATE, 1))
    sound[:RATE] = 0
    sound[-480:] = -1
    assert measured(sound, RATE).noise_floor == pytest.approx(-60, abs=0.5)
    assert clips_in(sound).share == 0.01


@pytest.mark.parametrize("pieces", [1, 313])
def test_flat_tops_are_counted_at_any_level_and_a_tones_peaks_are_not(pieces):
    tone = 0.4 * np.sin(2 * np.pi * np.arange(RATE) / 40)
    flattened = np.clip(tone, -0.39, 0.37)
    expected = np.mean(flattened != tone)
    flattened[[100, 200]] = np.nan, np.inf
    assert clips_in(flattened[:, None], pieces).share == pytest.approx(expected)
    assert clips_in(tone[:, None], pieces).share == 0


@pytest.mark.parametrize("length", [0, RATE])
def test_what_cannot_be_measured_is_null(tmp_path, length):
    soundfile.write(tmp_path / "in.wav", np.zeros(length), RATE)
    run("process", tmp_path / "in.wav", tmp_path / "out.wav", "--report", tmp_path / "r.json")
    report = json.loads((tmp_path / "r.json").read_text())
    for name in "loudness", "true_peak", "noise_floor":
        assert report["input"][name] is report["output"][name] is None
    assert report["removed_db"] is None


def test_every_route_gives_the_same_report(server, tmp_path):
    (tmp_path / "in").mkdir()
    (source := tmp_path / "in/a.wav").write_bytes(wav_bytes(room(3.0, 2)))
    flags = "--method=smif-net", "--gain-db=6", "--bypass=0-0.5,2.5-"
    run("process", source, tmp_path / "out.wav", "--report", tmp_path / "r.json", *flags)
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["bypassed"] == [[0, 0.5], [2.5, 3]]
    assert 1 < report["removed_db"] < 12
    query = {"method": "smif-net", "gain_db": 6, "bypass": "0-0.5,2.5-"}
    assert finished(server, submit(server, source.read_bytes(), query))["report"] == report
    run("batch", tmp_path / "in", tmp_path / "all", *flags)
    (receipt,) = (tmp_path / "all/.dereverb").iterdir()
    assert json.loads(receipt.read_text())["report"] == report


def test_a_terminal_gets_a_few_plain_lines_and_a_pipe_none(tmp_path):
    (tmp_path / "in.wav").write_bytes(wav_bytes(room(2.0, 2)))
    arguments = "process", tmp_path / "in.wav", tmp_path / "out.wav", "--loudness=-26"
    ours, theirs = pty.openpty()
    subprocess.run([DEREVERB, *arguments], stderr=theirs, check=True)
    os.close(theirs)
    shown = ""
    with os.fdopen(ours, errors="replace") as terminal, contextlib.suppress(OSError):  # Its end.
        for line in terminal:
            shown += line
    assert "Found 0:02 of sound, in 2 microphones." in shown
    assert "After:  -26.0 LUFS, true peak" in shown
    assert run(*arguments).stderr == ""


@pytest.fixture(scope="module")
def episode(audio, tmp_path_factory):
    """Speech, a jingle from 6 to 12 s, and speech."""
    talk = np.concatenate(
        [soundfile.read(each)[0] for each in files_in(audio, "speech/*.flac")[:2]]
    )
    folder = tmp_path_factory.mktemp("episode")
    music = files_in(audio, "training/music/*")[0]
    dereverb.enhance_file(
        music,
        folder / "music.wav",
        method="none",
        output_rate=RATE,
        mics=0,
        on_warning=lambda _: None,
    )
    jingle = soundfile.read(folder / "music.wav")[0][10 * RATE : 16 * RATE]
    words = [np.pad(part, RATE // 4) for part in np.split(talk[: 11 * RATE], 2)]
    sound = np.concatenate([words[0], jingle * talk.std() / jingle.std(), words[1]])
    soundfile.write(folder / "in.wav", sound / 2, RATE, "FLOAT")
    return folder / "in.wav"


def enhanced(episode, **options):
    output = episode.with_name("out.wav")
    report = dereverb.enhance_file(episode, output, on_warning=lambda _: None, **options)
    return soundfile.read(output)[0], report


def test_removed_music_is_named_as_a_bypass_that_can_be_pasted(episode):
    _, report = enhanced(episode, method="smif-net", bypass="none")
    assert codes(report.warnings) == ["sound_removed"]
    assert np.allclose(report.removed, [(6, 12)], atol=0.3)
    pasted = re.search(r"bypass=(\S+)", report.warnings[0].message)[1]
    _, again = enhanced(episode, method="smif-net", bypass=pasted)
    assert again.bypassed == report.removed
    assert again.removed == ()
    assert again.warnings == ()


@pytest.mark.parametrize("options", [{"method": "studio"}, {"method": "wpe"}])
def test_auto_keeps_the_music_sample_for_sample_and_cleans_the_rest(episode, options):
    heard, jingle = soundfile.read(episode)[0], slice(round(6.4 * RATE), round(11.6 * RATE))
    kept, report = enhanced(episode, bypass="Auto", **options)
    assert np.allclose(report.bypassed, [(6, 12)], atol=0.3)
    assert np.array_equal(kept[jingle], heard[jingle])
    without = enhanced(episode, bypass="none", **options)[0]
    assert np.array_equal(kept[: 5 * RATE], without[: 5 * RATE])


def test_with_a_loudness_a_bypassed_span_keeps_its_balance_with_the_speech():
    # The balance is measured where the detector finds speech, so this needs words, not a buzz.
    speech = sample_speech()[:, 0]
    heard = np.concatenate([np.sin(np.arange(2 * RATE) * 0.3) * 0.03, speech])
    output = dereverb.enhance(heard, RATE, method="smif-net", bypass="0-2", loudness=-30)
    plain = dereverb.enhance(heard, RATE, method="smif-net", bypass="0-2")
    before, after, unbalanced = (
        level_db(each[: 2 * RATE]) - measured(each[2 * RATE :, None], RATE).loudness
        for each in (heard, output, plain)
    )
    assert after == pytest.approx(before, abs=0.5)
    assert unbalanced > before + 2


def test_a_span_past_the_end_draws_a_warning():
    with pytest.warns(
        dereverb.DereverbWarning, match="starts at 90 s, and the recording ends at 1"
    ):
        dereverb.enhance(room(1.0), RATE, bypass="1:30-2:00")


def test_a_thousand_spans_are_the_most():
    spans = [(n, n + 0.5) for n in range(1001)]
    assert len(dereverb.Options.parse({"bypass": spans[:1000]}).bypass_spans) == 1000
    with pytest.raises(dereverb.OptionError, match="up to 1000"):
        dereverb.Options.parse({"bypass": spans})


def test_an_upload_and_an_array_get_the_warnings_that_a_report_has(server, episode):
    reply = server.upload(episode.read_bytes(), method="smif-net", bypass="none")
    assert "sound_removed" in reply.headers["x-dereverb-warnings"]
    clipped = np.clip(soundfile.read(episode)[0] * 30, -1, 1)
    assert "clipped_input" in server.upload(wav_bytes(clipped)).headers["x-dereverb-warnings"]
    warnings = []
    dereverb.enhance(
        *soundfile.read(episode), method="smif-net", bypass="none", on_warning=warnings.append
    )
    assert codes(warnings) == ["sound_removed"]
