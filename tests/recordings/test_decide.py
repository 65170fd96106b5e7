"""The decisions, from analyses that are made up here. No sound is involved."""

import numpy as np
import pytest

from dereverb.engine.plan import Plan
from dereverb.options import Options
from dereverb.recordings.analysis.analyse import Analysis, Channel
from dereverb.recordings.analysis.spans import Likelihoods
from dereverb.recordings.analysis.speech_log import SpeechFrames
from dereverb.recordings.decide import choose_method, decide, listens_for_music, needs_second_pass
from dereverb.recordings.track import Track
from tests.support.audio.sounds import codes

FRAMES_PER_BLOCK = 8
FLOOR = 1e-8


def part(seconds, power=0.0, kept=0.0, speech=False, music=0.0, line=0.0):
    """Rows for each 100 ms: the power before and after, speech, and the music detector's two."""
    return np.tile([[power], [power * kept], [speech], [music], [line]], round(10 * seconds))


def words(seconds=10, power=0.01, kept=1.0):
    word = np.hstack([part(0.3, power, kept, speech=True), part(0.2)])
    return np.hstack([np.tile(word, 2 * seconds), part(1)])


def analysis_of(*parts, method="smif-net", behind=FLOOR, listened=True, **fields):
    before, after, speech, *heard = np.float32(np.hstack(parts))
    frames = (np.repeat(each, FRAMES_PER_BLOCK) for each in (after + FLOOR, speech))
    channel = Channel(before + behind, after + FLOOR, SpeechFrames(10 * FRAMES_PER_BLOCK, *frames))
    return Analysis(
        len(before) / 10,
        method,
        ran_network=method in ("smif-net", "studio"),
        channels={0: channel},
        music=Likelihoods(*heard) if listened else None,
        **fields,
    )


def track(channels=1, is_file=True, fields=(), **options):
    plan = Plan.make(16_000, channels, Options(**options), is_file)
    return Track(plan, iter([]), None, lambda _: 0, **dict(fields))


def gain_db_at(decisions, seconds):
    curve = decisions.gains[0]
    return 20 * np.log10(np.interp(seconds, curve.times, curve.factors))


@pytest.mark.parametrize(
    ("channels", "options", "for_a_file", "live"),
    [
        (1, {}, "studio", "smif-net"),
        (4, {"mics": [2]}, "studio", "smif-net"),
        (4, {}, "smif", "smif"),
        (2, {"layout": "separate"}, "studio", "smif-net"),
        (6, {"layout": "surround"}, "studio", "smif-net"),
        (2, {"layout": "separate", "method": "smif"}, "wpe", "wpe"),
    ],
)
def test_the_method_that_starts(channels, options, for_a_file, live):
    assert track(channels, **options).plan.options_in_force()["method"] == for_a_file
    assert track(channels, False, **options).plan.options_in_force()["method"] == live


def test_an_array_takes_one_pass_and_a_stereo_file_keeps_a_network_ready():
    array, stereo = (choose_method(track(each).plan, "array") for each in (4, 2))
    assert not needs_second_pass(Track(array, iter([]), None, lambda _: 0))
    assert not array.may_run_network
    assert stereo.may_run_network


@pytest.mark.parametrize(
    ("options", "ran", "expected"),
    [
        ({}, "studio", True),
        ({}, "smif", False),
        ({"method": "smif-net"}, "smif-net", True),
        ({"bypass": "none"}, "studio", False),
        ({"bypass": "0-3"}, "studio", False),
        ({"bypass": "auto,0-3"}, "studio", True),
        ({"method": "wpe"}, "wpe", False),
        ({"method": "wpe", "bypass": "auto"}, "wpe", True),
        ({"method": "studio", "voices": "nearest"}, "studio", False),
        ({"playback": [1]}, "studio", False),
    ],
)
def test_when_music_is_listened_for(options, ran, expected):
    assert listens_for_music(analysis_of(words(), method=ran), track(2, **options).plan) == expected


@pytest.mark.parametrize("seconds", [1.5, 6])
@pytest.mark.parametrize("kept", [0.001, 0.5])
def test_music_between_words_is_bypassed(seconds, kept):
    analysis = analysis_of(words(), part(seconds, 0.01, kept, music=0.9), part(1), words())
    decisions = decide(analysis, track())
    assert decisions.bypassed == [(11, 11 + seconds)]
    assert decisions.removed == []


def test_loud_noise_is_removed_and_listed_with_no_warning():
    decisions = decide(analysis_of(words(), part(6, 0.01, 0.001), part(1), words()), track())
    assert decisions.bypassed == []
    assert decisions.removed == [(11, 17)]
    assert decisions.warnings == []


def test_without_auto_what_was_erased_draws_a_warning_with_its_spans():
    analysis = analysis_of(words(), part(6, 0.01, 0.001), part(1), words(), listened=False)
    (warning,) = decide(analysis, track(bypass="0-1")).warnings
    assert warning.code == "sound_removed"
    assert "bypass=0-1,11-17" in warning.message


@pytest.mark.parametrize("music", [0, 0.9])
def test_what_goes_on_behind_the_speech_is_no_span(music):
    analysis = analysis_of(words(), part(6, music=music), words(), behind=0.003)
    decisions = decide(analysis, track())
    assert decisions.bypassed == []
    assert decisions.removed == []


def test_a_tune_that_passes_for_words_is_kept_whole_but_a_line_over_it_is_cleaned():
    def with_a_middle(music):
        tune = part(3, 0.01, 0.1, music=0.95)
        middle = part(1, 0.01, 0.5, speech=True, music=music)
        return decide(analysis_of(words(), tune, middle, tune, part(1), words()), track()).bypassed

    assert with_a_middle(0.95) == [(11, 18)]
    assert with_a_middle(0.1) == [(11, 14), (15, 18)]


def test_a_line_that_only_the_detector_of_music_hears_is_cleaned():
    tune = part(3, 0.01, 0.01, music=0.95)
    line = part(1, 0.01, 0.01, music=0.1, line=0.9)
    analysis = analysis_of(words(), tune, line, tune, part(1), words())
    assert decide(analysis, track()).bypassed == [(11, 14), (15, 18)]


def test_a_rest_does_not_split_a_jingle_and_its_last_note_may_ring_out():
    bar = part(2, 0.01, music=0.9)
    analysis = analysis_of(words(), bar, part(0.8), bar, part(0.7, 0.002), part(1), words())
    assert decide(analysis, track()).bypassed == [(11, 16.5)]


def test_studio_gives_each_talker_back_what_it_took():
    analysis = analysis_of(words(), words(power=0.002, kept=0.2), words(), method="studio")
    decisions = decide(analysis, track())
    assert gain_db_at(decisions, 5) == pytest.approx(0, abs=0.2)
    assert gain_db_at(decisions, 16) == pytest.approx(7, abs=0.2)


def test_steady_noise_and_what_was_erased_are_not_given_back():
    erased = part(3, 0.01, 0.003, speech=True)
    analysis = analysis_of(words(), erased, part(1), words(), method="studio", behind=0.01)
    assert decide(analysis, track()).gains[0].factors.max() < 1.05


@pytest.mark.parametrize(("method", "options"), [("smif-net", {}), ("studio", {"playback": [1]})])
def test_other_output_keeps_its_level(method, options):
    analysis = analysis_of(words(kept=0.2), method=method)
    assert decide(analysis, track(2, method=method, **options)).gains == {}


@pytest.mark.parametrize(
    ("peaks", "fields", "is_limited"),
    [
        ((0.2, 0.2), {}, False),
        ((0.9, 0.6), {}, True),
        ((3.0, 3.0), {}, False),
        ((3.0, 3.0), {"output_is_float": False}, True),
        ((0.2, 0.2), {"codec": iter, "output_is_float": False}, True),
    ],
)
def test_a_limiter_is_added_only_where_the_output_could_clip(peaks, fields, is_limited):
    input_peak, output_peak = peaks
    analysis = analysis_of(
        words(kept=0.2), method="studio", input_peak=input_peak, output_peak=output_peak
    )
    assert (decide(analysis, track(fields=fields)).ceiling_db is not None) == is_limited


def test_loud_floats_are_turned_down_for_integers_but_not_for_one_wild_sample():
    to_integers = track(fields={"output_is_float": False})
    loud = analysis_of(words(power=1.0), input_peak=4, output_peak=4)
    spiked = analysis_of(words(), input_peak=4000, output_peak=4000)
    assert decide(loud, to_integers).gain_db == pytest.approx(-12, abs=0.1)
    assert decide(spiked, to_integers).gain_db == 0


def test_clipping_and_a_span_past_the_end_are_said():
    analysis = analysis_of(words(), clipped=0.02)
    assert codes(decide(analysis, track(bypass="90-")).warnings) == [
        "bypass_past_end",
        "clipped_input",
    ]


def test_auto_gain_closes_a_gap_that_studio_has_opened():
    far = words(4, kept=0.25)[:, :-10]
    analysis = analysis_of(far, words(4), method="studio")
    plan = Plan.make(16_000, 1, Options(auto_gain=True), is_file=True)
    curve = decide(analysis, Track(plan, iter(()), None, float)).gains[0]
    first, second = np.interp([2, 6], curve.times, curve.factors)
    assert first / second == pytest.approx(2, rel=0.05)
