"""A call's tones are kept, and what only resembles one is not."""

import numpy as np
import pytest
import soundfile
import soxr

from tests.support.audio.sounds import RATE, enhance, level_db, sample_speech, streamed

ROWS, COLUMNS = (697, 770, 852, 941), (1209, 1336, 1477, 1633)
SIGNALS = {
    "American ringing": ((440, 480), 2),
    "British ringing": ((400, 450), 0.4),
    "European ringing": ((425,), 1),
    "busy": ((480, 620), 0.5),
    "a beep": ((1400,), 0.25),
}
ROUTES = {"file": lambda *sound: enhance(*sound)[0], "live": streamed}


def tone(pitches, seconds, rate=RATE):
    time = np.arange(round(seconds * rate)) / rate
    return sum(0.08 * np.sin(2 * np.pi * hz * time + hz) for hz in pitches)


def call(tones, rate):
    """Speech, and then each tone after a gap. Returns the sound, and where each tone is."""
    sound = soxr.resample(sample_speech()[: 2 * RATE, 0], RATE, rate)
    places = []
    for each in tones:
        sound = np.pad(sound, (0, rate // 10 if places else rate))
        places.append(slice(len(sound), len(sound) + len(each)))
        sound = np.concatenate([sound, each])
    sound = np.pad(sound, (0, rate // 2))
    return sound + np.random.default_rng(0).normal(0, 0.002, len(sound)), places


def size_at(samples, hz, rate):
    return abs(samples @ np.exp(2j * np.pi * hz * np.arange(len(samples)) / rate))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("rate", [8000, 44_100])
def test_every_key_can_be_decoded(route, rate):
    keys = [(row, column) for row in ROWS for column in COLUMNS]
    heard, places = call([tone(key, 0.06, rate) for key in keys], rate)
    enhanced = ROUTES[route](heard, rate)
    for key, place in zip(keys, places, strict=True):
        for hz, group in zip(key, (ROWS, COLUMNS), strict=True):
            assert max(group, key=lambda each: size_at(enhanced[place], each, rate)) == hz
            assert size_at(enhanced[place], hz, rate) > size_at(heard[place], hz, rate) / 2


@pytest.mark.parametrize("route", ROUTES)
def test_ringing_and_beeps_are_kept(route):
    heard, places = call([tone(*each) for each in SIGNALS.values()], RATE)
    enhanced = ROUTES[route](heard, RATE)
    for name, place in zip(SIGNALS, places, strict=True):
        assert level_db(enhanced[place]) == pytest.approx(level_db(heard[place]), abs=3), name


@pytest.mark.parametrize("route", ROUTES)
def test_the_reported_call(audio, route):
    heard, rate = soundfile.read(audio / "found/call-tones.flac")
    enhanced = ROUTES[route](heard, rate)
    for start, end in (0, 2), (11.6, 12.1), (12.7, 15.5):
        part = slice(round(start * rate), round(end * rate))
        assert level_db(enhanced[part]) == pytest.approx(level_db(heard[part]), abs=3), start


def test_a_whine_that_goes_on_under_the_speech_is_removed_from_its_pauses():
    speech = np.pad(sample_speech()[: 3 * RATE, 0], (0, 3 * RATE))
    whine = tone([1000], 6) / 4
    pause = slice(4 * RATE, None)
    assert level_db(streamed(speech + whine)[pause]) < level_db(whine) - 20


def test_the_echo_of_a_tone_that_the_device_plays_is_not_kept():
    played, (place,) = call([tone([1000], 1)], RATE)
    enhanced = streamed(np.column_stack([np.roll(played, 500), played]), playback=1)
    assert level_db(enhanced[place]) < level_db(played[place]) - 20
