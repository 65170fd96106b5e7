"""Two rooms, a voice behind the talker, a walk and a buzz.

Each measurement is a function of the audio folder and a `Case`. Every system hears a whole scene at
once, since the point is what it does when the scene changes.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from benchmarks.quality import judges, metrics, scenes, situations, systems
from benchmarks.quality.experiments import Case
from benchmarks.quality.metrics import Interval
from benchmarks.quality.scenes import LEVEL, RATE, Scene

BESIDE_HOST, ALONE = "beside a dry host", "with the host muted"
# The guest's room, and how many dB quieter than the host the guest is.
_GUESTS = [
    ("RIR_SimRoom3_far_AnglA.wav", 0),
    ("RIR_LargeRoom1_far_AnglB.wav", 15),
    ("air-lecture-556cm.flac", 5),
    ("air-office-300cm.flac", 10),
]
_TURN, _TURNS, _GAP = 5 * RATE, 4, RATE // 4
# The near talker's room, or None for a close microphone, and the far talker's.
_BEHIND = [
    (None, "RIR_SimRoom2_far_AnglA.wav"),
    ("RIR_SimRoom3_near_AnglA.wav", "RIR_SimRoom3_far_AnglB.wav"),
    ("RIR_LargeRoom1_near_AnglB.wav", "RIR_LargeRoom1_far_AnglA.wav"),
    (None, "air-meeting-280cm.flac"),
]
_PAUSE, _DECAY = 5 * RATE, RATE // 2
_NOISE_DB = 30  # Below the guest, or the near talker.
_WHOLE = [slice(None)]


class Behind(NamedTuple):
    removed: Interval  # dB, in the near talker's pauses.
    quality: Interval  # PESQ, while both speak.


def guest(folder: Path, case: Case) -> Interval:
    """PESQ of the guest's turns."""
    scores = []
    for number in range(len(_GUESTS)):
        scene = two_rooms(folder, number, has_host=case.scene == BESIDE_HOST)
        scores += _quality(scene, systems.run(case.system, scene.samples, _WHOLE))
    return metrics.mean(scores)


def behind(folder: Path, case: Case) -> Behind:
    """The case's `snr_db` is how far down the far talker is."""
    removed, scores = [], []
    for number in range(len(_BEHIND)):
        scene = voice_behind(folder, number, case.snr_db)
        heard = systems.run(case.system, scene.samples, _WHOLE)
        scores += _quality(scene, heard)
        for turn in scene.turns:
            pause = slice(turn.stop + _DECAY, turn.stop + _PAUSE)
            removed.append(20 * np.log10(scene.samples[pause].std() / (heard[pause].std() + 1e-9)))
    return Behind(metrics.mean(removed), metrics.mean(scores))


def words_behind(folder: Path, case: Case) -> Interval:
    """Whisper's word error rate on the near talker's turns."""
    errors, words = [], []
    for number in range(len(_BEHIND)):
        scene = voice_behind(folder, number, case.snr_db)
        heard = systems.run(case.system, scene.samples, _WHOLE)
        for turn, said in zip(scene.turns, scene.transcripts, strict=True):
            errors.append(judges.word_errors(said, heard[turn], case.whisper))
            words.append(len(said.split()))
    return metrics.ratio(errors, words)


def one_talker(folder: Path, case: Case) -> Interval:
    """PESQ in one of the bench's other scenes, heard as in its other tables."""
    scene = situations.build(folder, case.scene)
    heard = systems.run(case.system, scene.samples[:, : case.mics], scene.turns)
    return metrics.mean(_quality(scene, heard))


def buzz(folder: Path, case: Case) -> float:
    """How many dB the harmonics of 60 Hz are down under speech, which starts after a second."""
    samples, _ = soundfile.read(folder / "found/buzz.flac", dtype="float32", always_2d=True)
    heard = systems.run(case.system, samples, _WHOLE)
    alone = np.resize(samples[: RATE // 2, 0], len(samples))  # A whole number of its periods.
    speech = slice(RATE * 3 // 2, None)
    return float(-20 * np.log10(abs(heard[speech] @ alone[speech]) / np.sum(alone[speech] ** 2)))


def two_rooms(
    folder: Path, number: int, has_host: bool = True, quieter: float | None = None
) -> Scene:
    """The host opens. The turns are the guest's."""
    room, usual = _GUESTS[number]
    quieter = usual if quieter is None else quieter
    host, visitor = (np.concatenate(_said_by(folder, 2 * number + n)[0]) for n in range(2))
    host, visitor = (np.resize(each, (_TURNS, _TURN)) for each in (host, visitor))
    level = LEVEL * 10 ** (-quieter / 20)
    sound = np.zeros((2 * _TURNS * (_TURN + _GAP) + RATE, 2))
    turns = []
    for turn in range(_TURNS):
        start = 2 * turn * (_TURN + _GAP)
        if has_host:
            sound[start : start + _TURN, 0] += host[turn] * LEVEL / host.std()
        start += _TURN + _GAP
        arrived = _through(folder, np.pad(visitor[turn], (0, RATE)), room)
        sound[start : start + len(arrived)] += arrived * level / arrived[:_TURN, 0].std()
        turns.append(slice(start, start + _TURN))
    return _with_noise(sound, level, turns, [])


def voice_behind(folder: Path, number: int, quieter: float) -> Scene:
    """The turns are the near talker's, each with a pause after it. The far one never stops."""
    near_room, far_room = _BEHIND[number]
    utterances, words = _said_by(folder, 8 + 2 * number)
    parts, turns = [], []
    for utterance in utterances:
        start = sum(map(len, parts))
        arrived = _through(folder, np.pad(utterance, (0, _PAUSE)), near_room)
        parts.append(arrived * LEVEL / arrived[: len(utterance), 0].std())
        turns.append(slice(start, start + len(utterance)))
    sound = np.concatenate(parts)
    background = np.resize(np.concatenate(_said_by(folder, 9 + 2 * number)[0]), len(sound))
    far = _through(folder, background, far_room)[:, 0]
    sound[:, 0] += far * LEVEL * 10 ** (-quieter / 20) / far.std()
    return _with_noise(sound, LEVEL, turns, words)


def _said_by(folder: Path, talker: int) -> tuple[list[np.ndarray], list[str]]:
    """Each talker has three utterances in a row."""
    sounds, words = scenes.utterances(folder / "speech-test")
    own = slice(3 * talker, 3 * talker + 3)
    return [sound[: -scenes.GAP] for sound in sounds[own]], words[own]


def _through(folder: Path, speech: np.ndarray, room: str | None) -> np.ndarray:
    """The first microphone, and the direct sound."""
    if room is None:
        return np.column_stack([speech, speech])
    return situations.through(speech, folder / "rooms" / room, RATE)[:, [0, -1]]


def _with_noise(sound: np.ndarray, level: float, turns: list[slice], words: list[str]) -> Scene:
    noise = np.resize(scenes.diffuse_noise(16 * RATE)[:, 0], len(sound))
    heard = sound[:, 0] + noise * level * 10 ** (-_NOISE_DB / 20)
    return Scene(np.float32(heard[:, None]), sound[:, 1], turns, words)


def _quality(scene: Scene, heard: np.ndarray) -> list[float]:
    return [metrics.sound_scores(scene.reference[t], heard[t])["pesq"] for t in scene.turns]
