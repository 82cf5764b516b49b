"""Newton's method (policy iteration) on the generalized Riccati equation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._linalg.dense import (
    EPS,
    Array,
    feedback_map,
    identity,
    is_definite,
    is_regular,
    norm,
    solve_definite,
    sym,
)
from .dynamics import Dynamics
from .lyapunov import KRONECKER_STATES, Effort, Solver, floored, packing, tabulated
from .units import RESOLUTION, resolution

# The relative residual to aim for, which is about what rounding leaves.
_RESIDUAL = 3e-14
# The most value steps. Each costs far less than a Newton step, but gains ever less.
_VALUE_STEPS = 12
# A residual below this fraction of the cost of a step bounds the error of X by the same fraction.
_SURE = 1e-5
# Value steps end once the ratio of their increments changes by less than the first number plus the
# second times its distance from 1. Their sum is extrapolated by at most the last ratio.
_RATIO_ATOL, _RATIO_RTOL, _MOST_RATIO = 0.02, 0.1, 0.99
# The most Newton steps, in haste and with patience. Near a double root each only halves the error.
_HASTY_STEPS, _PATIENT_STEPS = 15, 200
# Units are chosen anew once X has changed by this fraction. It is then refused if it is indefinite
# by more than the second fraction.
_DRIFT, _INDEFINITE = 0.5, 1e-3
# A residual below this may be the last, if it times its amplification is below this too. Or if it
# has stopped halving while the changes are below the second number.
_CONVERGED, _STALLED = 1e-10, 1e-3
# No step shrinks a residual by more than this, so what is below that is rounding.
_BEST_STEP = 1e-6
# The accuracy of an inner solve: at worst, and with patience. Single precision reaches no better.
_ROUGH_SOLVE, _FINE_SOLVE = 1e-2, 1e-5
# The last inner solve aims at this fraction of the tolerance.
_OVERSHOOT = 0.2
# Five steps that shrink the change by less than this are a crawl. It takes this many steps to say
# so of an iteration that converged, and twice as many of one that did not.
_CRAWL, _CRAWL_STEPS = 1e-3, 10


class Equation:
    """A Riccati equation, as the two operations that the iterations need."""

    def __init__(self, dynamics: Dynamics, weight: Array, method: str | None, effort: Effort):
        self.dynamics, self.weight, self.method, self.effort = dynamics, weight, method, effort
        self.n = dynamics.n

    def form(self, X: Array) -> Array:
        """The cost of a step and the change of x'Xx, as a quadratic form in (x, u)."""
        return self.dynamics(X) + self.weight

    def greedy(self, X: Array) -> tuple[Array, Array] | None:
        """The best gain for the cost-to-go X, and the residual; None if there is no best gain."""
        n = self.n
        H = self.form(X)
        K = solve_definite(H[n:, n:], H[n:, :n])
        return None if K is None else (K, H[:n, :n] - H[:n, n:].dot(K))

    def correction(
        self, K: Array, residual: Array, scale: Array, X: Array, tolerance: float
    ) -> Array | None:
        """The Newton step from X, whose greedy gain is K."""
        solver = Solver(self.dynamics.closed(K), scale, self.method, X, self.effort)
        return solver.solve(residual, tolerance)


class _Tabulated(Equation):
    """The same with the dynamics as a table, since with few states the time goes into calls."""

    def __init__(self, dynamics: Dynamics, weight: Array, method: str | None):
        super().__init__(dynamics, weight, method, Effort.BRIEF)
        self.upper, self.unpack, self.factor = packing(self.n)
        self.table = tabulated(dynamics)
        self.halved = (
            self.table.reshape(len(self.upper), -1) / self.factor.take(self.upper)[:, None]
        )

    def form(self, X: Array) -> Array:
        return X.take(self.upper).dot(self.halved).reshape(self.weight.shape) + self.weight

    def correction(
        self, K: Array, residual: Array, scale: Array, X: Array, tolerance: float
    ) -> Array | None:
        upper = self.upper
        feedback = feedback_map(K)
        scaled = feedback / scale
        matrix = (scaled.T @ self.table @ scaled).reshape(len(upper), -1).take(upper, 1)
        right = (residual / scale / -scale[:, None]).take(upper)
        _, _, packed, singular = lapack.dgesv(matrix.T, right, overwrite_a=True)
        return None if singular else packed.take(self.unpack) * self.factor


def hasty_equation(
    dynamics: Dynamics, weight: Array, method: str | None, effort: Effort
) -> Equation:
    """The equation in its fastest form, for an attempt that is allowed to fail."""
    small = dynamics.n <= KRONECKER_STATES and dynamics.m <= KRONECKER_STATES
    if small and dynamics.noise.sparse is None:
        return _Tabulated(dynamics, weight, method)
    return Equation(dynamics, weight, method, effort)


class Iterate(NamedTuple):
    """Where the iteration ended. Whether the gain stabilizes is for the caller to check."""

    X: Array
    K: Array
    error: float  # The estimated relative error of X; inf if the iteration did not converge.
    crawled: bool  # Convergence was linear to the end, as it is towards a double root.
    decays: bool = False  # The residual and its rounding are far below the gain's own cost.


def value_steps(equation: Equation, X: Array) -> Array | None:
    """A first guess from discrete value iteration.

    The increments soon settle into one shape that shrinks slowly, so their sum is extrapolated.
    Too large a guess does no harm: its gain is the more cautious.
    """
    size = ratio = np.inf
    for step in range(_VALUE_STEPS):
        found = equation.greedy(X)
        if found is None:
            return None
        delta_form = found[1]
        X = X + delta_form
        if step == 0:
            continue
        if step == 1:
            weights = 1 / floored(X.diagonal())
        size, before = abs(float(delta_form.diagonal().dot(weights))), size
        ratio, earlier = size / before if before else 0.0, ratio
        if step >= 3 and abs(ratio - earlier) < _RATIO_ATOL + _RATIO_RTOL * (1 - ratio):
            break
    ratio = min(ratio, _MOST_RATIO)
    return sym(X + delta_form * (ratio / (1 - ratio)))


def _residual_scale(equation: Equation, diagonal: Array, K: Array, negligible: float) -> Array:
    """Residuals count relative to the terms that they are the sum of, whatever the units."""
    n = equation.n
    for _ in range(n):
        sizes = equation.dynamics.term_sizes(diagonal) + equation.weight.diagonal()
        sizes = floored(sizes[:n] + sizes[n:].dot(K * K))
        # Under a singular cost, an entry of X that cancels to zero passes on its terms' rounding.
        cancelled = diagonal < negligible * sizes
        if not np.count_nonzero(cancelled) or is_regular(equation.weight):
            break
        diagonal = np.where(cancelled, negligible / RESOLUTION * sizes, diagonal)
    return np.sqrt(sizes)


def _is_below_cost(equation: Equation, K: Array, slack: Array) -> bool:
    feedback = feedback_map(K)
    cost = feedback.T.dot(equation.weight).dot(feedback)
    return is_definite(_SURE * cost - slack * identity(equation.n))


def _fixes_the_gain(equation: Equation, X: Array, error: float) -> bool:
    """Whether an X with this error gives an accurate gain. A cheap input magnifies the error."""
    n = equation.n
    doubt = equation.dynamics.term_sizes(np.abs(X.diagonal()))[n:] * (error / _SURE)
    return is_definite(equation.form(X)[n:, n:] - np.diag(doubt))


def newton(equation: Equation, X: Array) -> Iterate | None:
    """Iterate from X, whose greedy gain should stabilize. None if that turns out to be false.

    Each step solves for a correction, so the inner solves can be rough and rounding errors
    do not accumulate.
    """
    n = equation.n
    patient = equation.effort is Effort.PATIENT
    tolerance = _RESIDUAL * n**0.5
    changes = [np.inf]
    previous = np.inf
    drift = np.inf
    amplifications: list[float] = []  # How much larger each change was than its residual.
    K = None
    for _ in range(_PATIENT_STEPS if patient else _HASTY_STEPS):
        found = equation.greedy(X)
        if found is None:
            break
        K, residual = found
        if drift > _DRIFT:
            diagonal = floored(np.abs(X.diagonal()))
            negligible = resolution(equation.dynamics, K)
            scale = _residual_scale(equation, diagonal, K, negligible)
            root = np.sqrt(diagonal + negligible * scale * scale)
            drift = 0.0
            residual_units, units = scale[:, None] * scale, root[:, None] * root
        size = norm(residual / residual_units)
        if size < _CONVERGED:
            amplification = max(amplifications[-3:], default=np.inf)
            exact = (
                not size
                or size * amplification < _CONVERGED
                or max(size, previous * _BEST_STEP) < n * EPS
            )
            if (exact and size <= tolerance) or (size > 0.5 * previous and changes[-1] < _STALLED):
                slack = 4 * (size + 8 * n * n * EPS) * (scale * scale + diagonal)
                decays = _is_below_cost(equation, K, slack)
                if patient or not (amplifications and decays):
                    # The steps may have missed the most sensitive direction; this push cannot.
                    push = equation.correction(K, np.diag(scale * scale), scale, X, _ROUGH_SOLVE)
                    amplification = np.inf if push is None else norm(push / units) / n
                error = amplification * max(size, EPS)
                error = error if _fixes_the_gain(equation, X, error) else max(error, 1.0)
                return Iterate(X, K, error, _crawled(changes, _CRAWL_STEPS), decays)

        # Solve only as well as the quadratic convergence can use (Eisenstat and Walker, 1996).
        forcing = 0.5 * (size / previous) ** 2 if amplifications else 1.0
        forcing = min(
            max(forcing, _OVERSHOOT * tolerance / size), _FINE_SOLVE if patient else _ROUGH_SOLVE
        )
        if equation.effort is Effort.ROUGH:
            forcing = max(forcing, _FINE_SOLVE)
        change = equation.correction(K, residual, scale, X, forcing)
        if change is None:
            break
        X = X + change
        changes.append(norm(change / units))
        amplifications.append(changes[-1] / size / n**0.5)
        previous = size
        drift = drift + changes[-1]
        if not drift <= _DRIFT and not is_definite(X / units + _INDEFINITE * identity(n)):
            break
    return (
        Iterate(X, K, np.inf, True)
        if K is not None and _crawled(changes, 2 * _CRAWL_STEPS)
        else None
    )


def _crawled(changes: list[float], steps: int) -> bool:
    return len(changes) > steps and changes[-1] > _CRAWL * changes[-6]
