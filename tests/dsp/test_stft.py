import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dereverb.dsp.stft import OVERLAP, SMIF_WINDOW, WPE_WINDOW, Analyser, Framing, Synthesiser
from tests.support.audio.sounds import agreement_db

pytestmark = pytest.mark.quick

COMMON_RATES = 8000, 11_025, 16_000, 22_050, 24_000, 44_100, 48_000, 88_200, 192_000


@pytest.mark.parametrize("window", [SMIF_WINDOW, WPE_WINDOW])
def test_both_transforms_are_numpys_at_any_rate(window):
    random = np.random.default_rng(0)
    for rate in [*COMMON_RATES, *range(8001, 12_000, 41), *range(12_000, 192_000, 3001)]:
        framing = Framing.at(rate, window)
        hop, bins, shape = framing.hop, framing.bins, framing.tight_window()
        samples = random.normal(size=(6 * hop, 2)).astype(np.float32)
        spectra = Analyser(framing, (1,)).process(samples)[:, 0]
        padded = np.pad(np.float64(samples[:, 1]), ((OVERLAP - 1) * hop, 0))
        frames = sliding_window_view(padded, framing.length)[::hop] * shape
        expected = np.fft.rfft(frames, norm="ortho")
        assert np.abs(spectra[:, :bins] - expected).max() < 3e-6, rate
        assert not spectra[:, bins:].any(), rate

        spectra *= np.exp(2j * np.pi * random.random(spectra.shape))  # As no real signal's are.
        added = np.zeros(len(padded))
        for n, frame in enumerate(np.fft.irfft(spectra[:, :bins], norm="ortho") * shape):
            added[n * hop :][: framing.length] += frame
        output = Synthesiser(framing).process(spectra)
        assert agreement_db(added[(OVERLAP - 1) * hop : len(samples)], output) > 120, rate
