"""The linear stage, then a learned gain."""

from dataclasses import replace
from typing import Any

import numpy as np

from dereverb.dsp.methods.base import Method, Setup
from dereverb.dsp.methods.beam import Beamformer
from dereverb.dsp.methods.net.features import TILES, FeatureTracker
from dereverb.dsp.methods.net.linear import linear_stage, prediction_lags
from dereverb.dsp.methods.net.network import Network
from dereverb.dsp.methods.net.steering import Steering
from dereverb.dsp.methods.plain_start import PlainStart
from dereverb.dsp.methods.smif.method import Smif
from dereverb.dsp.vector.compiling import Spectra, kernel
from dereverb.dsp.vector.lanes import (
    Complex2,
    Complex3,
    as_real,
    from_bins,
    power,
    to_bins,
    total,
)
from dereverb.options import Options

_START_SECONDS, _LINEAR_START_SECONDS = 0.25, 0.8
_TREBLE_TILES = 7  # The highest that the network hears: 5.7 to 8 kHz.


class SmifNet(Method):
    least_mics = 1
    most_tiles = TILES
    rehearsal_seconds = 1.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        low = replace(setup, framing=replace(setup.framing, most_tiles=TILES))
        self._bins = low.framing.padded_bins
        self._linear = linear_stage(low)
        self._features = FeatureTracker(low.framing.tiles)
        self._network = Network(low.framing.tiles)
        self._steering = Steering(low) if low.mics > 1 else None
        self._linear_start = PlainStart(setup.framing, _LINEAR_START_SECONDS)
        self._start = PlainStart(setup.framing, _START_SECONDS)
        self._echo: Spectra | None = None

    @classmethod
    def resolve(cls, mics: int, options: Options) -> dict[str, Any]:
        return Smif.resolve(mics, options) if mics > 1 else {}

    @classmethod
    def work(cls, mics: int, options: Options) -> float:
        linear = 14 * (mics * len(prediction_lags(mics))) ** 2 / 2
        beam = Smif.work(mics, options) + 110 * mics**2 if mics > 1 else 0
        return 7000 + linear + beam

    @classmethod
    def memory(cls, setup: Setup) -> int:
        low = replace(setup, framing=replace(setup.framing, most_tiles=TILES))
        return 2 * Beamformer.memory(low, prediction_lags(setup.mics))

    def note_echo(self, echo: Spectra | None) -> None:
        self._echo = echo if echo is None else np.ascontiguousarray(echo[:, : self._bins])

    def process(self, spectra: Spectra) -> Spectra:
        low = np.ascontiguousarray(spectra[:, :, : self._bins])
        linear = self._linear.process(low)
        features = self._features.process(low, linear, self._echo)
        enhanced = self._network.process(features, low, linear.output)
        beam = self._steering.process(linear.residuals, enhanced) if self._steering else None
        if (strength := self.setup.options.strength) < 1:
            gentle = self._linear_start.blend(low[:, 0], linear.output if beam is None else beam)
            enhanced = gentle + np.float32(strength) * (enhanced - gentle)
        output = self.new_frames(len(spectra))
        _extend(enhanced, spectra, output)
        return self._start.blend(spectra[:, 0], output)


@kernel
def _extend(enhanced: Complex2, spectra: Complex3, output: Complex2) -> None:
    """Above 8 kHz, the reference gets the gain that the band just below has had."""
    tiles = enhanced.shape[1]
    for frame in range(len(enhanced)):
        kept, heard = as_real(0), as_real(1e-30)
        for t in range(tiles):
            output[frame, t] = enhanced[frame, t]
            if t >= tiles - _TREBLE_TILES:
                kept += power(enhanced[frame, t])
                heard += power(spectra[frame, 0, t])
        gain = min(total(kept) / total(heard), 1) ** 0.5
        for t in range(tiles, output.shape[1]):
            output[frame, t] = to_bins(from_bins(spectra[frame, 0, t]) * gain)
