"""Linear filters that are fitted to a whole segment, given an estimate of its direct sound."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dereverb.dsp.methods.net.tracking import DelayBeam, DelayTracker, Tracked
from dereverb.dsp.simd.lanes import WIDTH
from dereverb.dsp.types import Samples, Spectra

_FIRST_LAG = 2  # Frames overlap, so the one before still holds the direct sound.
_ROOM_TAPS = 40
_WPE_COEFFICIENTS, _MAX_WPE_TAPS = 48, 22
_FRAMES_PER_COEFFICIENT = 6  # With fewer, a filter would fit the speech and not the room.
_PLENTY_OF_FRAMES = 3000  # Frames overlap, so of this many, every other one fits as good a filter.
_BINS_AT_ONCE = 8
_LOADING = 1e-4
_TINY = 1e-20
_TRACKER_LAG = 4  # Frames by which its delays trail the talker.


def fit_filters(spectra: Spectra, estimate: Spectra) -> tuple[Spectra, Spectra]:
    """Takes (frames, mics, bins) and (frames, bins).

    Returns the best linear estimate, and the reference less its late reverberation.
    """
    frames = int(spectra.any(axis=(1, 2)).sum())
    linear, dereverberated = np.zeros((2, *estimate.shape), np.complex64)
    for bins, x, direct, scale in _few_bins_at_a_time(spectra, estimate):
        if x.shape[2] == 1:
            best = residuals = _forward_prediction(x, direct, frames)
        else:
            residuals = _wpe(x, direct, frames)
            best = _wiener(residuals, direct, frames)
        is_sounding = x.any(axis=2, keepdims=True) * scale
        linear[:, bins] = (best * is_sounding)[..., 0].T
        dereverberated[:, bins] = (residuals * is_sounding)[..., 0].T
    return linear, dereverberated


def dereverberate(spectra: Spectra, estimate: Spectra) -> None:
    """Takes the late reverberation from every microphone of (frames, mics, bins), in place."""
    frames = int(spectra.any(axis=(1, 2)).sum())
    for bins, x, direct, scale in _few_bins_at_a_time(spectra, estimate):
        residuals = _wpe(x, direct, frames) * (x.any(axis=2, keepdims=True) * scale)
        spectra[:, :, bins] = residuals.transpose(1, 2, 0)


def _few_bins_at_a_time(
    spectra: Spectra, estimate: Spectra
) -> Iterator[tuple[slice, Spectra, Spectra, Samples]]:
    """Yields bins, both arrays as (bins, frames, channels), and the scale they were divided by.

    That brings them to a level that suits 32-bit floats.
    """
    for start in range(0, estimate.shape[1], _BINS_AT_ONCE):
        bins = slice(start, start + _BINS_AT_ONCE)
        scale = np.abs(spectra[:, :, bins]).max(axis=(0, 1))[:, None, None] + np.float32(_TINY)
        x = spectra[:, :, bins].transpose(2, 0, 1) / scale
        yield bins, x, estimate[:, bins].T[..., None] / scale, scale


def follow_talker(spectra: Spectra, estimate: Spectra) -> Tracked:
    """The tracked beam without its lag, and with the estimate to say what it should reject."""
    frames, mics, bins = spectra.shape
    delays, _ = DelayTracker(bins // WIDTH, mics).process(spectra)
    delays = delays[np.minimum(np.arange(frames) + _TRACKER_LAG, frames - 1)]
    magnitude = sum(np.abs(spectra[:, m]) for m in range(mics)) / np.float32(mics)
    mask = np.minimum(np.abs(estimate) / (magnitude + np.float32(_TINY)), np.float32(1))
    beam = DelayBeam(bins // WIDTH, mics)
    opening = slice(frames // 4)
    beam.process(spectra[opening], delays[opening], mask[opening])
    return beam.process(spectra, delays, mask)


def _forward_prediction(x: Spectra, direct: Spectra, frames: int) -> Spectra:
    """Finds the room's filter from the estimate to the recording, and subtracts its late part.

    Forward convolutive prediction: Wang, Wichern and Le Roux, 2021.
    """
    taps = min(_ROOM_TAPS, max(frames // _FRAMES_PER_COEFFICIENT, _FIRST_LAG))
    past = _lagged(direct, 0, taps)
    room = _least_squares(past, x, _inverse_power(x, 0.1))
    return x - past[..., :-_FIRST_LAG] @ room[:, :-_FIRST_LAG]


def _wpe(x: Spectra, direct: Spectra, frames: int) -> Spectra:
    """Weighted prediction error, weighted by the estimate's power (Kinoshita et al., 2017)."""
    coefficients = min(_WPE_COEFFICIENTS, frames // _FRAMES_PER_COEFFICIENT)
    if not (taps := min(coefficients // x.shape[2], _MAX_WPE_TAPS)):
        return x
    past, weights = _lagged(x, _FIRST_LAG, taps), _inverse_power(direct, 0.01)
    weights = weights * x.any(axis=2, keepdims=True)
    some = slice(None, None, 1 + (frames >= _PLENTY_OF_FRAMES))
    return x - past @ _least_squares(past[:, some], x[:, some], weights[:, some])


def _wiener(x: Spectra, direct: Spectra, frames: int) -> Spectra:
    """A multichannel Wiener filter towards the estimate, over the frames on either side too."""
    reach = int(frames >= 3 * x.shape[2] * _FRAMES_PER_COEFFICIENT)
    around = _lagged(x, -reach, 2 * reach + 1)
    return around @ _least_squares(around, direct, _inverse_power(x, 1))


def _lagged(x: Spectra, first: int, count: int) -> Spectra:
    """For each frame, all channels at `count` lags from `first`, with the longest lag first."""
    bins, frames, channels = x.shape
    padded = np.pad(x, ((0, 0), (first + count - 1, max(-first, 0)), (0, 0))).reshape(bins, -1)
    windows = sliding_window_view(padded, count * channels, axis=1)[:, ::channels]
    return np.ascontiguousarray(windows[:, :frames])


def _inverse_power(x: Spectra, floor: float) -> Samples:
    """`floor` is a share of the mean power."""
    power = (x.real**2 + x.imag**2).mean(axis=2, keepdims=True)
    relative = power / (power.mean(axis=1, keepdims=True) + _TINY)
    return np.asarray(1 / (relative + floor))


def _least_squares(inputs: Spectra, targets: Spectra, weights: Samples) -> Spectra:
    roots = np.sqrt(weights, dtype=np.float32)
    weighted = np.ascontiguousarray(inputs).view(np.float32) * roots
    # BLAS multiplies a real matrix by its own transpose in half the time of a general product.
    parts = (weighted.transpose(0, 2, 1) @ weighted).astype(np.float64).view(np.complex128)
    covariance = parts[:, ::2] - 1j * parts[:, 1::2]
    diagonal = np.einsum("bii->bi", covariance)
    diagonal += _LOADING * diagonal.real.mean(axis=1, keepdims=True) + _TINY
    correlation = (weighted.view(np.complex64).transpose(0, 2, 1) @ (targets.conj() * roots)).conj()
    return np.linalg.solve(covariance, correlation).astype(np.complex64)
