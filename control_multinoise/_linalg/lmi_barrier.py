"""One barrier method for every matrix inequality: find x with F(x) positive definite.

F is linear and block diagonal, so the solutions form a cone. The method maximizes the depth t in
F(x) >= t I, with the trace of F(x) - t I held fixed. It solves a batch of problems at once, as
small ones would otherwise spend their time in calls. Nothing here is trusted: whoever asks for x
checks it, with room for rounding.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .. import _deadline as deadline
from .dense import Array, adjoint, identity, solve_semidefinite, whiteners

# The weight on the depth grows until the squared Newton decrement is this times the size of F.
# Shorter steps need more of them; at four times the length, thin problems jam at the boundary.
_STRIDE = 0.25
# The first slack is as far from singular as F is, so that a nearly good start stays nearly good;
# but within these fractions of the mean eigenvalue.
_LEAST_ROOM, _MOST_ROOM = 1e-9, 0.1
# The line search tries these fractions of the way to the boundary.
_STEP_FRACTIONS = np.array([0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9])
# Where no boundary is near, the line search goes this many Newton steps far.
_LONGEST_STEP = 10.0
# Long steps may never yield a dual solution. So a search also ends at a depth that is negative by
# this many times what is left to be had on the central path.
_HOPELESS = 5.0


class Constraint(Protocol):
    """Hermitian blocks that are linear in x. Arrays of them are (problem, block, row, column)."""

    def value(self, x: Array) -> np.ndarray:
        """F(x), for an x in each row."""

    def traces(self, Y: np.ndarray) -> Array:
        """The trace of Y F_i, for each unknown i."""

    def curvature(self, white: np.ndarray) -> Array:
        """The trace of W F_i W F_j, for W = white* white."""

    def of(self, problems: np.ndarray) -> Constraint:
        """The constraint for some of the problems."""


class Table:
    """The constraint sum x_i F_i of one problem, from an array (block, unknown, row, column)."""

    def __init__(self, F: Array) -> None:
        self.flat = F.reshape(*F.shape[:2], -1)
        self._used = np.flatnonzero(self.flat.any((0, 2)))
        self.F = F if len(self._used) == F.shape[1] else F[:, self._used]

    def value(self, x: Array) -> Array:
        return (x @ self.flat).reshape(1, len(self.F), *self.F.shape[2:])

    def traces(self, Y: Array) -> Array:
        return (self.flat @ Y.reshape(len(self.F), -1, 1)).sum(0).T

    def curvature(self, white: Array) -> Array:
        count, unknowns, n, _ = self.F.shape
        rows, columns = np.triu_indices(n)
        right = white[0].swapaxes(1, 2)
        half = (self.F.reshape(count, -1, n) @ right).reshape(self.F.shape).swapaxes(2, 3)
        whitened = (half.reshape(count, -1, n) @ right).reshape(count, unknowns, -1)
        packed = whitened.take(rows * n + columns, 2) * np.where(rows == columns, 1, 2**0.5)
        jacobian = packed.swapaxes(0, 1).reshape(unknowns, -1)
        found = np.zeros((self.flat.shape[1],) * 2)
        found[np.ix_(self._used, self._used)] = jacobian @ jacobian.T
        return found[None]

    def of(self, problems: np.ndarray) -> Table:
        return self


class Outcome(NamedTuple):
    """For each problem: the last x, its depth, and the dual variable.

    Where there is no solution, `dual` shows which directions of the first constraint are at fault.
    """

    x: Array
    depth: Array
    dual: np.ndarray
    steps: int  # Summed over the problems.


def _trace(Y: np.ndarray) -> Array:
    return np.einsum("pbii->p", Y).real


def _slack(constraint: Constraint, z: Array) -> np.ndarray:
    """F(x) - t I, for z = (x, t)."""
    F = constraint.value(z[:, :-1])
    return F - z[:, -1, None, None, None] * identity(F.shape[-1])


def _spectra(stacks: Sequence[np.ndarray]) -> Array:
    finite = [np.nan_to_num(stack, posinf=0, neginf=0) for stack in stacks]
    return np.hstack([np.linalg.eigvalsh(stack).reshape(len(stack), -1) for stack in finite])


def depth(constraints: Sequence[Constraint], x: Array) -> Array:
    """The least eigenvalue of F(x), for each problem."""
    return _spectra([constraint.value(x) for constraint in constraints]).min(1)


def _newton(
    constraints: Sequence[Constraint], whites: Sequence[np.ndarray], level: Array
) -> tuple[Array, Array, Array]:
    """The steps that centre and that raise the depth, at a fixed `level` @ z; and the gradient."""
    count, size = level.shape
    gradient, hessian = np.zeros((count, size)), np.zeros((count, size, size))
    for constraint, white in zip(constraints, whites, strict=True):
        W = adjoint(white) @ white
        square = W @ W
        gradient[:, :-1] += constraint.traces(W)
        gradient[:, -1] -= _trace(W)
        hessian[:, :-1, :-1] += constraint.curvature(white)
        hessian[:, -1, :-1] -= constraint.traces(square)
        hessian[:, -1, -1] += _trace(square)
    hessian[:, :-1, -1] = hessian[:, -1, :-1]
    deeper = np.broadcast_to(identity(size)[-1], level.shape)
    steps = solve_semidefinite(hessian, np.stack((gradient, deeper, level), 2))
    drift = level[:, None] @ steps
    steps = steps - steps[..., 2:] * drift / drift[..., 2:]
    return steps[..., 0], steps[..., 1], gradient


def _weight(centring: Array, ascent: Array, gradient: Array, order: int) -> Array:
    """The weight on the depth at which the Newton step has the length that `_STRIDE` sets."""
    a = ascent[:, -1]
    b = centring[:, -1]
    c = (gradient * centring).sum(1)
    room = np.maximum(_STRIDE * order - (c - b * b / a), 1.0)
    return np.maximum(np.sqrt(room / a) - b / a, np.sqrt(1 / a))


def _step_length(rates: Array, gain: Array) -> Array:
    """About the a that maximizes gain * a + sum(log(1 + a * rates))."""
    lengths = _STEP_FRACTIONS / np.maximum(-rates.min(1, keepdims=True), 1 / _LONGEST_STEP)
    merit = gain[:, None] * lengths + np.log1p(lengths[..., None] * rates[:, None]).sum(2)
    return lengths[np.arange(len(rates)), np.nan_to_num(merit).argmax(1)]


def solve(
    constraints: Sequence[Constraint],
    start: Array,
    most_steps: int,
    fraction: float,
    fixed: Array | None = None,
) -> Outcome:
    """Look for a solution of each problem, from the rows of `start`.

    A search ends once its depth is `fraction` of the most that is left to be had, once the dual
    variable shows that there is no solution, or after `most_steps`. With rows `fixed`, their
    products with x are held in place of the trace, which suits solutions that make F tiny.
    """
    values = [constraint.value(start) for constraint in constraints]
    spectra = _spectra(values)
    order = spectra.shape[1]
    lowest = spectra.min(1)
    mean = np.abs(spectra).mean(1)
    room = np.clip(np.abs(lowest), _LEAST_ROOM * mean, _MOST_ROOM * mean)
    z = np.column_stack((start, lowest - room))
    if fixed is None:
        pairs = zip(constraints, values, strict=True)
        traces = sum(c.traces(np.zeros_like(F) + identity(F.shape[-1])) for c, F in pairs)
        level = np.column_stack((traces, np.full(len(z), -order)))
    else:
        level = np.column_stack((fixed, np.zeros(len(z))))
    dual = np.zeros_like(values[0])
    active = np.arange(len(z))
    steps = 0
    for _ in range(most_steps):
        steps += len(active)
        whites = [whiteners(_slack(constraint, z[active])) for constraint in constraints]
        dual[active] = adjoint(whites[0]) @ whites[0]
        centring, ascent, gradient = _newton(constraints, whites, level[active])
        weight = _weight(centring, ascent, gradient, order)
        step = centring + weight[:, None] * ascent
        pairs = zip(constraints, whites, strict=True)
        rates = _spectra([white @ _slack(c, step) @ adjoint(white) for c, white in pairs])
        # A step that does not double the slack in any direction yields a dual solution.
        ceiling = z[active, -1] + (order - rates.sum(1)) / weight
        is_empty = (rates.max(1) <= 1) & (ceiling < 0)
        is_empty |= z[active, -1] < -_HOPELESS * order / weight
        is_sound = np.isfinite(step).all(1)
        length = _step_length(rates, weight * step[:, -1])
        z[active[is_sound]] += (length[:, None] * step)[is_sound]
        going = is_sound & ~is_empty & ~(z[active, -1] > fraction * order / weight)
        if not going.any() or deadline.is_up():
            break
        if not going.all():
            active = active[going]
            constraints = [c.of(going) for c in constraints]
    return Outcome(z[:, :-1], z[:, -1], dual, steps)
