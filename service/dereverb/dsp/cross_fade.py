"""The one cross-fade, for samples and for spectra."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Sound = TypeVar("Sound", bound=NDArray[Any])


def cross_fade(old: Sound, new: Sound, share: ArrayLike) -> Sound:
    """`share` is the new one's, for each row. At 0 and at 1 the result is exactly one of them."""
    weight = np.asarray(share, np.float32)[..., None]
    mixed: Any = weight * new + (1 - weight) * old
    return mixed  # type: ignore[no-any-return]
