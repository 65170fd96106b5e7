"""One random scene: talkers, a room, noise, perhaps a loudspeaker, and a recorder's faults."""

from dataclasses import dataclass

import numpy as np
import soxr
from scipy import fft

from training.corpus import RATE, Corpus
from training.noises import coming_and_going, everyday_noise, music, steady_noise
from training.rooms import AnyRoom, MeasuredRoom, Room, convolve
from training.signals import (
    BINS,
    LENGTH,
    Random,
    choose,
    equalised,
    from_decibels,
    log_uniform,
    normalised,
    random_curve,
)
from training.voices import talk

# The kinds of scene, and how often each is drawn.
KINDS = {"noise": 32, "clean": 4, "voices": 4, "room": 20, "measured": 7, "array": 23, "echo": 10}
_ARRAYS = {2: 46, 3: 8, 4: 20, 6: 7, 8: 18, 12: 1}
_RATES = {16_000: 94, 8_000: 5, 11_025: 0.5, 12_000: 0.5}
_UNUSUAL_VOICE, _SECOND_TALKER, _MOVING = 0.11, 0.18, 0.14  # Shares of scenes.


@dataclass(frozen=True)
class Scene:
    kind: str
    rate: int
    mics: int
    heard: np.ndarray  # (samples, channels): the microphones, and then any playback.
    target: np.ndarray  # The direct sound of all talkers at microphone 0.
    level: float  # The RMS that the target has, or would have if anybody spoke.
    echo_delay: float = 0  # Seconds.


def make_scene(random: Random, corpus: Corpus, kind: str, rate: int | None = None) -> Scene:
    is_array = kind == "array" or (kind == "echo" and random.random() < 0.25)
    mics = choose(random, _ARRAYS) if is_array else 1
    is_measured = kind == "measured" and "room" in corpus
    room = MeasuredRoom(random, corpus) if is_measured else Room(random, mics)
    is_clean = kind in ("clean", "voices")
    is_dry = is_clean or random.random() < {"noise": 1, "echo": 0.4, "array": 0.05}.get(kind, 0)
    sound = _talkers(random, corpus, room, kind, is_dry)
    level = max(float(sound[:, -1].std()), 0.3) if sound.any() else 1.0

    if not is_clean:
        sound[:, :-1] += _noise(random, corpus, room, is_loud=kind == "noise")
    elif random.random() < 0.4:
        sound[:, :-1] += steady_noise(random, room) * from_decibels(-random.uniform(35, 60))
    playback, delay = [], 0.0
    if kind == "echo":
        delay = log_uniform(random, 0.005, 0.4)
        played, echo = _loudspeaker(random, corpus, room, delay)
        sound[:, :-1] += echo * from_decibels(random.uniform(-15, 20))
        playback = [played]

    gain, rate = from_decibels(-random.uniform(18, 55)), rate or choose(random, _RATES)
    sound = _record(random, sound, is_clean) * gain
    channels = np.column_stack([sound[:, :-1], *playback, sound[:, -1]]).astype(np.float32)
    if rate != RATE:
        channels = soxr.resample(channels, RATE, rate)
    heard = np.ascontiguousarray(channels[:, :-1])
    return Scene(kind, rate, mics, heard, channels[:, -1], level * gain, delay)


def _talkers(random: Random, corpus: Corpus, room: AnyRoom, kind: str, is_dry: bool) -> np.ndarray:
    """At each microphone, with unit RMS at the first, and then the direct sound."""
    count = 2 if random.random() < _SECOND_TALKER / (1 + is_dry) else 1
    pause = 4 if count == 2 or random.random() < (0.6 if kind == "echo" else 0.3) else 0.8
    sound = np.zeros((LENGTH, room.mics + 1), np.float32)
    for talker in range(count):
        is_unusual = kind == "voices" or (kind != "clean" and random.random() < _UNUSUAL_VOICE)
        speech = talk(random, corpus, pause, is_unusual)
        if is_dry and room.mics == 1 and random.random() < 0.9:
            arrived = np.repeat(speech[:, None], 2, axis=1)
        elif is_dry:
            arrived = convolve(speech, room.responses(room.place(random.uniform(0.06, 0.25))))
        elif isinstance(room, Room) and random.random() < _MOVING:
            arrived = _moving(random, speech, room, random.uniform(0.7, 3), stride=0.025)
        else:
            distance = random.uniform(0.3, 3.2) if random.random() < 0.85 else random.uniform(3, 6)
            arrived = convolve(speech, room.responses(room.place(distance)))
        sound += normalised(arrived) * from_decibels(-talker * random.uniform(0, 12))
    return normalised(sound) * (random.random() > (0.1 if kind == "echo" else 0.015))


def _moving(
    random: Random, sound: np.ndarray, room: AnyRoom, distance: float, stride: float
) -> np.ndarray:
    """To and fro between a few nearby places, each with reflections of its own."""
    start, stride = room.place(distance), random.normal(0, stride, 3) * [1, 1, 0.2]
    step = round(log_uniform(random, 0.1, 0.8) * RATE)
    position = np.abs(np.arange(LENGTH, dtype=np.float32) / step % 8 - 4)
    return sum(
        convolve(sound * (1 - np.abs(position - n)).clip(0), room.responses(start + n * stride))
        for n in range(5)
    )


def _noise(random: Random, corpus: Corpus, room: AnyRoom, is_loud: bool) -> np.ndarray:
    is_everyday = random.random() < (0.88 if is_loud else 0.45)
    steady_snr = random.uniform(12, 55) if is_everyday else random.uniform(5, 40) - 7 * is_loud
    noise = steady_noise(random, room) * from_decibels(-steady_snr)
    if random.random() < 0.5:
        noise *= coming_and_going(random)[:, None]
    if is_everyday:
        snr = random.uniform(-3, 17) if random.random() < 0.82 else random.uniform(17, 30)
        noise += everyday_noise(random, corpus, room) * from_decibels(-snr)
    return noise


def _loudspeaker(
    random: Random, corpus: Corpus, room: AnyRoom, delay: float
) -> tuple[np.ndarray, np.ndarray]:
    """What the device plays, and its echo at each microphone."""
    played = normalised(talk(random, corpus, random.choice([0.5, 3]), unusual=False))
    if random.random() < 0.25:
        is_music = "music" in corpus and random.random() < 0.4
        other = music(random, corpus) if is_music else everyday_noise(random, corpus, room)[:, 0]
        played = normalised(played + other * from_decibels(random.uniform(-25, 5)))
    sound = played
    if random.random() < 0.7:
        drive, bias = log_uniform(random, 0.05, 0.6), random.uniform(0, 0.3)
        sound = np.tanh(drive * sound + bias) - np.tanh(bias)
    if random.random() < 0.3:
        sound = soxr.resample(sound, RATE, RATE * (1 + random.normal(0, 6e-5)))
    sound = equalised(random, np.diff(sound) + 0.1 * sound[1:], 4)
    sound = np.pad(sound, (round(delay * RATE), RATE))[:LENGTH]
    distance = log_uniform(random, 0.08, 1)
    if random.random() < 0.5:  # The device is carried about, or something near it moves.
        echo = _moving(random, sound, room, distance, log_uniform(random, 0.004, 0.06))
        echo *= from_decibels(random_curve(random, LENGTH, 8) * random.uniform(0, 3))[:, None]
    else:
        echo = convolve(sound, room.responses(room.place(distance)))
    loudness = choose(random, {1: 75, 0.25: 15, 0: 10})  # The last is headphones.
    return played * from_decibels(-random.uniform(15, 35)), normalised(echo[:, :-1]) * loudness


def _record(random: Random, sound: np.ndarray, is_clean: bool) -> np.ndarray:
    """Mismatched microphones, a narrow band, gain control, clipping, companding, and mutes."""
    sound[:, 1:-1] *= from_decibels(random.normal(0, 1, sound.shape[1] - 2))
    if random.random() < 0.12:
        hz = np.linspace(1, RATE / 2, BINS)
        band = 1 / (1 + (hz / random.uniform(3400, 7800)) ** 60)
        band /= 1 + (random.uniform(20, 300) / hz) ** 4
        sound = fft.irfft(fft.rfft(sound, axis=0) * band[:, None].astype(np.float32), axis=0)
    if random.random() < 0.1:
        sound *= from_decibels(3 * random_curve(random, LENGTH, random.uniform(2, 12)))[:, None]
    if not is_clean and random.random() < 0.03:
        limit = random.uniform(2.5, 5)
        sound[:, :-1] = sound[:, :-1].clip(-limit, limit)
    if not is_clean and random.random() < 0.04:
        steps = np.round(np.log1p(25 * np.abs(sound[:, :-1])) * 23) / 23
        sound[:, :-1] = np.sign(sound[:, :-1]) * np.expm1(steps) / 25
    if random.random() < 0.06:
        start = random.integers(LENGTH) * (random.random() < 0.7)
        sound[start : start + round(random.uniform(0.05, 1.5) * RATE)] = 0
    return sound
