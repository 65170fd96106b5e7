"""The network in plain NumPy. The export holds it to PyTorch, and a test the kernels to it."""

from collections.abc import Mapping

import numpy as np

from dereverb.dsp.methods.net.features import TILES
from dereverb.dsp.methods.net.weights import MOST_GAIN, PER_BIN_WIDTH, TRUNK


def gains(
    stored: Mapping[str, np.ndarray], per_frame: np.ndarray, per_bin: np.ndarray
) -> np.ndarray:
    """The gain and the reference's share, as (2, frames, bins)."""
    arrays = dict(stored)

    def layer(name: str, *inputs: np.ndarray) -> np.ndarray:
        product = np.concatenate(inputs, axis=-1) @ arrays[f"{name}.weight"].T
        return product * arrays.get(f"{name}.scale", 1) + arrays[f"{name}.bias"]

    def lstm(name: str, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        admit, keep, news, show = np.split(layer(name, x, state[0]), 4, axis=-1)
        state[1] = _sigmoid(keep) * state[1] + _sigmoid(admit) * np.tanh(news)
        state[0] = _sigmoid(show) * np.tanh(state[1])
        return state[0]

    frames, tiles, _, width = per_bin.shape
    bins, results = tiles * width, []
    trunk_state, bin_state = np.zeros((2, TRUNK)), np.zeros((2, bins, PER_BIN_WIDTH))
    for frame in range(frames):
        heard = layer("trunk_in", per_frame[frame]).clip(0)
        advice = layer("trunk_out", heard + lstm("trunk", heard, trunk_state))
        for_tiles, fine = np.split(advice, [TILES * PER_BIN_WIDTH])
        for_tile = for_tiles.reshape(TILES, -1).repeat(width, axis=0)[:bins]
        hint = np.pad(fine, (0, bins))[:bins]
        seen = per_bin[frame].transpose(0, 2, 1).reshape(bins, -1)
        local = (layer("bin_in", seen, hint[:, None]) + for_tile).clip(0)
        gain, share = layer("bin_out", local, lstm("bins", local, bin_state)).T
        results.append([MOST_GAIN * _sigmoid(gain + hint), _sigmoid(share)])
    return np.transpose(results, (1, 0, 2))


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(x / 2)
