"""LQG under multiplicative noise: the best linear compensator, checked, or why there is none."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from .._linalg.dense import Array, is_regular, norm, quiet
from ..errors import UnstabilizableError
from .coupled_riccati import Coupling, Response, Side
from .directions import Noise
from .dynamics import Dynamics
from .lyapunov import floored
from .noise_free import candidate_gains, smith_inverse
from .riccati import padded, solve_riccati
from .stability import ACCURACY, is_stable
from .units import units

# The limit is followed until it moves by less than the first of these; the second still counts.
_LIMIT_RTOL, _LIMIT_ACCURACY = 1e-8, 1e-4
# The noise is blamed only if the levels of this many stages rise by ever less, and would end short
# even if they had this many times as far to go as that suggests.
_SETTLING_STAGES, _ROOM = 3, 2.0
# The fraction by which singular weights are made definite, for a first gain and for the limit.
_PADDING = 1e-3
# The most that the loop's own Lyapunov equation may be off, relative to its terms.
_RESIDUAL = 1e-9


class LQGProblem(NamedTuple):
    """[A B], C, and the noise on [A B; C D]. D itself is known, so the estimator takes it off."""

    G: Array
    C: Array
    noise: Noise
    discrete: bool

    def dynamics(self) -> list[Dynamics]:
        """The regulator's and the estimator's, without noise."""
        dual = np.hstack((self.G[:, : len(self.G)].T, self.C.T))
        return [Dynamics(G, None, self.discrete) for G in (self.G, dual)]


class LQGSolution(NamedTuple):
    K: Array
    L: Array
    cost: float


@contextmanager
def as_estimator(noise: str, sensor: str) -> Iterator[None]:
    """Say that an error of a Riccati equation is about the dual problem."""
    dual = f"In the dual regulator problem, which has C' for B, {noise} for Q and {sensor} for R"
    try:
        yield
    except UnstabilizableError as error:
        message = (
            "the noise is too strong: the nominal pair (A, C) is detectable, but no gain keeps the "
            f"error bounded in mean square. The variances must stay below {error.limit:.8g} times "
            "their values"
        )
        if not error.limit:
            message = f"the nominal pair (A, C) is not detectable. {dual}: {error}"
        raise UnstabilizableError(message, error.limit) from None
    except LinAlgError as error:
        raise LinAlgError(f"there is no best estimator. {dual}: {error}") from None


def _plain_gains(plant: LQGProblem, weights: list[Array]) -> list[Array]:
    """Plain LQG, checked. Its errors name the side that is at fault."""
    regulator, estimator = plant.dynamics()
    K = solve_riccati(regulator, weights[0]).K
    with as_estimator("W", "V"):
        return [K, solve_riccati(estimator, weights[1]).K]


def _coupling(plant: LQGProblem, weights: list[Array]) -> Coupling:
    """The iteration, started from gains that stabilize without noise."""
    definite = [padded(x, _PADDING) for x in weights]
    noises = (plant.noise, plant.noise.transposed())
    with suppress(LinAlgError, StopIteration):
        gains = [
            next(candidate_gains(*x, None))[0] for x in zip(plant.dynamics(), definite, strict=True)
        ]
        return Coupling(list(map(Side, plant.dynamics(), weights, noises, gains)))
    return Coupling(
        list(map(Side, plant.dynamics(), weights, noises, _plain_gains(plant, definite)))
    )


def _loop(plant: LQGProblem, K: Array, L: Array) -> tuple[Dynamics, Array]:
    """The closed loop in the states (x, error), and (x, u) as a map of those."""
    n = len(L)
    A = plant.G[:, :n]
    B = plant.G[:, n:]
    I = np.eye(n)
    reads, writes = np.block([[I, 0 * I], [-K, K]]), np.block([[I, 0 * L], [I, -L]])
    G = np.block([[A - B @ K, B @ K], [0 * A, A - L @ plant.C]])
    return Dynamics(G, plant.noise.between(writes, reads), plant.discrete), reads


def _is_accepted(plant: LQGProblem, weight: Array, K: Array, L: Array, found: Response) -> bool:
    """Whether the cost solves the loop's own Lyapunov equation, and the loop is stable."""
    loop, reads = _loop(plant, K, L)
    X = block_diag(found.own[0], found.cross[1])
    cost = reads.T @ weight @ reads
    sizes = np.sqrt(floored(loop.term_sizes(np.abs(X.diagonal())) + cost.diagonal()))
    if not np.abs((loop(X) + cost) / np.outer(sizes, sizes)).max() <= _RESIDUAL:
        return False
    if not abs(found.costs[0] - found.costs[1]) <= ACCURACY * found.costs[0]:
        return False
    # X decays only where the cost sees it. A little of another matrix makes it decay everywhere,
    # and a definite cost pays for the noise that this adds.
    if is_regular(weight) and (solver := smith_inverse(loop.nominal)) is not None:
        more = solver(-np.diag(sizes**2))
        if loop.is_proved_stable_by(X + _RESIDUAL**0.5 * more * norm(X) / norm(more)):
            return True
    return is_stable(loop)


def _attempt(
    plant: LQGProblem, weights: list[Array], solve: Callable[[Coupling], None]
) -> LQGSolution | None:
    with suppress(ValueError, ArithmeticError):  # LinAlgError is a ValueError.
        coupling = _coupling(plant, weights)
        (solve if coupling.response.coupling > 0 else Coupling.solve_plainly)(coupling)
        found = coupling.response
        K, L = coupling.sides[0].K, coupling.sides[1].K.T
        if coupling.error() <= ACCURACY and _is_accepted(plant, weights[0], K, L, found):
            return LQGSolution(K, L, found.costs[0])
    return None


def _limit(plant: LQGProblem, weights: list[Array]) -> tuple[float, float]:
    """A factor on the variances that a compensator is found for; and about where such factors end,
    which is inf if they have not begun to settle."""
    levels = [0.0]
    with suppress(ValueError, ArithmeticError):
        coupling = _coupling(plant, weights)
        for stage in coupling.stages(1.0, 0.0):
            levels.append(max(levels[-1], stage.level))
            if stage.level > 1 or _end(levels) < stage.level * (1 + _LIMIT_RTOL):
                break
    return levels[-1], _end(levels) if levels[-1] <= 1 else np.inf


def _end(levels: list[float]) -> float:
    """Where rising levels end, with room to spare, if their steps shrink geometrically."""
    if len(levels) <= _SETTLING_STAGES:
        return np.inf
    steps = np.diff(levels[-_SETTLING_STAGES - 1 :])
    ratio = float(np.nan_to_num(steps[1:] / steps[:-1]).max())
    return levels[-1] + _ROOM * steps[-1] * ratio / (1 - ratio) if ratio < 1 else np.inf


def _give_up(plant: LQGProblem, weights: list[Array]) -> NoReturn:
    definite = [x + _PADDING * np.eye(len(x)) for x in weights]
    _plain_gains(plant, definite)  # Raises if the nominal plant is at fault.
    limit, end = _limit(plant, definite)
    if limit and end < 1:
        rest = "" if end < limit * (1 + _LIMIT_ACCURACY) else f", or at most about {end:.3g} times"
        raise UnstabilizableError(
            "the noise is too strong: the nominal plant is stabilizable and detectable, but no "
            "linear compensator was found that makes the loop mean-square stable. "
            f"The variances must stay below {limit:.6g} times their values{rest}",
            limit,
        )
    advice = ""
    if not all(map(is_regular, weights)):
        _plain_gains(plant, weights)
        advice = (
            ". Or Q may not see, or W not excite, what the noise makes unstable: make them definite"
        )
    raise LinAlgError(
        "the best compensator cannot be computed accurately in double precision: the noise is too "
        f"close to its limit, or the problem too ill-conditioned{advice}"
    )


@quiet
def solve_compensator(plant: LQGProblem, cost: Array, covariance: Array) -> LQGSolution:
    """The gains for the joint weight on (x, u) and the joint covariance on (x, y)."""
    n = len(plant.G)
    columns = units(plant.dynamics()[0])
    sizes = np.abs(plant.C / columns[:n]).max(1)
    rows = np.append(columns[:n], np.ldexp(1.0, -np.frexp(sizes)[1]))
    change = rows[:, None] / columns
    plant = LQGProblem(
        plant.G * change[:n],
        plant.C * change[n:, :n],
        plant.noise.scaled(rows, columns),
        plant.discrete,
    )
    weights = [cost / np.outer(columns, columns), covariance * np.outer(rows, rows)]
    levels = np.ldexp(1.0, np.frexp([x.max() for x in weights])[1])
    weights = [x / level for x, level in zip(weights, levels, strict=True)]
    found = _attempt(plant, weights, Coupling.solve_hastily)
    found = found or _attempt(plant, weights, Coupling.solve_carefully) or _give_up(plant, weights)
    K, L = found.K * columns[:n] / columns[n:, None], found.L * rows[n:] / rows[:n, None]
    return LQGSolution(K, L, found.cost * float(levels.prod()))
