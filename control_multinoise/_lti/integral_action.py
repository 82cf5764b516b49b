"""Integral action: the states ``xi' = C x``, or in discrete time ``xi+ = xi + C x``, after x."""

from typing import Any, NamedTuple

import numpy as np

from .._linalg.delta_operator import step_of
from .._linalg.dense import Array


class Integrators(NamedTuple):
    """They carry neither noise nor uncertainty."""

    C: Array
    discrete: bool

    def embedding(self, size: int) -> Array:
        """The matrix that puts zeros for the integrators into a vector that begins with x."""
        count, n = self.C.shape
        return np.delete(np.eye(size + count), np.s_[n : n + count], 1)

    def appended(self, S: Any) -> Any:
        """[A B], or [A B; C D], of the system with the integrators. The matrix may vary."""
        count, n = self.C.shape
        left, right = map(self.embedding, S.shape)
        own = np.zeros((len(left), len(right)))
        own[n : n + count, :n] = self.C
        own[n : n + count, n : n + count] = step_of(self.discrete) * np.eye(count)
        return left @ S @ right.T + own
