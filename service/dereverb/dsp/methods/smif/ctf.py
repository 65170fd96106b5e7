"""Recursive identification of the room's convolutive transfer functions (CTFs).

The paper solves R a = g, where R gathers the cross-relations between the reference microphone and
each other one. R is a block arrowhead, so it is kept as its blocks and solved by elimination:

    own      D   = ⟨x_0* x_0ᵀ⟩        every diagonal block but the first
    others   A   = Σ_m ⟨x_m* x_mᵀ⟩    the first diagonal block
    cross    B_m = ⟨x_0* x_mᵀ⟩        block (m, 0), negated

`x[m]` is microphone m's vector of `taps` frames, and ⟨·⟩ sums over time with forgetting.
"""

from dereverb.dsp.vector.compiling import step
from dereverb.dsp.vector.lanes import (
    COMPLEX,
    Complex,
    Complex1,
    Complex2,
    Complex3,
    Real,
    Real2,
    as_complex,
    as_real,
    at_least,
    at_most,
    conj,
    power,
    scratch,
    sqrt,
)
from dereverb.dsp.vector.linalg import factor, solve, substitute_forward
from dereverb.options import MAX_CTF_LENGTH

INITIAL_LOADING = 1e-3  # R starts as this times the identity.
_RELATIVE_LOADING = 1e-6  # Keeps R positive definite in float32.
_LEAST_LOADING = 1e-24

_matrix = scratch(COMPLEX, MAX_CTF_LENGTH, MAX_CTF_LENGTH)
_vector = scratch(COMPLEX, MAX_CTF_LENGTH)


@step
def accumulate(
    x: Complex2, own: Complex2, others: Complex2, cross: Complex3, forgetting: float, taps: int
) -> None:
    """R ← λ R + this frame's cross-relations"""
    for i in range(taps):
        for j in range(i + 1):
            own[i, j] = forgetting * own[i, j] + conj(x[0, i]) * x[0, j]
            entry = forgetting * others[i, j]
            for m in range(1, len(x)):
                entry += conj(x[m, i]) * x[m, j]
            others[i, j] = entry
    for m in range(1, len(x)):
        for i in range(taps):
            reference = conj(x[0, i])
            for j in range(taps):
                cross[m - 1, i, j] = forgetting * cross[m - 1, i, j] + reference * x[m, j]


@step
def identify(
    own: Complex2, others: Complex2, cross: Complex3, prior: float, ctf: Real2, taps: int
) -> None:
    """ctf ← |R⁻¹ g|, up to a factor. `prior` is what is left of the initial loading."""
    level = _mean_diagonal(own, others, len(cross), taps) + (prior + _LEAST_LOADING)
    loading = _RELATIVE_LOADING * level + (prior + _LEAST_LOADING)
    own_factor, reference, other = _matrix(), _vector(), _vector()
    factor(own, loading, own_factor, taps)

    # g is scaled by the level of R, which keeps the answer in range at any volume.
    _solve_reference(own_factor, others, cross, loading, level, reference, taps)
    for i in range(taps):
        ctf[0, i] = _magnitude(reference[i])

    # a_m = D⁻¹ (e + B_m a_0)
    for m in range(len(cross)):
        for i in range(taps):
            entry = as_complex(level if i == 0 else as_real(0))
            for j in range(taps):
                entry += cross[m, i, j] * reference[j]
            other[i] = entry
        solve(own_factor, other, taps)
        for i in range(taps):
            ctf[m + 1, i] = _magnitude(other[i])


@step
def _solve_reference(
    own_factor: Complex2,
    others: Complex2,
    cross: Complex3,
    loading: Real,
    level: Real,
    reference: Complex1,
    taps: int,
) -> None:
    """(A − Σ W_mᴴ W_m) a_0 = e + Σ W_mᴴ u, where D = L Lᴴ, W_m = L⁻¹ B_m and u = L⁻¹ e"""
    schur, columns, unit = _matrix(), _matrix(), _vector()
    for i in range(taps):
        unit[i] = reference[i] = level if i == 0 else as_real(0)
        for j in range(i + 1):
            schur[i, j] = others[i, j]
    substitute_forward(own_factor, unit, taps)

    for m in range(len(cross)):
        for i in range(taps):
            for k in range(taps):
                columns[i, k] = cross[m, k, i]
            substitute_forward(own_factor, columns[i], taps)
            reference[i] += _inner(columns[i], unit, taps)
            for j in range(i):
                schur[i, j] -= _inner(columns[i], columns[j], taps)
            schur[i, i] = schur[i, i].real - _inner(columns[i], columns[i], taps).real

    factor(schur, loading, schur, taps)
    solve(schur, reference, taps)


@step
def _inner(a: Complex1, b: Complex1, size: int) -> Complex:
    product = as_complex(0)
    for k in range(size):
        product += conj(a[k]) * b[k]
    return product


@step
def _mean_diagonal(own: Complex2, others: Complex2, pairs: int, taps: int) -> Real:
    trace = as_real(0)
    for i in range(taps):
        trace += others[i, i].real + pairs * own[i, i].real
    return trace * (1 / ((pairs + 1) * taps))


@step
def _magnitude(tap: Complex) -> Real:
    """Bounded, so that one ill-conditioned frame cannot poison the inverse filter."""
    return sqrt(at_least(at_most(power(tap), 1e30), 1e-30))
