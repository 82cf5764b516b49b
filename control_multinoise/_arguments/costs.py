"""The weights of a quadratic cost, checked, and the solver that suits them."""

from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension

from .._linalg.dense import Array, gram_root, is_definite
from .._meansquare.dynamics import Dynamics
from .._meansquare.indefinite_riccati import solve_indefinite
from .._meansquare.riccati import Solution, solve_riccati
from .._support import checks
from ..errors import NoOptimum
from .parsing import ParsedSystem

# A million steps take about a minute.
_MOST_STEPS = 10**6


class Cost(NamedTuple):
    """The joint weight [[Q, N], [N', R]], and which part of it is indefinite, if any."""

    weight: Array
    culprit: str | None = None
    lowest: float = 0.0

    def semidefinite(self) -> Array:
        """The weight, for a design that cannot take a negative cost."""
        if self.culprit is not None:
            raise checks.BadValue(
                f"{self.culprit} must be positive semidefinite, but has the eigenvalue "
                f"{self.lowest:.3g}: only the regulators take a cost that can be negative"
            )
        return self.weight

    def minimized(self, dynamics: Dynamics, method: str | None) -> Solution:
        """The mean-square stabilizing solution of the Riccati equation."""
        if self.culprit is None:
            return solve_riccati(dynamics, self.weight, method)
        try:
            return solve_indefinite(dynamics, self.weight, method)
        except NoOptimum as error:
            raise NoOptimum(
                f"{error}. For this system, {self.culprit} must be positive semidefinite or nearer "
                f"to it, but has the eigenvalue {self.lowest:.3g}"
            ) from None


def cost_of(Q: Any, R: Any, N: Any, n: int, m: int, cross: str = "N") -> Cost:
    """The checked cost. Semidefiniteness is judged at the precision in which the matrices came."""
    if not m:
        raise ControlDimension(f"B must have at least one column, but has shape {(n, m)}")
    weight = np.zeros((n + m, n + m))
    weight[:n, :n] = checks.symmetric(Q, "Q", n)
    weight[n:, n:] = checks.symmetric(R, "R", m)
    if N is not None and not (np.isscalar(N) and N == 0):
        weight[:n, n:] = checks.matrix(N, cross, n, m)
        weight[n:, :n] = weight[:n, n:].T
    if is_definite(weight) or checks.is_semidefinite(weight, checks.rounding_of(0.0)):
        return Cost(weight)
    parts = {"Q": (weight[:n, :n], [Q]), "R": (weight[n:, n:], [R])}
    parts[f"the joint weight [[Q, {cross}], [{cross}', R]]"] = weight, [Q, R, N]
    for name, (block, given) in parts.items():
        if not checks.is_semidefinite(block, max(map(checks.rounding_of, given))):
            return Cost(weight, name, float(np.linalg.eigvalsh(block)[0]))
    return Cost((root := gram_root(weight)) @ root.T)


def _per_step(value: Any, name: str, horizon: int, may_be_scalars: bool) -> list[Any]:
    """A weight for each step; or only one, if it serves them all."""
    if value is None:
        return [None]
    array = checks.real_array(value, name)
    if array.ndim != 3 and not (may_be_scalars and array.ndim == 1 and array.size > 1):
        return [value]
    if len(array) != horizon:
        raise ControlDimension(
            f"{name} must be one weight, or one for each of the {horizon} steps with time first, "
            f"but has shape {array.shape}"
        )
    return list(np.asarray(value))


def costs_by_step(
    function: str, parsed: ParsedSystem, given: tuple[Any, ...], horizon: Any
) -> tuple[list[Array], Array]:
    """From Q, R, N and Qf: the weight on (x, u) at each step, and that on the last state."""
    if not parsed.discrete:
        raise checks.BadValue(f"{function} is for discrete time: sample the system with ct.c2d")
    (n, m), (*each, Qf) = parsed.B.shape, given
    most = min(_MOST_STEPS, checks.MAX_ENTRIES // (n + m) ** 2)
    horizon = checks.count(horizon, "horizon", 1, most)
    parts = [_per_step(x, name, horizon, name != "N") for x, name in zip(each, "QRN", strict=True)]
    steps = islice(zip(*map(cycle, parts), strict=False), max(map(len, parts)))
    weights = [cost_of(Q, R, N, n, m).weight for Q, R, N in steps]
    return weights * (horizon // len(weights)), checks.symmetric(0 if Qf is None else Qf, "Qf", n)
