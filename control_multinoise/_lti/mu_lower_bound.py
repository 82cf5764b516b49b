"""The mu lower bound for complex blocks, by the power iteration (Packard, Fan and Doyle, 1988).

``mu(M)`` is the largest spectral radius of ``M Delta`` over the unitary Delta of a block structure,
so any such Delta gives a lower bound. Some blocks may be *fixed* at their bounds and closed around
M first. What is left is skewed mu, and with one full block left it is the worst-case gain.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._linalg.dense import TINY, Array, adjoint, identity, solve_each
from .block_structure import ComplexBlock, bounds, channels, places

# The power steps between two evaluations of the bound, which rescale the blocks that are not fixed.
_STEPS = 4
# This many such rounds give about four digits, and the second number nearly all.
ROUGH, FINE = 3, 12


class LowerBound(NamedTuple):
    """For each matrix of a stack: the bound, and the Delta of norm 1 that gives it.

    A change dM of the matrix changes the bound by the real part of ``left* dM right``.
    """

    values: Array
    delta: np.ndarray
    left: np.ndarray
    right: np.ndarray
    vectors: np.ndarray  # The two of the iteration, side by side, for a later one to start from.


def nearest_unitary(X: np.ndarray) -> np.ndarray:
    if X.shape[-1] == 1:
        return np.exp(1j * np.angle(X))
    u, _, v = np.linalg.svd(np.nan_to_num(X))
    return u @ v


@lru_cache(maxsize=32)
def _mask(blocks: tuple[ComplexBlock, ...]) -> Array:
    owner = np.repeat(np.arange(len(blocks)), [block.channels for block in blocks])
    return (owner[:, None] == owner) * 1.0


def _aligned(blocks: Sequence[ComplexBlock], w: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The Delta of norm 1 that makes ``Re w* Delta a`` largest."""
    outer = w * adjoint(a)
    mask = _mask(tuple(blocks))
    # A block that stands once is the outer product, scaled to the norm 1.
    squares = (mask @ np.abs(w) ** 2) * (mask @ np.abs(a) ** 2)
    delta = outer * (mask / np.sqrt(squares + TINY))
    for (size, copies, _), own in places(blocks):
        if copies > 1:
            part = outer[:, own, own].reshape(-1, size, copies, size, copies)
            unitary = nearest_unitary(np.einsum("picjc->pij", part))
            delta[:, own, own] = np.kron(unitary, identity(copies))
    return delta


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (np.abs(x).max(1, keepdims=True) + TINY)


def _evaluated(
    M: np.ndarray, delta: np.ndarray, vectors: np.ndarray, fixed: int, is_gain: bool
) -> LowerBound:
    """The bound of one Delta, whose first `fixed` channels are closed around M."""
    F = M[:, fixed:, fixed:]
    if fixed:
        held = delta[:, :fixed, :fixed]
        closure = held @ solve_each(
            identity(fixed) - M[:, :fixed, :fixed] @ held, identity(fixed) + 0 * held
        )
        F = np.nan_to_num(F + M[:, fixed:, :fixed] @ closure @ M[:, :fixed, fixed:])
    delta = delta.copy()
    if F.shape[-1] == 1:
        values, left, right = np.abs(F[:, 0, 0]), np.exp(1j * np.angle(F)), 1 + 0 * F
        delta[:, fixed:, fixed:] = left.conj()
    elif is_gain:
        u, singular, v = np.linalg.svd(F)
        values, left, right = singular[:, 0], u[..., :1], adjoint(v[:, :1])
        delta[:, fixed:, fixed:] = adjoint(u @ v)
    else:
        roots, modes = np.linalg.eig(F @ delta[:, fixed:, fixed:])
        top = np.abs(roots).argmax(1)[:, None, None]
        root = np.take_along_axis(roots[..., None], top, 1)
        values = np.abs(root[:, 0, 0])
        delta[:, fixed:, fixed:] *= np.exp(-1j * np.angle(root))
        right = delta[:, fixed:, fixed:] @ np.take_along_axis(modes, top, 2)
        left = solve_each(adjoint(modes), (np.arange(F.shape[-1])[:, None] == top) + 0j)
    if fixed:
        left = np.hstack((adjoint(M[:, fixed:, :fixed] @ closure) @ left, left))
        right = np.hstack((closure @ M[:, :fixed, fixed:] @ right, right))
    return LowerBound(values, delta, left, right, vectors)


def lower_bound(
    M: np.ndarray,
    fixed: Sequence[ComplexBlock],
    free: Sequence[ComplexBlock],
    rounds: int = ROUGH,
    start: np.ndarray | None = None,
) -> LowerBound:
    """For a stack of matrices, whose channels are those of the `fixed` blocks and then the rest.

    `start` has the `vectors` of a bound for similar matrices.
    """
    blocks, count = [*fixed, *free], channels(fixed)
    sizes = bounds(blocks)[:, None]
    M = np.nan_to_num(M) * sizes
    is_gain = len(free) == 1 and free[0].copies == 1
    if start is None:  # Phases that no symmetry of M is likely to share.
        start = np.exp(1j * np.arange(len(sizes)) ** 2)[:, None] + np.zeros((len(M), 1, 2))
    a, w = start[..., :1], start[..., 1:]
    delta = _aligned(blocks, w, a)
    best = _evaluated(M, delta, start.copy(), count, is_gain)
    scaled = M.copy()
    for _ in range(rounds if len(blocks) > 1 or not is_gain else 0):
        if count:  # At the solution, M Delta then has the eigenvalue 1.
            scaled[:, count:] = M[:, count:] / np.where(best.values, best.values, 1)[:, None, None]
        backward = adjoint(scaled)
        for _ in range(_STEPS):
            a = _unit(scaled @ (delta @ a))
            w = _unit(backward @ (adjoint(_aligned(blocks, w, a)) @ w))
            delta = _aligned(blocks, w, a)
        found = _evaluated(M, delta, np.concatenate((a, w), 2), count, is_gain)
        is_better = found.values > best.values
        for old, new in zip(best, found, strict=True):
            old[is_better] = new[is_better]
    return best._replace(left=best.left * sizes)
