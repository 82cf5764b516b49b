"""The Riccati equation for a cost that can be negative.

The cost matrix of any stabilizing gain lies above the stabilizing solution. So if that solution
exists, with a positive definite input block, policy iteration falls to it from any such gain, and
every gain on the way stabilizes (Damm and Hinrichsen, 2001). A step that fails shows that it does
not exist.
"""

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.dense import EPS, Array, feedback_map, is_finite, norm, quiet, solve_definite, sym
from ..errors import NoOptimum
from .dynamics import Dynamics
from .lyapunov import Solver, floored
from .riccati import Solution, padded, solve_riccati
from .stability import ACCURACY, is_stable
from .units import units

# Towards a double root each step halves the error, so this many reach rounding from any start.
_MOST_STEPS = 100
# Each correction is solved to this relative accuracy; the next one mends the rest.
_INNER = 1e-8
# The fraction by which the first gain's cost is made definite.
_PADDING = 1e-3
# Steps end once they are within this factor of what rounding leaves.
_SETTLED = 10.0


def _magnitude(weight: Array) -> Array:
    """The weight with its negative eigenvalues made positive, in units that suit its entries."""
    root = np.sqrt(floored(np.abs(weight).max(1)))
    values, vectors = np.linalg.eigh(weight / np.outer(root, root))
    return sym((vectors * np.abs(values)) @ vectors.T) * np.outer(root, root)


def _inaccurate() -> LinAlgError:
    return LinAlgError(
        "the Riccati equation cannot be solved accurately in double precision: the cost is too "
        "close to having no minimum, or the problem too ill-conditioned"
    )


class _Policy:
    """A stabilizing gain. Its cost under the weight's magnitude is the yardstick for errors."""

    def __init__(self, dynamics: Dynamics, K: Array, magnitude: Array, method: str | None) -> None:
        self.loop = dynamics.closed(K)
        self.feedback = feedback_map(K)
        cost = sym(self.feedback.T @ magnitude @ self.feedback)
        self._solver = Solver(self.loop, np.sqrt(floored(cost.diagonal())), method)
        self.sizes = floored(np.abs(self.solve(cost).diagonal()))
        # What rounding can leave of a residual: the terms of the open loop, before any cancel.
        terms = dynamics.term_sizes(self.sizes) + magnitude.diagonal()
        self._rounding = EPS * (terms @ self.feedback**2)

    def solve(self, C: Array) -> Array:
        X = self._solver.solve(C, _INNER) if C.any() else C
        if X is None:
            raise _inaccurate()
        return X

    def relative(self, X: Array) -> float:
        return norm(X / np.sqrt(np.outer(self.sizes, self.sizes))) / len(X) ** 0.5

    def blur(self) -> Array:
        """A bound on the error that rounding leaves in this gain's cost matrix."""
        return self.solve(np.diag(self._rounding))


def _no_optimum(reason: str) -> NoOptimum:
    return NoOptimum(
        f"there is no stabilizing solution with a positive definite input block: {reason}"
    )


def _next_gain(dynamics: Dynamics, weight: Array, X: Array, method: str | None) -> Array:
    """The best gain for X, which must exist and stabilize if X lies above the solution."""
    n = dynamics.n
    H = dynamics(X) + weight
    if (K := solve_definite(H[n:, n:], H[n:, :n])) is None:
        raise _no_optimum(
            "R plus what the inputs cost later is not positive definite, so the cost has no "
            "minimum over the gains, or no single one"
        )
    if not is_stable(dynamics.closed(K), method):
        raise _no_optimum("the cost keeps falling as the gain nears the stability boundary")
    return K


def _solve_balanced(dynamics: Dynamics, weight: Array, method: str | None) -> Solution:
    magnitude = padded(_magnitude(weight), _PADDING)
    X, K = solve_riccati(dynamics, magnitude, method)
    for _ in range(_MOST_STEPS):
        policy = _Policy(dynamics, K, magnitude, method)
        changes = []
        for _ in range(2):  # The second pass refines the first.
            change = policy.solve(sym(policy.feedback.T @ (dynamics(X) + weight) @ policy.feedback))
            X = X + change
            changes.append(policy.relative(change))
        blur = policy.blur()
        error = max(policy.relative(blur), changes[1])
        try:
            K = _next_gain(dynamics, weight, X, method)
            if changes[0] < _SETTLED * error:
                # A root that rounding could take away is a double one, on the stability boundary.
                _next_gain(dynamics, weight, X - _SETTLED**2 * blur, method)
                if error <= ACCURACY:
                    return Solution(X, K)
                break
        except NoOptimum:
            if error <= ACCURACY:
                raise
            break
    raise _inaccurate()


@quiet
def solve_indefinite(dynamics: Dynamics, weight: Array, method: str | None = None) -> Solution:
    """The mean-square stabilizing solution with a positive definite input block."""
    n = dynamics.n
    scale = units(dynamics)
    weight = weight / np.outer(scale, scale)
    size = np.abs(weight).max()
    X, K = _solve_balanced(dynamics.scaled(scale), weight / size, method)
    X = X * size * np.outer(scale[:n], scale[:n])
    if not is_finite(X):
        raise LinAlgError("the solution of the Riccati equation overflows; scale the cost down")
    return Solution(X, K * scale[:n] / scale[n:, None])
