"""Puts back the sound that an array's method would lose, in the frames that the scout marked."""

from collections import deque

import numpy as np

from dereverb.dsp.channels.layout import DOUBTFUL
from dereverb.dsp.channels.mixer import Mixer
from dereverb.dsp.stft import Framing
from dereverb.dsp.vector.compiling import Ints1, Spectra


class Rescue:
    """A method for files answers late, so what is kept waits here for its frame."""

    def __init__(self, framing: Framing, mics: int) -> None:
        self._mixer, self._bits = Mixer(framing, mics), 1 << np.arange(mics)
        self._waiting = deque[tuple[int, bool, Spectra]]()
        self._taken = self._given = 0

    def keep(self, spectra: Spectra, marks: Ints1 | None, live: Ints1) -> None:
        for frame, mark in enumerate([] if marks is None else marks.tolist()):
            wanted = (mark & self._bits) != 0
            if mark & DOUBTFUL:
                wanted[live] = True
                sound = self._mixer.process(spectra[frame : frame + 1] * wanted[:, None])[0]
                self._waiting.append((self._taken + frame, True, sound))
            elif mark:
                self._waiting.append(
                    (self._taken + frame, False, spectra[frame, wanted].sum(axis=0))
                )
        self._taken += len(spectra)

    def restore(self, enhanced: Spectra) -> Spectra:
        """In place."""
        first, self._given = self._given, self._given + len(enhanced)
        while self._waiting and self._waiting[0][0] < self._given:
            number, replaces, sound = self._waiting.popleft()
            enhanced[number - first] = sound if replaces else enhanced[number - first] + sound
        return enhanced
