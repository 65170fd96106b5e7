"""The arrays that pass between stages."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]  # (samples, channels), or (samples,) for mono. Full scale is ±1.
Spectra = NDArray[np.complex64]  # (frames, channels, bins), or (frames, bins) for mono.
