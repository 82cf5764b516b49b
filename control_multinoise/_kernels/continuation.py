"""Follow a family of ever less stable systems to a target, or to the end of stabilizability.

At a parameter t with a stabilizing gain, solve for the cost matrix X and its derivative X'.
The gain then provably stays stabilizing for a further ``gap = 1 / max eig(X', X)``. For a step
below the gap, ``X + X' * step / (1 - step / gap)`` bounds the cost from above, so the gain that
is greedy for it stabilizes at the new t. Near the limit the gap becomes exact. With no inputs
this is an inverse iteration, which needs neither a simple nor a separated critical eigenvalue.
"""

from typing import Literal, NamedTuple

import numpy as np

from .dense import Array, largest_eigenvalue, solve_definite, whitener
from .dynamics import Dynamics, feedback_map
from .lyapunov import Solver

_MAX_STEPS = 400
# Past this many times the family's natural scale, a limit counts as infinite.
_ENDLESS = 1e10


class Path(NamedTuple):
    """The family ``dynamics.grown(rate, share)``; each of the two is (value at 0, slope in t)."""

    dynamics: Dynamics
    rate: tuple[float, float]
    share: tuple[float, float]

    def _values(self, t: float) -> tuple[float, float]:
        return self.rate[0] + t * self.rate[1], self.share[0] + t * self.share[1]

    def at(self, t: float) -> Dynamics:
        return self.dynamics.grown(*self._values(t))

    def _noise_slope(self, t: float) -> float:
        rate, share = self._values(t)
        if self.dynamics.discrete:
            return self.rate[1] * share + rate * self.share[1]
        return self.share[1]

    def slope(self, t: float, K: Array, X: Array) -> Array:
        """The derivative in t of the closed loop's operator, applied to X."""
        loop = self.dynamics.closed(K)
        result = self._noise_slope(t) * loop.noise(X)
        if self.rate[1]:
            result += self.rate[1] * (loop.G.T @ X @ loop.G if loop.discrete else X)
        return result

    def advance(self, t: float, step: float) -> float:
        """How far t may go while the operator grows by at most `step` times its slope."""
        curvature = self.rate[1] * self.share[1] if self.dynamics.discrete else 0.0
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
    """Where a continuation ended. `gap` is how far `limit` lies beyond the last point."""

    outcome: Literal["target", "limit", "stuck"]
    limit: float
    gap: float
    last: Point | None
    gains: list[tuple[float, Array]]


def _evaluate(
    path: Path, t: float, K: Array, weight: Array, guess: Array, method: str | None
) -> tuple[Array, Array, float] | None:
    """X, X' and the gap of the gain K at t, or None if it does not come out stable."""
    loop = path.at(t).closed(K)
    feedback = feedback_map(K)
    cost = (feedback.T * weight) @ feedback
    sizes = loop.term_sizes(guess.diagonal()) + cost.diagonal()
    solver = Solver(loop, np.sqrt(sizes), method, guess)
    shares = weight[: loop.n] / sizes
    tolerance = 0.05 * shares.min() / np.linalg.norm(cost.diagonal() / sizes)
    X = solver.solve(cost, min(tolerance, 1e-3))
    white = None if X is None else whitener(X)
    if X is None or white is None:
        return None
    derivative = solver.solve(path.slope(t, K, X), 1e-4)
    if derivative is None:
        return None
    speed = largest_eigenvalue(white @ derivative @ white.T)
    return (X, derivative, 1 / speed if speed > 0 else np.inf) if speed < np.inf else None


def follow(
    path: Path,
    start: Point,
    method: str | None = None,
    *,
    target: float = np.inf,
    rtol: float = 1e-8,
    atol: float = 0.0,
    natural: float = 0.0,
) -> Journey:
    """Go from `start` until t reaches `target` or the gap falls to ``rtol * |t| + atol``.

    The dynamics should be balanced. `start.X` need only have the right order of magnitude, and
    `natural` is the t at which the noise is about as strong as the dynamics.
    """
    n, m = path.dynamics.n, path.dynamics.m
    t, K, guess = start
    weight = np.ones(n + m)
    gains: list[tuple[float, Array]] = []
    last = None
    limit, gap, remainder = t, np.inf, 0.2
    derivative = np.zeros((n, n))
    failures = reweightings = 0
    for _ in range(_MAX_STEPS):
        result = _evaluate(path, t, K, weight, guess, method)
        if result is not None:
            X, derivative, new_gap = result
            last = Point(t, K, X)
            gains.append((t, K))
            new_limit = path.advance(t, new_gap)
            # Go closer to the limit once it has stopped moving.
            moved = abs(new_limit - limit) / gap if gap < np.inf else 1.0
            remainder = min(max(moved, 0.01), 0.2) if not failures else 0.5
            limit, gap = new_limit, new_gap
            natural = natural or gap
            if t >= target:
                return Journey("target", limit, gap, last, gains)
            if gap <= rtol * abs(t) + atol:
                return Journey("limit", limit, gap, last, gains)
            if target == np.inf and (gap == np.inf or limit > _ENDLESS * natural):
                return Journey("limit", np.inf, np.inf, last, gains)
        else:
            failures += 1
            remainder = 1 - (1 - remainder) / 3
        if last is None or failures > 4:
            break

        step = (1 - remainder) * gap
        t = path.advance(last.t, step)
        if t >= target:
            t, step = target, min(step, (target - last.t) * 2)
        guess = last.X + derivative * (step / (1 - step / gap))
        dynamics = path.at(t)
        sizes = dynamics.term_sizes(guess.diagonal())[:n]
        K = last.K
        if m and (result is not None or failures % 2):
            H = dynamics(guess) + np.diag(weight)
            # The ridge keeps inputs that duplicate one another from making this singular.
            ridge = 1e-14 * H.diagonal()[n:]
            greedy = solve_definite(H[n:, n:] + np.diag(ridge), H[n:, :n])
            K = K if greedy is None else greedy
            if (ridge @ K**2 > 10 * (weight[:n] + 1e-12 * sizes + weight[n:] @ K**2)).any():
                break  # From here on rounding would choose the gain, and could fake a limit.
        if m and gap < 1e-3 * abs(t) and reweightings < 2:
            # A gain can stall short of the limit because the cost hardly sees the critical
            # states. Weighting them by their share of X makes it attend to them.
            reweightings += 1
            boosted = np.maximum(weight[:n], sizes * 1e-2)
            guess = guess * (boosted / weight[:n]).max()
            weight[:n] = boosted
        # Keep the decay of every state above the rounding in its row of the equation.
        weight[:n] = np.maximum(weight[:n], 1e-12 * sizes)
    if target == np.inf and last is not None and last.t > 1e4 * natural and gap > 1e-2 * last.t:
        # Still striding on when precision ran out: the gains or the poles are running away.
        return Journey("limit", np.inf, np.inf, last, gains)
    near = gap <= 30 * (rtol * abs(t) + atol)
    return Journey("limit" if near else "stuck", limit, gap, last, gains)
