"""Rooms and arrays for scenes: measured, or simulated."""

import numpy as np
import pyroomacoustics
from scipy import fft
from scipy.signal import oaconvolve

from training.corpus import RATE, Corpus
from training.signals import LENGTH, Random, at_speed, from_decibels, log_uniform

SPEED_OF_SOUND = 343.0
PEAK = 64  # Where each response has its direct peak at microphone 0.
_DIRECT = 40  # The target keeps 2.5 ms after that.
_ORDER = 4
_MEASURED_DISTANCE = 1.2
_BANDS_HZ = np.array([0, 250, 700, 1800, 4000, 8000])

pyroomacoustics.constants.set("num_threads", 1)
pyroomacoustics.constants.set("rir_hpf_enable", False)


def convolve(samples: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """A scene's worth of mono sound through (samples, channels) of responses."""
    return oaconvolve(samples[:, None], responses, axes=0)[PEAK : PEAK + LENGTH]


class MeasuredRoom:
    """One microphone in a real room. Distance is imitated by the level of the reflections."""

    mics = 1

    def __init__(self, random: Random, corpus: Corpus) -> None:
        self._random, self._response = random, corpus.clip(random, "room").samples[: 2 * RATE]

    def place(self, distance: float) -> np.ndarray:
        return np.array([distance, 0, 0])

    def diffuse_spectra(self, bins: int) -> np.ndarray:
        return self._random.standard_normal((bins, 2), np.float32).view(np.complex64) * 0.5**0.5

    def responses(self, source: np.ndarray) -> np.ndarray:
        response = at_speed(np.pad(self._response, PEAK * 2), self._random.uniform(0.8, 1.05))
        response = response[np.abs(response).argmax() - PEAK :]
        direct = response * (np.arange(len(response)) <= PEAK + _DIRECT)
        reflected = (response - direct) * np.linalg.norm(source) / _MEASURED_DISTANCE
        return np.column_stack([direct + reflected, direct]).astype("f") / np.linalg.norm(direct)


class Room:
    """A random shoebox: image sources for the early reflections, and a diffuse tail."""

    def __init__(self, random: Random, mics: int) -> None:
        self._random, self.mics = random, mics
        self._t60 = random.uniform(0.12, 1.1) if random.random() < 0.6 else random.uniform(0.3, 0.8)
        scale = random.uniform(0.75, 1.5) * (2.7 + 4.5 * self._t60)
        self._size = np.append(scale * random.uniform(0.75, 1.25, 2), random.uniform(2.3, 3.6))
        centre = self._size * random.uniform(0.2, 0.8, 3)
        centre[2] = random.uniform(0.7, 1.7)
        self._places = np.clip(centre + self._array(), 0.1, self._size - 0.1)
        # A room returns less than a point's sound from one who faces the array, and more from one
        # who faces away.
        self._returned = from_decibels(random.uniform(-8, 5))
        treble = random.uniform(0.45, 1)
        self._band_t60 = self._t60 * np.geomspace([1.1, 1.1], [treble, treble], 6)[:, 0]
        self._band_t60 *= random.uniform(0.85, 1.15, 6)
        distances = np.linalg.norm(self._places[:, None] - self._places, axis=-1)
        hz = np.linspace(0, RATE / 2, 128)[:, None, None]
        values, vectors = np.linalg.eigh(np.sinc(2 * hz * distances / SPEED_OF_SOUND))
        roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)
        self._coherence_roots = roots.astype(np.complex64)

    def place(self, distance: float) -> np.ndarray:
        """A point about this far from the array."""
        angle, rise = self._random.uniform(0, 2 * np.pi), self._random.uniform(-0.1, 0.4)
        offset = distance * np.array([np.cos(angle), np.sin(angle), rise / max(distance, 1)])
        return np.clip(self._places[0] + offset, 0.2, self._size - 0.2)

    def diffuse_spectra(self, bins: int) -> np.ndarray:
        """White noise that comes from all directions: (bins, mics), of unit power."""
        blocks = len(self._coherence_roots)
        shape = blocks, -(-bins // blocks), 2 * self.mics
        noise = self._random.standard_normal(shape, np.float32).view(np.complex64)
        return (noise @ self._coherence_roots).reshape(-1, self.mics)[:bins] * 0.5**0.5

    def responses(self, source: np.ndarray) -> np.ndarray:
        """(samples, mics + 1). The last gives the direct sound at microphone 0, at unit gain."""
        source = np.clip(source, 0.05, self._size - 0.05)
        length = fft.next_fast_len(round((0.1 + 0.8 * self._t60) * RATE), real=True)
        distance = max(float(np.linalg.norm(source - self._places[0])), 0.03)
        seconds = ((np.arange(length) - PEAK) / RATE).astype(np.float32)[:, None]
        late = np.clip((seconds - 0.004) / 0.05, 0, 1)  # The tail's share of the power.
        early = self._images(source, distance, length)
        is_direct = seconds <= _DIRECT / RATE
        reflected = early * np.sqrt(1 - 0.7 * late) + self._tail(seconds, distance) * np.sqrt(late)
        responses = np.where(is_direct, early, reflected * self._returned) * distance
        return np.hstack([responses, responses[:, :1] * is_direct]).astype(np.float32)

    def _array(self) -> np.ndarray:
        random, turns = self._random, np.arange(self.mics) / self.mics
        span, shape = log_uniform(random, 0.04, 0.35), random.random()
        if shape < 0.5:
            angles = 2 * np.pi * turns
            return span / 2 * np.stack([np.cos(angles), np.sin(angles), 0 * turns], axis=1)
        if shape < 0.85:
            return np.outer(turns - 0.5, [1.5 * span, 0, 0])
        return random.uniform(-1, 1, (self.mics, 3)) * [2 * span, 2 * span, 0.05]

    def _images(self, source: np.ndarray, distance: float, length: int) -> np.ndarray:
        size = self._size
        area = 2 * (size @ np.roll(size, 1))
        absorption = 1 - np.exp(-0.161 * size.prod() / (area * self._t60))  # Eyring's formula.
        material = pyroomacoustics.Material(float(absorption))
        box = pyroomacoustics.ShoeBox(size, RATE, materials=material, max_order=_ORDER)
        box.add_source(source).add_microphone_array(self._places.T)
        box.compute_rir()
        filter_delay = pyroomacoustics.constants.get("frac_delay_length") // 2
        start = round(distance / SPEED_OF_SOUND * RATE) + filter_delay
        padded = (np.pad(each[0], (PEAK, length + start)) for each in box.rir)
        images = np.stack([each[start : start + length] for each in padded], axis=1)
        # All images are positive, which piles up a rumble that no real room has.
        hz = np.fft.rfftfreq(length, 1 / RATE)[:, None]
        return fft.irfft(fft.rfft(images, axis=0) * (1j * hz / (1j * hz + 25)), length, axis=0)

    def _tail(self, seconds: np.ndarray, distance: float) -> np.ndarray:
        length = len(seconds)
        noise = self.diffuse_spectra(length // 2 + 1)
        hz = np.fft.rfftfreq(length, 1 / RATE)
        travelled = seconds.clip(0) + np.float32(distance / SPEED_OF_SOUND)
        tail = np.zeros((length, self.mics), np.float32)
        for band, t60 in zip(np.eye(6), self._band_t60, strict=True):
            part = noise * np.interp(hz, _BANDS_HZ, band).astype(np.float32)[:, None]
            decay = np.exp(np.float32(-6.91 / t60) * travelled)
            tail += fft.irfft(part, length, axis=0, norm="ortho") * decay
        # The density of images, when a source gives 1 at 1 m.
        return tail * np.sqrt(4 * np.pi * SPEED_OF_SOUND / (self._size.prod() * RATE))


AnyRoom = Room | MeasuredRoom
