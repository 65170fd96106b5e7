"""One random scene: talkers, a room, noise, perhaps a loudspeaker, and a recorder's faults."""

from dataclasses import dataclass

import numpy as np
import soxr
from scipy import fft
from scipy.signal import oaconvolve

from training.material import RATE, Material
from training.rooms import PEAK, Room, colouring, log_uniform

LENGTH = 194_400  # 12.15 s, a length that the FFT is quick at.
_BINS = LENGTH // 2 + 1
_MICS = {1: 0.56, 2: 0.2, 3: 0.03, 4: 0.08, 6: 0.03, 8: 0.095, 12: 0.005}
_RATES = {16_000: 0.93, 8_000: 0.055, 11_025: 0.007, 12_000: 0.008}
_DRY, _SECOND_TALKER, _MOVING, _ECHO = 0.2, 0.2, 0.12, 0.15  # Shares of scenes.

Random = np.random.Generator


@dataclass(frozen=True)
class Scene:
    rate: int
    mics: int
    heard: np.ndarray  # (samples, channels): the microphones, and then any playback.
    target: np.ndarray  # The direct sound of all talkers at microphone 0.
    level: float  # The RMS that speech has, or would have, there.
    kind: str


def make_scene(
    random: Random, material: Material, is_close: bool = False, is_buzzy: bool = False
) -> Scene:
    """`is_close` asks for one microphone at the talker's mouth, where noise is the trouble.

    `is_buzzy` asks for a robot's voice, which would otherwise be taken for an engine.
    """
    mics = 1 if is_close else int(random.choice(list(_MICS), p=list(_MICS.values())))
    room = Room(random, mics)
    is_dry = is_close or random.random() < (_DRY if mics == 1 else _DRY / 5)
    sound = _talkers(random, material, room, is_dry, is_buzzy)
    heard, target = sound[:, :-1], sound[:, -1]
    kind, playback = "dry" if is_dry else f"room, {min(mics, 3)} mic", []

    is_clean = is_dry and not is_close and random.random() < 0.3
    if not is_clean:
        heard += _steady_noise(random, room) * _below(random.uniform(5, 45))
    if not is_clean and random.random() < (0.85 if is_dry else 0.45):
        snr = random.uniform(-4, 14) if random.random() < 0.75 else random.uniform(14, 30)
        heard += _everyday_noise(random, material, room) * _below(snr)
        kind += ", noise"
    if not is_close and random.random() < _ECHO:
        played, echo = _loudspeaker(random, material, room)
        heard += echo * _below(random.uniform(-20, 5))
        kind, playback = "echo", [played[:, None]]

    level = _below(random.uniform(18, 55))
    rate = int(random.choice(list(_RATES), p=list(_RATES.values())))
    heard, target = _record(random, heard, target, is_clean)
    channels = np.hstack([heard * level, *playback, target[:, None] * level]).astype(np.float32)
    if rate != RATE:
        channels = soxr.resample(channels, RATE, rate)
    return Scene(rate, mics, np.ascontiguousarray(channels[:, :-1]), channels[:, -1], level, kind)


def _below(decibels: float) -> float:
    return 10 ** (-decibels / 20)


def _unit(samples: np.ndarray) -> np.ndarray:
    """Scaled so that the first channel has unit RMS."""
    return samples / (samples.reshape(len(samples), -1)[:, 0].std() + 1e-9)


def _coloured(random: Random, samples: np.ndarray, decibels: float) -> np.ndarray:
    taps = np.roll(fft.irfft(colouring(random, 257, decibels)), 256) * np.hanning(512)
    return oaconvolve(samples, taps.astype(np.float32), "same")


def _through(samples: np.ndarray, responses: np.ndarray) -> np.ndarray:
    return oaconvolve(samples[:, None], responses, axes=0)[PEAK : PEAK + LENGTH]


def _at_speed(samples: np.ndarray, speed: float) -> np.ndarray:
    return soxr.resample(samples.astype(np.float32), round(RATE * speed), RATE, "MQ")


def _speech(random: Random, material: Material, longest_pause: float) -> np.ndarray:
    utterances = material.talkers[random.integers(len(material.talkers))]
    speech, speed = np.zeros(LENGTH, np.float32), random.uniform(0.88, 1.14)
    start = 0 if random.random() < 0.5 else round(random.uniform(0, longest_pause) * RATE)
    while start < LENGTH - RATE // 4:
        utterance = utterances[random.integers(len(utterances))]
        size = min(round(random.uniform(1.5, 12) * RATE), len(utterance))
        first = random.integers(len(utterance) - size + 1)
        piece = _at_speed(utterance[first : first + size], speed)[: LENGTH - start]
        fade = np.minimum(np.arange(len(piece)), np.arange(len(piece))[::-1]).clip(0, 320) / 320
        speech[start : start + len(piece)] = piece * fade * _below(random.normal(0, 2.5))
        start += len(piece) + round(random.uniform(0, longest_pause) * RATE)
    return _coloured(random, speech, 3)


def _vocoded(random: Random, speech: np.ndarray) -> np.ndarray:
    """The speech's envelopes in a few bands, or in one, on a buzz that glides."""
    knots = random.integers(4, 50)
    glide = np.interp(
        np.linspace(0, knots - 1, LENGTH), np.arange(knots), random.normal(0, 0.18, knots)
    )
    pitch = log_uniform(random, 85, 260) * np.exp(glide)
    buzz = np.cumsum(pitch / RATE) % 1 - 0.5 + random.normal(0, random.uniform(0, 0.15), LENGTH)
    bands, smoothing = random.choice([1, 1, 1, 2, 4, 12]), np.hanning(random.integers(300, 2500))
    edges = np.append(0, np.geomspace(200, RATE / 2, bands + 1)[1:])
    band_of = np.searchsorted(edges, np.linspace(1, RATE / 2 - 1, _BINS)) - 1
    spectra, voice = fft.rfft(np.float32([speech, buzz])), np.zeros(LENGTH)
    for band in range(bands):
        said, carrier = fft.irfft(spectra * (band_of == band))
        voice += np.sqrt(oaconvolve(said**2, smoothing, "same").clip(0)) * _unit(carrier)
    return np.float32(voice)


def _talkers(
    random: Random, material: Material, room: Room, is_dry: bool, is_buzzy: bool
) -> np.ndarray:
    """At each microphone, and then the direct sound, with unit RMS at the first."""
    count = 2 if random.random() < _SECOND_TALKER else 1
    pause = 4 if count == 2 or random.random() < 0.15 else 0.7
    sound = np.zeros((LENGTH, room.mics + 1), np.float32)
    for talker in range(count):
        speech = _speech(random, material, pause)
        speech = _vocoded(random, speech) if is_buzzy else speech
        if is_dry and room.mics == 1 and random.random() < 0.8:
            arrived = np.repeat(speech[:, None], 2, axis=1)
        elif not is_dry and random.random() < _MOVING:
            arrived = _moving(random, speech, room, random.uniform(0.7, 3))
        else:
            far = random.uniform(0.3, 3.2) if random.random() < 0.9 else random.uniform(3, 6)
            distance = random.uniform(0.06, 0.25) if is_dry else far
            arrived = _through(speech, room.responses(room.place(distance)))
        sound += _unit(arrived) * _below(talker * random.uniform(0, 15))
    return _unit(sound) * (random.random() > 0.02)


def _moving(random: Random, speech: np.ndarray, room: Room, distance: float) -> np.ndarray:
    """To and fro between a few nearby places, each with reflections of its own."""
    start, stride = room.place(distance), random.normal(0, 0.05, 3) * [1, 1, 0.2]
    step = round(random.uniform(0.1, 0.4) * RATE)
    position = np.abs(np.arange(LENGTH, dtype=np.float32) / step % 8 - 4)
    return sum(
        _through(
            speech * (1 - np.abs(position - n)).clip(0), room.responses(start + n * stride / 2)
        )
        for n in range(5)
    )


def _steady_noise(random: Random, room: Room) -> np.ndarray:
    hz = np.linspace(0, RATE / 2, _BINS, dtype=np.float32)
    shape = np.maximum(hz, log_uniform(random, 30, 300)) ** np.float32(-random.uniform(0, 1.1))
    shape *= colouring(random, _BINS, random.uniform(0, 5))
    if random.random() < 0.2:  # Mains hum, or a fan.
        pitch = random.choice([50, 60, 100, 120, random.uniform(40, 500)])
        tones = (np.arange(1, random.integers(2, 30)) * pitch * LENGTH / RATE).astype(int)
        shape[tones[tones < _BINS]] *= random.uniform(0, 100, (tones < _BINS).sum())
    noise = _unit(fft.irfft(room.diffuse_spectra(_BINS) * shape[:, None], axis=0))
    if room.mics > 1:  # Each microphone's own hiss.
        noise += random.standard_normal(noise.shape, np.float32) * _below(random.uniform(15, 40))
    return noise


def _everyday_noise(random: Random, material: Material, room: Room) -> np.ndarray:
    noise = np.zeros(LENGTH, np.float32)
    for _ in range(random.choice([1, 1, 2, 3])):
        layer, start, is_steady = np.zeros(LENGTH, np.float32), 0, random.random() < 0.5
        while start < LENGTH:
            if not (start and is_steady):
                clip = material.noises[random.integers(len(material.noises))]
                clip = _at_speed(clip, log_uniform(random, 0.7, 1.4))
                clip = clip[:: -1 if random.random() < 0.15 else 1]
            piece = np.roll(clip, random.integers(len(clip)))[: LENGTH - start]
            layer[start : start + len(piece)] = piece
            start += len(piece)
        noise += _unit(_coloured(random, layer, 5)) * _below(random.uniform(0, 10))
    if room.mics == 1 and random.random() < 0.6:
        return _unit(noise[:, None])
    return _unit(_through(noise, room.responses(room.place(random.uniform(1, 5)))[:, :-1]))


def _loudspeaker(random: Random, material: Material, room: Room) -> tuple[np.ndarray, np.ndarray]:
    """What the device plays, and its echo at each microphone."""
    played = _unit(_speech(random, material, random.choice([0.5, 3])))
    if random.random() < 0.15:
        played += _everyday_noise(random, material, room)[:, 0] * _below(random.uniform(0, 20))
    sound = played
    if random.random() < 0.7:
        drive, bias = log_uniform(random, 0.05, 0.6), random.uniform(0, 0.3)
        sound = np.tanh(drive * sound + bias) - np.tanh(bias)
    if random.random() < 0.3:
        sound = soxr.resample(sound, RATE, RATE * (1 + random.normal(0, 6e-5)))
    delay = round(log_uniform(random, 0.005, 0.4) * RATE)
    sound = np.pad(_coloured(random, np.diff(sound) + 0.1 * sound[1:], 4), (delay, RATE))[:LENGTH]
    distance = log_uniform(random, 0.08, 1)
    echo = _through(sound, room.responses(room.place(distance))[:, :-1])
    if random.random() < 0.4:  # The device, or something near it, moves.
        moments = np.sort(random.integers(LENGTH, size=6))
        moved = np.interp(np.arange(LENGTH), moments, random.random(6) ** 2)[:, None]
        echo += moved * (_through(sound, room.responses(room.place(distance))[:, :-1]) - echo)
    return played * _below(random.uniform(15, 35)), _unit(echo)


def _record(
    random: Random, heard: np.ndarray, target: np.ndarray, is_clean: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Mismatched microphones, a narrow band, clipping, a companded line, and mutes."""
    sound = np.column_stack([heard, target])
    sound[:, 1:-1] *= 10 ** (random.normal(0, 1, heard.shape[1] - 1) / 20)
    if random.random() < 0.12:
        hz = np.linspace(1, RATE / 2, _BINS)
        band = 1 / (1 + (hz / random.uniform(3400, 7800)) ** 60)
        band /= 1 + (random.uniform(20, 300) / hz) ** 4
        sound = fft.irfft(fft.rfft(sound, axis=0) * band[:, None].astype(np.float32), axis=0)
    if not is_clean and random.random() < 0.03:
        limit = random.uniform(2.5, 5)
        sound[:, :-1] = sound[:, :-1].clip(-limit, limit)
    if not is_clean and random.random() < 0.04:
        steps = np.round(np.log1p(25 * np.abs(sound[:, :-1])) * 23) / 23
        sound[:, :-1] = np.sign(sound[:, :-1]) * np.expm1(steps) / 25
    if random.random() < 0.06:
        start = random.integers(LENGTH) * (random.random() < 0.7)
        sound[start : start + round(random.uniform(0.05, 1.5) * RATE)] = 0
    return sound[:, :-1], sound[:, -1]
