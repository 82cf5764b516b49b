"""Continuation: follow ever less stable systems to a target, or to the end of stabilizability.

At a parameter t with a stabilizing gain, solve for the cost matrix X and its derivative X'.
The gain then provably stays stabilizing for a further ``gap = 1 / max eig(X', X)``. For a step
below the gap, ``X + X' * step / (1 - step / gap)`` bounds the cost from above, so the gain that
is greedy for it stabilizes at the new t. Near the limit the gap becomes exact. With no inputs
this is an inverse iteration, which needs neither a simple nor a separated critical eigenvalue.

X grows without bound, and unevenly. Whenever it becomes ill-conditioned, the problem moves to
coordinates in which X is the identity, with a fresh cost. That costs half the digits that
carrying X along would, and keeps the verdict from depending on the first units and weights.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._linalg.basis import Basis
from .._linalg.dense import Array, feedback_map, largest_eigenvalue, norm, solve_definite, whitener
from .dynamics import Dynamics
from .lyapunov import Solver

# A journey usually takes ten steps, but one to an endless limit takes a few for each decade.
_MAX_STEPS = 600
# The accuracy of a limit: half the digits, since X is that ill-conditioned there.
_RTOL = 1e-8
# A limit counts as infinite past the first multiple of the family's natural scale. It does past
# the second too, if precision runs out there or if rounding alone decides its value.
_ENDLESS, _BEYOND_PRECISION = 1e24, 1e12
# Past this condition number the coordinates change, and a limit is computed twice.
_ILL_CONDITIONED = 1e6
# X's residual is at most this fraction of the decay that the state weight alone guarantees. X and
# its derivative are solved to at least the next two accuracies.
_DECAY_FRACTION, _COST_RTOL, _SLOPE_RTOL = 0.05, 1e-3, 1e-4
# The ridge keeps inputs that duplicate one another from making their block singular.
_INPUT_RIDGE = 1e-15
# A step stops short of the gap by a fraction between these, the nearer once the limit has stopped
# moving.
_LEAST_REMAINDER, _MOST_REMAINDER = 0.01, 0.2
_MOST_FAILURES = 8
# A limit still counts if it is off by this many times the accuracy that is aimed for.
_LENIENCE = 30
# A journey is far from its end while the gap is above the first fraction of t. Below the second,
# inputs are made cheaper by the same fraction.
_FAR_GAP, _DISCOUNT = 1e-2, 1e-4


class Path(NamedTuple):
    """The family ``dynamics.grown(rate, variance_factor)``. Each is (value at 0, slope in t)."""

    dynamics: Dynamics
    rate: tuple[float, float]
    variance_factor: tuple[float, float]

    def _values(self, t: float) -> tuple[float, float]:
        return self.rate[0] + t * self.rate[1], self.variance_factor[0] + t * self.variance_factor[
            1
        ]

    def at(self, t: float) -> Dynamics:
        return self.dynamics.grown(*self._values(t))

    def _noise_slope(self, t: float) -> float:
        rate, variance_factor = self._values(t)
        if self.dynamics.discrete:
            return self.rate[1] * variance_factor + rate * self.variance_factor[1]
        return self.variance_factor[1]

    def slope(self, t: float, K: Array, X: Array) -> Array:
        """The derivative in t of the closed loop's operator, applied to X."""
        loop = self.dynamics.closed(K)
        result = self._noise_slope(t) * loop.noise(X)
        if self.rate[1]:
            result += self.rate[1] * (loop.G.T @ X @ loop.G if loop.discrete else X)
        return result

    def advance(self, t: float, step: float) -> float:
        """How far t may go while the operator grows by at most `step` times its slope."""
        curvature = self.rate[1] * self.variance_factor[1] if self.dynamics.discrete else 0.0
        if not curvature or step == np.inf:
            return t + step
        return t + 2 * step / (1 + (1 + 4 * step * curvature / self._noise_slope(t)) ** 0.5)


def noise_path(dynamics: Dynamics) -> Path:
    """The variances are multiplied by t."""
    return Path(dynamics, (float(dynamics.discrete), 0.0), (0.0, 1.0))


def auxiliary_path(dynamics: Dynamics, total: float) -> Path:
    """The paper's auxiliary system for the box t * eta: eta as variances, and `total` its sum."""
    return Path(dynamics, (float(dynamics.discrete), total), (0.0, 1.0))


class Point(NamedTuple):
    """A parameter, a gain that stabilizes there, and that gain's cost matrix."""

    t: float
    K: Array
    X: Array


class Journey(NamedTuple):
    """Where a continuation ended. `limit` lies about `gap` beyond the last step that it took."""

    outcome: Literal["target", "limit", "stuck"]
    limit: float
    gap: float
    reached: float = 0.0
    gain: tuple[Basis, Array] | None = None  # It stabilizes at `reached`, in those coordinates.


class _Frame(NamedTuple):
    """The problem in working coordinates."""

    path: Path
    weight: Array
    basis: Basis


def _evaluate(
    frame: _Frame, point: Point, method: str | None, prove: bool
) -> tuple[Array, Array, float] | None:
    """X, X' and the gap at a point whose X is a guess; None if it does not come out stable."""
    t, K, guess = point
    loop = frame.path.at(t).closed(K)
    feedback = feedback_map(K)
    cost = feedback.T @ frame.weight @ feedback
    sizes = loop.term_sizes(guess.diagonal()) + cost.diagonal()
    solver = Solver(loop, np.sqrt(sizes), method, guess)
    tolerance = _DECAY_FRACTION * (frame.weight.diagonal()[: loop.n] / sizes).min()
    X = solver.solve(cost, min(tolerance / norm(cost.diagonal() / sizes), _COST_RTOL))
    white = None if X is None else whitener(X)
    if X is None or white is None or (prove and not loop.decreases(X)):
        return None
    slope = frame.path.slope(t, K, X)
    if not slope.any():
        return X, slope, np.inf
    derivative = solver.solve(slope, _SLOPE_RTOL)
    if derivative is None:
        return None
    speed = largest_eigenvalue(white @ derivative @ white.T)
    return (X, derivative, 1 / speed) if 0 < speed < np.inf else None


def _condition(X: Array) -> float:
    white = whitener(X)
    return np.inf if white is None else norm(white) ** 2 * float(X.diagonal().max()) / len(X)


def _rebased(
    frame: _Frame, point: Point, Huu: Array, gap: float, discount: float
) -> tuple[_Frame, Point]:
    """Move to coordinates in which X and Huu are the identity, and weight the states alike."""
    t, K, X = point
    n = len(X)
    if (step := Basis.whitening(X, Huu)) is None:
        return frame, point
    path = frame.path._replace(dynamics=frame.path.dynamics.between(*step))
    K = step.gain_into(K)
    R = step.inputs.T @ frame.weight[n:, n:] @ step.inputs
    decay = gap * norm(path.slope(t, K, np.eye(n)))
    frame = _Frame(path, block_diag(decay * np.eye(n), discount * R), frame.basis.then(step))
    return frame, Point(t, K, np.eye(n))


def _improved(frame: _Frame, point: Point, gap: float, discount: float) -> tuple[_Frame, Point]:
    """The greedy gain for the cost bound point.X, in new coordinates if they are called for."""
    n = len(point.X)
    Huu = np.empty((0, 0))
    condition = _condition(point.X)
    if len(point.K):
        H = frame.path.at(point.t)(point.X) + frame.weight
        Huu = H[n:, n:] * (1 + _INPUT_RIDGE * np.eye(len(point.K)))
        K = solve_definite(Huu, H[n:, :n])
        point = point if K is None else point._replace(K=K)
        condition = max(condition, _condition(Huu))
    if condition > _ILL_CONDITIONED or discount < 1:
        return _rebased(frame, point, Huu, gap, discount)
    return frame, point


def follow(
    path: Path,
    point: Point,
    method: str | None = None,
    *,
    target: float = np.inf,
    atol: float = 0.0,
    natural: float = 0.0,
) -> Journey:
    """Go from `point` until t reaches `target`, or the gap falls to ``1e-8 * |t| + atol``.

    The dynamics should be balanced. `point.X` need only have the right order of magnitude, and
    `natural` is the t at which the noise is about as strong as the dynamics.
    """
    journey, strained = _travel(path, point, method, target, atol, natural)
    strained = strained or (natural > 0 and journey.limit > _ILL_CONDITIONED * natural)
    if strained and journey.outcome == "limit" and journey.limit < np.inf:
        journey = _confirmed(journey, path, point, method, target, atol, natural)
    far = natural > 0 and journey.reached > max(_BEYOND_PRECISION * natural, 1)
    if far and journey.outcome == "stuck" and target == np.inf:
        return journey._replace(outcome="limit", limit=np.inf)
    return journey


def _confirmed(journey: Journey, path: Path, point: Point, *settings: Any) -> Journey:
    """Rounding can give a nearly nilpotent problem a limit: round differently, and compare."""
    n = path.dynamics.n
    scale = np.random.default_rng(0).uniform(1, 1.1, n + path.dynamics.m)
    path = path._replace(dynamics=path.dynamics.scaled(scale))
    point = point._replace(K=point.K * scale[n:, None] / scale[:n])
    disagreement = abs(_travel(path, point, *settings)[0].limit - journey.limit)
    if disagreement <= _LENIENCE * (_RTOL * abs(journey.limit) + journey.gap):
        return journey
    return journey._replace(outcome="stuck", gap=disagreement)


def _travel(
    path: Path, point: Point, method: str | None, target: float, atol: float, natural: float
) -> tuple[Journey, bool]:
    """The journey, and whether X was already very ill-conditioned far from its end."""
    n, m = path.dynamics.n, path.dynamics.m
    frame = _Frame(path, np.eye(n + m), Basis.identity(n, m))
    reached, gain = point.t, None
    limit, gap, remainder = point.t, np.inf, _MOST_REMAINDER
    good = None
    failures, discounted, strained = 0, not m, False
    for _ in range(_MAX_STEPS):
        t = point.t
        result = _evaluate(frame, point, method, t >= target)
        if result is not None:
            X, derivative, new_gap = result
            natural = max(natural, new_gap) if good is None else natural
            good = frame, point._replace(X=X), derivative
            reached = t
            gain = (frame.basis, point.K)
            new_limit = path.advance(t, new_gap)
            # Go closer to the limit once it has stopped moving.
            moved = abs(new_limit - limit) / gap if gap < np.inf else 1.0
            remainder = min(max(moved, _LEAST_REMAINDER), _MOST_REMAINDER)
            limit, gap = new_limit, new_gap
            if t >= target:
                return Journey("target", limit, gap, reached, gain), strained
            if gap <= _RTOL * abs(t) + atol and discounted:
                return Journey("limit", limit, gap, reached, gain), strained
            if target == np.inf and not limit < max(_ENDLESS * natural, 1):
                return Journey("limit", np.inf, np.inf, reached, gain), strained
        else:
            failures += 1
            remainder = 1 - (1 - remainder) / 3
        if good is None or failures > _MOST_FAILURES:
            break

        frame, last, derivative = good
        if frame.path is not path and gap > _FAR_GAP * abs(t):
            strained = strained or np.linalg.cond(frame.basis.rows) > _ILL_CONDITIONED
        step = (1 - remainder) * gap
        t = path.advance(last.t, step)
        if t >= target:
            t = target
            step = min(step, 2 * (target - last.t))
        # A gain can stall short of the limit because control is dear; so make it cheap, once.
        discount = _DISCOUNT if gap < _DISCOUNT * abs(t) and not discounted else 1.0
        discounted = discounted or discount < 1
        bound = Point(t, last.K, last.X + derivative * (step / (1 - step / gap)))
        frame, point = (
            _improved(frame, bound, gap - step, discount) if gap < np.inf else (frame, bound)
        )
    near = gap <= _LENIENCE * (_RTOL * abs(point.t) + atol)
    return Journey("limit" if near else "stuck", limit, gap, reached, gain), strained
