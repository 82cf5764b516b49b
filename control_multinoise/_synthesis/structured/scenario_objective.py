"""The optimizer's objective for any structure: a measure of the loop, on the plants of a box."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._analysis.branch_and_bound.budget import CALL, Budget
from ..._analysis.branch_and_bound.destabilizing_search import climb, cost
from ..._expressions.taylor_enclosure import jacobians
from ..._family.input_output import balanced_system
from ..._family.loop import Loop
from ..._family.smooth import SmoothFamily
from ..._linalg.dense import TINY, Array, adjoint, norm, solve_each, split, whitener
from ..._lti import system_norms
from ...errors import BadValue
from ..minimax.slsqp import CLIMB_STEPS, minimax
from .goals import Goal, Scenarios
from .modes import Modes
from .structures import Structure

# A round of SLSQP takes at most this many iterations, and changes the loop by at most about this
# many times its own size. Then the coordinates are chosen anew.
_ITERATIONS, _REACH = 60, 5.0
# Rounds end after this many, or once one lowers the logarithm by less than this.
_ROUNDS, _LEAST_GAIN = 4, 1e-3
# Moves that hardly change the loop still count, as this fraction of their own effect.
_RIDGE = 1e-6
# As measured: the calls that it takes to choose coordinates and to evaluate a measure, and those
# for each feature of the loop in each.
_PLACING_CALLS, _PLACING_FEATURE_CALLS, _MEASURE_CALLS, _FEATURE_CALLS = 3000, 200, 150, 6
# An end of a range is reached only to this fraction of the step, and is then taken exactly.
_AT_END = 1e-9
# A step to an end at which the model has no derivative stops this fraction short of it.
_SHORT_OF_END = 1e-8


class _Values(NamedTuple):
    """For each plant: its logarithms, and their derivatives in the terms and then in the moves."""

    logs: Array
    jacobian: Array


class Neighbourhood:
    """The loop near some unknowns, in coordinates that suit it."""

    def __init__(self, structure: Structure, x: Array) -> None:
        self.x, self._has_meaning = x, structure.has_meaning
        self.system, self.moves = structure.around(x)
        self.balanced = balanced_system(self.system, is_for_values=True)
        family = self.balanced.block.family
        assert isinstance(family, SmoothFamily)
        self.family = family
        self.n = self.balanced.n
        self.features = len(family.A_delta.roots)
        self.discrete = self.system.discrete
        self.terms = len(self.system.labels) - len(self.moves)
        self.nominal = self.family.at(np.zeros((1, self.family.terms)))
        self.poles = Modes(self.nominal, self.n, self.discrete)

    def own(self, points: Array, step: Array | float = 0.0) -> Array:
        return self.balanced.own(
            np.hstack((points, np.zeros((len(points), len(self.moves))) + step))
        )

    @cached_property
    def _jacobian(self) -> Array:
        labels, sizes = self.system.labels[self.terms :], self.system.sides[1, self.terms :]
        return jacobians([self.family.A_delta.node], labels)[0] * sizes[:, None, None]

    def basis(self, shift: float = 0.0, sees_gain: bool = False) -> Array:
        """Rows of multiples of the moves, each of which changes the loop by about its own size.

        That is judged by the resolvent, and by the response if it `sees_gain`, at some frequencies.
        """
        S = self.nominal.copy()
        n = self.n
        H = self._jacobian
        S[:, :n, :n] -= np.expm1(shift) * np.eye(n) if self.discrete else shift * np.eye(n)
        frequencies = system_norms.grid(S, n, self.discrete)
        pencils = system_norms.pencils(S, n, self.discrete, frequencies)[0]
        resolvent = solve_each(pencils, np.eye(n) + 0 * pencils)
        effects = [resolvent @ H[:, None, :n, :n]]
        if sees_gain and self._has_meaning:
            # A weight's slow state swells the resolvent. Its trace sees only how the poles move.
            effects = [np.einsum("mfii->mf", effects[0])]
        if sees_gain:
            _, B, C, D = split(S[0], n)
            unit = np.eye(len(D)) + np.zeros((len(pencils), 1, 1))
            left = np.concatenate((C @ resolvent, unit), 2)
            right = np.concatenate((resolvent @ B, unit), 1)
            effects.append(
                left
                @ H[:, None]
                @ right
                / (system_norms.largest(C @ resolvent @ B + D).max() + TINY)
            )
        flat = np.nan_to_num(np.hstack([each.reshape(len(H), -1) for each in effects]))
        metric = (flat @ adjoint(flat)).real / len(pencils)
        sizes = metric.diagonal()
        white = whitener(metric + np.diag(np.where(sizes > 0, _RIDGE * sizes, 1)))
        return np.eye(len(H)) if white is None else white


_LAST: WeakKeyDictionary[Structure, Neighbourhood] = WeakKeyDictionary()


class ScenarioObjective:
    """The objective. A `shift` slows every loop down.

    A loop that is faster or stiffer than the `limits` counts as unstable.
    """

    one_sided = False

    def __init__(self, structure: Structure, goal: Goal, budget: Budget, start: Array) -> None:
        self.structure, self.goal, self.budget, self.shift = structure, goal, budget, 0.0
        self.low = structure.low
        self.high = structure.high
        self.limits = np.full(2, np.inf)
        self._known: dict[bytes, Neighbourhood] = {}
        first = self.near(start)
        self.terms, self.states = first.terms, first.n
        self._usual = float(np.nan_to_num(first.poles.slowness().values[0, 0]))

    def near(self, x: Array) -> Neighbourhood:
        if (key := x.tobytes()) not in self._known:
            # A new objective begins where another has been.
            last = _LAST.get(self.structure)
            if last is None or last.x.tobytes() != key:
                last = _LAST[self.structure] = Neighbourhood(self.structure, x)
            self._known = {**dict(list(self._known.items())[-3:]), key: last}
            calls = _PLACING_CALLS + _PLACING_FEATURE_CALLS * self._known[key].features
            self.budget.spend(calls * CALL + 20 * cost(self._known[key].n))
        return self._known[key]

    def loop(self, x: Array) -> Loop:
        return self.structure.fixed(x).loop()

    def is_near(self, x: Array, other: Array, fraction: float) -> bool:
        return norm(x - other) < fraction * norm(x)

    def _values(self, near: Neighbourhood, own: Array, watched: Array | None = None) -> _Values:
        n = near.n
        discrete = near.discrete
        S = near.family.at(own)
        work = (3 * len(S) * cost(n) + _MEASURE_CALLS * CALL) * self.goal.work
        self.budget.spend(work + _FEATURE_CALLS * near.features * CALL)
        poles = Modes(S, n, discrete, self.shift)
        plants = Scenarios(S, n, discrete, poles, near.balanced.unit, self._usual)
        logs, gradients = self.goal.measured(plants, watched)
        is_sound = poles.is_stable & np.isfinite(logs).all(1) & ~near.family.is_undefined(own)
        is_sound &= (poles.extremes() <= self.limits).all(1)
        jacobian = near.family.gradient(own, np.nan_to_num(gradients, posinf=0, neginf=0))
        jacobian = near.balanced.whole(jacobian, len(near.system.labels)) * is_sound[:, None, None]
        return _Values(np.where(is_sound[:, None], logs, np.inf), jacobian)

    def values(self, x: Array, points: Array) -> Array:
        return self._values(near := self.near(x), near.own(points)).logs.max(1)

    def peaks(self, x: Array, starts: Array, scale: float) -> tuple[Array, Array]:
        def height(points: Array) -> tuple[Array, Array]:
            logs, jacobian = self._values(near, near.own(points * scale))
            return logs.max(1), jacobian[np.arange(len(logs)), logs.argmax(1), : self.terms]

        near = self.near(x)
        return climb(height, starts, False, CLIMB_STEPS)

    def improved(self, x: Array, points: Array, reach: float = _REACH) -> tuple[Array, float]:
        """The result of one round, and by how much it has lowered the worst logarithm."""
        near = self.near(x)
        basis = near.basis(self.shift, self.goal.sees_gain)
        plants = near.family.at(near.own(points))
        watched = self.goal.watched(plants, near.n, near.discrete, near.balanced.unit)

        def evaluate(z: Array) -> tuple[Array, Array]:
            logs, jacobian = self._values(near, near.own(points, z @ basis), watched)
            return logs.ravel(), jacobian[..., self.terms :].reshape(logs.size, -1) @ basis.T

        changes = basis @ near.moves.reshape(len(basis), -1)
        rooms = np.concatenate(((self.high - x).ravel(), (x - self.low).ravel()))
        rows = np.vstack((changes.T, -changes.T))
        lengths = np.tile(np.linalg.norm(changes, axis=0), 2)
        kept = np.isfinite(rooms) & (lengths > 0)
        limits = rows[kept] / lengths[kept, None], rooms[kept] / lengths[kept]
        z, gain = minimax(evaluate, len(basis), _ITERATIONS, self.goal.accuracy, reach, limits)
        moved = np.clip(x + (z @ changes).reshape(x.shape), self.low, self.high)
        for end in (self.low, self.high):  # An end that is reached is met only to rounding.
            moved = np.where(np.abs(moved - end) < _AT_END * np.abs(moved - x), end, moved)
        for trial in (moved, moved + _SHORT_OF_END * (x - moved)) if gain > 0 else ():
            # The model need not be smooth at the end of a range, as a root is not at zero.
            with suppress(BadValue):
                if ((trial == self.low) | (trial == self.high))[self.high > self.low].any():
                    self.structure.around(trial)
                return trial, gain
        return x, 0.0

    def minimized(self, x: Array, points: Array) -> Array:
        for _ in range(_ROUNDS):
            x, gain = self.improved(x, points)
            if gain < _LEAST_GAIN or self.budget.is_spent:
                break
        return x
