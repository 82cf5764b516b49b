"""Riccati equations of games in discrete time, many at once. Nothing here is part of a proof.

In ``x+ = A x + B u + U w``, the input u lowers a quadratic cost, and w raises it at the price
|w|^2.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.dense import Array, identity, norms, solved, sym, turned

# Each step doubles the horizon. A game that has not settled after this many has a pole on the
# boundary, or as good as.
_MOST_DOUBLINGS = 40
# The error is about the square of what is left of the loop. Past the second number, it diverges.
_SETTLED, _DIVERGED = 1e-7, 1e30


class Games(NamedTuple):
    """For each game: its value x'Px, the gain of ``u = -K x``, and whether it has those."""

    P: Array
    K: Array
    is_solved: np.ndarray


def _doubled(A: Array, G: Array, H: Array) -> Array:
    """The solutions of ``P = H + A'P inv(I + G P) A``; zero where there seems to be none."""
    n, found, rows = A.shape[-1], np.zeros_like(H), np.arange(len(H))
    for _ in range(_MOST_DOUBLINGS):
        both = solved(identity(n) + G @ H, np.concatenate((A, G), 2))
        At, more = turned(A), A @ both
        A, G, H, before = more[..., :n], G + more[..., n:] @ At, H + At @ H @ both[..., :n], H
        # While the game has a value, that grows with the horizon.
        sizes, grows = norms(A), np.einsum("kii->k", H - before) >= 0
        if not (going := (sizes > _SETTLED) & (sizes < _DIVERGED) & grows).all():
            found[rows[sizes <= _SETTLED]] = H[sizes <= _SETTLED]
            if not going.any():
                break
            rows, A, G, H = rows[going], A[going], G[going], H[going]
    return sym(found)


def solve_games(G: Array, U: Array, weights: Array) -> Games:
    """For [A B], a stack of matrices U, and one of definite joint weights on (x, u)."""
    n, (A, B) = len(G), np.hsplit(G, [len(G)])
    N = weights[:, n:, :n]
    both = solved(weights[:, n:, n:], np.concatenate((N, B.T + 0 * N), 2))
    reach = B @ both[..., n:] - U @ turned(U)
    P = _doubled(A - B @ both[..., :n], reach, weights[:, :n, :n] - turned(N) @ both[..., :n])
    PU = P @ U
    price = identity(U.shape[-1]) - turned(U) @ PU
    is_solved = (np.linalg.eigvalsh(price)[:, 0] > 0) & (np.linalg.eigvalsh(P)[:, 0] > 0)
    form = weights[:, n:] + B.T @ (P + PU @ solved(price, turned(PU))) @ G
    return Games(P, solved(form[..., n:], form[..., :n]), is_solved)
