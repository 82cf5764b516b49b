"""Changes of coordinates for states and inputs together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .dense import Array, inverse, whitener


class Basis(NamedTuple):
    """New states `rows @ x`, with (x, u) = `columns` @ (new states, new inputs)."""

    rows: Array
    columns: Array

    @staticmethod
    def identity(n: int, m: int) -> Basis:
        return Basis(np.eye(n), np.eye(n + m))

    @staticmethod
    def whitening(X: Array, Huu: Array, ridge: float = 0.0) -> Basis | None:
        """The basis in which both are the identity; None if they are not definite."""
        states = whitener(X)
        inputs = whitener(Huu * (1 + ridge * np.eye(len(Huu)))) if len(Huu) else Huu
        if states is None or inputs is None:
            return None
        return Basis(inverse(states).T, block_diag(states.T, inputs.T))

    @property
    def inputs(self) -> Array:
        return self.columns[len(self.rows) :, len(self.rows) :]

    def then(self, step: Basis) -> Basis:
        """This change, followed by another."""
        return Basis(step.rows @ self.rows, self.columns @ step.columns)

    def gain_into(self, K: Array) -> Array:
        """An old gain in the new coordinates."""
        return inverse(self.inputs) @ K @ self.columns[: len(self.rows), : len(self.rows)]

    def gain_from(self, K: Array) -> Array:
        """A new gain in the old coordinates."""
        return self.inputs @ K @ self.rows
