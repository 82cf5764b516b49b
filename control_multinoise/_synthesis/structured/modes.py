"""Measures of the poles of a stack of systems, as logarithms with their gradients."""

import numpy as np

from ..._analysis.branch_and_bound.destabilizing_search import eigenvectors
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import TINY, Array, transpose
from ..._lti import pole_regions
from ..._lti.pole_regions import Measure
from ..._lti.system_norms import Measured

# How many of the worst poles the optimizer sees.
_POLES = 6


class Modes:
    """The poles of each system, slowed down by a `shift`, with what their gradients need."""

    def __init__(self, S: Array, n: int, discrete: bool, shift: float = 0.0) -> None:
        self._shape, self._discrete = S.shape, discrete
        poles, self._left, self._right = eigenvectors(S[:, :n, :n])
        self._factor = np.exp(-shift) if discrete else 1.0
        self.poles = (poles + 0j) * self._factor + (np.expm1(-shift) if discrete else -shift)
        squares = np.maximum(2 * self.poles.real + np.abs(self.poles) ** 2, np.nextafter(-1, 0))
        # For each step or unit of time; positive if the pole is stable.
        self.rates = -np.log1p(squares) / 2 if discrete else -self.poles.real
        self.is_stable = (self.rates > 0).all(1)

    def _adjoint(self, adjoints: np.ndarray) -> Array:
        """The gradient of Re sum(weights * poles), for `adjoints` (system, value, pole)."""
        found = np.zeros((*adjoints.shape[:2], *self._shape[1:]))
        n = adjoints.shape[-1]
        matrices = self._right[:, None] * adjoints[:, :, None] @ self._left[:, None]
        found[..., :n, :n] = self._factor * transpose(matrices.real)
        return found

    def extremes(self) -> Array:
        """For each system: the size of its fastest pole, and that over its least rate."""
        speeds = np.abs(self.poles).max(1)
        return np.column_stack((speeds, speeds / np.abs(self.rates).min(1)))

    def worst(self, measure: Measure, limit: float = 1.0) -> Measured:
        """The logarithm of a measure over its limit, for the poles that have the highest."""
        s = pole_regions.continuous(self.poles, self._discrete)
        values = measure(s)
        order = np.argsort(-values * (s.imag >= 0), kind="stable")[:, :_POLES]
        # The logarithm of each measure is that of |s|, less that of the rate, or one of the two.
        slopes = 0 * s if measure is pole_regions.time_constant else 1 / s
        slopes = slopes if measure is pole_regions.frequency else slopes - 1 / s.real
        adjoints = (slopes / (1 + step_of(self._discrete) * self.poles + TINY))[:, None]
        chosen = order[..., None] == np.arange(s.shape[1])
        logs = np.log(np.take_along_axis(values, order, 1) / limit)
        return Measured(logs, self._adjoint(adjoints * chosen))

    def slowness(self) -> Measured:
        """The log of the sum of the time constants of all products of two modes.

        It is smooth where poles meet, does not depend on coordinates, and grows without bound
        towards the boundary.
        """
        own = self.poles[:, :, None]
        other = self.poles[:, None].conj()
        times = -1 / (own + other + step_of(self._discrete) * own * other)
        total = times.real.sum((1, 2))[:, None]
        adjoints = 2 * (times**2 * (1 + step_of(self._discrete) * other)).sum(2) / total
        return Measured(np.log(total), self._adjoint(adjoints[:, None]))
