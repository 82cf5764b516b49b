"""Norm-bounded uncertainty: ``[A B] = G + U Z V``, for any Z with a largest singular value of 1."""

from typing import NamedTuple

import numpy as np

from .._linalg.dense import Array, feedback_map


class NormBounded(NamedTuple):
    """[A B] + U Z V in discrete time, for every Z with a largest singular value of at most 1."""

    G: Array
    U: Array
    V: Array

    @property
    def n(self) -> int:
        return len(self.G)

    def scaled(self, scale: Array) -> "NormBounded":
        """That of (x, u) * scale."""
        rows = scale[: self.n, None]
        return NormBounded(self.G * rows / scale, self.U * rows, self.V / scale)

    def system(self, K: Array) -> Array:
        """Under ``u = -K x``: the matrix [A_delta B; C D] around which Z closes the loop."""
        n = self.n
        feedback = feedback_map(K)
        S = np.zeros((n + len(self.V), n + self.U.shape[1]))
        S[:n, :n] = self.G @ feedback - np.eye(n)
        S[:n, n:] = self.U
        S[n:, :n] = self.V @ feedback
        return S

    def units(self) -> Array:
        """Powers of two in which the error reads all states and inputs alike.

        What it reads only later, as behind a dead time, is scaled like the largest of what that
        drives. What it never reads is scaled like the largest of what drives it.
        """
        sizes = np.linalg.norm(self.V, axis=0)
        while (later := (sizes[: self.n, None] * np.abs(self.G)).max(0) * (sizes == 0)).any():
            sizes = sizes + later
        drive = (np.abs(self.G[:, sizes > 0]) / sizes[sizes > 0]).max(1, initial=0.0)
        sizes[: self.n] = np.where(
            sizes[: self.n] > 0, sizes[: self.n], 1 / np.where(drive, drive, 1)
        )
        return np.ldexp(1.0, np.frexp(sizes)[1])
