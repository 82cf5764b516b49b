"""The generalized Lyapunov equation, ``X = A'XA + sum v_k A_k'XA_k + C``.

In continuous time it is ``A'X + XA + sum v_k A_k'XA_k + C = 0``. In the code both are
``operator(X) + C = 0``.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .. import _deadline as deadline
from .._linalg.delta_operator import midpoint, step_of
from .._linalg.dense import EPS, Array, Index, inverse, is_definite, is_finite, norm, sym
from .._linalg.krylov import Krylov
from .dynamics import Dynamics
from .noise_free import schur_inverse, smith_inverse
from .units import resolution

# Up to this size the Kronecker system is faster than the iteration.
KRONECKER_STATES = 13
# Up to this size the Kronecker system (5 MB) is the last resort when the iteration fails.
_RESCUE_STATES = 40

_Engine = Callable[[Array, float], Array | None]

# The iteration's steps: in haste, where the Kronecker system would follow, and where nothing would.
_BRIEF_STEPS, _STEPS_BEFORE_RESCUE, _PATIENT_STEPS = 40, 100, 600
# A Smith series with this tail leaves an error of 1e-8.
_BATCH_TAIL = 1e-4
# A verdict needs a residual below this fraction of the decay. Where X is graded, the decay is
# raised to the second fraction of its terms, or their rounding would drown it.
_VERDICT_RTOL, _GRADED = 0.2, 1e-6
# Refinement takes at most this many steps, two of them accurate and the rest rough.
_REFINEMENTS, _FIRST_RTOL, _LATER_RTOL = 10, 1e-7, 1e-3
# It ends at this many roundings; or once a residual below the last number keeps the second
# fraction.
_ROUNDINGS, _STAGNANT, _SMALL = 20, 0.3, 1e-10


class Effort(Enum):
    """How hard a solver tries."""

    ROUGH = auto()  # A short iteration in single precision.
    BRIEF = auto()  # A short iteration.
    PATIENT = auto()  # Every engine there is, in turn.


@lru_cache(maxsize=32)
def packing(n: int) -> tuple[Index, Index, Array]:
    """For symmetric matrices: the flat upper triangle, its inverse, and a factor on unpacking."""
    i, j = np.triu_indices(n)
    unpack = np.empty((n, n), np.intp)
    unpack[i, j] = unpack[j, i] = np.arange(len(i))
    return i * n + j, unpack, 1 + np.eye(n)


@lru_cache(maxsize=64)
def _gather(n: int, columns: int, packed: bool) -> tuple[Index, Index]:
    i, j = (index[:, None] for index in np.triu_indices(n))
    a, b = np.triu_indices(n) if packed else np.indices((columns, columns)).reshape(2, -1)
    return ((i * columns + a) * n + j) * columns + b, ((j * columns + a) * n + i) * columns + b


def kronecker(left: Array, right: Array, packed: bool = True) -> Array:
    """The matrix of X -> sum left[k]' X right[k] on packed symmetric matrices, for row vectors.

    The stacks may have leading batch axes. The diagonal of X is packed at half its value. The
    image is its upper triangle if `packed`, and all its entries otherwise.
    """
    *batch, terms, n, columns = left.shape
    products = left.reshape(*batch, terms, -1).swapaxes(-1, -2) @ right.reshape(*batch, terms, -1)
    straight, crossed = _gather(n, columns, packed)
    products = products.reshape(*batch, -1)
    return products.take(straight, -1) + products.take(crossed, -1)


def _sides(dynamics: Dynamics) -> tuple[Array, Array]:
    A_delta = dynamics.A_delta[None]
    M = dynamics.M[None]
    noise = dynamics.noise.dense
    return np.concatenate((A_delta, M, noise)), np.concatenate((M, A_delta, noise))


def tabulated(dynamics: Dynamics) -> Array:
    """As rows, the images under dense dynamics of the matrices that pack as unit vectors."""
    return kronecker(*_sides(dynamics), packed=False)


def _direct(operator: Dynamics) -> _Engine:
    upper, unpack, factor = packing(operator.n)
    if operator.n <= KRONECKER_STATES and operator.noise.sparse is None:
        matrix = kronecker(*_sides(operator))
    else:
        matrix = np.array([operator((unpack == k) * factor).take(upper) for k in range(len(upper))])
    lu, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)

    def solve(C: Array, tolerance: float) -> Array | None:
        if singular:
            return None
        return lapack.dgetrs(lu, pivots, C.take(upper))[0].take(unpack) * factor

    return solve


def _engines(
    operator: Dynamics, method: str | None, hint: Array | None, effort: Effort
) -> Iterator[_Engine]:
    n = operator.n
    patient = effort is Effort.PATIENT
    if n <= KRONECKER_STATES:
        yield _direct(operator)
        return
    if effort is Effort.ROUGH:
        operator = operator.in_single_precision()
    order: dict[str | None, Any] = {None: (smith_inverse, schur_inverse), "scipy": (smith_inverse,)}
    inverses = order.get(method, (schur_inverse, smith_inverse))
    rescue = patient and n <= _RESCUE_STATES
    steps = (_STEPS_BEFORE_RESCUE if rescue else _PATIENT_STEPS) if patient else _BRIEF_STEPS
    for factor in inverses if patient else inverses[:1]:
        if (rough := factor(operator)) is not None:
            krylov = Krylov(operator, rough, n, operator.G.dtype)
            if hint is not None:
                krylov.add(hint / (norm(hint) or 1.0))
            yield partial(krylov.solve, steps=steps)
    if rescue:
        yield _direct(operator)


class Solver:
    """One operator, factored once for any number of right sides.

    Residuals are measured on entries divided by ``outer(scale, scale)``. `hint` is a matrix
    that solutions are expected to resemble: near the stability limit, it spares the iteration
    from finding the critical direction again.
    """

    def __init__(
        self,
        operator: Dynamics,
        scale: Array,
        method: str | None,
        hint: Array | None = None,
        effort: Effort = Effort.PATIENT,
    ) -> None:
        self.units = scale[:, None] * scale
        hint = None if hint is None else hint / self.units
        self.engines = _engines(operator.scaled(scale), method, hint, effort)
        self.engine = next(self.engines, None)

    def solve(self, C: Array, tolerance: float) -> Array | None:
        """X with operator(X) + C = 0 to the relative `tolerance`, or None if there is no luck."""
        deadline.check()
        C = (C + C.T) / (-2 * self.units)  # An iteration could never remove an asymmetric part.
        while self.engine is not None:
            X = self.engine(C, tolerance * norm(C))
            if X is not None and is_finite(X):
                return sym(X) * self.units
            self.engine = next(self.engines, None)
        return None


def batch_solver(A_delta: Array, discrete: bool) -> Callable[[Array], Array]:
    """An unchecked solver of many noise-free equations ``A_delta' X M + M' X A_delta = C``.

    It works on arrays (right side, equation, row, column).
    """
    count, n, _ = A_delta.shape
    if n <= KRONECKER_STATES:
        M = np.broadcast_to(midpoint(A_delta, discrete), A_delta.shape)
        upper, unpack, factor = packing(n)
        matrix = kronecker(np.stack((A_delta, M), 1), np.stack((M, A_delta), 1))
        try:
            matrix = inverse(matrix)
        except np.linalg.LinAlgError:
            matrix = np.asarray(np.linalg.pinv(matrix), float)

        def solve(C: Array) -> Array:
            packed = C.reshape(len(C), count, -1).take(upper, 2).swapaxes(0, 1) @ matrix
            return packed.swapaxes(0, 1).take(unpack, 2) * factor

        return solve
    operators = [Dynamics(each + np.eye(n) * step_of(discrete), None, discrete) for each in A_delta]
    solvers = [smith_inverse(operator, _BATCH_TAIL) or np.zeros_like for operator in operators]
    return lambda C: np.stack([solve(C[:, i]) for i, solve in enumerate(solvers)], 1)


def certificate(
    operator: Dynamics, method: str | None, effort: Effort = Effort.BRIEF
) -> tuple[bool, Array] | None:
    """Decide mean-square stability by a matrix that proves the verdict; None if undecided."""
    decay = np.ones(operator.n)
    for _ in range(4):
        solver = Solver(operator, np.sqrt(decay), method, effort=effort)
        X = solver.solve(np.diag(decay), _VERDICT_RTOL / operator.n**0.5)
        if X is None:
            return None
        if operator.decreases(X):
            return is_definite(X), X
        decay = np.maximum(decay, _GRADED * operator.term_sizes(np.abs(X.diagonal())))
        if not np.isfinite(decay).all():
            return None
    return None


def floored(sizes: Array, floor: Array | None = None) -> Array:
    """Sizes that can be divided by: a state that nothing excites gets a tiny one."""
    sizes = np.maximum(sizes, 1e-140 * max(sizes.tolist()) or 1.0)
    return sizes if floor is None else np.maximum(sizes, floor)


def refined_solution(operator: Dynamics, C: Array, method: str | None) -> tuple[Array, float]:
    """The solution for a stable operator, and an estimate of its relative error."""
    X = np.zeros_like(C)
    residual = C
    error = np.inf
    scale = np.ones(operator.n)
    solver = Solver(operator, scale, method)
    previous = np.inf
    negligible = resolution(operator)
    for step in range(_REFINEMENTS):
        change = solver.solve(residual, _FIRST_RTOL if step < 2 else _LATER_RTOL)
        if change is None:
            break
        X = X + change
        residual = operator(X) + C
        # An indefinite X can have a zero diagonal, so each row's largest entry counts a little.
        diagonal = floored(np.abs(X.diagonal()), None if _is_dominated(X) else np.abs(X).max(1))
        sizes = np.sqrt(floored(operator.term_sizes(diagonal) + np.abs(C.diagonal())))
        size = norm(residual / np.outer(sizes, sizes))
        root = np.sqrt(diagonal + negligible * sizes**2)
        error = float(np.abs(change / np.outer(root, root)).max())
        if step and (
            size < _ROUNDINGS * EPS * operator.n**0.5 or previous * _STAGNANT < size < _SMALL
        ):
            # What is left is the last change, shrunk as the residual was.
            return X, error * min(1.0, size / previous) if previous else error
        previous = size
        if np.ptp(np.log10(sizes / scale)) > 2:
            scale = sizes
            solver = Solver(operator, scale, method, X)
    return X, np.inf


def _is_dominated(X: Array) -> bool:
    root = np.sqrt(np.abs(X.diagonal()))
    return bool((np.abs(X) <= 2 * np.outer(root, root) + 1e-15 * root.max() ** 2).all())
