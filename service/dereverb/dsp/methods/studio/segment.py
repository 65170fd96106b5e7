"""Enhances one segment, knowing nothing of the others."""

from dataclasses import replace

import numpy as np

from dereverb.dsp.methods.base import Echo, Setup
from dereverb.dsp.methods.net.features import TILES
from dereverb.dsp.methods.net.method import SmifNet
from dereverb.dsp.methods.net.treble import Treble
from dereverb.dsp.methods.studio.features import observe
from dereverb.dsp.methods.studio.network import apply_masks, shipped_network
from dereverb.dsp.stft import BATCH
from dereverb.dsp.types import Samples, Spectra
from dereverb.system.cancellation import checkpoint

_WARM_START_SECONDS = 3


def enhance_segment(
    setup: Setup, spectra: Spectra, reference: Spectra, echo: Echo | None
) -> Spectra:
    """`spectra` holds all microphones up to 8 kHz, and `reference` the first at all frequencies."""
    estimate, smif_gain = first_estimate(setup, spectra, echo)
    features, linear = observe(spectra, estimate, smif_gain, echo)
    enhanced = apply_masks(shipped_network().logits(features), linear, spectra[:, 0], estimate)
    if (strength := setup.options.strength) < 1:
        enhanced = linear + np.float32(strength) * (enhanced - linear)
    if setup.framing.tiles <= TILES:
        return enhanced
    treble, opening = Treble(setup.framing), slice(_warm_start_frames(setup, len(spectra)))
    treble.extend(enhanced[opening], reference[opening], strength)
    return treble.extend(enhanced, reference, strength)


def first_estimate(setup: Setup, spectra: Spectra, echo: Echo | None) -> tuple[Spectra, Samples]:
    """The live network's estimate after a warm start, and SMIF's gain."""
    options = setup.options.model_copy(update={"strength": 1})
    live = SmifNet(replace(setup, framing=replace(setup.framing, max_tiles=TILES), options=options))
    estimate = np.empty((len(spectra), spectra.shape[2]), np.complex64)
    smif_gain = np.empty(estimate.shape, np.float32)
    for frames in _warm_start_frames(setup, len(spectra)), len(spectra):
        for start in range(0, frames, BATCH):
            checkpoint()
            part = slice(start, start + BATCH)
            live.note_echo(echo and echo[part])
            estimate[part], linear = live.estimate(spectra[part])
            smif_gain[part] = linear.gain
    return estimate, smif_gain


def _warm_start_frames(setup: Setup, frames: int) -> int:
    """At most half: filters that have just adapted to all of a short clip cancel its first word."""
    return min(round(_WARM_START_SECONDS * setup.framing.frame_rate), frames // 2)
