"""nara_wpe (Drude et al., 2018), from samples to samples at 16 kHz."""

import numpy as np
from nara_wpe import wpe
from nara_wpe.utils import istft, stft
from scipy.signal.windows import hann

FRAMING = {"size": 512, "shift": 128, "window": hann}


def paper_taps(mics: int) -> int:
    return 16 if mics <= 2 else 8


def nara_online(samples: np.ndarray, delay: int = 3, forgetting: float = 0.998) -> np.ndarray:
    """`OnlineWPE` at the paper's AWPE sizes, with a delay and memory that suit the bench."""
    mics = samples.shape[1]
    frames = stft(samples.T, **FRAMING).transpose(1, 2, 0)
    # OnlineWPE predicts from two frames further back than its `delay` says.
    online = wpe.OnlineWPE(paper_taps(mics), delay - 2, forgetting, channel=mics)
    enhanced = np.array([online.step_frame(frame)[:, 0] for frame in frames])
    return istft(enhanced, **FRAMING)[: len(samples)]


def nara_offline(samples: np.ndarray) -> np.ndarray:
    """The paper's BWPE."""
    spectra = stft(samples.T, **FRAMING).transpose(2, 0, 1)
    enhanced = wpe.wpe_v8(spectra, taps=10, delay=3, iterations=5)
    return istft(enhanced[:, 0].T, **FRAMING)[: len(samples)]
