"""Finds the utterances on each talker's track, and joins them into passages for a recogniser."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from dereverb.transcripts.pieces import RATE
from dereverb.transcripts.utterances import Segmenter, Stretch
from dereverb.transcripts.voice_activity import new_detector
from dereverb.transcripts.words import Word

_GAP = 0.4  # Seconds of silence between the utterances of a passage.
_LEAD = 0.15  # Seconds before the onset that are kept, in case the detector was late.


class Utterance(NamedTuple):
    start: float  # Seconds.
    end: float


@dataclass(frozen=True)
class Passage:
    """Utterances from one track, which are recognised together."""

    track: int
    utterances: tuple[Utterance, ...]

    @property
    def seconds(self) -> float:
        return sum(end - start + _GAP for start, end in self.utterances) - _GAP

    def read(self, wav: BinaryIO) -> NDArray[np.int16]:
        parts = []
        wav.seek(0)
        with soundfile.SoundFile(wav) as sound:
            for start, end in self.utterances:
                sound.seek(round(start * RATE))
                samples = sound.read(round((end - start) * RATE), "int16", always_2d=True)
                parts += [samples[:, self.track], np.zeros(round(_GAP * RATE), np.int16)]
        return np.concatenate(parts[:-1])

    def placed(self, words: Sequence[Word]) -> list[list[Word]]:
        """Returns the words of each utterance, with their times in the recording."""
        lengths = np.array([end - start + _GAP for start, end in self.utterances])
        offsets = np.cumsum(lengths) - lengths
        placed: list[list[Word]] = [[] for _ in self.utterances]
        for word in words:
            # Whisper has a word begin with the pause before it, so its end says more.
            moment = max(word.end - _GAP / 2, (word.start + word.end) / 2, 0)
            number = int(np.searchsorted(offsets, moment + _GAP / 2, "right")) - 1
            first, last = self.utterances[number]
            times = np.clip(np.array([word.start, word.end]) - offsets[number] + first, first, last)
            start, end = times.round(3).tolist()
            placed[number].append(word._replace(start=start, end=end))
        return placed


def find_passages(
    wav: BinaryIO, longest: float, on_progress: Callable[[float], object]
) -> list[Passage]:
    """Returns the passages of a WAV at 16 kHz. Only one utterance alone is over `longest` s."""
    wav.seek(0)
    with soundfile.SoundFile(wav) as sound:
        segmenters = [Segmenter(new_detector(), None, None) for _ in range(sound.channels)]
        tracks: list[list[Utterance]] = [[] for _ in segmenters]
        for block in sound.blocks(RATE, dtype="float32", always_2d=True):
            for found, segmenter, samples in zip(tracks, segmenters, block.T, strict=True):
                found += _utterances(segmenter.process(samples))
            on_progress(sound.tell() / sound.frames)
    passages = []
    for track, segmenter in enumerate(segmenters):
        passages += _joined(track, tracks[track] + _utterances([segmenter.cut_now()]), longest)
    return passages


def _utterances(events: Iterable[object]) -> list[Utterance]:
    found = (
        Utterance(max(each.start, each.onset - _LEAD), each.start + len(each.speech) / RATE)
        for each in events
        if isinstance(each, Stretch) and each.speech is not None
    )
    return [each for each in found if each.start < each.end]


def _joined(track: int, utterances: list[Utterance], longest: float) -> list[Passage]:
    passages: list[Passage] = []
    for utterance in utterances:
        if passages and passages[-1].seconds + _GAP + utterance.end - utterance.start <= longest:
            passages[-1] = Passage(track, (*passages[-1].utterances, utterance))
        else:
            passages.append(Passage(track, (utterance,)))
    return passages
