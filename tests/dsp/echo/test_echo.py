import functools

import numpy as np
import pytest
import soxr
from pystoi import stoi
from scipy.signal import fftconvolve

import dereverb
from dereverb.dsp.echo.filter import EchoFilter
from tests.support.audio.sounds import LIVE_METHODS, RATE, codes, enhance, level_db, room, scene

SIZE = 10 * RATE


@functools.cache
def played(seed=0):
    """Noise in syllables: unlike the made-up talker, whose pitch every seed shares."""
    random = np.random.default_rng(100 + seed)
    syllables = np.interp(np.arange(SIZE) * 6 / RATE, np.arange(61), random.uniform(0.1, 1, 61))
    return np.convolve(random.standard_normal(SIZE), [0.03, 0.02], "same") * syllables**2


def echo(sound, delay=0.12, mics=2, seed=0):
    tail = np.arange(RATE // 4)[:, None] / RATE
    responses = np.random.default_rng(seed).normal(0, 0.04, (len(tail), mics)) * 10 ** (-10 * tail)
    responses[0] = 2
    return fftconvolve(np.pad(sound, (round(delay * RATE), 999))[:, None], responses, axes=0)[:SIZE]


def cancel(heard, *playback, **options):
    channels = tuple(range(heard.shape[1], heard.shape[1] + len(playback)))
    return enhance(
        np.column_stack([heard, *playback]), playback=channels, **{"method": "none"} | options
    )


def down_db(heard, cancelled, start, end=10):
    span = slice(round(start * RATE), round(end * RATE))
    return level_db(heard[span, 0]) - level_db(cancelled[span])


@pytest.mark.parametrize(("delay", "mics"), [(0, 1), (0.03, 16), (0.12, 4), (0.5, 2)])
def test_the_delay_is_found(delay, mics):
    heard = echo(played(), delay, mics)
    cancelled, warnings = cancel(heard, played())
    assert down_db(heard, cancelled, 2, 3) > 20
    assert warnings == []


@pytest.mark.parametrize("method", LIVE_METHODS)
def test_both_sides_talk_from_the_first_second(method):
    talker, direct = scene(10.0, 2)
    loud = echo(played()) * 10**0.5 * talker.std() / echo(played()).std()
    with_echo, without = (
        cancel(talker + loud, played(), method=method)[0],
        enhance(talker, method=method)[0],
    )
    clarity = [stoi(direct[3 * RATE :], each[3 * RATE :], RATE) for each in (with_echo, without)]
    assert clarity[0] > clarity[1] - 0.07


def test_smif_net_takes_what_a_distorting_loudspeaker_leaves():
    heard = echo(np.tanh(20 * played()) / 20)
    linear, learned = (cancel(heard, played(), method=each)[0] for each in ("none", "smif-net"))
    assert down_db(heard, linear, 2) > 12
    assert down_db(heard, learned, 2) > 35


@pytest.mark.parametrize(
    "later",
    [
        lambda: echo(played(), 0.4),
        lambda: echo(played(), 0.1),
        lambda: echo(played(), seed=1),
        lambda: echo(played()) * 3,
    ],
    ids=["the delay jumps", "it slips", "the device is moved", "the volume is raised"],
)
def test_a_change_is_followed(later):
    heard = np.vstack([echo(played())[: 4 * RATE], later()[4 * RATE :]])
    assert down_db(heard, cancel(heard, played())[0], 7) > 20


@pytest.mark.parametrize("ppm", [-150, 60])
def test_a_clock_that_drifts_is_followed(ppm):
    heard = echo(soxr.resample(played(), 1, 1 + ppm / 1e6))
    assert down_db(heard, cancel(heard, played())[0], 6) > 22


def test_two_loudspeakers():
    heard = echo(played(0)) + echo(played(1), 0.121, seed=1)
    assert down_db(heard, cancel(heard, played(0), played(1))[0], 4) > 20


@pytest.mark.parametrize("method", LIVE_METHODS)
def test_silent_playback_changes_nothing_and_runs_no_filter(monkeypatch, method):
    monkeypatch.delattr(EchoFilter, "process")
    dither = np.random.default_rng(0).integers(-1, 2, 3 * RATE) / 32768
    assert np.array_equal(
        cancel(room(), dither, method=method)[0], enhance(room(), method=method)[0]
    )


def test_a_long_tone_and_a_long_silence_do_not_upset_it():
    stream = dereverb.Stream(RATE, 3, playback=2, method="none", on_warning=lambda _: None)
    talk = np.column_stack([echo(played()), played()])
    tone = np.sin(2 * np.pi * 1000 * np.arange(SIZE) / RATE)[:, None] * [0.3, 0.2, 0.5]
    for block in [talk, *[tone] * 6, *[0 * tone] * 6]:
        assert np.isfinite(stream.process(block)).all()
    stream.flush()
    assert down_db(talk, np.concatenate([stream.process(talk), stream.flush()]), 4) > 20


def test_pieces_do_not_change_the_samples_and_there_is_no_more_delay():
    bursts = played() * (np.arange(SIZE) // (2 * RATE) != 2)
    samples = np.column_stack([room(10.0, 2) + echo(bursts), bursts])
    stream = dereverb.Stream(RATE, 3, playback=2, method="smif-net")
    assert stream.mics == (0, 1)
    assert stream.latency == 0.048
    pieces = np.concatenate([*map(stream.process, np.array_split(samples, 333)), stream.flush()])
    assert np.array_equal(pieces, dereverb.enhance(samples, RATE, playback=2, method="smif-net"))


def test_playback_that_is_wrong_or_late_is_told_and_harms_nothing():
    talker = room(11.0, 2)
    cancelled, warnings = cancel(talker, np.resize(played(), len(talker)))
    assert codes(warnings) == ["playback_unmatched"]
    assert np.array_equal(cancelled, enhance(talker, method="none")[0])
    _, (warning,) = cancel(echo(played(), 0), np.roll(played(), RATE // 5))
    assert warning.code == "playback_late"
    assert "250 ms earlier" in warning.message


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"mics": "0,1", "playback": 1}, "Channel 1 is in both"),
        ({"playback": 2}, "playback names channel 2"),
        ({"playback": "0,1"}, "no microphone"),
    ],
)
def test_errors(options, says):
    with pytest.raises(dereverb.OptionError, match=says):
        dereverb.Stream(RATE, 2, **options)
