"""Scenes as the live network will see them, by the product's own code."""

from dataclasses import dataclass, replace

import numpy as np

from dereverb.dsp.echo.canceller import EchoCanceller
from dereverb.dsp.methods.base import Echo, Setup
from dereverb.dsp.methods.net.features import BAND_OF_BIN, TILES, FeatureTracker
from dereverb.dsp.methods.net.linear import linear_stage
from dereverb.dsp.stft import BATCH, SMIF_WINDOW, Analyser, Framing
from dereverb.options import Options
from training.corpus import RATE
from training.scenes import Scene
from training.signals import LENGTH

FRAMING = Framing.at(RATE, SMIF_WINDOW)
FRAMES = LENGTH // FRAMING.hop
_SHORT_DELAY = 0.1  # An echo this prompt can be told from a talker before the canceller locks.


@dataclass(frozen=True)
class Example:
    features: np.ndarray  # (frames, BANDS, FEATURES)
    # (frames, 3, bins): the linear stage, the reference and the target, over the scene's level.
    # All are zero in a frame that no network could be expected to get right.
    spectra: np.ndarray


def observe(scene: Scene) -> Example:
    framing = Framing.at(scene.rate, SMIF_WINDOW)
    low = replace(framing, max_tiles=TILES)
    bins, channels = low.padded_bins, scene.heard.shape[1]
    analyser = Analyser(framing, tuple(range(channels + 1)))
    canceller = channels > scene.mics and EchoCanceller(framing, scene.mics, 1, lambda _: None)
    samples, size = np.column_stack([scene.heard, scene.target]), BATCH * framing.hop
    heard, echo = np.empty((FRAMES, scene.mics, bins), np.complex64), Echo.silent(FRAMES, bins)
    result = np.zeros((FRAMES, 3, len(BAND_OF_BIN)), np.complex64)
    is_fair = np.ones(FRAMES, bool)
    for batch in range(FRAMES // BATCH):
        frames = slice(batch * BATCH, (batch + 1) * BATCH)
        spectra = analyser.process(samples[batch * size : (batch + 1) * size])
        result[frames, 2, :bins], spectra = spectra[:, -1, :bins], spectra[:, :-1]
        if canceller:
            is_fair[frames] = canceller.is_locked or scene.echo_delay < _SHORT_DELAY
            spectra, known = canceller.process(spectra)
            if known:
                echo.removed[frames] = known.removed[:, :bins]
                echo.playback[frames] = known.playback[:, :bins]
        heard[frames] = spectra[:, :, :bins]
    linear = linear_stage(Setup(scene.mics, low, Options())).process(heard)
    features = FeatureTracker(low.tiles).process(heard, linear, echo if canceller else None)
    result[:, 0, :bins], result[:, 1, :bins] = linear.output, heard[:, 0]
    result *= np.float32(is_fair[:, None, None] * RATE / (scene.rate * scene.level))
    return Example(features.astype(np.float16), result)
