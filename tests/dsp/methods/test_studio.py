import tracemalloc

import numpy as np
import pytest
import soundfile
from pystoi import stoi

import dereverb
from benchmarks.quality import scenes
from dereverb.dsp.methods.studio import method
from dereverb.dsp.methods.studio.filters import fit_filters
from dereverb.options import Options
from dereverb.recordings.files import BYTES_PER_INPUT, Recording
from dereverb.recordings.input.probe import Request
from tests.support.audio.sounds import BUZZ_IS_NO_SPEECH, RATE, agreement_db, level_db, room, scene
from tests.support.server import run

FIXED_BYTES = 4 * BYTES_PER_INPUT  # For decoders, whose memory tracemalloc does not see.


def studio(samples, rate=RATE, **options):
    return dereverb.enhance(samples, rate, method="studio", **options)


def live(samples, rate=RATE):
    return dereverb.enhance(samples, rate, method="smif-net")


@pytest.mark.parametrize("mics", [1, 2, 8])
def test_it_is_clearer_than_the_live_network(audio, mics):
    far = scenes.build(audio, "far")
    heard, direct = far.samples[far.turns[2], :mics], far.reference[far.turns[2]]
    assert stoi(direct, studio(heard), RATE) > stoi(direct, live(heard), RATE) + 0.005


@pytest.mark.parametrize("mics", [1, 8])
def test_one_second_is_enough_to_beat_the_live_network(audio, mics):
    far, gains = scenes.build(audio, "far"), []
    for turn in far.turns[::2]:
        second = slice(turn.start + RATE, turn.start + 2 * RATE)
        heard, direct = far.samples[second, :mics], far.reference[second]
        gains.append(stoi(direct, studio(heard), RATE) - stoi(direct, live(heard), RATE))
    assert np.mean(gains) > 0


@pytest.mark.parametrize(("mics", "rate"), [(1, 8000), (3, 44_100), (16, RATE)])
def test_any_array_at_any_rate_gains(mics, rate):
    heard, direct = scene(3.0, mics, rate)
    assert stoi(direct, studio(heard, rate), rate) > stoi(direct, heard[:, 0], rate) + 0.05


@pytest.mark.parametrize("mics", [1, 3])
def test_given_the_direct_sound_the_filters_take_out_the_room(mics):
    random = np.random.default_rng(0)
    direct = random.standard_normal((900, 32), np.float32).view(np.complex64)
    direct *= random.random((900, 1)) < 0.4
    heard = np.repeat(direct[:, None], mics, axis=1)
    for lag in range(2, 9):
        heard[lag:] += direct[:-lag, None] * random.normal(0, 0.3, (mics, 16)).astype(np.float32)
    errors = [np.abs(x - direct).std() for x in (heard[:, 0], fit_filters(heard, direct)[0])]
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("length", [0, 1, 500, RATE])
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.filterwarnings("ignore::dereverb.DereverbWarning")
def test_short_and_silent_clips_come_back_whole(length, level):
    enhanced = studio(level * room(1.0, 2)[:length])
    assert len(enhanced) == length
    assert np.isfinite(enhanced).all()
    assert level or not enhanced.any()


def test_the_level_does_not_matter():
    assert agreement_db(studio(room(2.0, 1)), studio(room(2.0, 1) / 4000) * 4000) > 50


def test_every_dry_voice_is_kept(audio):
    paths = sorted(audio.glob("found/voices/*.flac"))
    assert len(paths) >= 7
    for path in paths:
        heard, voice = soundfile.read(path)[0], slice(3 * RATE, None)
        assert level_db(studio(heard)[voice]) == pytest.approx(level_db(heard[voice]), abs=3), path


@pytest.mark.parametrize("seconds", [16.1, 16.2, 31, 47])
def test_segments_add_up_to_the_recording(monkeypatch, seconds):
    monkeypatch.setattr(method, "enhance_segment", lambda _, __, reference, ___: reference.copy())
    noise = np.random.default_rng(0).normal(0, 0.1, round(seconds * RATE))
    assert agreement_db(noise, studio(noise)) > 90


def test_a_seam_sounds_like_the_middle_of_a_segment(audio):
    far, seam = scenes.build(audio, "far"), slice(14 * RATE, 17 * RATE)
    cut, whole = studio(far.samples[: 24 * RATE, 0]), studio(far.samples[8 * RATE : 24 * RATE, 0])
    cut, whole, direct = cut[seam], np.pad(whole, (8 * RATE, 0))[seam], far.reference[seam]
    assert stoi(direct, cut, RATE) > stoi(direct, whole, RATE) - 0.02
    assert agreement_db(whole, cut) > 12


def test_the_command_on_all_cores_gives_the_librarys_samples(tmp_path):
    soundfile.write(
        tmp_path / "in.wav", samples := np.tile(room(3.0, 1, 8000), (7, 1)), 8000, "FLOAT"
    )
    assert (
        run("process", tmp_path / "in.wav", tmp_path / "out.wav", "--method", "studio").returncode
        == 0
    )
    assert np.array_equal(
        soundfile.read(tmp_path / "out.wav", dtype="float32")[0], studio(samples, 8000)
    )


@pytest.mark.parametrize("layout", ["auto", "separate"])
@BUZZ_IS_NO_SPEECH
def test_it_takes_no_more_memory_than_the_server_sets_aside(tmp_path, layout):
    soundfile.write(path := tmp_path / "in.wav", np.tile(room(3.0, 4), (6, 1)), RATE)
    with Recording([path], Request(Options(method="studio", layout=layout)), print) as recording:
        budget = recording.memory_needed(18 * RATE)
    tracemalloc.start()
    dereverb.enhance_file(path, tmp_path / "out.wav", method="studio", layout=layout)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert budget / 2.5 < peak < budget


@pytest.mark.parametrize("seconds", [3, 18])
def test_with_its_channels_kept_it_uses_most_of_what_is_set_aside(tmp_path, seconds):
    soundfile.write(path := tmp_path / "in.wav", np.tile(room(3.0, 4), (seconds // 3, 1)), RATE)
    with Recording(
        [path], Request(Options(method="studio", keep_channels=True)), print
    ) as recording:
        budget = recording.memory_needed(seconds * RATE)
    tracemalloc.start()
    dereverb.enhance_file(path, tmp_path / "out.wav", method="studio", keep_channels=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget < 1.5 * peak + FIXED_BYTES


def test_strength_runs_from_the_filters_to_the_full_mask():
    none, half, full = (studio(room(2.0, 1), strength=s) for s in (0, 0.5, 1))
    assert level_db(none) > level_db(full)
    assert agreement_db((none + full) / 2, half) > 60


def test_it_cancels_an_echo():
    talker, played = room(6.0, 1)[:, 0], scene(6.0, 1, seed=1)
    heard = np.column_stack([talker + 3 * np.roll(played[0][:, 0], 800), played[1]])
    direct, late = scene(6.0, 1)[1], slice(3 * RATE, None)
    scores = [stoi(direct[late], x[late], RATE) for x in (heard[:, 0], studio(heard, playback=1))]
    assert scores[1] > scores[0] + 0.2


def test_a_live_stream_is_told_to_use_smif_net(server):
    with pytest.raises(dereverb.OptionError, match="smif-net"):
        dereverb.Stream(RATE, 1, method="studio")
    assert "smif-net" in server.stream([], method="studio").events[-1]["message"]
