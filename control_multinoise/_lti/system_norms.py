"""Gains of many systems at once, with their gradients. Nothing here is part of a proof.

A system is a matrix [A_delta B; C D] with n states, where A_delta is the delta form. In discrete
time a frequency is that of the bilinear map, ``2 tan(angle / 2)``, so both time bases run from 0 to
inf.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import TINY, Array, adjoint, identity, norms, solve_each, split, transpose
from .._meansquare.lyapunov import batch_solver

# A grid has the frequencies of this many of the least damped poles, and as many in between.
_GRID = 10
# This many times the size of A_delta, a frequency is infinite to rounding.
ENDLESS = 1e9
# The level sets that place a peak are this far above the best value so far. They converge
# quadratically, so the most steps are ample. Each step looks between this many crossings.
_ABOVE, _MOST_STEPS, _CROSSINGS = 1e-9, 12, 8
# This quantile of a response on its grid is typical, even if a pole lies on the boundary.
_TYPICAL = 0.75
# A pole this small beside the size of A_delta is an integrator.
_INTEGRATOR = 1e-15
# An optimizer sees this many peaks of a response beside the highest.
_PEAKS = 2


class Measured(NamedTuple):
    """For each system, a value and its gradient in the system's matrix."""

    values: Array
    gradients: Array


def bilinear(S: Array, n: int, discrete: bool) -> Array:
    """The continuous-time system with the same responses and the same Lyapunov matrices."""
    if not discrete:
        return S
    back = np.tile(identity(S.shape[-1]), (len(S), 1, 1))
    back[:, :n] += S[:, :n] / 2
    return transpose(solve_each(transpose(back), transpose(S)))


def grid(S: Array, n: int, discrete: bool) -> Array:
    """For each system, rising frequencies near which its response has its peaks."""
    A_delta = bilinear(S, n, discrete)[:, :n, :n]
    poles = np.linalg.eigvals(A_delta)
    sizes = np.abs(poles) + TINY
    order = np.argsort(np.abs(poles.real) / sizes + 2 * (poles.imag < 0))[:, :_GRID]
    between = np.geomspace(sizes.min(1) / 2, 2 * sizes.max(1), _GRID, axis=1)
    ends = np.outer(norms(A_delta), (0, ENDLESS))
    return np.sort(np.hstack((np.take_along_axis(sizes, order, 1), between, ends)))


def pencils(S: Array, n: int, discrete: bool, frequencies: Array) -> np.ndarray:
    """s I - A_delta at each system's frequencies, as an array (system, frequency, row, column)."""
    s = 1j * frequencies / (1 - 0.5j * step_of(discrete) * frequencies)
    return s[..., None, None] * identity(n) - S[:, None, :n, :n]


def responses(
    S: Array, n: int, discrete: bool, frequencies: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The responses of the states and of the outputs, laid out as `pencils`."""
    _, B, C, D = split(S[:, None], n)
    X = solve_each(pencils(S, n, discrete, frequencies), B + 0j)
    return X, C @ X + D


def largest(G: np.ndarray) -> Array:
    """The largest singular value of each matrix."""
    if G.shape[-1] == 1:
        return np.linalg.norm(G, axis=(-1, -2))
    return np.linalg.svd(np.nan_to_num(G), compute_uv=False)[..., 0]


def magnitudes(S: Array, n: int, discrete: bool, frequencies: Array) -> Array:
    return largest(responses(S, n, discrete, frequencies)[1])


def typical(S: Array, n: int, discrete: bool) -> float:
    """About the size of one system's response where that is large. It need not be stable."""
    frequencies = grid(S[None], n, discrete)
    size = float(norms(S[None, :n, :n])[0])
    if frequencies[0, 1] < _INTEGRATOR * size or not size:  # Its gain would count for everything.
        frequencies = np.geomspace([1e-2], 1, _GRID, axis=1) * (size or 1.0)
    found = magnitudes(S[None], n, discrete, frequencies)
    return float(np.quantile(np.nan_to_num(found), _TYPICAL))


def hamiltonians(S: Array, n: int) -> Array:
    """For continuous systems: matrices with an eigenvalue jw wherever a singular value is 1."""
    A, B, C, D = split(S, n)
    sides = np.concatenate((transpose(D) @ C, transpose(B)), 2)
    gain = solve_each(identity(D.shape[-1]) - transpose(D) @ D, sides)
    F, Q = A + B @ gain[..., :n], transpose(C) @ (C + D @ gain[..., :n])
    return np.nan_to_num(
        np.block([[F, B @ gain[..., n:]], [-Q, -transpose(F)]]), posinf=0, neginf=0
    )


def peaks(S: Array, n: int, discrete: bool) -> tuple[Array, Array]:
    """The H-infinity norm of each stable system, and its frequency.

    The level sets of Bruinsma and Steinbuch (1990), without deciding which eigenvalues lie on the
    axis: the nearest ones are tried, and a wrong one does no harm.
    """
    twin = bilinear(S, n, discrete)
    trials = grid(S, n, discrete)
    best = np.zeros(len(S))
    where = np.zeros(len(S))
    rows = np.arange(len(S))
    for _ in range(_MOST_STEPS):
        found = magnitudes(S[rows], n, discrete, trials)
        top = found.argmax(1)
        is_higher = found.max(1) > best[rows] * (1 + _ABOVE)
        rows = rows[is_higher]
        best[rows], where[rows] = found.max(1)[is_higher], trials[is_higher, top[is_higher]]
        if not rows.size:
            break
        level = twin[rows]
        level[:, n:] /= best[rows, None, None] * (1 + _ABOVE)
        roots = np.linalg.eigvals(hamiltonians(level, n))
        order = np.argsort(np.abs(roots.real) / (np.abs(roots) + TINY) + 2 * (roots.imag < 0))
        ends = np.sort(np.abs(np.take_along_axis(roots, order[:, :_CROSSINGS], 1).imag))
        trials = np.hstack((np.sqrt(ends[:, 1:] * ends[:, :-1]), ends.max(1, keepdims=True) / 2))
    return best, where


def at_frequencies(S: Array, n: int, discrete: bool, frequencies: Array) -> Measured:
    """The largest singular values, as an array (system, frequency)."""
    X, G = responses(S, n, discrete, frequencies)
    left, values, right = np.linalg.svd(np.nan_to_num(G))
    u = left[..., :1].conj()
    v = adjoint(right)[..., :1]
    seen = solve_each(
        transpose(pencils(S, n, discrete, frequencies)), transpose(S[:, None, n:, :n]) @ u
    )
    outer = np.concatenate((seen, u), 2) @ transpose(np.concatenate((X @ v, v), 2))
    return Measured(values[..., 0], outer.real)


def stable_part(S: Array, n: int, discrete: bool) -> tuple[Array, np.ndarray]:
    """The systems with an idle one for each that is not stable; and which are stable."""
    is_stable = growth(np.linalg.eigvals(S[:, :n, :n]) + step_of(discrete), discrete).max(1) < 0
    idle = -np.diag(np.arange(S.shape[-1]) < n).astype(float) / 2
    return np.where(is_stable[:, None, None], S, idle), is_stable


def gramians(S: Array, n: int, discrete: bool) -> Array:
    """The covariance of each stable system's state under unit white input."""
    A_delta, B, _, _ = split(S, n)
    return batch_solver(transpose(A_delta), discrete)(-(B @ transpose(B))[None])[0]


def squared_h2_norms(S: Array, n: int, discrete: bool, Y: Array | None = None) -> Measured:
    """The squared H2 norm of each stable system. In continuous time, D is left out."""
    A_delta, B, C, D = split(S, n)
    Y = gramians(S, n, discrete) if Y is None else Y
    P = batch_solver(A_delta, discrete)(-(transpose(C) @ C)[None])[0]
    D = D * step_of(discrete)
    values = np.abs((C @ Y * C).sum((1, 2))) + (D * D).sum((1, 2))
    return Measured(
        values, 2 * np.block([[P @ (Y + step_of(discrete) * A_delta @ Y), P @ B], [C @ Y, D]])
    )


def storages(S: Array, n: int, discrete: bool) -> Array:
    """The stabilizing solutions of the bounded-real Riccati equations for the gain 1.

    Where there is none, the result means nothing.
    """
    roots, vectors = np.linalg.eig(hamiltonians(bilinear(S, n, discrete), n))
    stable = np.take_along_axis(vectors, np.argsort(roots.real)[:, None, :n], 2)
    P = solve_each(transpose(stable[:, :n]), transpose(stable[:, n:])).real
    return (P + transpose(P)) / 2


def other_peaks(S: Array, n: int, discrete: bool) -> Array:
    """For each system, the frequencies of the highest local peaks on its grid."""
    frequencies = grid(S, n, discrete)
    heights = np.pad(magnitudes(S, n, discrete, frequencies), ((0, 0), (1, 1)))
    is_peak = (heights[:, 1:-1] >= heights[:, :-2]) & (heights[:, 1:-1] >= heights[:, 2:])
    order = np.argsort(-heights[:, 1:-1] * is_peak, kind="stable")[:, : 1 + _PEAKS]
    return np.take_along_axis(frequencies, order, 1)
