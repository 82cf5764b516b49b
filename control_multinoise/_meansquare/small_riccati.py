"""The Riccati equation of a few states, where the time goes into calls and not into arithmetic."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._linalg.dense import Array, Index, identity
from .dynamics import Dynamics
from .lyapunov import KRONECKER_STATES, Effort, packing, tabulated
from .policy_iteration import MOST_RATIO, Equation

# This many value steps give most plants a gain that stabilizes.
_VALUE_STEPS = 5
# Plain Newton steps end at a relative change whose square is rounding. More steps than these mean
# trouble, which the careful iteration is there to diagnose.
_LAST_CHANGE, _PLAIN_STEPS = 3e-8, 8
# After a change below this the Jacobian has hardly moved, and its factors serve again.
_SAME_JACOBIAN = 1e-4


class _Layout(NamedTuple):
    """Where the unknowns, which are the upper triangle of X, stand in other arrays."""

    in_form: Index  # In a matrix on (x, u).
    in_images: Index  # In the image of each unknown, in an array (row, unknown, column).
    diagonal: list[int]  # Which of them are on the diagonal.
    repeats: Array  # How often `tabulated` has counted each, as a column.


@lru_cache(maxsize=KRONECKER_STATES**2)
def _layout(n: int, size: int) -> _Layout:
    rows, columns = np.triu_indices(n)
    return _Layout(
        in_form=rows * size + columns,
        in_images=(rows * len(rows) + np.arange(len(rows))[:, None]) * n + columns,
        diagonal=np.flatnonzero(rows == columns).tolist(),
        repeats=np.where(rows == columns, 2.0, 1.0)[:, None],
    )


class Tabulated(Equation):
    """An equation whose dynamics are a table, with one image for each unknown entry of X."""

    def __init__(self, dynamics: Dynamics, weight: Array, method: str | None):
        super().__init__(dynamics, weight, method, Effort.BRIEF)
        size = len(weight)
        self.upper, self.unpack, _ = packing(self.n)
        self.layout = _layout(self.n, size)
        self.table = tabulated(dynamics) / self.layout.repeats
        # In this order, a gain closes the loop of every image in two matrix products.
        self.by_row = self.table.reshape(-1, size, size).swapaxes(0, 1).reshape(size, -1)
        self.feedback = identity(size, self.n).copy()
        self.factors: list[Array] = []  # Of the Jacobian at a guess that has converged.

    def form(self, X: Array) -> Array:
        return X.take(self.upper).dot(self.table).reshape(self.weight.shape) + self.weight

    def _jacobian(self, K: Array) -> Array:
        feedback = self.feedback
        np.negative(K, out=feedback[self.n :])
        images = feedback.T.dot(self.by_row).reshape(-1, len(feedback)).dot(feedback)
        return images.take(self.layout.in_images).T

    def guess(self, X: Array) -> Array | None:
        """The solution itself if that is easy, so that `newton` has only to check it."""
        solution = self._unchecked_solution(X.take(self.upper))
        return super().guess(X) if solution is None else solution.take(self.unpack)

    def _unchecked_solution(self, x: Array) -> Array | None:
        """Value steps and Newton's method on the unknowns x, with no safeguards."""
        n = self.n
        entries = self.layout.in_form
        diagonal = self.layout.diagonal
        weight = self.weight.ravel()
        # These are views of one array, which each step overwrites.
        flat = np.empty_like(weight)
        H = flat.reshape(self.weight.shape)
        inputs, columns, Huu = H[n:], H[:, n:], H[n:, n:]

        def greedy() -> tuple[Array, Array]:
            np.add(x.dot(self.table), weight, out=flat)
            _, gain, is_indefinite = lapack.dposv(Huu, inputs)
            if is_indefinite:
                gain.fill(np.nan)  # No later step can then converge.
            return gain, (H - columns.dot(gain)).take(entries)

        def relative(step: Array) -> float:
            """The steps are semidefinite, so their diagonals bound them."""
            steps, sizes = step.tolist(), x.tolist()
            return max([abs(steps[k]) / sizes[k] if sizes[k] > 0 else np.inf for k in diagonal])

        if self.dynamics.discrete:
            step = x
            for _ in range(_VALUE_STEPS):
                before = step
                step = greedy()[1]
                x = x + step
            # The rest of the steps are summed as a geometric series, as in `value_steps`.
            ratio = min(relative(step) / (relative(before) or 1.0), MOST_RATIO)
            x = x + step * (ratio / (1 - ratio))
        change = np.inf
        factors: list[Array] = []
        for _ in range(_PLAIN_STEPS):
            gain, residual = greedy()
            if change < _SAME_JACOBIAN:
                step = lapack.dgetrs(*factors, residual)[0]
            else:
                *factors, step, singular = lapack.dgesv(self._jacobian(gain[:, :n]), residual, 1)
                if singular:
                    return None
            x = x - step
            change = relative(step)
            if change < _LAST_CHANGE:
                self.factors = factors
                self.is_guess_converged = True
                return x
            if not change < np.inf:
                return None
        return None

    def correction(
        self, K: Array, residual: Array, scale: Array, X: Array, tolerance: float
    ) -> Array | None:
        right = -residual.take(self.upper)
        if self.is_guess_converged:
            return lapack.dgetrs(*self.factors, right)[0].take(self.unpack)
        units = (scale[:, None] * scale).take(self.upper)  # They guide the pivoting.
        *_, step, singular = lapack.dgesv(self._jacobian(K) / units[:, None], right / units, 1)
        return None if singular else step.take(self.unpack)


def hasty_equation(
    dynamics: Dynamics, weight: Array, method: str | None, effort: Effort
) -> Equation:
    """The equation in its fastest form, for an attempt that is allowed to fail."""
    small = dynamics.n <= KRONECKER_STATES and dynamics.m <= KRONECKER_STATES
    if small and dynamics.noise.sparse is None:
        return Tabulated(dynamics, weight, method)
    return Equation(dynamics, weight, method, effort)
