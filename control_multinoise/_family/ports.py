"""Closing some inputs and outputs of a matrix [A B; C D] around another system. Both may vary."""

from typing import Any

import numpy as np

from .._expressions import scalars
from .._expressions.linear_algebra import solve
from .._expressions.node import Node
from .._expressions.scalars import Scalar
from .._expressions.varying import Matrix, block_matrix, combination
from .._linalg.dense import Index, split
from .._lti import pade

# A Pade model divides by its delay. One that can reach zero stops at this fraction of its size.
SHORTEST = 1e-5


def closed_around(
    S: Matrix, n: int, outputs: Index, inputs: Index, other: Matrix, order: int
) -> Any:
    """S with `other` from those outputs to those inputs. The states of `other` come after S's."""
    x = np.arange(n)
    z, w = np.add(outputs, n, dtype=int), np.add(inputs, n, dtype=int)
    y, u = np.setdiff1d(np.arange(n, len(S)), z), np.setdiff1d(np.arange(n, S.shape[1]), w)
    A, B, C, D = split(other, order)

    def direct(rows: np.ndarray) -> Matrix:
        """Those rows of S while w is zero, as a map of both systems' states and of u."""
        part = S[rows, :]
        return block_matrix([[part[:, x], np.zeros((len(rows), order)), part[:, u]]])

    own = np.eye(order, n + order + len(u), n)
    given = solve(np.eye(len(w)) - D @ S[z, :][:, w], C @ own + D @ direct(z))
    change, fed, seen = (direct(rows) + S[rows, :][:, w] @ given for rows in (x, z, y))
    return block_matrix([[change], [A @ own + B @ fed], [seen]])


def pade_model(delay: Scalar, order: int) -> Matrix:
    """[A B; C D] of the Pade approximation of a positive delay."""
    whole = pade.matrix(order)
    if not order:
        return whole
    moving = whole * (np.arange(order + 1) < order)[:, None]
    return combination(whole - moving, [(scalars.power(delay, -1.0), moving)])


def kept_positive(delay: Scalar, size: float) -> Scalar:
    """A smooth stand-in for ``max(delay, 0)``. At the delay `size`, it is right to ten digits."""
    if not isinstance(delay, Node):
        return delay

    def rounded_abs(x: Scalar) -> Scalar:
        square = scalars.total([(1, scalars.power(x, 2.0)), ((SHORTEST * size) ** 2, 1.0)])
        return scalars.power(square, 0.5)

    return rounded_abs(scalars.total([(0.5, delay), (0.5, rounded_abs(delay))]))
