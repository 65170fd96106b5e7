"""How far an output is from its target. Both are synthesised first, as a listener gets them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dereverb.dsp.stft import OVERLAP
from training.corpus import RATE
from training.examples import FRAMING

_FRAME, _HOP = 512, 256
_HZ = np.fft.rfftfreq(_FRAME, 1 / RATE)
_ANALYSIS = torch.hann_window(_FRAME) / torch.hann_window(_FRAME).norm()
_SYNTHESIS = torch.from_numpy(FRAMING.tight_window())
_QUIET = 1e-6  # A power 60 dB below the speech. Errors in what is quieter hardly count.
_COMPRESSION, _PHASE_WEIGHT = 0.3, 0.2
_LISTENING_LEVEL = 10**8.3 / (_FRAME / 2)  # Speech at 83 dB SPL.
_ENVELOPE_FRAMES = 24


@dataclass(frozen=True)
class LossWeights:
    loudness: float = 0
    envelope: float = 0


def _bark_bands(count: int = 48) -> tuple[Tensor, Tensor]:
    """Triangular filters, and the threshold of hearing in each (Terhardt, 1979)."""
    barks = 13 * np.arctan(0.00076 * _HZ) + 3.5 * np.arctan((_HZ / 7500) ** 2)
    centres, spacing = np.linspace(0.8, barks[-1], count, retstep=True)
    filters = (1 - np.abs(barks[:, None] - centres) / spacing).clip(0)
    khz = np.interp(centres, barks, _HZ) / 1000
    decibels = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
    return torch.tensor(filters).float(), torch.tensor(10 ** (decibels / 10)).float()


_BARK_FILTERS, _THRESHOLDS = _bark_bands()
_THIRD_OCTAVES = torch.tensor(
    np.abs(3 * np.log2(_HZ[:, None].clip(1) / 150) - np.arange(16)) <= 0.5
).float()


def synthesise(spectra: Tensor) -> Tensor:
    """(frames, rows, bins) to (rows, samples), leaving out the ends that lack their overlap."""
    frames = torch.fft.irfft(spectra.transpose(0, 1), FRAMING.length, norm="ortho") * _SYNTHESIS
    hops, count = frames.unflatten(2, (OVERLAP, -1)).unbind(2), len(spectra) - OVERLAP + 1
    return sum(hop[:, OVERLAP - 1 - n :][:, :count] for n, hop in enumerate(hops)).flatten(1)


def loss(output: Tensor, target: Tensor, weights: LossWeights) -> Tensor:
    """Takes (frames, rows, bins), scaled so that speech has unit power."""
    ours, theirs = (
        torch.fft.rfft(synthesise(each).unfold(1, _FRAME, _HOP) * _ANALYSIS)
        for each in (output, target)
    )
    real, imag = torch.view_as_real(ours).unbind(-1)
    power, target_power = real * real + imag * imag, theirs.real**2 + theirs.imag**2
    product = real * theirs.real + imag * theirs.imag
    error = _spectral(power + _QUIET, target_power + _QUIET, product + _QUIET)
    if weights.loudness:
        error += weights.loudness * _loudness(power @ _BARK_FILTERS, target_power @ _BARK_FILTERS)
    if weights.envelope:
        error += weights.envelope * _envelope(power @ _THIRD_OCTAVES, target_power @ _THIRD_OCTAVES)
    return error


def _raised(x: Tensor, exponent: float) -> Tensor:
    return (x.log() * exponent).exp()  # Several times faster than `pow`.


def _spectral(power: Tensor, target_power: Tensor, product: Tensor) -> Tensor:
    """The squared error of compressed spectra (Braun and Tashev, 2021)."""
    size, target_size = (_raised(each, _COMPRESSION / 2) for each in (power, target_power))
    cosine = product * (power * target_power).rsqrt()
    errors = (size - target_size).square() + 2 * _PHASE_WEIGHT * size * target_size * (1 - cosine)
    return errors.mean()


def _loudness(power: Tensor, target_power: Tensor) -> Tensor:
    """Differences in Zwicker's loudness, where added sound counts for more, after ITU-T P.862."""
    power, target_power = power * _LISTENING_LEVEL, target_power * _LISTENING_LEVEL
    ours, theirs = (0.19 * _raised(each + _THRESHOLDS, 0.23) for each in (power, target_power))
    audible = ((ours - theirs).abs() - 0.2 * torch.minimum(ours, theirs)).relu()
    added = ((power + 50) / (target_power + 50)).clamp(max=12)
    added = added * (added - 1.5).clamp(0, 1)
    per_frame = 2.1 * (audible.square().mean(2) + 1e-6).sqrt() + 0.65 * (audible * added).mean(2)
    return (per_frame.square().mean(1) + 1e-4).sqrt().mean()


def _envelope(power: Tensor, target_power: Tensor) -> Tensor:
    """One less the correlation of short envelopes in third octaves, after STOI."""
    ours, theirs = (
        (each + _QUIET).sqrt().unfold(1, _ENVELOPE_FRAMES, 6) for each in (power, target_power)
    )
    ours, theirs = (each - each.mean(-1, keepdim=True) for each in (ours, theirs))
    spread, target_spread = ours.square().mean(-1), theirs.square().mean(-1)
    correlation = (ours * theirs).mean(-1) * ((spread + 1e-5) * (target_spread + 1e-5)).rsqrt()
    has_speech = (target_spread.sum(-1, keepdim=True) > 0.5) * (target_spread > 1e-3)
    return ((1 - correlation) * has_speech).mean()
