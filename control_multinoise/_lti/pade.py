"""The diagonal Pade approximation of a delay, ``exp(-x) = (1 - tanh(x / 2)) / (1 + tanh(x / 2))``.

Cutting off the continued fraction of tanh gives a tridiagonal matrix, and from it a realization
that is balanced at any order. Polynomial coefficients would span many decades.
"""

from functools import cache

import numpy as np

from .._linalg.dense import Array

# Past this order, the approximation alone has more states than most loops that can be proved.
HIGHEST_ORDER = 60


@cache
def matrix(order: int) -> Array:
    """[A B; C D] for a delay of 1. For another delay, A and B are divided by it."""
    weights = 1 / np.sqrt(2 * np.arange(order) + 1.0)
    ladder = np.diag(weights[:-1] * weights[1:], 1)[:order, :order]
    first = np.eye(order, 1)
    F = np.linalg.inv(ladder - ladder.T + first @ first.T)
    found = np.block([[-2 * F, 2 * F @ first], [2 * first.T @ F, np.full((1, 1), (-1.0) ** order)]])
    found.flags.writeable = False
    return found


@cache
def _poles(order: int) -> np.ndarray:
    return np.linalg.eigvals(matrix(order)[:order, :order]).astype(complex)


def missing_lag(order: int, x: Array) -> Array:
    """The phase lag of ``exp(-j x)`` less that of its approximation.

    It rises with x from 0, as the approximation's group delay never passes the true one.
    """
    poles = _poles(order)
    return x - 2 * np.arctan2(x[..., None] - poles.imag, -poles.real).sum(-1)
