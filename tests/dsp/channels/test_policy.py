"""A guess can be taken back, and is never made against what the user said."""

import numpy as np
import pytest
import soundfile
from pystoi import stoi

import dereverb
from tests.support.audio.mishaps import MISHAPS, with_mishap
from tests.support.audio.sounds import RATE, agreement_db, codes, enhance, files_in, room
from tests.support.audio.talkers import conversation


def layout_after(samples, **options):
    stream = dereverb.Stream(RATE, samples.shape[1], on_warning=lambda _: None, **options)
    stream.process(samples)
    return stream.layout


@pytest.mark.parametrize("kind", MISHAPS)
def test_no_mishap_leaves_a_real_array_a_call(audio, kind):
    arrays = [
        soundfile.read(path, dtype="float32")[0] for path in files_in(audio, "recordings/*8ch*")
    ]
    for seed in range(50):
        random = np.random.default_rng([seed, MISHAPS.index(kind)])
        mics = random.permutation(8)[: random.choice([2, 2, 3, 4])]
        heard, end = with_mishap(random, np.resize(arrays[seed % 2], (13 * RATE, 8))[:, mics], kind)
        assert layout_after(heard[: end + 5 * RATE], method="none") == "array", seed


def test_a_brushed_microphone_costs_nothing_half_a_second_later(audio):
    """It is brushed from 9.6 to 10 s."""
    heard = soundfile.read(audio / "found/rubbed.flac")[0]
    assert layout_after(heard) == "array"
    guessed, told = (
        enhance(heard, layout=each)[0][round(10.5 * RATE) :] for each in ("auto", "array")
    )
    assert stoi(told, guessed, RATE) > 0.98


def test_a_call_becomes_an_array_and_a_call_again():
    call = conversation(np.random.default_rng(0), 2)[0]
    stream, layouts = dereverb.Stream(RATE, 2, on_warning=lambda _: None), []
    for part in call, room(6.0, 2), call:
        stream.process(part)
        layouts.append((stream.layout, stream.method))
    assert layouts == [("separate", "smif-net"), ("array", "smif"), ("separate", "smif-net")]
    assert codes(stream.warnings).count("separate_channels") == 2
    assert layout_after(call, layout="array") == "array"
    assert layout_after(room(6.0, 2), layout="separate") == "separate"


@pytest.mark.parametrize("options", [{}, {"wpe_taps": 4, "wpe_delay": 2}])
def test_a_call_that_is_found_is_enhanced_as_one_that_is_declared(options):
    options = {"method": "smif", **options}
    call = conversation(np.random.default_rng(0), 2, turns=8)[0]
    found, declared = (
        enhance(call, layout=each, **options)[0][-4 * RATE :] for each in ("auto", "separate")
    )
    other = enhance(call, method="smif", layout="separate", wpe_taps=30, wpe_delay=1)[0][
        -4 * RATE :
    ]
    assert agreement_db(declared, found) > agreement_db(other, found) + 6


@pytest.mark.parametrize("layout", ["auto", "separate"])
def test_parties_who_speak_at_once_are_as_clear_as_in_a_downmix(audio, layout):
    heard, both = soundfile.read(audio / "found/interruption.flac")[0], slice(5 * RATE, 8 * RATE)
    enhanced, downmix = enhance(heard, layout=layout)[0][both], heard[both].mean(axis=1)
    for party in heard[both].T:
        assert stoi(party, enhanced, RATE) > stoi(party, downmix, RATE) - 0.01


@pytest.mark.parametrize("gains", [[0.1, 1], [1, 0.1]])
def test_of_a_safety_track_the_louder_copy_is_kept(gains):
    loud = room(3.0, 1)
    enhanced, (warning,) = enhance(loud * gains, method="none")
    assert warning.message.startswith(f"Channel {np.argmin(gains)} is a duplicate")
    assert agreement_db(loud[RATE // 2 :, 0], enhanced[RATE // 2 :]) > 60


def test_an_array_that_shades_its_far_side_is_left_as_published():
    heard = room(6.0, 8).copy()
    heard[4 * RATE :, 3:] *= 0.2
    assert np.array_equal(enhance(heard)[0], enhance(heard, layout="array")[0])


def test_a_safety_tracks_rounding_is_no_sound_of_its_own():
    loud = np.vstack([room(2.0, 1), room(2.0, 1) / 100, room(2.0, 1)])
    rounded = np.rint(loud * [0.1, 1] * 32768) / 32768
    assert codes(enhance(rounded, method="none")[1]) == ["duplicate_channel"]


def test_each_change_is_reported_at_a_bounded_rate_and_the_last_is_true():
    heard = np.tile(room(4.0, 3), (20, 1))
    heard[np.arange(len(heard)) // (2 * RATE) % 2 == 1, 2] = 0
    reported = codes(enhance(heard, method="none")[1])
    assert reported[:3] == ["dead_channel", "channel_recovered", "dead_channel"]
    assert reported[-1] == "dead_channel"
    assert len(reported) < 12


def test_dual_mono_reports_what_ran(tmp_path):
    soundfile.write(tmp_path / "in.wav", room(3.0)[:, [0, 0]], RATE)
    assert (
        dereverb.enhance_file(tmp_path / "in.wav", tmp_path / "out.wav", on_warning=print).method
        == "studio"
    )
