"""SMIF steering a beamformer.

SMIF's gain is a mask that tells direct speech from reverberation. A short linear predictor first
takes out the echoes that it can. The mask then steers an MVDR beam, whose output gives a sharper
mask, which steers a second beam. All of it runs on SMIF's own frames, so it adds no delay.
"""

from typing import Any

from dereverb.dsp.methods.base import Method, Setup
from dereverb.dsp.methods.prediction import Predictor
from dereverb.dsp.methods.smif.method import Smif
from dereverb.dsp.vector.compiling import Spectra, kernel, step
from dereverb.dsp.vector.denormals import flush_denormals, restore_denormals
from dereverb.dsp.vector.lanes import (
    COMPLEX,
    REAL,
    Complex,
    Complex1,
    Complex2,
    Complex3,
    Complex4,
    Real,
    Real1,
    Real3,
    as_complex,
    as_real,
    at_most,
    conj,
    from_bins,
    power,
    scratch,
    sqrt,
    to_bins,
    zeros,
)
from dereverb.dsp.vector.linalg import factor, solve
from dereverb.options import MAX_MICS, Options

_LAGS = 2, 4
_SPEECH_FORGETTING = 0.97  # A talker moves...
_ROOM_FORGETTING = 0.997  # ...and the room's echo and noise hardly do.
_LOADING = 3e-4  # Of the interference's mean diagonal.
_REFACTOR_EVERY = 8  # Frames.
_TINY = 1e-18

_vector = scratch(COMPLEX, MAX_MICS)
_Beam = tuple[Complex1, Real1, Complex2, Complex2]


class SmifBeam(Method):
    rehearsal_seconds = 1.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        tiles, mics = setup.framing.tiles, setup.mics
        self._smif = Smif(setup)
        self._predictor = Predictor(tiles, mics, mics, _LAGS, _ROOM_FORGETTING)
        self._frame = 0
        self._correlation = zeros((tiles, 2, mics), COMPLEX)
        self._speech_power = zeros((tiles, 2, 1), REAL)
        self._interference = zeros((tiles, 2, mics, mics), COMPLEX)
        self._factors = zeros((tiles, 2, mics, mics), COMPLEX)

    @classmethod
    def resolve(cls, mics: int, options: Options) -> dict[str, Any]:
        return Smif.resolve(mics, options)

    @classmethod
    def work(cls, mics: int, options: Options) -> float:
        return Smif.work(mics, options) + 100 * mics**2

    def process(self, spectra: Spectra) -> Spectra:
        enhanced = self._smif.process(spectra)
        _beamform(
            spectra.view(COMPLEX),
            self._predictor.process(spectra).view(COMPLEX),
            enhanced.view(COMPLEX),
            self._correlation,
            self._speech_power,
            self._interference,
            self._factors,
            self._frame,
        )
        self._frame += len(spectra)
        return enhanced


@kernel
def _beamform(
    spectra: Complex3,
    residuals: Complex3,
    enhanced: Complex2,
    correlation: Complex3,
    speech_power: Real3,
    interference: Complex4,
    factors: Complex4,
    first_frame: int,
) -> None:
    """`enhanced` holds SMIF's output, and is overwritten."""
    mode = flush_denormals()
    mics = spectra.shape[1]
    y = _vector()[:mics]
    for t in range(len(correlation)):
        first = correlation[t, 0], speech_power[t, 0], interference[t, 0], factors[t, 0]
        second = correlation[t, 1], speech_power[t, 1], interference[t, 1], factors[t, 1]
        for frame in range(len(spectra)):
            heard = as_real(_TINY)
            for m in range(mics):
                y[m] = from_bins(residuals[frame, m, t])
                heard += sqrt(power(from_bins(spectra[frame, m, t]))) * (1 / mics)
            refactor = (first_frame + frame) % _REFACTOR_EVERY == 0

            mask = _share(from_bins(enhanced[frame, t]), heard)
            rough = _listen(first, y, y[0], heard, _fourth(mask), _fourth(1 - mask), refactor)
            sharper = _share(rough * sqrt(mask), heard)
            speech, rest = _fourth(sharper * sharper), _fourth(1 - sharper)
            beam = _listen(second, y, rough, heard, speech, rest, refactor)
            enhanced[frame, t] = to_bins(beam * sqrt(mask * sqrt(_share(beam, heard))))
    restore_denormals(mode)


@step
def _listen(
    beam: _Beam, y: Complex1, guide: Complex, heard: Real, speech: Real, rest: Real, refactor: bool
) -> Complex:
    """MVDR: dᴴ N⁻¹ y / dᴴ N⁻¹ d, after learning d and N from this frame by the given weights."""
    correlation, speech_power, interference, lower = beam
    mics = len(y)
    steering, weights = _vector(), _vector()
    _track_interference(interference, y, rest / heard)
    if refactor:
        trace = as_real(_TINY)
        for m in range(mics):
            trace += interference[m, m].real
        factor(interference, trace * (_LOADING / mics), lower, mics)

    speech_power[0] = _SPEECH_FORGETTING * speech_power[0] + speech * heard * heard
    for m in range(mics):
        correlation[m] = _SPEECH_FORGETTING * correlation[m] + speech * conj(guide) * y[m]
        steering[m] = correlation[m] * (1 / (speech_power[0] + 1e-30)) + 1e-9
        weights[m] = steering[m]
    solve(lower, weights, mics)

    output, response, strength = as_complex(0), as_real(0), as_real(0)
    for m in range(mics):
        output += conj(weights[m]) * y[m]
        response += (conj(weights[m]) * steering[m]).real
        strength += power(steering[m])
    # The reference's phase, at the level of the whole array: that evens out the notches which
    # early reflections cut in any one microphone.
    rescale = sqrt(strength / (mics * power(steering[0]) + 1e-30))
    return output / (response + 1e-30) * steering[0] * rescale


@step
def _track_interference(interference: Complex2, y: Complex1, weight: Real) -> None:
    """N ← λ N + weight · y yᴴ"""
    for i in range(len(y)):
        weighted = weight * y[i]
        for j in range(i + 1):
            interference[i, j] = _ROOM_FORGETTING * interference[i, j] + weighted * conj(y[j])


@step
def _share(part: Complex, heard: Real) -> Real:
    return at_most(sqrt(power(part)) / heard, 1)


@step
def _fourth(x: Real) -> Real:
    return (x * x) * (x * x)
