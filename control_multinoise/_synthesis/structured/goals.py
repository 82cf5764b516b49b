"""What a tuning minimizes, as logarithms with their gradients, for a stack of systems.

Each measure has one or more values for a system, of which the largest counts. An optimizer that
sees the runners-up does not stall where two of them meet.
"""

from typing import Literal

import numpy as np

from ..._analysis.branch_and_bound.destabilizing_search import eigenvectors
from ..._linalg.dense import TINY, Array, turned
from ..._lti import system_norms
from ..._lti.system_norms import Measured

Goal = Literal["hinf", "h2", "decay", "slowness"]

# How many of the slowest poles, and of the other peaks of a response, the optimizer sees.
_POLES, _PEAKS = 6, 2
# A norm may be blind to a mode, and let it drift to the boundary. So this share of the slowness,
# relative to what that was at first, is added to its logarithm.
_BLIND_SHARE = 1e-6


class Poles:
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

    def _pulled(self, weights: np.ndarray) -> Array:
        """The gradient of Re sum(weights * poles), for `weights` (system, value, pole)."""
        found, n = np.zeros((*weights.shape[:2], *self._shape[1:])), weights.shape[-1]
        matrices = self._right[:, None] * weights[:, :, None] @ self._left[:, None]
        found[..., :n, :n] = self._factor * turned(matrices.real)
        return found

    def extremes(self) -> Array:
        """For each system: the size of its fastest pole, and that over its least rate."""
        speeds = np.abs(self.poles).max(1)
        return np.column_stack((speeds, speeds / np.abs(self.rates).min(1)))

    def slowest(self) -> Measured:
        """Minus the logarithm of the least rates."""
        order = np.argsort(self.rates, kind="stable")[:, :_POLES]
        weights = (1 / (1 + self._discrete * self.poles + TINY) / self.rates)[:, None]
        chosen = order[..., None] == np.arange(self.rates.shape[1])
        return Measured(
            -np.log(np.take_along_axis(self.rates, order, 1)), self._pulled(weights * chosen)
        )

    def slowness(self) -> Measured:
        """The log of the sum of the time constants of all products of two modes.

        It is smooth where poles meet, does not depend on coordinates, and grows without bound
        towards the boundary.
        """
        own, other = self.poles[:, :, None], self.poles[:, None].conj()
        times = -1 / (own + other + self._discrete * own * other)
        total = times.real.sum((1, 2))[:, None]
        weights = 2 * (times**2 * (1 + self._discrete * other)).sum(2) / total
        return Measured(np.log(total), self._pulled(weights[:, None]))


def other_peaks(S: Array, n: int, discrete: bool) -> Array:
    """For each system, the frequencies of the highest local peaks on its grid."""
    frequencies = system_norms.grid(S, n, discrete)
    heights = np.pad(system_norms.magnitudes(S, n, discrete, frequencies), ((0, 0), (1, 1)))
    is_peak = (heights[:, 1:-1] >= heights[:, :-2]) & (heights[:, 1:-1] >= heights[:, 2:])
    order = np.argsort(-heights[:, 1:-1] * is_peak, kind="stable")[:, : 1 + _PEAKS]
    return np.take_along_axis(frequencies, order, 1)


def norm(
    goal: Goal, S: Array, n: int, discrete: bool, poles: Poles, usual: float, watched: Array | None
) -> Measured:
    """The log of a norm. `usual` is a slowness to compare with, and `watched` more frequencies."""
    S = system_norms.stable_part(S, n, discrete)[0]
    if goal == "h2":
        powers, gradients = system_norms.powers(S, n, discrete)
        values = np.sqrt(powers)[:, None]
        gradients = gradients[:, None] / (2 * values[..., None, None])
    else:
        where = system_norms.peaks(S, n, discrete)[1][:, None]
        where = where if watched is None else np.hstack((where, watched))
        values, gradients = system_norms.at_frequencies(S, n, discrete, where)
    slowness = poles.slowness()
    blind = _BLIND_SHARE * np.exp(slowness.values - usual)
    gradients = gradients / values[..., None, None] + blind[..., None, None] * slowness.gradients
    return Measured(np.log(values + TINY) + blind, gradients)
