"""Step responses of many stable systems at once. Nothing here is part of a proof.

Systems are as in `system_norms`, with one input and one output. With ``x = inv(A_delta) B``, the
response is its final value ``D - C x``, plus the error ``C exp(A t) x``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.dense import TINY, Array, identity, norms, solve_each, split, transpose
from .pole_regions import continuous
from .system_norms import Measured

# A response has settled once it stays within this fraction of its final value.
SETTLED = 0.02
# A short step is this fraction of the time in which the fastest state can change. The series of
# its exponential reaches rounding in so many terms, even for a few times as much.
_SHORT_STEP, _SERIES = 1 / 64, 10
# Over half of a grid's first step, the states' second difference is about this fraction of them.
_BEND = 3e-5
# A grid has this many steps for each doubling of the time, over the least damping ratio; within the
# next two limits. It ends after so many of the slowest time constants.
_STEPS, _FEWEST_STEPS, _MOST_STEPS, _LIFETIME = 32, 64, 2048, 16.0
# Repeated poles have no eigenvectors, so a matrix is moved by this fraction of its size.
_SPLIT = 1e-9
# Two poles this close, relative to their size, count as one in a divided difference.
_CLOSE = 1e-5


class Grid(NamedTuple):
    """``2**bits`` steps of one `step`, and then as many for each of some doublings of the time.

    After so many `halvings`, that step is short beside the fastest state, or one sample.
    """

    step: float
    bits: int
    doublings: int
    halvings: int

    @staticmethod
    def of(S: Array, n: int, discrete: bool) -> Grid:
        """One that suits a stack of systems."""
        A_delta, B, _, _ = split(S[:, : n + 1, : n + 1], n)
        s = continuous(np.linalg.eigvals(A_delta), discrete)
        shortest = float(np.exp2(np.floor(np.log2(_SHORT_STEP / norms(A_delta).max()))))
        shortest = 1.0 if discrete else shortest
        steps = np.clip(_STEPS * (np.abs(s) / -s.real).max(), _FEWEST_STEPS, _MOST_STEPS)
        bits = int(np.ceil(np.log2(steps)))
        end = (_LIFETIME + n / 2) / -s.real.max() + n * discrete
        levels = max(int(np.ceil(np.log2(end / shortest))) - bits, 1)
        # The first step is as long as the second differences of the states allow.
        x, change, halvings = solve_each(A_delta, B), _first_change(A_delta, shortest, discrete), 0
        while halvings < levels - 1 and (norms(change @ change @ x) < _BEND * norms(x)).all():
            change, halvings = 2 * change + change @ change, halvings + 1
        return Grid(shortest * 2**halvings, bits, levels - halvings, halvings)

    @property
    def times(self) -> Array:
        first = self.step * np.arange(2**self.bits)
        later = np.outer(2.0 ** np.arange(self.doublings), first + self.step * len(first))
        return np.append(first, later)


def _first_change(A_delta: Array, step: float, discrete: bool) -> Array:
    """The transition matrix of a short step, less the identity, which would drown its digits."""
    if discrete:
        return A_delta
    found = X = A_delta * step
    for k in range(_SERIES, 1, -1):
        found = X + X @ found / k
    return found


def simulated(S: Array, n: int, discrete: bool, grid: Grid) -> tuple[Array, Array]:
    """Each system's final value, and its errors on the grid."""
    A_delta, B, C, D = split(S[:, : n + 1, : n + 1], n)
    states = solve_each(A_delta, B)
    final = (D - C @ states)[:, 0, 0]
    change = _first_change(A_delta, grid.step / 2**grid.halvings, discrete)
    for _ in range(grid.halvings):
        change = 2 * change + change @ change
    for _ in range(grid.bits):
        states = np.concatenate((states, states + change @ states), 2)
        change = 2 * change + change @ change
    errors = [C @ states]
    for _ in range(grid.doublings):
        later = states + change @ states
        errors.append(C @ later)
        states = np.concatenate((states, later), 2)[..., ::2]
        change = 2 * change + change @ change
    return final, np.concatenate(errors, 2)[:, 0]


class Modal:
    """The errors of some systems as fractions of their final values, from their modes."""

    def __init__(self, S: Array, n: int, discrete: bool) -> None:
        A_delta, B, C, D = split(S[:, : n + 1, : n + 1], n)
        nudge = _SPLIT * norms(A_delta)[:, None, None] * np.cos(np.arange(n * n) ** 2).reshape(n, n)
        poles, right = np.linalg.eig(A_delta + nudge)
        self._shape, self._discrete = S.shape, discrete
        self._poles, self._right = poles + 0j, right + 0j
        self._left = solve_each(self._right, identity(n) + 0 * self._right)
        self._b, self._c = (self._left @ B)[..., 0], (C @ self._right)[:, 0]
        self._residues = self._b * self._c / self._poles
        self._final = D[:, 0] - self._residues.sum(1, keepdims=True).real
        self.s = continuous(self._poles, discrete)

    def _modes(self, times: Array) -> np.ndarray:
        return np.exp(self.s[:, None] * (np.floor(times) if self._discrete else times)[..., None])

    def errors(self, times: Array) -> Array:
        """For rows of times."""
        return (self._modes(times) @ self._residues[..., None])[..., 0].real / self._final

    def measured(self, times: Array) -> Measured:
        """The same with gradients, by the divided differences of Daleckii and Krein."""
        poles, errors, modes = self._poles[:, None], self.errors(times), self._modes(times)
        F = (modes + errors[..., None]) / poles
        steps = (
            np.floor(times)[..., None] / (1 + poles + TINY) if self._discrete else times[..., None]
        )
        slopes = (steps * modes - F) / poles
        apart = poles[..., None] - poles[..., None, :]
        is_close = np.abs(apart) <= _CLOSE * np.abs(poles)[..., None]
        ratios = (F[..., None] - F[..., None, :]) / np.where(is_close, 1, apart)
        differences = np.where(is_close, slopes[..., None], ratios)
        b, c = self._b[:, None], self._c[:, None]
        left, right = transpose(self._left)[:, None], transpose(self._right)[:, None]
        n = F.shape[-1]
        found = np.zeros((*times.shape, *self._shape[1:]))
        found[..., :n, :n] = (left @ (c[..., None] * differences * b[..., None, :]) @ right).real
        found[..., :n, n] = (left @ (c * F)[..., None])[..., 0].real
        found[..., n, :n] = ((F * b)[..., None, :] @ right)[..., 0, :].real
        found[..., n, n] = -errors
        return Measured(errors, found / self._final[..., None, None])
