"""Bounds on every step response of a cell, at all times, in Taylor-model arithmetic.

The response is its final value plus ``C x(t)``, where ``x' = A x`` and ``x(0) = inv(A) B``.

1. A Lyapunov matrix P that holds on the cell gives a norm in which no state ever grows.
2. Squaring gives the transition matrices of steps that double, and from those x on a `Grid`.
   Bernstein coefficients bound the outputs there.
3. Half-way between two times, a response is off their chord by ``C E E x / 2``, where E is the
   change of the state over half the step. As ``E E x`` is a state too, its norm never grows. The
   sum over all halvings bounds the response between the times.
4. After the last time, the norm of x bounds it.
"""

from __future__ import annotations

from math import comb
from typing import Protocol

import numpy as np

from ..._expressions import taylor_series
from ..._expressions.monomials import affordable_order
from ..._expressions.taylor_models import Taylor
from ..._family.corners import vertices
from ..._family.input_output import BalancedSystem
from ..._linalg.delta_operator import midpoint
from ..._linalg.dense import TINY, Array, identity, norms, rounding, sym, transpose, whiteners
from ..._lti.step_response import Grid
from ..._meansquare.lyapunov import batch_solver
from ..branch_and_bound.budget import BATCH_NUMBERS, CALL
from ..branch_and_bound.certificate import STUCK, Cells, Verdicts
from .bernstein import ceiling, extremes, largest

# The Lyapunov matrix is improved this often. Each time, this fraction of its last decay stays.
_ROUNDS, _KEPT = 3, 1.0
# It is checked at the corners of a cell if there are at most this many.
_MOST_CORNERS = 64
# Where a step changes no state by more than the first fraction, all its further halvings together
# add at most the second fraction of its own E E x.
_SHORT_STEP, _FURTHER = 0.5, 0.5
# Once the terms take less than this fraction of its decay, it has less say in which one is split.
_SMALL_DOUBT = 0.25
# Each cell that fails offers at most this many plants.
_SUSPECTS = 8
# As measured: the work of a product for each pair of entries, and the calls for each doubling.
_ENTRY, _CALLS = 70.0, 250


class Envelope(Protocol):
    """What some plants are known to reach."""

    grid: Grid
    has_final_value: bool

    @property
    def attained(self) -> Array:
        """As an array (response or relative error, highest or minus the lowest, time)."""

    def allowed(self) -> Array:
        """The bounds that would be sharp enough, in the same layout."""

    def learn(self, points: Array) -> None: ...


def _absolute(H: Array) -> Array:
    values, vectors = np.linalg.eigh(np.nan_to_num(sym(H), posinf=0, neginf=0))
    return vectors * np.abs(values)[..., None, :] @ transpose(vectors)


def _coordinates(A_delta: Taylor, discrete: bool) -> Array:
    """T for each cell, such that P = T'T has a decay that the terms change little.

    The new states are ordered by their rates, so that the errors of fast ones die with them.
    """
    A, slopes = A_delta.coefficients[0], A_delta.coefficients[1 : 1 + A_delta.space.terms]
    solve, M, I = batch_solver(A, discrete), midpoint(A, discrete), identity(A.shape[-1])
    slowest = np.abs(np.linalg.eigvals(A).real).min(1)[:, None, None]
    Q = _absolute(transpose(A) @ M) + slowest * I
    for _ in range(_ROUNDS):
        P, white = solve(-Q[None])[0], np.nan_to_num(whiteners(Q))
        harm = _absolute(white @ transpose(slopes) @ P @ (2 * M - I) @ transpose(white)).sum(0)
        root = Q @ transpose(white)
        Q = sym(root @ (harm / (norms(harm)[:, None, None] + TINY) + _KEPT * I) @ transpose(root))
    P = sym(solve(-Q[None])[0])
    white = whiteners(P)
    white = np.where(np.isfinite(white).all((1, 2), keepdims=True), white, I)
    rotation = np.linalg.eigh(np.nan_to_num(white @ Q @ transpose(white)))[1]
    return np.linalg.pinv(transpose(white) @ rotation)


def _transformed(S: Taylor, n: int, T: Array) -> tuple[Taylor, Taylor, Taylor, Taylor]:
    """A_delta, B, C and D in the states T x."""
    back = np.asarray(np.linalg.pinv(T), float)
    # The true inverse is `back` times a matrix that is this near the identity.
    miss = np.abs(T @ back - identity(n)) + rounding(n) * np.abs(T) @ np.abs(back)
    miss = taylor_series.geometric_tail(miss, 1)
    states, rest, one = slice(n), slice(n, n + 1), identity(1)
    A, C = S.part(states, states).between(T, back), S.part(rest, states).between(one, back)
    A, C = (each.widened(each.bound() @ miss) for each in (A, C))
    return A, S.part(states, rest).between(T, one), C, S.part(rest, rest)


def _contraction(A_delta: Taylor, discrete: bool) -> tuple[np.ndarray, Array]:
    """Whether no state grows in norm on each cell, and each term's part in the doubt."""
    change = A_delta.scaled(2.0)
    if discrete:
        change = change.plus(A_delta.transposed().times(A_delta))
    white = np.nan_to_num(whiteners(-sym(change.coefficients[0])))
    form, terms = change.between(white, transpose(white)), change.space.terms
    highest, parts = ceiling(form)
    if 2**terms <= _MOST_CORNERS:  # The linear part has its largest eigenvalue at a corner.
        linear = sym(form.coefficients[: 1 + terms])
        corners = linear[0] + np.tensordot(vertices(terms, False), linear[1:], 1)
        rest = form.coefficients.copy()
        rest[: 1 + terms] = 0
        room = rounding(len(white[0]) * terms) * norms(linear).sum(0)
        tops = largest(corners.reshape(-1, *white.shape[1:])).reshape(len(corners), -1).max(0)
        highest = np.fmin(highest, tops + room + ceiling(form._replace(coefficients=rest))[0])
    return highest < 0, parts


def _side_by_side(*parts: Taylor) -> Taylor:
    first, *others = (each.transposed() for each in parts)
    return first.stacked(*others).transposed()


def _column_norms(X: Taylor) -> Array:
    sizes = np.linalg.norm(X.coefficients, axis=-2).sum(0) + np.linalg.norm(X.remainder, axis=-2)
    return sizes * (1 + len(X.coefficients) * rounding(X.remainder.shape[-2]))


class StepEnclosure:
    """Its `bounds`, laid out as the envelope, hold for all the cells that it has proved.

    Straight lines between the times are bounds too, and the last values hold for ever.
    """

    name = "branch-and-bound"
    sharpness = 1.0

    def __init__(self, balanced: BalancedSystem, envelope: Envelope) -> None:
        self._family, self._n, self._envelope = balanced.block.family, balanced.n, envelope
        self._grid = grid = envelope.grid
        self._is_uncertain = balanced.block.terms[0] >= 0
        self._order = max(affordable_order(self._family.terms), self._family.degree)
        self.bounds = np.full(envelope.attained.shape, -np.inf)
        pairs, n = comb(2 * self._family.terms + self._order, self._order), self._n
        self.batch = max(1, 8 * BATCH_NUMBERS // (pairs * n * max(n, 2**grid.bits // 2)))
        levels = grid.halvings + grid.bits + grid.doublings
        columns = levels * (2 * n + grid.doublings) + grid.doublings * 2**grid.bits
        self._each = _ENTRY * pairs * n * columns
        self._overhead = _CALLS * levels * CALL

    def cost(self, cells: Cells) -> float:
        """That of one test: as the work goes on, the envelope allows more, so a cover does end."""
        return min(cells.size, self.batch) * self._each + self._overhead

    def _trajectories(self, A_delta: Taylor, C: Taylor, x: Taylor) -> tuple[Taylor, Array]:
        """The outputs C x on the grid; and how far x can be off each chord, and at last from 0."""
        grid, discrete, I = self._grid, self._family.discrete, identity(self._n)
        shortest = grid.step / 2**grid.halvings
        every = [A_delta if discrete else taylor_series.exponential(A_delta.scaled(shortest))]
        for _ in range(grid.halvings + grid.bits + grid.doublings - 1):
            every.append(taylor_series.doubled(every[-1]))
        changes = every[grid.halvings :]
        states, first = x, np.s_[:, :1]
        for change in changes[: grid.bits]:
            states = _side_by_side(states, change.shifted(I).times(states))
        outputs, starts = [C.times(states)], [x]
        for change in changes[grid.bits :]:
            whole = change.shifted(I)
            outputs.append(C.times(whole).times(states))
            kept = states.part(slice(None), slice(None, None, 2))
            later = whole.times(kept)
            states = _side_by_side(kept, later)
            starts.append(later.part(*first))
        last = _column_norms(later.part(slice(None), slice(-1, None)))
        starts_together = _side_by_side(*starts)
        bends = np.zeros((len(last), len(starts)))
        for level, change in enumerate(every[: max(grid.halvings + grid.doublings - 1, 1)]):
            sizes = _column_norms(change.times(change.times(starts_together))) / 2
            bends += sizes * (level < grid.halvings + np.maximum(np.arange(len(starts)) - 1, 0))
            if not (level or discrete):
                is_short = norms(A_delta.bound()) * shortest <= _SHORT_STEP
                bends += np.where(is_short[:, None], _FURTHER * sizes, np.inf)
        between = np.repeat(bends, 2**grid.bits, 1)
        return _side_by_side(*outputs), np.hstack((between[:, :-1], last))

    def _enclosed(self, A: Taylor, B: Taylor, C: Taylor, D: Taylor) -> tuple[Array, Array, Array]:
        """The bounds on each cell, where in it each may be reached, and each term's score."""
        gains = _column_norms(C.transposed())[..., None]
        x = taylor_series.solve(A, B)
        final = D.plus(C.times(x).scaled(-1.0))
        has_final = self._envelope.has_final_value
        factor = taylor_series.inverse(final) if has_final else final.scaled(0.0).shifted(1.0)
        errors, off = self._trajectories(A, C.stacked(factor.times(C)), x)
        offsets = final.stacked(final.scaled(0.0))
        outputs = errors.plus(offsets)
        gains = np.hstack((gains, gains * factor.bound()))
        # A time gets the room of the stretches on both its sides.
        room = np.pad(off[:, :-1], ((0, 0), (1, 1)))
        room = gains * np.maximum(room[:, 1:], room[:, :-1])[:, None]
        # After the last time, the error is anything within the bound on the state.
        for part, end in zip(outputs[1:], offsets[1:], strict=True):
            part[..., -1:] = end
        room[..., -1:] += gains * off[:, None, -1:]
        values, places = extremes(outputs.widened(room), self._envelope.attained)
        degrees = outputs.space.powers.sum(1)
        sizes = np.abs(outputs.coefficients).max(3).sum(2).T
        sizes += (np.abs(C.coefficients[0]) @ np.abs(x.coefficients))[..., 0, 0].T
        # A gain cancels in the relative error, where only the remainder shows that it matters.
        sizes += np.abs(factor.coefficients * final.coefficients[0] ** 2)[..., 0, 0].T
        return values, places, (sizes * (degrees > 1)) @ outputs.space.powers

    def test(self, cells: Cells) -> Verdicts:
        family, envelope = self._family, self._envelope
        centres, radii = cells.centres_and_radii()
        S = family.taylor(centres, radii).arithmetic(self._order)
        T = _coordinates(S.part(slice(self._n), slice(self._n)), family.discrete)
        parts = _transformed(S, self._n, T)
        is_contracting, scores = _contraction(parts[0], family.discrete)
        is_proved = np.zeros(cells.size, bool)
        if (rows := np.flatnonzero(is_contracting)).size:
            own = (Taylor(x.space, x.coefficients[:, rows], x.remainder[rows]) for x in parts)
            values, places, bends = self._enclosed(*own)
            suspects, allowed = [], envelope.allowed()
            for row, value, place in zip(rows, values, places, strict=True):
                beyond = place[np.nan_to_num(value, nan=np.inf) > allowed]
                chosen = beyond[:: 1 + len(beyond) // _SUSPECTS]
                suspects.append(centres[row] + radii[row] * np.unique(chosen, axis=0))
            envelope.learn(np.vstack(suspects).clip(-1, 1))
            is_proved[rows] = (values <= envelope.allowed()).all((1, 2, 3))
            self.bounds = np.maximum(self.bounds, values[is_proved[rows]].max(0, initial=-np.inf))
            shares = np.nan_to_num(bends / bends.sum(1, keepdims=True))
            doubt = np.maximum(scores[rows].sum(1, keepdims=True), _SMALL_DOUBT)
            scores[rows] = shares + scores[rows] / doubt
        failed = np.flatnonzero(~is_proved)
        axis = np.where(scores.any(1), scores.argmax(1), radii.argmax(1))[failed]
        work = (len(rows) + cells.size / 20) * self._each + self._overhead
        return Verdicts.of(cells, failed, axis if self._is_uncertain else STUCK, work)
