"""The generalized Riccati equation: from a first guess to the checked answer.

With G = [A B] and ``H = [Q N; N' R] + G'XG + sum v_k G_k'XG_k``, it is
``X = H_xx - H_ux' inv(H_uu) H_ux`` in discrete time, and the gain is ``K = inv(H_uu) H_ux``.
"""

from collections.abc import Iterator
from itertools import islice
from math import frexp, ldexp
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.basis import Basis
from .._linalg.dense import (
    EPS,
    Array,
    feedback_map,
    is_definite,
    is_finite,
    is_regular,
    norm,
    quiet,
    solve_definite,
    sym,
)
from .._linalg.extended_precision import between
from .balanced_realization import in_basis
from .detectability import (
    costly_states,
    require_no_free_marginal_mode,
    require_no_free_marginal_moment,
)
from .dynamics import Dynamics
from .feedthrough import feedback_transformation, with_either_input
from .lyapunov import Effort, Solver
from .noise_free import candidate_gains
from .policy_iteration import Equation, Iterate, newton
from .small_riccati import hasty_equation
from .stability import ACCURACY, is_stable
from .stabilizability import stabilizing_gain
from .units import units

# A weight that is definite by this fraction of its diagonal needs no padding. A singular one is
# padded by the second fraction for a first gain, and by the third for a bound on a gain's cost.
_DEFINITE, _START_PADDING, _BOUND_PADDING = 1e-8, 1e-6, 1e-2
# That bound is solved to this accuracy, for a decay of at least the second fraction of its terms.
_BOUND_RTOL, _BOUND_DECAY = 1e-6, 1e-10
# A crawl that ends with an error above this has lost half the digits.
_MARGINAL_ERROR = 1e-10
# The most changes to whitened coordinates, and the ridge that lets a singular X be whitened.
_WHITENINGS, _WHITENING_RIDGE = 5, 1e-14
# Inputs cost something if their block is definite by this fraction, and no price is below the
# second.
_PRICED, _LEAST_PRICE = 1e-12, 1e-80


class Solution(NamedTuple):
    """The mean-square stabilizing solution and its gain."""

    X: Array
    K: Array


def padded(weight: Array, fraction: float) -> Array:
    """A definite weight near the given one, for balanced dynamics."""
    if is_definite(weight, _DEFINITE):
        return weight
    diagonal = weight.diagonal()
    return weight + fraction * np.diag(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))


def _is_accepted(equation: Equation, found: Iterate) -> bool:
    """Whether the iterate is accurate, and its gain provably stabilizes."""
    # Linear convergence that ends at half the digits marks a pole on the boundary, not a solution.
    marginal = found.crawled and found.error > _MARGINAL_ERROR and not is_regular(equation.weight)
    if marginal or not found.error <= ACCURACY:
        return False
    if found.decays and equation.dynamics.discrete and is_definite(found.X, equation.n * EPS):
        return True  # X decays by the gain's cost less the residual, which is proof enough.
    loop = equation.dynamics.closed(found.K)
    return loop.is_proved_stable_by(found.X) or is_stable(loop, equation.method)


def _hasty(equation: Equation, X: Array) -> Iterate | None:
    """Newton's method from a guess whose gain may or may not stabilize."""
    guess = equation.guess(X)
    return None if guess is None else newton(equation, guess)


def _careful(equation: Equation, K: Array) -> Iterate | None:
    """Newton's method from a stabilizing gain; at worst that gain, with a bound on its cost."""
    loop = equation.dynamics.closed(K)
    feedback = feedback_map(K)
    cost = sym(feedback.T @ padded(equation.weight, _BOUND_PADDING) @ feedback)
    # Any upper bound on the gain's cost will do, so ask for a decay that rounding cannot drown.
    X = None
    sizes = cost.diagonal()
    for _ in range(3):
        X = Solver(loop, np.sqrt(sizes), equation.method, X).solve(cost, _BOUND_RTOL)
        if X is None or loop.is_proved_stable_by(X):
            break
        sizes = loop.term_sizes(np.abs(X.diagonal())) + cost.diagonal()
        cost = cost + _BOUND_DECAY * np.diag(sizes)
    return None if X is None else newton(equation, X) or Iterate(X, K, np.inf, False)


def _moved(equation: Equation, basis: Basis, roundings: int = 0) -> Equation:
    """The equation in another basis, with its noise scaled by that many roundings."""
    # In double precision the change itself would move the solution, by as much as it gains.
    weight = sym(between(basis.columns.T, equation.weight, basis.columns))
    given = equation.dynamics
    noise = given.noise.times((1 + roundings * EPS) ** 2)
    dynamics = in_basis(Dynamics(given.G, noise, given.discrete), basis)
    return Equation(dynamics, weight, equation.method, Effort.PATIENT)


def _agree(first: Array, second: Array) -> bool:
    return norm(first - second) <= ACCURACY * norm(first)


def _whitened(equation: Equation, basis: Basis, found: Iterate) -> Solution | None:
    """Go on from an iterate in `basis`, where X and Huu are the identity: that halves the loss.

    The moved data are rounded, and so were the directions when they were multiplied by their
    deviations. So both are rounded anew each time, and two answers must agree.
    """
    n = equation.n
    moved = _moved(equation, basis)
    last: Solution | None = None
    for attempt in range(_WHITENINGS):
        X = found.X + _WHITENING_RIDGE * np.diag(found.X.diagonal())
        step = Basis.whitening(X, (moved.dynamics(X) + moved.weight)[n:, n:], _WHITENING_RIDGE)
        if step is None:
            return None
        basis = basis.then(step)
        moved = _moved(equation, basis, attempt)
        result = newton(moved, np.eye(n)) or _careful(moved, step.gain_into(found.K))
        if result is None:
            return None
        found = result
        if _is_accepted(moved, found):
            answer = Solution(sym(basis.rows.T @ found.X @ basis.rows), basis.gain_from(found.K))
            if last is not None and _agree(answer.X, last.X) and _agree(answer.K, last.K):
                # Mapping the gain back rounds it, so it is checked once more as it is returned.
                loop = equation.dynamics.closed(answer.K)
                return answer if is_stable(loop, equation.method) else None
            last = answer
    return None


def _attempts(equation: Equation) -> Iterator[tuple[Basis, Iterate]]:
    """Iterates for balanced dynamics, by ever more careful routes, each with its coordinates."""
    dynamics, weight, method, n = equation.dynamics, equation.weight, equation.method, equation.n
    same = Basis.identity(n, dynamics.m)
    definite = padded(weight, _START_PADDING)
    brief = hasty_equation(dynamics, weight, method, Effort.BRIEF)
    as_given = definite is not weight and is_regular(weight[n:, n:])
    for cost in (weight, definite) if as_given else (definite,):
        for _, X in islice(candidate_gains(dynamics, cost, method), 1):
            if (found := _hasty(brief, X)) is not None:
                yield same, found
    basis, K = stabilizing_gain(dynamics, method)
    if (found := _careful(equation, basis.gain_from(K))) is not None:
        yield same, found
    if (found := _careful(_moved(equation, basis), K)) is not None:
        yield basis, found._replace(error=np.inf)  # In other coordinates it is only a start.


def _give_up(equation: Equation, found: Iterate | None) -> NoReturn:
    """Say why a stabilizable problem has no answer; `found` is where Newton's method ended."""
    dynamics, weight, n = equation.dynamics, equation.weight, equation.n
    if found is not None and found.crawled and not is_regular(weight):
        # From a stabilizing gain it finds the largest solution, and no other can stabilize.
        require_no_free_marginal_mode(dynamics, weight, found.K)
        require_no_free_marginal_moment(dynamics, weight, found.K)
    if not is_regular(weight[n:, n:]):
        raise _free_input()
    raise _inaccurate()


def _inaccurate() -> LinAlgError:
    return LinAlgError(
        "some gain stabilizes the system, but the best one cannot be computed accurately in "
        "double precision: the noise is too close to its limit, or the problem too ill-conditioned"
    )


def _is_unique(Huu: Array) -> bool:
    """Whether every input costs something, beyond rounding, when the largest weight is 1."""
    return is_definite(Huu, _PRICED) and bool(Huu.diagonal().min() > _LEAST_PRICE)


def _free_input() -> LinAlgError:
    return LinAlgError(
        "R is singular and some input costs nothing at the optimum, so the best gain is not "
        "unique or not finite. Make R positive definite"
    )


def _solve_balanced(equation: Equation) -> Solution:
    ended = None
    for basis, found in _attempts(equation):
        if _is_accepted(equation, found):
            return Solution(found.X, found.K)
        ended = found._replace(K=basis.gain_from(found.K)) if found.crawled else ended
        if (solution := _whitened(equation, basis, found)) is not None:
            return solution
    _give_up(equation, ended)


def _solve(dynamics: Dynamics, weight: Array, method: str | None, regular: bool) -> Solution:
    n = dynamics.n
    if not regular and (base := solve_definite(weight[n:, n:], weight[n:, :n])) is not None:
        scale = units(dynamics)
        balanced = dynamics.scaled(scale), weight / np.outer(scale, scale)
        try:
            require_no_free_marginal_mode(*balanced, base * scale[n:, None] / scale[:n])
        except LinAlgError:
            stabilizing_gain(balanced[0], method)  # If there is none, that is the deeper trouble.
            raise
    if method is None and dynamics.discrete:
        # Value steps and Newton's method do not depend on units, so they need no preparation.
        equation = hasty_equation(dynamics, weight, method, Effort.ROUGH)
        found = _hasty(equation, weight[:n, :n])
        if found is not None and _is_accepted(equation, found):
            return Solution(found.X, found.K)

    def carefully(changed: Dynamics, base: Array | None) -> Solution:
        cost = weight
        if base is not None:
            change = feedback_transformation(base)
            cost = sym(change.T @ weight @ change)
        scale = units(changed)
        cost = cost / np.outer(scale, scale)
        X, K = _solve_balanced(Equation(changed.scaled(scale), cost, method, Effort.PATIENT))
        K = K * scale[:n] / scale[n:, None]
        if base is not None:
            K = K + base
            if not is_stable(dynamics.closed(K), method):  # The sum was rounded.
                raise _inaccurate()
        return Solution(X * np.outer(scale[:n], scale[:n]), K)

    return with_either_input(dynamics, carefully)


@quiet
def solve_riccati(dynamics: Dynamics, weight: Array, method: str | None = None) -> Solution:
    """The mean-square stabilizing solution, with its residual and its stability checked."""
    n, m = dynamics.n, dynamics.m
    # A power of two, as a singular weight that is rounded may no longer be singular.
    size = ldexp(1.0, frexp(max(weight.diagonal().tolist()))[1] - 1)
    weight = weight / size
    regular = is_regular(weight)
    if regular or len(states := costly_states(dynamics, weight)) == n:
        X, K = _solve(dynamics, weight, method, regular)
    else:
        X, K = np.zeros((n, n)), np.zeros((m, n))
        kept = np.append(states, n + np.arange(m))
        if states.size:
            cost = weight[np.ix_(kept, kept)]
            part = _solve(dynamics.part(states), cost, method, is_regular(cost))
            X[np.ix_(states, states)], K[:, states] = part
    if not (
        regular or is_regular(weight[n:, n:]) or _is_unique(dynamics(X)[n:, n:] + weight[n:, n:])
    ):
        raise _free_input()
    X = X * size
    if not (is_finite(X) and is_finite(K)):
        raise LinAlgError("the solution of the Riccati equation overflows; scale the cost down")
    return Solution(X, np.ascontiguousarray(K))
