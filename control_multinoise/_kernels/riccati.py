"""The generalized Riccati equation: from a first guess to the checked answer."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from .balance import units
from .dense import EPS, Array, inverse, is_definite, is_finite, norm, quiet, sym, whitener
from .dynamics import Dynamics, feedback_map, growth
from .lyapunov import Effort, Solver, certificate
from .newton import Equation, Iterate, hasty_equation, newton, value_steps
from .noisefree import candidate_gains
from .stability import ACCURACY, is_stable
from .stabilizability import show_pole, stabilizing_gain


class Solution(NamedTuple):
    """The mean-square stabilizing solution and its gain."""

    X: Array
    K: Array


def _accepted(
    dynamics: Dynamics, weight: Array, found: Iterate | None, method: str | None, hasty: bool
) -> Solution | None:
    """The iterate, if it is accurate and its gain provably stabilizes."""
    if found is None or not found.error <= ACCURACY:
        return None
    X, K = found[:2]
    loop = dynamics.closed(K)
    definite = is_definite(weight, 1e-13)
    if definite and loop.is_proved_stable_by(X):
        return Solution(X, K)
    if found.crawled and not definite:
        return None
    if not hasty:
        return Solution(X, K) if is_stable(loop, method) else None
    # A mode that the cost does not see may sit on the boundary, with only rounding to move it
    # inside. The careful route tells that apart, so here the decay must be beyond doubt.
    loop = loop.scaled(units(loop))
    verdict = certificate(loop, method)
    if verdict is None or not verdict[0] or norm(verdict[1]) * norm(loop.E) > 1e7:
        return None
    return Solution(X, K)


def _hasty(
    dynamics: Dynamics, weight: Array, X: Array, method: str | None, effort: Effort
) -> Solution | None:
    """Try Newton's method from a guess whose gain may or may not stabilize."""
    equation = hasty_equation(dynamics, weight, method, effort)
    guess = value_steps(equation, X) if dynamics.discrete else X
    found = None if guess is None else newton(equation, guess)
    if found is not None and ACCURACY < found.error < np.inf and is_definite(weight, 1e-13):
        return _whitened(dynamics, weight, found.X, method)
    return _accepted(dynamics, weight, found, method, True)


def padded(weight: Array, share: float) -> Array:
    """A definite weight near the given one, for balanced dynamics."""
    if is_definite(weight, 1e-8):
        return weight
    diagonal = weight.diagonal()
    return weight + share * np.diag(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))


def _whitened(dynamics: Dynamics, weight: Array, X: Array, method: str | None) -> Solution | None:
    """Newton's method where X and Huu are the identity, for solutions too ill-conditioned to carry.

    The change of coordinates rounds the data. It is made twice, and the answers must agree.
    """
    n = dynamics.n
    answers = []
    for _ in range(3):
        X = X + 1e-15 * np.diag(X.diagonal())
        H = dynamics(X) + weight
        states, inputs = whitener(X), whitener(H[n:, n:] * (1 + 1e-15 * np.eye(dynamics.m)))
        if states is None or inputs is None:
            return None
        back, columns = inverse(states).T, block_diag(states.T, inputs.T)
        moved, cost = dynamics.between(back, columns), sym(columns.T @ weight @ columns)
        found = newton(Equation(moved, cost, method, Effort.PATIENT), np.eye(n))
        if found is None:
            return None
        X = sym(back.T @ found.X @ back)
        if found.error <= ACCURACY and is_stable(moved.closed(found.K), method):
            answers.append(Solution(X, inputs.T @ found.K @ back))
        if len(answers) == 2:
            agree = all(norm(a - b) <= ACCURACY * norm(a) for a, b in zip(*answers, strict=True))
            return (
                answers[1] if agree and is_stable(dynamics.closed(answers[1].K), method) else None
            )
    return None


def _careful(dynamics: Dynamics, weight: Array, K: Array, method: str | None) -> Solution:
    """Newton's method from a gain that stabilizes balanced dynamics."""
    n = dynamics.n
    loop, feedback = dynamics.closed(K), feedback_map(K)
    cost = sym(feedback.T @ padded(weight, 1e-2) @ feedback)
    # Any upper bound on the gain's cost will do, so ask for a decay that rounding cannot drown.
    X, sizes = None, cost.diagonal()
    for _ in range(3):
        X = Solver(loop, np.sqrt(sizes), method, X).solve(cost, 1e-6)
        if X is None or loop.is_proved_stable_by(X):
            break
        sizes = loop.term_sizes(np.abs(X.diagonal())) + cost.diagonal()
        cost = cost + 1e-10 * np.diag(sizes)
    found = None if X is None else newton(Equation(dynamics, weight, method, Effort.PATIENT), X)
    solution = _accepted(dynamics, weight, found, method, False)
    if solution is not None:
        return solution
    # From a stabilizing gain Newton's method finds the largest solution; no other can stabilize.
    converged = found is not None and (found.crawled or found.error <= ACCURACY)
    if found is not None and converged and not is_definite(weight, 1e-13):
        poles = np.linalg.eigvals(dynamics.closed(found.K).G)
        distance = growth(poles, dynamics.discrete)
        near = distance.max() > -1e-3 * (norm(dynamics.E) or 1.0)
        mode = (
            f"the mode at {show_pole(np.round(poles[distance.argmax()], 5))}" if near else "a mode"
        )
        raise LinAlgError(
            f"there is no stabilizing solution: {mode} lies on the "
            f"{'' if near else 'mean-square '}stability boundary and the cost does not see it "
            "(it is undetectable), so ever weaker feedback is ever cheaper. Give it weight in Q"
        )
    for start in (None if found is None else found.X, X):
        if start is not None and (solution := _whitened(dynamics, weight, start, method)):
            return solution
    if not is_definite(weight[n:, n:], 1e3 * EPS):
        raise LinAlgError(
            "R is singular and some input costs nothing at the optimum, so the best gain is not "
            "unique or not finite. Make R positive definite"
        )
    raise LinAlgError(
        "the Riccati equation has a stabilizing solution, but it cannot be computed accurately in "
        "double precision: the noise is too close to its limit, or the problem too ill-conditioned"
    )


@quiet
def solve_riccati(dynamics: Dynamics, weight: Array, method: str | None = None) -> Solution:
    """The mean-square stabilizing solution, with its residual and its stability checked."""
    n = dynamics.n
    size = max(weight.diagonal().tolist()) or 1.0
    weight = weight / size
    if method is None and dynamics.discrete:
        # Value steps and Newton's method do not depend on units, so they need no preparation.
        solution = _hasty(dynamics, weight, weight[:n, :n], method, Effort.ROUGH)
        if solution is not None:
            return _rescaled(solution.X * size, solution.K)

    scale = units(dynamics)
    dynamics, weight = dynamics.scaled(scale), weight / np.outer(scale, scale)
    solution, definite = None, padded(weight, 1e-6)
    for _, X in islice(candidate_gains(dynamics, definite, method), 1):
        solution = _hasty(dynamics, weight, X * definite.diagonal()[n:].max(), method, Effort.BRIEF)
    if solution is None:
        solution = _careful(dynamics, weight, stabilizing_gain(dynamics, method), method)
    X, K = solution
    return _rescaled(X * np.outer(scale[:n], scale[:n]) * size, K * scale[:n] / scale[n:, None])


def _rescaled(X: Array, K: Array) -> Solution:
    if not (is_finite(X) and is_finite(K)):
        raise LinAlgError("the solution of the Riccati equation overflows; scale the cost down")
    return Solution(X, np.ascontiguousarray(K))
