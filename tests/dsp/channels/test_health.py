import numpy as np
import pyroomacoustics
import pytest
import soundfile
from pystoi import stoi
from scipy.signal import lfilter

import dereverb
from benchmarks.quality import scenes
from tests.support.audio.sounds import (
    BUZZ_IS_NO_SPEECH,
    METHODS,
    RATE,
    codes,
    enhance,
    level_db,
    room,
    scene,
)


def hiss(size, level=0.01, pole=0.0):
    noise = lfilter([1], [1, -pole], np.random.default_rng(3).standard_normal(size))
    return noise * level / noise.std()


FAULTS = {
    "zeros": ("dead_channel", lambda x: 0),
    "stuck": ("dead_channel", lambda x: 0.25),
    "faint hiss": ("noisy_channel", lambda x: hiss(len(x), 1e-4)),
    "hiss": ("noisy_channel", lambda x: hiss(len(x), 0.03)),
    "loud rumble": ("noisy_channel", lambda x: hiss(len(x), 0.1, 0.9)),
}


@pytest.fixture(scope="module")
def far(audio):
    real = scenes.build(audio, "far")
    two_turns = slice(real.turns[2].start, real.turns[3].stop)
    return real.samples[two_turns], real.reference[two_turns]


@pytest.mark.parametrize("method", ["smif", "smif-beam", "wpe"])
@pytest.mark.parametrize("onset", [0, 5 * RATE])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_reference_costs_no_more_than_its_absence(far, fault, onset, method):
    (samples, direct), (code, sound) = far, FAULTS[fault]
    faulty = samples.copy()
    faulty[onset:, 0] = sound(faulty[onset:])
    enhanced, warnings = enhance(faulty, method=method)
    assert codes(warnings) == [code]
    healthy = dereverb.enhance(samples[:, 1:], RATE, method=method)
    assert stoi(direct, enhanced, RATE) > stoi(direct, healthy, RATE) - 0.02


@pytest.mark.parametrize("method", METHODS)
@BUZZ_IS_NO_SPEECH
def test_unused_and_copied_channels_are_left_out(method):
    heard, direct = scene(8.0)
    faulty = np.column_stack([heard[:, :2], 0 * heard[:, 0], -0.5 * heard[:, 1], heard[:, 2:]])
    enhanced, warnings = enhance(faulty, method=method)
    warnings = [each for each in warnings if each.code != "sound_removed"]  # The voice is a buzz.
    assert codes(warnings) == ["dead_channel", "duplicate_channel"]
    assert "Channel 3 is a duplicate of channel 1" in warnings[1].message
    healthy = dereverb.enhance(heard, RATE, method=method)
    assert stoi(direct, enhanced, RATE) > stoi(direct, healthy, RATE) - 0.02
    assert level_db(enhanced[4 * RATE :]) == pytest.approx(level_db(healthy[4 * RATE :]), abs=1)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("mics", [2, 4])
def test_a_microphone_is_dropped_and_taken_back(fault, mics):
    heard, direct = scene(20.0, mics)
    code, sound = FAULTS[fault]
    faulty = heard.copy()
    faulty[3 * RATE : 10 * RATE, 0] = sound(faulty[3 * RATE : 10 * RATE])
    enhanced, warnings = enhance(faulty)
    assert codes(warnings) == [code, "channel_recovered"]
    end = slice(-4 * RATE, None)
    unharmed = stoi(direct[end], dereverb.enhance(heard, RATE)[end], RATE)
    assert stoi(direct[end], enhanced[end], RATE) == pytest.approx(unharmed, abs=0.01)


def test_a_change_of_reference_does_not_click():
    time = np.arange(6 * RATE)[:, None] / RATE
    random = np.random.default_rng(0)
    hum = sum(0.1 * np.sin(2 * np.pi * hz * time + random.uniform(0, 6, 4)) for hz in (420, 610))
    hum[:, 0] *= np.clip(3.2 - time[:, 0], 0, 0.2) * 5  # Fades out, so the input has no click.
    enhanced, warnings = enhance(hum)
    assert codes(warnings) == ["dead_channel"]
    # The largest step of these tones at this level is 0.04. A switch without a fade gives 0.2.
    assert np.abs(np.diff(enhanced[2 * RATE : 5 * RATE])).max() < 0.06


def test_mono_saved_as_stereo_keeps_its_speech():
    heard, direct = scene(8.0)
    enhanced, (warning,) = enhance(heard[:, [0, 0]], method="smif")
    assert warning.code == "duplicate_channel"
    assert "mics=0" in warning.message
    assert stoi(direct, enhanced, RATE) > stoi(direct, heard[:, 0], RATE) - 0.01
    assert level_db(enhanced) == pytest.approx(level_db(heard[:, 0]), abs=3)


def test_warnings_name_the_devices_own_channels():
    samples = room(3.0, 6) * [1, 1, 1, 0, 1, 0]
    _, (warning,) = enhance(samples, mics="1,2,3,4")
    assert warning.message.startswith("Channel 3 is dead")


def test_most_of_an_array_may_hiss():
    samples = room(8.0, 8).copy()
    samples[2 * RATE :, :6] = np.random.default_rng(0).normal(0, 0.1, (6 * RATE, 6))
    assert [w.message.split()[1] for w in enhance(samples)[1]] == list("012345")


def test_a_knock_on_one_microphone_does_not_condemn_the_other():
    samples = np.random.default_rng(0).normal(0, 1e-3, (6 * RATE, 2))
    samples[3 * RATE : 3 * RATE + 2000, 0] *= 200
    assert enhance(samples)[1] == []


def test_a_noisier_microphone_is_no_fault(audio):
    samples = scenes.build(audio, "far").samples[: 80 * RATE, :4].copy()
    samples[:, 1] += hiss(len(samples), 0.006)
    assert enhance(samples)[1] == []


def test_close_spacing_is_no_fault():
    shoebox = pyroomacoustics.ShoeBox(
        [4, 3, 2.5], RATE, materials=pyroomacoustics.Material(0.6), max_order=8
    )
    shoebox.add_source([1.7, 2.2, 1.2], signal=scene(4.0)[1])
    shoebox.add_microphone_array(np.array([[1.695, 1.7, 1.705], [1] * 3, [1.2] * 3]))
    shoebox.simulate()
    assert enhance(shoebox.mic_array.signals.T)[1] == []


@pytest.mark.parametrize("gains", [[1] * 8, [0.03, 1, 4, 1, 0.1, 1, 2, 1]])
@pytest.mark.parametrize("mics", [None, "0,1", "2,6"])
@pytest.mark.parametrize("name", ["meeting-room-8ch.wav", "moving-talker-8ch.flac"])
def test_real_healthy_arrays_raise_no_warning(audio, name, mics, gains):
    samples, rate = soundfile.read(audio / "recordings" / name)
    assert enhance(samples * gains, rate, mics=mics)[1] == []
