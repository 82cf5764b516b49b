"""Newton's method (policy iteration) on the generalized Riccati equation."""

from typing import NamedTuple

import numpy as np

from .dense import EPS, Array, is_definite, norm, solve_definite
from .dynamics import Dynamics
from .lyapunov import Solver, floored

_RESIDUAL = 3e-14


class Iterate(NamedTuple):
    """Where the iteration ended. Whether the gain stabilizes is for the caller to check."""

    X: Array
    K: Array
    error: float  # The estimated relative error of X; inf if the iteration did not converge.
    crawled: bool  # Convergence was linear to the end, as it is towards a double root.


def greedy(dynamics: Dynamics, weight: Array, X: Array) -> tuple[Array, Array] | None:
    """The best gain for the cost-to-go X and the Riccati residual; None if there is no best."""
    n = dynamics.n
    H = dynamics(X) + weight
    K = solve_definite(H[n:, n:], H[n:, :n])
    return None if K is None else (K, H[:n, :n] - H[:n, n:] @ K)


def value_steps(dynamics: Dynamics, weight: Array, X: Array, steps: int) -> Array | None:
    """Discrete value iteration until the shape of X settles, which is long before its size does."""
    for step in range(steps):
        found = greedy(dynamics, weight, X)
        if found is None:
            return None
        X = X + found[1]
        if step % 2 and np.ptp(found[1].diagonal() / floored(X.diagonal())) < 0.05:
            break
    return 0.5 * (X + X.T)


def newton(
    dynamics: Dynamics, weight: Array, X: Array, method: str | None, patient: bool
) -> Iterate | None:
    """Iterate from X, whose greedy gain should stabilize. None if that turns out to be false.

    Each step solves for a correction, so the inner solves can be rough and rounding errors
    do not accumulate.
    """
    n = dynamics.n
    tolerance = _RESIDUAL * n**0.5
    changes = [np.inf]
    previous = np.inf
    amplifications: list[float] = []  # How much larger each change was than the residual behind it.
    floor: Array | float = 0.0
    K = None
    for _ in range(120 if patient else 15):
        found = greedy(dynamics, weight, X)
        if found is None:
            break
        K, residual = found
        if changes[-1] > 0.05:
            diagonal = floored(np.abs(X.diagonal()), floor)
            if len(changes) == 1:
                floor = 1e-30 * diagonal
            sizes = dynamics.term_sizes(diagonal) + weight.diagonal()
            scale = np.sqrt(floored(sizes[:n] + sizes[n:] @ K**2))
            root = np.sqrt(diagonal)
            residual_units, units = scale[:, None] * scale, root[:, None] * root
        size = norm(residual / residual_units)
        amplification = max(amplifications[-3:], default=np.inf) if size else 1.0
        settled = size <= tolerance and (
            size * amplification < 1e-10 or max(size, previous * 1e-6) < n * EPS
        )
        if settled or (0.5 * previous < size < 1e-10 and changes[-1] < 1e-3):
            error = amplification * max(size, EPS)
            crawled = len(changes) > 10 and changes[-1] > 1e-3 * changes[-6]
            return Iterate(
                np.where(np.abs(X) < np.sqrt(np.outer(floor, floor)), 0, X), K, error, crawled
            )

        # Solve only as well as the quadratic convergence can use (Eisenstat and Walker, 1996).
        forcing = min(0.5 * (size / previous) ** 2, 1e-2) if previous < np.inf else 1e-2
        forcing = min(max(forcing, 0.2 * tolerance / size), 1e-2)
        if patient:
            forcing = min(forcing, 1e-5)
        solver = Solver(dynamics.closed(K), scale, method, X, patient)
        change = solver.solve(residual, forcing)
        if change is None:
            break
        X = X + change
        changes.append(norm(change / units) / n**0.5)
        previous = size
        amplifications.append(changes[-1] / size)
        if changes[-1] > 0.05 and not is_definite(X / units + 1e-3 * np.eye(n)):
            break
    if K is not None and len(changes) > 20 and changes[-1] > 1e-3 * changes[-6]:
        return Iterate(X, K, np.inf, True)
    return None
