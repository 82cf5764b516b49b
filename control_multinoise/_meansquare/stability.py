"""Mean-square stability of an input-free system: the verdict, the growth rate, the noise limit."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import EPS, Array, eigenvalues, largest_eigenvalue, norm, quiet, rounding, sym
from .._linalg.graphs import upstream
from ..errors import UnstableError
from .cancellation import uncancelled
from .continuation import Journey, Path, Point, follow, noise_path
from .dynamics import Dynamics
from .lyapunov import Solver, certificate, floored, refined_solution
from .units import blocks, coupling, uncovered, units

# An answer whose estimated relative error is larger than this is refused.
ACCURACY = 1e-5

_CANCELLATION = (
    ". That is true of the stored matrices, whose entries cancel to many digits. If it should be "
    "stable, rounding may have moved its poles: build a fast controller as a product of "
    "first-order state-space factors, and sample it in state space"
)
# A power of a map has vanished if it is below this many roundings for each state.
_ROUNDINGS = 50
# An abscissa is approached from this fraction of the dynamics' size beyond a bound on it, and found
# to the second fraction. Within the third, it cannot be told from the boundary.
_HEAD_START, _RATE_ATOL, _MARGINAL = 0.1, 1e-12, 1e-11


def start_at(t: float, n: int) -> Point:
    """The start of a continuation with no inputs."""
    return Point(t, np.zeros((0, n)), np.eye(n))


def natural_noise_level(dynamics: Dynamics) -> float:
    """The factor on the variances at which the noise is about as strong as the dynamics."""
    return (norm(dynamics.A_delta) or 1.0) / float(dynamics.noise.squares().sum())


def _is_nilpotent(apply: Callable[[Array], Array | None], n: int) -> bool:
    """Whether a map that keeps matrices semidefinite has a power that vanishes, to rounding."""
    X = np.eye(n)
    first = 0.0
    for _ in range(n):
        image = apply(X)
        if image is None:
            return False
        size = norm(image)
        first = first or size
        if size <= _ROUNDINGS * n * EPS * first:
            return True
        X = image / size
    return False


def _settled(journey: Journey) -> float | None:
    return journey.limit if journey.outcome == "limit" else None


def _block_rate(block: Dynamics) -> float | None:
    n, discrete = block.n, block.discrete
    squares = block.noise.squares()
    if n == 1 or not squares.any():
        poles = eigenvalues(block.G)
        nominal = np.abs(poles).max() ** 2 if discrete else 2 * poles.real.max()
        return float(nominal + squares.max())
    if discrete:

        def moment(X: Array) -> Array:
            return block.G.T @ X @ block.G + block.noise(X)

        inverse = _settled(follow(Path(block, (0.0, 1.0), (1.0, 0.0)), start_at(0.0, n)))
        if inverse is None:
            return 0.0 if _is_nilpotent(moment, n) else None
        return 1 / inverse
    size = norm(block.G) + float(squares.sum())
    start = start_at(-largest_eigenvalue(block(np.eye(n))) - _HEAD_START * size, n)
    path = Path(block, (0.0, 1.0), (1.0, 0.0))
    shift = _settled(follow(path, start, atol=_RATE_ATOL * size, natural=size))
    return None if shift is None else -shift


def _block_limit(block: Dynamics) -> float | None:
    squares = block.noise.squares()
    if not squares.any():
        return np.inf
    if block.n == 1:
        return float(-block.nominal(np.ones((1, 1)))[0, 0] / squares[0, 0])
    natural = natural_noise_level(block)
    limit = _settled(follow(noise_path(block), start_at(0.0, block.n), natural=natural))
    if limit is None:
        solver = Solver(block.nominal, np.ones(block.n), None)
        if _is_nilpotent(lambda X: solver.solve(block.noise(X), 1e-15), block.n):
            return np.inf
    return limit


def _over_blocks(
    operator: Dynamics, measure: Callable[[Dynamics], float | None], name: str
) -> list[float]:
    values = []
    for block in blocks(uncancelled(operator)[0]):
        value = measure(block)
        found = [value] if value is not None else list(map(measure, blocks(uncovered(block))))
        for value in found:
            if value is None:
                raise LinAlgError(
                    f"the {name} cannot be computed accurately: the system is too "
                    "ill-conditioned, for example through a pole repeated many times"
                )
            values.append(value)
    return values


@quiet
def moment_rate(operator: Dynamics) -> float:
    """The spectral radius (discrete) or abscissa (continuous) of the second-moment operator."""
    return max(_over_blocks(operator, _block_rate, "growth rate of the second moments"))


@quiet
def noise_limit(operator: Dynamics) -> float:
    """The factor on the variances at which mean-square stability is lost."""
    operator = uncancelled(operator)[0]
    require_stable(operator.nominal, "the system is not stable even without noise")
    return min(_over_blocks(operator, _block_limit, "stability limit"))


def _block_is_stable(block: Dynamics, method: str | None) -> bool:
    if block.n == 1:
        return block.decreases(np.ones((1, 1)))
    verdict = certificate(block, method)
    if verdict is not None:
        return verdict[0]
    if growth(eigenvalues(block.G), block.discrete).max() >= 0:
        return False
    # Within rounding of the boundary nothing can be proved, and marginal is not stable.
    edge = (
        step_of(block.discrete)
        - _MARGINAL * norm(block.A_delta)
        - 10 * EPS * step_of(block.discrete)
    )
    return moment_rate(block) < edge


@quiet
def is_stable(operator: Dynamics, method: str | None = None) -> bool:
    """Whether the second moments decay."""
    return all(_block_is_stable(block, method) for block in blocks(uncancelled(operator)[0]))


def require_stable(operator: Dynamics, complaint: str, method: str | None = None) -> None:
    """Raise UnstableError, with the growth rate, unless the second moments decay."""
    operator, basis = uncancelled(operator)
    if is_stable(operator, method):
        return
    discrete = operator.discrete
    measure, edge = ("radius", 1) if discrete else ("abscissa", 0)
    nominal = growth(eigenvalues(operator.G), discrete).max() + edge
    figures = f"spectral {measure} is {nominal:.8g}"
    if nominal < edge and not operator.noise.squares().any():
        figures = f"spectral {measure} is within rounding of {edge}"
    if operator.noise.squares().any():
        figures = f"mean-square {measure} is {moment_rate(operator):.8g} (the nominal {figures})"
    hint = _CANCELLATION if basis is not None and nominal >= edge else ""
    raise UnstableError(f"{complaint}: its {figures}, and must be below {edge}{hint}")


def _solution(operator: Dynamics, C: Array, method: str | None) -> tuple[Array, float]:
    """The solution for a stable operator, and an estimate of its relative error."""
    X = np.zeros_like(C)
    # X is zero on the states from which C cannot be reached.
    states = np.flatnonzero(upstream(coupling(operator), np.abs(C).max(0) > 0))
    if not states.size:
        return X, 0.0
    operator = operator.part(states)
    block = np.ix_(states, states)
    scale = units(operator)
    size = np.abs(C).max()
    outer = np.outer(scale, scale)
    C = C[block] / size / outer
    solved, error = refined_solution(operator.scaled(scale), C / np.abs(C).max(), method)
    X[block] = sym(solved) * outer * np.abs(C).max() * size
    return X, error


@quiet
def solve_lyapunov(operator: Dynamics, C: Array, method: str | None = None) -> Array:
    """The checked solution of operator(X) + C = 0 for a mean-square stable operator."""
    operator, basis = uncancelled(operator)
    require_stable(operator, "the system is not mean-square stable", method)
    if basis is None:
        X, error = _solution(operator, C, method)
    else:
        moved, error = _solution(operator, sym(basis.columns.T @ C @ basis.columns), method)
        X = sym(basis.rows.T @ moved @ basis.rows)
        # Where the way back cancels, it magnifies the error.
        reach = (np.sqrt(np.abs(moved).max(1)) @ np.abs(basis.rows)) ** 2
        error = max(error, rounding(len(X))) * float((reach / floored(np.abs(X.diagonal()))).max())
    if error <= ACCURACY and not np.isfinite(X).all():
        raise LinAlgError("the solution of the Lyapunov equation overflows; scale Q down")
    if not error <= ACCURACY:
        raise LinAlgError(
            "the Lyapunov equation cannot be solved accurately in double precision: the system "
            "is too close to mean-square instability, or too ill-conditioned"
        )
    return X
