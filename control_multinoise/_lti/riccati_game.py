"""Riccati equations of games in discrete time, many at once. Nothing here is part of a proof.

In ``x+ = A x + B u + U w``, the input u lowers a quadratic cost, and w raises it at the price
|w|^2.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.dense import Array, identity, solve_each, transpose
from .._linalg.doubling import doubled

# The error of a value is about the square of what is left of the loop.
_SETTLED = 1e-7


class Games(NamedTuple):
    """For each game: its value x'Px, the gain of ``u = -K x``, and whether it has those."""

    P: Array
    K: Array
    is_solved: np.ndarray


def solve_games(G: Array, U: Array, weights: Array) -> Games:
    """For [A B], a stack of matrices U, and one of definite joint weights on (x, u)."""
    n = len(G)
    A, B = np.hsplit(G, [len(G)])
    N = weights[:, n:, :n]
    both = solve_each(weights[:, n:, n:], np.concatenate((N, B.T + 0 * N), 2))
    reach = B @ both[..., n:] - U @ transpose(U)
    cost = weights[:, :n, :n] - transpose(N) @ both[..., :n]
    P, is_settled = doubled(A - B @ both[..., :n], reach, cost, _SETTLED)
    P[~is_settled] = 0
    PU = P @ U
    price = identity(U.shape[-1]) - transpose(U) @ PU
    is_solved = (np.linalg.eigvalsh(price)[:, 0] > 0) & (np.linalg.eigvalsh(P)[:, 0] > 0)
    form = weights[:, n:] + B.T @ (P + PU @ solve_each(price, transpose(PU))) @ G
    return Games(P, solve_each(form[..., n:], form[..., :n]), is_solved)
