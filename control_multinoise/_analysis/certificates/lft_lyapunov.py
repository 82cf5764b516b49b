"""An LFT-dependent Lyapunov function (Iwasaki and Shibata, 2001), on a whole box.

For the LFT ``w = Delta z``, take a quadratic form in (x, w). It is quadratic in the terms too, and
includes Popov's form. As the terms are constant, the derivatives obey ``w' = Delta z'`` as well.
With D-G scalings on both equations, the form's decay is one matrix inequality in (x, w, w').

Its size grows with the number of terms, and not with that of the corners. It needs no sweep of
frequencies, so light damping does not slow it. If the form falls by more than ``|y|^2``, its value
after an impulse bounds the squared H2 norm, which is a second inequality.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._family.lft import LFT
from ..._linalg import lmi_barrier
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import Array, Index, is_definite, norm, rounding, sym
from ..branch_and_bound.budget import CALL, MOST_NUMBERS
from ..branch_and_bound.certificate import STUCK, Cells, Verdicts

# Light damping leaves a thin set of solutions, which takes up to this many steps to enter.
_MOST_STEPS, _USUAL_STEPS = 90, 20
# Rounding is judged only afterwards, so the solution should be nearly as deep as any.
_DEPTH_FRACTION = 0.3
# For stability, the mu upper bound is sharper and quicker unless a pole is damped less than this.
_LIGHT_DAMPING = 1e-3


def _outer(left: Array, right: Array) -> Array:
    """For each pair of rows, the symmetric matrix of the form ``(left v) (right v)``."""
    return sym(left[:, :, None] * right[:, None])


class _Inequality(NamedTuple):
    """A form in v that must be positive, for each of the unknowns that it has.

    The last `errors` entries of v are the error of the LFT, which the search leaves out.
    """

    in_P: Array
    in_gain: Array
    in_scalings: Array
    scalings: Array  # The matrix D, for each of those last unknowns.
    z: Array  # The map from v to the inputs of Delta.
    errors: int
    size: float  # A bound on the norms of the maps from v to the signals.


class LFTLyapunov:
    """The certificate of stability; or with a `level`, of the H2 norm of a system with n states."""

    name = "branch-and-bound"
    batch = 1
    sharpness = 1.0

    def __init__(
        self, lft: LFT, n: int | None = None, level: Callable[[], float] | None = None
    ) -> None:
        self.lft, self._level = lft, level
        self.n = n = len(lft.A_delta) if n is None else n
        self._owner = np.repeat(np.arange(len(lft.ranks)), lft.ranks)
        self._inputs = np.flatnonzero(lft.A_delta[:, n:].any(0) | lft.V[:, n:].any(0)) + n
        # An impulse passes through Delta once more if B or D depends on it.
        self._passes = 2 if lft.V[:, n:].any() else 1
        channels, copies = len(lft.V), self._passes * len(self._inputs)
        unknowns = (n + channels) * (n + channels + 1) // 2
        unknowns += int((lft.ranks**2).sum()) * (4 + copies**2)
        sizes = np.array([n + 2 * channels, copies * channels])
        # As measured: the Hessian of the two inequalities, and its factorization.
        self._step = unknowns * float((sizes**2 * (unknowns / 4 + 2 * sizes + 60)).sum())
        self._step += unknowns**2 * (unknowns / 3 + 200) + 200 * CALL
        is_needed = level is not None or lft.least_damping < _LIGHT_DAMPING
        if not is_needed or unknowns * (sizes.max() + n) ** 2 > MOST_NUMBERS:
            self._step = np.inf

    def cost(self, cells: Cells) -> float:
        return cells.expected_tests * _USUAL_STEPS * self._step

    def test(self, cells: Cells) -> Verdicts:
        boxes = zip(*self.lft.ranges(cells.low, cells.high), strict=True)
        proved, steps, scores = map(np.array, zip(*(self._proves(*x) for x in boxes), strict=True))
        failed = np.flatnonzero(~proved)
        by_term = self.lft.by_term(scores, 0 * scores, cells.high - cells.low)[0]
        # For stability, the other certificates split cells more cheaply.
        axis = STUCK if self._level is None else by_term.argmax(1)[failed]
        return Verdicts.of(cells, failed, axis, steps.sum() * self._step)

    def _sectors(
        self, z: Sequence[Array], w: Sequence[Array], low: Array, high: Array
    ) -> tuple[Array, Array]:
        """For some copies of ``w = Delta z``: forms that are not positive, and their D."""
        owner: Index = np.tile(self._owner, len(z))
        Z, W = np.vstack(z), np.vstack(w)
        above, below = high[owner, None] * Z - W, low[owner, None] * Z - W
        rows, columns = np.nonzero(owner[:, None] == owner)
        unit = np.eye(len(owner))
        return _outer(above[rows], below[columns]), _outer(unit[rows], unit[columns])

    def _in_P(self, left: Array, right: Array) -> Array:
        """``left' P right``, for each entry of a symmetric P."""
        rows, columns = np.triu_indices(len(left))
        return (_outer(left[rows], right[columns]) + _outer(left[columns], right[rows])) / 2

    def _decay(self, low: Array, high: Array) -> _Inequality:
        lft, n, channels = self.lft, self.n, len(self.lft.V)
        unit = np.eye(n + 2 * channels + len(lft.A_delta))
        x, w, rate_of_w, error = np.split(unit, np.cumsum([n, channels, channels]))
        rate, y = np.split(lft.A_delta[:, :n] @ x + lft.U @ w + error, [n])
        z = [lft.V[:, :n] @ x + lft.W @ w, lft.V[:, :n] @ rate + lft.W @ rate_of_w]
        state, change = np.vstack((x, w)), np.vstack((rate, rate_of_w))
        in_P = -2 * self._in_P(state + step_of(lft.discrete) / 2 * change, change)
        size = norm(unit) + norm(change) + norm(y) + norm(np.abs(lft.V[:, :n]) @ np.abs(rate))
        size += norm(np.vstack(z))
        sectors = self._sectors(z, [w, rate_of_w], low, high)
        return _Inequality(in_P, -y.T @ y, *sectors, np.vstack(z), len(error), size)

    def _impulses(self, low: Array, high: Array, level: float) -> _Inequality:
        lft, n, channels = self.lft, self.n, len(self.lft.V)
        inputs, rows = len(self._inputs), len(lft.A_delta)
        unit = np.eye(1 + inputs * (self._passes * channels + rows))
        one = unit[:1]
        signals = unit[1 : 1 + inputs * self._passes * channels].reshape(
            inputs, -1, channels, len(unit)
        )
        errors = unit[-inputs * rows :].reshape(inputs, rows, -1)
        z, in_P = [], np.zeros(1)
        in_gain, size = level**2 * one.T @ one, norm(unit) + level
        for column, (*before, w), error in zip(self._inputs, signals, errors, strict=True):
            response = lft.A_delta[:, [column]] @ one + error
            for each in before:
                z.append(lft.V[:, [column]] @ one + lft.W @ each)
                response = response + lft.U @ each
            x, y = np.split(response, [n])
            z.append(lft.V[:, :n] @ x + lft.W @ w)
            in_P = in_P - self._in_P(np.vstack((x, w)), np.vstack((x, w)))
            in_gain = in_gain - step_of(lft.discrete) * y.T @ y
            size += norm(response) + norm(np.abs(lft.V[:, :n]) @ np.abs(x))
        sectors = self._sectors(z, list(signals.reshape(-1, channels, len(unit))), low, high)
        return _Inequality(
            in_P, in_gain, *sectors, np.vstack(z), inputs * rows, size + norm(np.vstack(z))
        )

    def _proves(self, low: Array, high: Array, change: float) -> tuple[bool, int, Array]:
        """The verdict, the steps, and for each block of Delta how much its width costs."""
        if not np.isfinite(change):
            return False, 1, high - low
        parts = [self._decay(low, high)]
        if self._level is not None:
            parts.append(self._impulses(low, high, self._level()))
        # The unknowns are P, a factor on the outputs' squares, and the scalings of each part.
        starts = np.cumsum([len(parts[0].in_P) + 1, *(len(part.scalings) for part in parts)])
        forms, scalings = [], []
        for part, start, end in zip(parts, starts, starts[1:], strict=False):
            forms.append(np.zeros((starts[-1], *part.in_gain.shape)))
            forms[-1][: starts[0]] = np.concatenate((part.in_P, part.in_gain[None]))
            scalings.append(np.zeros((starts[-1], *part.scalings.shape[1:])))
            forms[-1][start:end], scalings[-1][start:end] = part.in_scalings, part.scalings
        scalings.append(np.eye(starts[-1])[starts[0] - 1, :, None, None])
        kept = [F[:, : -part.errors, : -part.errors] for F, part in zip(forms, parts, strict=True)]
        (x,), _, ((dual,),), steps = self._search([*kept, *scalings])
        scores = self._branching_scores(parts[0], x[starts[0] : starts[1]], dual, low, high)
        # The error is at most `change` times x, or times the root of the number of impulses.
        bounds = change * np.sqrt([1, len(self._inputs)])
        reach = (1 + max(np.abs(low).max(), np.abs(high).max())) ** 2
        for F, part, bound in zip(forms, parts, bounds, strict=False):
            F, split = np.tensordot(x, F, 1), -part.errors
            room = 2 * bound * norm(F[:split, split:]) + bound**2 * norm(F[split:, split:])
            room += (rounding(len(F)) + change**2) * reach * part.size**2 * norm(x)
            if not is_definite(F[:split, :split] - room * np.eye(len(F) + split)):
                return False, steps, scores
        are_scalings = all(
            is_definite(np.tensordot(x, D, 1), rounding(len(D[0]))) for D in scalings
        )
        return are_scalings, steps, scores

    def _branching_scores(
        self, decay: _Inequality, x: Array, dual: Array, low: Array, high: Array
    ) -> Array:
        """The dual variable is like the covariance of a signal v that defeats every form."""
        owner = np.tile(self._owner, 2)
        D = np.tensordot(x, decay.scalings, 1)
        z = decay.z[:, : len(dual)]
        return np.bincount(owner, np.abs((D @ z @ dual * z).sum(1))) * (high - low) ** 2

    def _search(self, tables: list[Array]) -> lmi_barrier.Outcome:
        rows, columns = np.triu_indices(self.n + len(self.lft.V))
        start = np.zeros((1, len(tables[0])))
        start[0, : len(rows)] = (rows == columns) & (rows < self.n)
        start[0, len(rows)] = 1
        constraints = [lmi_barrier.Table(np.ascontiguousarray(F[None])) for F in tables]
        # The trace of P is held, as the energy's decay is tiny; or else the factor on the outputs.
        fixed = start if self._level is None else np.eye(1, start.size, len(rows))
        return lmi_barrier.solve(constraints, start, _MOST_STEPS, _DEPTH_FRACTION, fixed=fixed)
