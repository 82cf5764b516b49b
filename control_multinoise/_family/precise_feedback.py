"""Closing a gain around a matrix that varies, and moving the result to good coordinates."""

from typing import NamedTuple

import numpy as np

from .._expressions.varying import MatrixTerm
from .._linalg.dense import Array, Index, norms
from .._linalg.extended_precision import Precise, closed, in_chunks
from .._meansquare.balanced_realization import Coordinates


class PreciseFeedback(NamedTuple):
    """From [A B] to the block of ``factor * (A - B K)`` on some states, in about 30 digits."""

    K: Array
    states: Index
    factor: float = 1.0

    def of(self, G: Array) -> Precise:
        """That of one matrix, or of each in a stack."""
        states = self.states
        n = self.K.shape[1]
        found = closed(G[..., states[:, None], states], G[..., states, n:], self.K[:, states])
        return found.multiplied(self.factor)

    def directions(self, stack: Array, coordinates: Coordinates) -> tuple[Array, Array]:
        """Directions of [A B] as those of the block in its coordinates, and their errors' norms."""
        chunks = in_chunks(np.arange(len(stack)), len(self.states) ** 2)
        moved, errors = zip(*(coordinates.of(self.of(stack[k])) for k in chunks), strict=True)
        return np.concatenate(moved), norms(np.concatenate(errors))

    def block(
        self, block: MatrixTerm, coordinates: Coordinates
    ) -> tuple[MatrixTerm, tuple[Array, Array]]:
        """A matrix node with its two sides in these coordinates, and the errors of those."""
        L, node, R = block
        states = self.states
        n = len(self.states)
        rows, columns = (L.shape[1], len(R))
        right = closed(R[:, states], R[:, self.K.shape[1] :], self.K[:, states])
        # As corners of one square matrix, they move as any direction does.
        square = Precise(*np.zeros((3, n + max(rows, columns), n + max(rows, columns))))
        square.high[:n, n : n + rows] = L[states]
        for whole, part in zip(square, right.multiplied(self.factor), strict=True):
            whole[n : n + columns, :n] = part
        moved, error = coordinates.padded(len(square.high)).of(square)
        left, below = np.s_[:n, n : n + rows], np.s_[n : n + columns, :n]
        return (moved[left], node, moved[below]), (error[left], error[below])
