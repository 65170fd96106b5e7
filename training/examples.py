"""Scenes as the network will see them, by the product's own code, and their form on disk."""

from dataclasses import dataclass, replace

import numpy as np

from dereverb.dsp.echo.canceller import EchoCanceller
from dereverb.dsp.methods.base import Setup
from dereverb.dsp.methods.net.features import PER_BIN, PER_FRAME, TILES, FeatureTracker
from dereverb.dsp.methods.net.linear import linear_stage
from dereverb.dsp.stft import BATCH, SMIF_WINDOW, Analyser, Framing
from dereverb.options import Options
from training.scenes import Scene

FRAMES = 1000
KEPT_BINS = 72  # Of each example. All bins share their weights, so a sample of them will do.
FEATURE_STEP = 1 / 32

STORED = np.dtype(
    [
        ("bins", np.int16, KEPT_BINS),
        ("per_frame", np.int8, (FRAMES, PER_FRAME)),
        ("per_bin", np.int8, (KEPT_BINS, FRAMES, PER_BIN)),
        # Turned so that the linear stage is real: it, then the reference and the target as pairs.
        ("spectra", np.float16, (KEPT_BINS, FRAMES, 5)),
    ]
)


@dataclass(frozen=True)
class Example:
    framing: Framing
    per_frame: np.ndarray  # (frames, PER_FRAME)
    per_bin: np.ndarray  # (frames, tiles, PER_BIN, WIDTH)
    linear: np.ndarray  # These three are (frames, bins).
    reference: np.ndarray
    target: np.ndarray
    is_fair: np.ndarray  # For each frame. Until its echo is found, a loudspeaker is just a talker.


def observe(scene: Scene) -> Example:
    framing = Framing.at(scene.rate, SMIF_WINDOW)
    low = replace(framing, most_tiles=TILES)
    channels = scene.heard.shape[1]
    analyser = Analyser(framing, tuple(range(channels + 1)))
    canceller = channels > scene.mics and EchoCanceller(framing, scene.mics, 1, lambda _: None)
    samples, size = np.column_stack([scene.heard, scene.target]), BATCH * framing.hop
    heard = np.empty((FRAMES, scene.mics, low.padded_bins), np.complex64)
    echo, target = np.zeros((2, FRAMES, low.padded_bins), np.complex64)
    is_fair = np.ones(FRAMES, bool)
    for batch in range(FRAMES // BATCH):
        frames = slice(batch * BATCH, (batch + 1) * BATCH)
        spectra = analyser.process(samples[batch * size : (batch + 1) * size])
        target[frames], spectra = spectra[:, -1, : low.padded_bins], spectra[:, :-1]
        if canceller:
            spectra, removed = canceller.process(spectra)
            echo[frames] = 0 if removed is None else removed[:, : low.padded_bins]
            is_fair[frames] = canceller.is_locked
        heard[frames] = spectra[:, :, : low.padded_bins]
    linear = linear_stage(Setup(scene.mics, low, Options())).process(heard)
    features = FeatureTracker(low.tiles).process(heard, linear, echo)
    return Example(framing, *features, linear.output, heard[:, 0], target, is_fair)


def store(example: Example, level: float, random: np.random.Generator) -> np.ndarray:
    """Low bins are kept more often, since the ear tells them apart better."""
    count = min(example.linear.shape[1], example.framing.bins)
    odds = 1 / (np.arange(count) + 50.0)
    bins = random.permutation(random.choice(count, KEPT_BINS, replace=False, p=odds / odds.sum()))
    tiles, lanes = np.divmod(bins, example.per_bin.shape[-1])
    linear = example.linear[:, bins]
    turn = (linear.conj() + 1e-30) / (np.abs(linear) + 1e-30) / (level * 0.1)
    reference, target = example.reference[:, bins] * turn, example.target[:, bins] * turn
    parts = (linear * turn).real, reference.real, reference.imag, target.real, target.imag
    stored = np.zeros((), STORED)
    stored["bins"] = bins
    stored["per_frame"] = np.rint(example.per_frame / FEATURE_STEP)
    stored["per_bin"] = np.rint(example.per_bin[:, tiles, :, lanes] / FEATURE_STEP)
    stored["spectra"] = np.stack(parts).T * example.is_fair[:, None]
    return stored
