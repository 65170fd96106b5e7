"""Changes of room, and voices behind the nearest."""

import functools

import numpy as np
import pytest
import soundfile
from pystoi import stoi

import dereverb
from benchmarks.quality import scenes, two_talkers
from dereverb.dsp.methods.net import nearest
from dereverb.dsp.methods.studio.rooms import find_rooms
from dereverb.engine.frame_filter import agent_options
from tests.support.audio.sounds import RATE, level_db, room

NETWORKS = ["smif-net", "studio"]


def phrases_in_rooms(order, seed=0):
    """Spectra of phrases of 150 frames, each with a pause after it. Room 0 is dry."""
    random = np.random.default_rng(seed)
    filters = random.standard_normal((max(order) + 1, 9, 768), np.float32).view(np.complex64) * 0.2
    filters[0] = 0
    heard, direct = [], []
    for number in order:
        said = random.standard_normal((180, 768), np.float32).view(np.complex64)
        said *= (np.arange(180) % 30 < 22)[:, None] * (np.arange(180) < 150)[:, None]
        direct.append(said)
        heard.append(
            said + sum(np.roll(said, lag, 0) * filters[number, lag] for lag in range(2, 9))
        )
    noise = random.standard_normal((180 * len(order), 768), np.float32).view(np.complex64)
    return np.concatenate(heard) + noise / 100, np.concatenate(direct)


@pytest.mark.parametrize("order", [[1, 1, 1, 1], [0, 1, 0, 1], [1, 2, 1], [3, 0, 1, 2, 1, 3, 0]])
def test_rooms_are_found_at_equal_levels_and_cut_in_the_pauses(order):
    rooms = find_rooms(*phrases_in_rooms(order))
    assert np.array_equal(np.sort(np.concatenate(rooms)), np.arange(180 * len(order)))
    spoken = [frames[frames % 180 < 165] // 180 for frames in rooms]
    assert sorted(sorted({order[n] for n in each}) for each in spoken) == [[n] for n in set(order)]


@pytest.mark.parametrize("frames", [1, 2, 60])
@pytest.mark.parametrize("level", [0, 1e-9, 1e9])
def test_a_short_or_silent_segment_is_one_room(frames, level):
    heard, direct = (each[:frames] * np.float32(level) for each in phrases_in_rooms([1]))
    assert [len(each) for each in find_rooms(heard, direct)] == [frames]


@functools.cache
def guest_beside_a_host_and_alone(audio, method):
    beside, alone = (two_talkers.two_rooms(audio, 1, has_host) for has_host in (True, False))
    outputs = [
        dereverb.enhance(each.samples[: 22 * RATE], RATE, method=method) for each in (beside, alone)
    ]
    return beside, outputs


@pytest.mark.parametrize(("method", "loss"), [("smif-net", 0.03), ("studio", 0.02)])
def test_a_guest_beside_a_host_is_as_clear_as_alone(audio, method, loss):
    beside, outputs = guest_beside_a_host_and_alone(audio, method)
    for turn in beside.turns[:2]:
        with_host, without = (stoi(beside.reference[turn], each[turn], RATE) for each in outputs)
        assert with_host > without - loss


@pytest.mark.parametrize("method", NETWORKS)
def test_a_guest_beside_a_host_keeps_every_onset(audio, method):
    beside, outputs = guest_beside_a_host_and_alone(audio, method)
    for turn in beside.turns[:2]:
        opening = slice(turn.start, turn.start + RATE)
        assert level_db(outputs[0][opening]) > level_db(outputs[1][opening]) - 3


def test_studio_cleans_the_guest_of_a_podcast(audio):
    heard = soundfile.read(audio / "found/two-rooms.flac")[0]
    direct = soundfile.read(audio / "found/words/two-rooms.flac")[0]
    enhanced = dereverb.enhance(heard, RATE, method="studio")
    for start in 4.25, 13.5, 22.75:
        turn = slice(round(start * RATE), round((start + 5) * RATE))
        assert (
            stoi(direct[turn], enhanced[turn], RATE) > stoi(direct[turn], heard[turn], RATE) + 0.1
        )


@pytest.mark.parametrize("method", NETWORKS)
@pytest.mark.parametrize("strength", [1, 0.3])
def test_a_voice_behind_goes_only_when_asked(audio, method, strength):
    scene = two_talkers.voice_behind(audio, 0, 14)
    turn = scene.turns[0]
    heard, pause = scene.samples[: turn.stop + 5 * RATE], slice(turn.stop + RATE, None)
    everyone, near = (
        dereverb.enhance(heard, RATE, method=method, voices=voices, strength=strength)
        for voices in ("all", "nearest")
    )
    assert level_db(everyone[pause]) > level_db(heard[pause]) - 10
    assert level_db(near[pause]) < level_db(heard[pause]) - 20
    assert level_db(near[turn]) == pytest.approx(level_db(scene.reference[turn]), abs=1.5)


@pytest.mark.parametrize("method", NETWORKS)
def test_a_far_talker_with_nobody_nearer_is_kept(audio, method):
    far = scenes.build(audio, "far")
    heard, direct = far.samples[: 15 * RATE, 0], far.reference[: 15 * RATE]
    everyone, near = (
        dereverb.enhance(heard, RATE, method=method, voices=voices) for voices in ("all", "nearest")
    )
    assert level_db(near) > level_db(everyone) - 1.5
    assert stoi(direct, near, RATE) > stoi(direct, everyone, RATE) - 0.02


def test_the_voice_behind_comes_back_when_the_nearest_has_left(audio):
    near = two_talkers.voice_behind(audio, 0, 14)
    opening = near.samples[: near.turns[0].stop, 0]
    far = scenes.build(audio, "far").samples[: 30 * RATE, 0] / 5
    heard = np.concatenate([opening, far])
    enhanced = dereverb.enhance(heard, RATE, method="smif-net", voices="nearest")[len(opening) :]
    remembered, forgotten = slice(RATE, 15 * RATE), slice(23 * RATE, None)
    assert level_db(enhanced[remembered]) < level_db(far[remembered]) - 20
    assert level_db(enhanced[forgotten]) > level_db(far[forgotten]) - 10


def test_a_knock_is_not_remembered_as_the_nearest_voice():
    direct = np.ones((20 * nearest.BLOCK, 384), np.complex64)
    direct[40:56] *= 30
    voice = nearest.NearestVoice()
    voice.hear(direct)
    assert voice.level == 1


@pytest.mark.parametrize("method", [None, "smif", "wpe", "none"])
def test_a_method_that_cannot_tell_voices_apart_says_so(method):
    with pytest.raises(dereverb.OptionError, match="use method=smif-net"):
        dereverb.enhance(room(0.1), RATE, method=method, voices="nearest")


def test_an_agent_that_asks_for_the_nearest_voice_gets_the_whole_mask():
    assert agent_options({}).strength == 0.3
    assert agent_options({"voices": "nearest"}).strength == 1
    assert agent_options({"voices": "nearest"}).method == "smif-net"
    assert agent_options({"voices": "nearest", "strength": 0.5}).strength == 0.5
