"""The network's kinds of layer.

The large ones multiply in integers. Their inputs are scaled anew in every frame, so that the
largest fills 16 bits.
"""

from typing import Annotated, Any

from numba import types

from dereverb.dsp.vector.compiling import Floats2, step
from dereverb.dsp.vector.lanes import WIDTH, Real, Real1, Real2, as_real, at_least, largest
from dereverb.dsp.vector.nonlinear import sigmoid, tanh
from dereverb.dsp.vector.pairs import (
    LARGEST,
    add_products,
    no_sums,
    pair,
    repeat,
    scratch_pairs,
    to_real,
    widen,
)

Bytes2 = Annotated[Any, types.int8[:, ::1]]
Shorts2 = Annotated[Any, types.int16[:, ::1]]

_MOST_INPUTS = 32  # Of 16 lanes each. More products of a byte and 16 bits could overflow a sum.
_rounded = scratch_pairs(_MOST_INPUTS // 2)


@step
def across_lanes(steps: Bytes2, rows: Real2, x: Real1, y: Real1) -> None:
    """y ← scale · (W x) + bias, where each lane is a unit. `rows` holds the scales and biases."""
    rounded, peak = _rounded(), largest(_peak(x, len(x)))
    _round(x, as_real(LARGEST / peak), rounded, len(x))
    for block in range(len(steps)):
        w, sums = steps[block], y[4 * block :]
        a, b, c, d = no_sums(), no_sums(), no_sums(), no_sums()
        for n in range(len(x) * WIDTH // 2):
            two = repeat(rounded, n)
            a = add_products(a, two, widen(w, 4 * n))
            b = add_products(b, two, widen(w, 4 * n + 1))
            c = add_products(c, two, widen(w, 4 * n + 2))
            d = add_products(d, two, widen(w, 4 * n + 3))
        sums[0], sums[1], sums[2], sums[3] = to_real(a), to_real(b), to_real(c), to_real(d)
    for n in range(4 * len(steps)):
        y[n] = y[n] * (peak / LARGEST) * rows[0, n] + rows[1, n]


@step
def in_each_lane(steps: Shorts2, rows: Floats2, x: Real1, y: Real1, size: int) -> None:
    """The same, where each lane is a bin with `size` inputs of its own."""
    rounded, peak = _rounded(), _peak(x, size)
    _round(x, LARGEST / peak, rounded, size)
    for block in range(len(steps)):
        w, sums = steps[block], y[4 * block :]
        a, b, c, d = no_sums(), no_sums(), no_sums(), no_sums()
        for n in range(size // 2):
            a = add_products(a, rounded[n], repeat(w, 4 * n))
            b = add_products(b, rounded[n], repeat(w, 4 * n + 1))
            c = add_products(c, rounded[n], repeat(w, 4 * n + 2))
            d = add_products(d, rounded[n], repeat(w, 4 * n + 3))
        sums[0], sums[1], sums[2], sums[3] = to_real(a), to_real(b), to_real(c), to_real(d)
    for n in range(4 * len(steps)):
        y[n] = y[n] * (peak * (1 / LARGEST)) * rows[0, n] + rows[1, n]


@step
def four_sums(w: Floats2, x: Real1, size: int) -> tuple[Real, Real, Real, Real]:
    """Four outputs of a small layer in each lane. The last row of `w` is their biases."""
    a, b, c, d = as_real(w[size, 0]), as_real(w[size, 1]), as_real(w[size, 2]), as_real(w[size, 3])
    for n in range(size):
        a += w[n, 0] * x[n]
        b += w[n, 1] * x[n]
        c += w[n, 2] * x[n]
        d += w[n, 3] * x[n]
    return a, b, c, d


@step
def remember(gates: Real1, hidden: Real1, cell: Real1, units: int) -> None:
    """An LSTM's step. Short loops let the processor work on several units at once."""
    admit, keep, news, show = gates, gates[units:], gates[2 * units :], gates[3 * units :]
    for u in range(2 * units):
        gates[u] = sigmoid(gates[u])
    for u in range(units):
        cell[u] = keep[u] * cell[u] + admit[u] * tanh(news[u])
    for u in range(units):
        hidden[u] = sigmoid(show[u]) * tanh(cell[u])


@step
def _peak(x: Real1, size: int) -> Real:
    peak = as_real(1)
    for n in range(size):
        peak = at_least(at_least(x[n], 0 - x[n]), peak)
    return peak


@step
def _round(x: Real1, scale: Real, rounded: Any, size: int) -> None:
    for n in range(size // 2):
        rounded[n] = pair(x[2 * n] * scale, x[2 * n + 1] * scale)
