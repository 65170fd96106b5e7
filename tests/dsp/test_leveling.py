"""`auto_gain`, live and for files."""

import numpy as np
import pytest
import soundfile
import soxr

import dereverb
from dereverb.dsp.meters.loudness import Meter
from tests.support.audio import media
from tests.support.audio.sounds import (
    RATE,
    enhance,
    files_in,
    level_db,
    lufs,
    sample_speech,
    streamed,
)

SPEECH = sample_speech()[:, 0] / sample_speech()[:, 0].std()
METHODS = ["smif-net", "wpe"]


def at(decibels, sound=SPEECH):
    return np.float32(sound * 10 ** (decibels / 20) / sound.std())


def in_a_file(samples, **options):
    return enhance(samples, **options)[0]


def gain_db(run, samples, part, **options):
    """What `auto_gain` adds to a part."""
    return level_db(run(samples, auto_gain=True, **options)[part]) - level_db(
        run(samples, **options)[part]
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [-55, -35, -15])
def test_speech_of_any_level_comes_to_the_target(method, level):
    live = streamed(at(level), method=method, auto_gain=True)
    assert lufs(live[round(1.3 * RATE) :]) == pytest.approx(-23, abs=3)
    assert lufs(in_a_file(at(level), method=method, auto_gain=True)) == pytest.approx(-23, abs=1.5)


@pytest.mark.parametrize(
    ("run", "method", "within"),
    [
        (in_a_file, "studio", 2),
        (in_a_file, "wpe", 2),
        (streamed, "smif-net", 5),
        (streamed, "wpe", 5),
    ],
)
def test_a_host_and_a_far_guest_come_out_alike(audio, run, method, within):
    samples, rate = soundfile.read(audio / "found/two-rooms.flac", dtype="float32")
    levelled = run(samples, rate=rate, method=method, auto_gain=True)
    is_guest = np.arange(len(samples)) / rate % 9.25 >= 4.25
    assert lufs(levelled[is_guest], rate) == pytest.approx(
        lufs(levelled[~is_guest], rate), abs=within
    )


@pytest.mark.parametrize("options", [{}, {"layout": "separate", "keep_channels": True}])
def test_speakers_on_channels_of_their_own_come_out_alike(options):
    silence = np.zeros_like(SPEECH)
    dry = np.column_stack([np.append(at(-25), silence), np.append(silence, at(-40))])
    levelled = in_a_file(
        dry + 0.03 * np.roll(dry[:, ::-1], 50, axis=0), method="smif-net", auto_gain=True, **options
    )
    first, second = np.split(levelled.reshape(len(dry), -1), 2)
    assert lufs(first[:, 0]) == pytest.approx(-23, abs=1.5)
    assert lufs(second[:, -1]) == pytest.approx(-23, abs=1.5)


def test_a_steady_talker_in_a_file_gets_one_gain():
    plain, levelled = (
        in_a_file(at(-40), method="smif-net", auto_gain=each) for each in (False, True)
    )
    assert np.corrcoef(plain, levelled)[0, 1] > 0.999


@pytest.mark.parametrize("run", [streamed, in_a_file])
@pytest.mark.parametrize("method", METHODS)
def test_noise_is_not_raised_alone_nor_above_the_speech(run, method):
    noise = np.random.default_rng(0).standard_normal(4 * RATE)
    assert gain_db(run, at(-55, noise), slice(None), method=method) == pytest.approx(0, abs=0.01)
    sound = np.concatenate([at(-45), at(-70, noise), at(-28, noise)])
    speech = gain_db(run, sound, slice(RATE, len(SPEECH)), method=method)
    assert gain_db(run, sound, slice(-7 * RATE, -5 * RATE), method=method) < speech + 2
    assert lufs(run(sound, method=method, auto_gain=True)[-3 * RATE :]) < -22


@pytest.mark.parametrize("method", METHODS)
def test_everyday_noises_are_not_raised(audio, method):
    paths = files_in(audio, "noise/*.opus")[2::3]
    noises = (soxr.resample(*media.sound(path)[:2], RATE) for path in paths)
    gains = [gain_db(streamed, at(-50, noise), slice(None), method=method) for noise in noises]
    assert np.count_nonzero(np.greater(gains, 3)) <= 1


@pytest.mark.parametrize("options", [{"method": "smif-net", "strength": 0.3}, {"method": "wpe"}])
def test_what_is_left_of_an_echo_is_not_raised_after_a_faint_talker(options):
    played = np.concatenate([np.zeros_like(SPEECH), at(-25), at(-25)])
    heard = 0.3 * np.roll(np.tanh(8 * played) / 8, 800)
    heard[: len(SPEECH)] = at(-50)
    echo_alone = slice(len(SPEECH) + 2 * RATE, None)
    assert (
        gain_db(streamed, np.column_stack([heard, played]), echo_alone, playback=1, **options) < 1
    )


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_it_adds_five_milliseconds_at_most_and_ignores_how_the_stream_is_cut(rate):
    sound = soxr.resample(at(-40)[: 3 * RATE], RATE, rate)
    sound[2 * rate] = 0.9
    whole, cut = (
        streamed(sound, rate, size, method="none", auto_gain=True) for size in (None, 137)
    )
    assert np.array_equal(whole, cut)
    plain, levelled = (
        dereverb.Stream(rate, 1, method="none", auto_gain=each) for each in (False, True)
    )
    assert 0 < levelled.latency - plain.latency <= 0.005
    assert len(levelled.process(sound)) >= len(sound) - levelled.latency * rate


@pytest.mark.parametrize("run", [streamed, in_a_file])
def test_peaks_are_limited_and_a_fixed_gain_comes_after(run):
    sound = at(-45)
    sound[3 * RATE : 3 * RATE + 8] = 0.9
    levelled = run(sound, method="none", auto_gain=True)
    meter = Meter(RATE, 1)
    meter.add(levelled[:, None])
    assert meter.true_peak < -1
    assert run(sound, method="none", auto_gain=True, gain_db=-6) == pytest.approx(
        levelled * 10**-0.3, abs=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"loudness": -16}])
def test_a_bypassed_span_keeps_its_balance_with_levelled_speech(options):
    sound = np.concatenate([at(-37, np.sin(0.3 * np.arange(3 * RATE))), at(-40)])
    output = in_a_file(sound, method="smif-net", auto_gain=True, bypass="0-3", **options)
    before, after = (lufs(each[: 3 * RATE]) - lufs(each[3 * RATE :]) for each in (sound, output))
    assert after == pytest.approx(before, abs=1.5)


def test_configure_makes_no_click_and_keeps_the_room():
    sound = np.tile(sample_speech(), (2, 1)) / 8
    stream = dereverb.Stream(RATE, 4, method="smif-net", strength=0.3)
    half = len(sound) // 2 + RATE
    first = stream.process(sound[:half])
    stream.configure(strength=1, gain_db=6)
    changed = np.concatenate([first, stream.process(sound[half:]), stream.flush()])
    old, new = (
        streamed(sound, method="smif-net", strength=0.3),
        streamed(sound, method="smif-net", gain_db=6),
    )
    assert np.array_equal(first, old[: len(first)])
    assert np.array_equal(changed[half + RATE // 10 :], new[half + RATE // 10 :])
    assert changed[len(first)] == pytest.approx(old[len(first)], rel=0.2, abs=1e-5)


def test_auto_gain_can_be_turned_on_and_off_in_a_stream():
    stream, sound = dereverb.Stream(RATE, 1, method="none"), at(-45)
    outputs = []
    for auto_gain in False, True, False:
        stream.configure(auto_gain=auto_gain)
        outputs.append(stream.process(sound))
    parts = np.split(np.concatenate([*outputs, stream.flush()]), 3)
    assert [round(lufs(part[2 * RATE :]) - lufs(sound[2 * RATE :])) for part in parts[::2]] == [
        0,
        0,
    ]
    assert lufs(parts[1][2 * RATE :]) == pytest.approx(-23, abs=3)
    with pytest.raises(dereverb.OptionError, match="strength=2"):
        stream.configure(gain_db=3, strength=2)
    assert stream.options["gain_db"] == 0
