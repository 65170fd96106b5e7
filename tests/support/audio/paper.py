"""The paper's online method, transcribed in plain NumPy: the yardstick for the fast engine.

It follows Li, Girin, Gannot and Horaud (2019). Within a frame, the bin is the first axis.
"""

import itertools

import numpy as np


def smif(samples, hop=192, taps=4, pairwise=True, step_size=0.025, floor_db=-15, forgetting=None):
    forgetting = forgetting or (10 * taps - 1) / (10 * taps + 1)
    spectra = stft(samples, hop)
    frames, bins, mics = spectra.shape
    groups = list(itertools.combinations(range(mics), 2)) if pairwise else [tuple(range(mics))]
    inverse = np.tile(1000 * np.eye(mics * taps, dtype=complex), (bins, 1, 1))
    g = np.tile(np.eye(taps)[0], mics)
    filters = np.zeros((len(groups), bins, len(groups[0]) * taps))
    padded = np.pad(spectra, ((4 * taps, 0), (0, 0), (0, 0)))
    enhanced = np.zeros((frames, bins), complex)

    for p in range(frames):
        x = np.stack([padded[4 * taps + p - 4 * q] for q in range(taps)], axis=-1)
        inverse = sherman_morrison(inverse, x, forgetting)
        ctf = np.abs(inverse @ g / (g @ inverse @ g)[:, None]).reshape(bins, mics, taps)
        estimates = []
        for h, group in zip(filters, groups, strict=True):
            a = ctf[:, group] / ctf[:, group, 0].sum(axis=1)[:, None, None]
            h -= gradient_step(a, h, step_size)
            estimates.append(np.sum(h * np.abs(x[:, group]).reshape(bins, -1), axis=1))
        floor = 10 ** (floor_db / 20) * np.abs(x[:, :, 0]).mean(axis=1)
        magnitude = np.maximum(np.mean(estimates, axis=0), floor) / len(groups[0])
        enhanced[p] = magnitude * np.exp(1j * np.angle(x[:, 0, 0]))
    return istft(enhanced, hop)[: len(samples)]


def sherman_morrison(inverse, x, forgetting):
    """Algorithm 1, over the pairs that hold the reference microphone."""
    inverse = inverse / forgetting
    for m in range(1, x.shape[1]):
        pair = np.zeros_like(x)
        pair[:, 0], pair[:, m] = x[:, m], -x[:, 0]
        row = pair.reshape(len(x), 1, -1)
        column = inverse @ row.conj().swapaxes(1, 2)
        inverse = inverse - column @ (row @ inverse) / (1 + row @ column)
    return inverse


def gradient_step(a, h, step_size):
    """Algorithm 2, with the convolution matrices written out."""
    bins, size, taps = a.shape
    matrix = np.zeros((bins, 2 * taps - 1, size, taps))
    for column in range(taps):
        matrix[:, column : column + taps, :, column] = a.swapaxes(1, 2)
    matrix = matrix.reshape(bins, 2 * taps - 1, -1)
    error = matrix @ h[..., None] - np.eye(2 * taps - 1)[:, :1]
    gradient = 2 * (matrix.swapaxes(1, 2) @ error)[..., 0]
    return step_size / np.square(matrix).sum(axis=(1, 2))[:, None] * gradient


def windows(hop):
    size = 4 * hop
    hamming = np.hamming(size + 1)[:-1]
    overlap = np.tile(np.square(hamming).reshape(4, hop).sum(axis=0), 4)
    return hamming / np.sqrt(overlap * size), hamming / np.sqrt(overlap / size)


def stft(samples, hop):
    padded = np.pad(samples.astype(float), ((3 * hop, 4 * hop), (0, 0)))
    starts = range(0, len(samples) + 3 * hop, hop)
    frames = np.array([padded[start : start + 4 * hop] for start in starts])
    return np.fft.rfft(frames * windows(hop)[0][:, None], axis=1)


def istft(spectra, hop):
    samples = np.zeros((len(spectra) + 3) * hop)
    for p, frame in enumerate(np.fft.irfft(spectra) * windows(hop)[1]):
        samples[p * hop : (p + 4) * hop] += frame
    return samples[3 * hop :]
