"""Newton's method (policy iteration) on the generalized Riccati equation."""

from typing import NamedTuple

import numpy as np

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
from .lyapunov import Effort, Solver, floored
from .units import RESOLUTION, resolution

# The relative residual to aim for, which is about what rounding leaves.
_RESIDUAL = 3e-14
# The most value steps. Each costs far less than a Newton step, but gains ever less.
_VALUE_STEPS = 12
# A residual below this fraction of the cost of a step bounds the error of X by the same fraction.
_SURE = 1e-5
# Value steps end once the ratio of their increments changes by less than the first number plus the
# second times its distance from 1. Their sum is extrapolated by at most the last ratio.
_RATIO_ATOL, _RATIO_RTOL, MOST_RATIO = 0.02, 0.1, 0.99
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


class Greedy(NamedTuple):
    """The best gain for a cost-to-go X, the residual of X, and the inputs' block of the form."""

    K: Array
    residual: Array
    Huu: Array


class Equation:
    """A Riccati equation, as the two operations that the iterations need."""

    def __init__(self, dynamics: Dynamics, weight: Array, method: str | None, effort: Effort):
        self.dynamics, self.weight, self.method, self.effort = dynamics, weight, method, effort
        self.n = dynamics.n
        self.is_guess_converged = False  # Whether `guess` has already taken all of Newton's steps.

    def form(self, X: Array) -> Array:
        """The cost of a step and the change of x'Xx, as a quadratic form in (x, u)."""
        return self.dynamics(X) + self.weight

    def greedy(self, X: Array) -> Greedy | None:
        """None if there is no best gain."""
        n = self.n
        H = self.form(X)
        Huu, Hux = H[n:, n:], H[n:, :n]
        K = solve_definite(Huu, Hux)
        return None if K is None else Greedy(K, H[:n, :n] - Hux.T.dot(K), Huu)

    def guess(self, X: Array) -> Array | None:
        """A start for `newton` that is better than X."""
        return value_steps(self, X) if self.dynamics.discrete else X

    def correction(
        self, K: Array, residual: Array, scale: Array, X: Array, tolerance: float
    ) -> Array | None:
        """The Newton step from X, whose greedy gain is K."""
        solver = Solver(self.dynamics.closed(K), scale, self.method, X, self.effort)
        return solver.solve(residual, tolerance)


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
        delta_form = found.residual
        X = X + delta_form
        if step == 0:
            continue
        if step == 1:
            weights = 1 / floored(X.diagonal())
        size, before = abs(float(delta_form.diagonal().dot(weights))), size
        ratio, earlier = size / before if before else 0.0, ratio
        if step >= 3 and abs(ratio - earlier) < _RATIO_ATOL + _RATIO_RTOL * (1 - ratio):
            break
    ratio = min(ratio, MOST_RATIO)
    return sym(X + delta_form * (ratio / (1 - ratio)))


class _Units(NamedTuple):
    """What the residual and the changes of X are measured against, whatever the states' units."""

    diagonal: Array  # Of X.
    terms: Array  # For each state, the size of the terms that the residual is the sum of.
    input_terms: Array  # The same for the inputs' block of the form.
    scale: Array  # The root of `terms`.
    of_residual: Array
    of_X: Array


def _units(equation: Equation, X: Array, K: Array) -> _Units:
    n = equation.n
    negligible = resolution(equation.dynamics, K)
    diagonal = raised = floored(np.abs(X.diagonal()))
    sizes = equation.dynamics.term_sizes(diagonal)
    input_terms = sizes[n:]
    for _ in range(n):
        sizes = sizes + equation.weight.diagonal()
        terms = floored(sizes[:n] + sizes[n:].dot(K * K))
        # Under a singular cost, an entry of X that cancels to zero passes on its terms' rounding.
        least = negligible * terms
        cancelled = raised < least
        if not np.count_nonzero(cancelled) or is_regular(equation.weight):
            break
        raised = np.where(cancelled, least / RESOLUTION, raised)
        sizes = equation.dynamics.term_sizes(raised)
    scale = np.sqrt(terms)
    root = np.sqrt(diagonal + least)
    return _Units(diagonal, terms, input_terms, scale, scale[:, None] * scale, root[:, None] * root)


def _is_below_cost(equation: Equation, K: Array, slack: Array) -> bool:
    feedback = feedback_map(K)
    cost = feedback.T.dot(equation.weight).dot(feedback)
    return is_definite(cost - slack * identity(equation.n))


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
        K, residual, Huu = found
        if drift > _DRIFT:
            units = _units(equation, X, K)
            drift = 0.0
        size = norm(residual / units.of_residual)
        if size < _CONVERGED:
            amplification = max(amplifications[-3:], default=np.inf)
            exact = (
                not size
                or equation.is_guess_converged
                or size * amplification < _CONVERGED
                or max(size, previous * _BEST_STEP) < n * EPS
            )
            if (exact and size <= tolerance) or (size > 0.5 * previous and changes[-1] < _STALLED):
                slack = 4 * (size + 8 * n * n * EPS) / _SURE * (units.terms + units.diagonal)
                decays = _is_below_cost(equation, K, slack)
                if patient or not (amplifications and decays):
                    # The steps may have missed the most sensitive direction; this push cannot.
                    load = units.terms * identity(n)
                    push = equation.correction(K, load, units.scale, X, _ROUGH_SOLVE)
                    amplification = np.inf if push is None else norm(push / units.of_X) / n
                error = amplification * max(size, EPS)
                # A cheap input magnifies the error of X in the gain.
                if not is_definite(Huu - units.input_terms * (error / _SURE) * identity(len(K))):
                    error = max(error, 1.0)
                return Iterate(X, K, error, _crawled(changes, _CRAWL_STEPS), decays)

        # Solve only as well as the quadratic convergence can use (Eisenstat and Walker, 1996).
        forcing = 0.5 * (size / previous) ** 2 if amplifications else 1.0
        forcing = min(
            max(forcing, _OVERSHOOT * tolerance / size), _FINE_SOLVE if patient else _ROUGH_SOLVE
        )
        if equation.effort is Effort.ROUGH:
            forcing = max(forcing, _FINE_SOLVE)
        change = equation.correction(K, residual, units.scale, X, forcing)
        if change is None:
            break
        X = X + change
        changes.append(norm(change / units.of_X))
        amplifications.append(changes[-1] / size / n**0.5)
        previous = size
        drift = drift + changes[-1]
        if not drift <= _DRIFT and not is_definite(X / units.of_X + _INDEFINITE * identity(n)):
            break
    return (
        Iterate(X, K, np.inf, True)
        if K is not None and _crawled(changes, 2 * _CRAWL_STEPS)
        else None
    )


def _crawled(changes: list[float], steps: int) -> bool:
    return len(changes) > steps and changes[-1] > _CRAWL * changes[-6]
