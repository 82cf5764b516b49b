"""Equations with a mass matrix, ``E x' = A x + B u``, reduced to those without.

Dividing by an ill-conditioned E would bury the solution in entries that cancel. So the states and
the equations are first turned, in about 30 digits, until E is diagonal. Dividing by it is then only
a change of units, which the solvers do not mind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from .._linalg.dense import EPS, TINY, Array, inverse, is_finite, quiet, sym
from .._linalg.extended_precision import between
from ..errors import BadValue
from .directions import Noise
from .dynamics import Dynamics
from .stability import ACCURACY

# Rounds that bring the rows and the columns of E to one size. Each halves the decades between them.
_ROUNDS = 10


class Mass(NamedTuple):
    """With x = right @ z, and the equations times `left`, the mass matrix is nearly `diagonal`."""

    left: Array
    diagonal: Array
    right: Array

    @staticmethod
    def of(E: Array) -> Mass:
        rows, columns = np.ones((2, len(E)))
        for _ in range(_ROUNDS):
            sizes = np.abs(E) * np.outer(rows, columns)
            rows, columns = (
                x / np.where(top > TINY, np.exp2(np.frexp(top)[1] // 2), 1)
                for x, top in ((rows, sizes.max(1)), (columns, sizes.max(0)))
            )
        U, values, Vt = np.linalg.svd(E * np.outer(rows, columns))
        if not values[-1] > len(E) * EPS * values[0]:
            raise BadValue("E is singular: algebraic states must be eliminated first")
        if values[-1] * ACCURACY < EPS * values[0]:
            raise LinAlgError(
                "the equation cannot be solved accurately in double precision: E is too close to "
                "singular"
            )
        left, right = U.T * rows, columns[:, None] * Vt.T
        return Mass(left, between(left, E, right), right)

    def transposed(self) -> Mass:
        return Mass(self.right.T, self.diagonal.T, self.left.T)

    def _columns(self, size: int) -> Array:
        return block_diag(self.right, np.eye(size - len(self.right)))

    def dynamics(self, dynamics: Dynamics) -> Dynamics:
        """The dynamics of z."""
        columns = self._columns(dynamics.G.shape[1])
        back = inverse(self.diagonal)
        stack = np.concatenate((dynamics.G[None], dynamics.noise.dense))
        stack = back @ between(self.left, stack, columns)
        sparse = dynamics.noise.between(back @ self.left, columns).sparse
        return Dynamics(stack[0], Noise(stack[1:], sparse), dynamics.discrete)

    def weight(self, weight: Array) -> Array:
        """A quadratic form in x, or in (x, u), as one in z."""
        columns = self._columns(len(weight))
        return sym(between(columns.T, weight, columns))

    def gain(self, K: Array) -> Array:
        """A gain on z as one on x."""
        return K @ inverse(self.right)

    @quiet
    def solution(self, Y: Array) -> Array:
        """The X of the equation with E, from the solution for z."""
        back = inverse(self.diagonal) @ self.left
        if not is_finite(X := sym(back.T @ Y @ back)):
            raise LinAlgError("the solution overflows; scale E up, or the cost down")
        return X
