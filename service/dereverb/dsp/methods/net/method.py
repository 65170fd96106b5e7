"""The linear stage, then a learned gain."""

from dataclasses import replace
from typing import Any

import numpy as np

from dereverb.dsp.methods.base import Echo, Method, Setup
from dereverb.dsp.methods.beam import Beamformer, Linear
from dereverb.dsp.methods.dry_fade import DryFadeIn
from dereverb.dsp.methods.net.features import TILES, FeatureTracker
from dereverb.dsp.methods.net.linear import linear_stage, prediction_lags
from dereverb.dsp.methods.net.network import Network
from dereverb.dsp.methods.net.steering import SteeredBeam
from dereverb.dsp.methods.net.treble import Treble
from dereverb.dsp.methods.smif.method import Smif
from dereverb.dsp.types import Spectra
from dereverb.options import Options

_LINEAR_START_SECONDS, _MIDSTREAM_START_SECONDS = 0.8, 0.25


class SmifNet(Method):
    min_mics = 1
    max_tiles = TILES
    warm_start_seconds = 1.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        low = replace(setup, framing=replace(setup.framing, max_tiles=TILES))
        self._bins = low.framing.padded_bins
        self._linear = linear_stage(low)
        self._features = FeatureTracker(low.framing.tiles)
        self._network = Network()
        self._steering = SteeredBeam(low) if low.mics > 1 else None
        self._treble = Treble(setup.framing) if setup.framing.tiles > TILES else None
        self._linear_start = DryFadeIn(setup.framing, _LINEAR_START_SECONDS)
        # In the middle of a sound, and with no past, it cannot tell speech from noise.
        self._start = DryFadeIn(setup.framing, _MIDSTREAM_START_SECONDS * setup.midstream)
        self._echo: Echo | None = None

    @classmethod
    def resolve(cls, mics: int, options: Options) -> dict[str, Any]:
        return Smif.resolve(mics, options) if mics > 1 else {}

    @classmethod
    def work(cls, mics: int, options: Options) -> float:
        linear = 14 * (mics * len(prediction_lags(mics))) ** 2 / 2
        beam = Smif.work(mics, options) + 110 * mics**2 if mics > 1 else 0
        return 9000 + linear + beam

    @classmethod
    def memory(cls, setup: Setup) -> int:
        low = replace(setup, framing=replace(setup.framing, max_tiles=TILES))
        return 2 * Beamformer.memory(low, prediction_lags(setup.mics))

    def note_echo(self, echo: Echo | None) -> None:
        self._echo = echo and echo[:, : self._bins]

    def process(self, spectra: Spectra) -> Spectra:
        enhanced, _ = self.estimate(np.ascontiguousarray(spectra[:, :, : self._bins]))
        if self._treble:
            enhanced = self._treble.extend(enhanced, spectra[:, 0], self.setup.options.strength)
        return self._start.blend(spectra[:, 0], enhanced)

    def estimate(self, low: Spectra) -> tuple[Spectra, Linear]:
        """The direct sound in the bins that the network hears, and the linear stage's output."""
        linear = self._linear.process(low)
        features = self._features.process(low, linear, self._echo)
        enhanced = self._network.process(features, low, linear.output)
        beam = self._steering.process(linear.residuals, enhanced) if self._steering else None
        if (strength := self.setup.options.strength) < 1:
            unmasked = self._linear_start.blend(low[:, 0], linear.output if beam is None else beam)
            enhanced = unmasked + np.float32(strength) * (enhanced - unmasked)
        return enhanced, linear
