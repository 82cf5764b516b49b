"""The optimizer's objective for any structure: a measure of the loop, on the plants of a box."""

from collections.abc import Callable, Sequence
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
# Its accuracy on the logarithm for several goals, whose plants change from round to round.
_JOINT_ACCURACY = 1e-5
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

    def metric(self, shift: float = 0.0, sees_gain: bool = False) -> Array:
        """The quadratic form in the moves that is 1 where they change the loop by its own size.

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
        return (flat @ adjoint(flat)).real / len(pencils)


def basis_of(metric: Array) -> Array:
    """Rows of multiples of the moves, each of which has the length 1."""
    sizes = metric.diagonal()
    white = whitener(metric + np.diag(np.where(sizes > 0, _RIDGE * sizes, 1)))
    return np.eye(len(metric)) if white is None else white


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
        return improved_together([self], x, [points], reach=reach)

    def local(self, x: Array, points: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The logarithms on some plants and their derivatives, as a function of the moves."""
        near = self.near(x)
        plants = near.family.at(near.own(points))
        watched = self.goal.watched(plants, near.n, near.discrete, near.balanced.unit)

        def evaluate(step: Array) -> tuple[Array, Array]:
            logs, jacobian = self._values(near, near.own(points, step), watched)
            return logs.ravel(), jacobian[..., self.terms :].reshape(logs.size, -1)

        return evaluate

    def minimized(self, x: Array, points: Array) -> Array:
        for _ in range(_ROUNDS):
            x, gain = self.improved(x, points)
            if gain < _LEAST_GAIN or self.budget.is_spent:
                break
        return x


class Penalty(NamedTuple):
    """The last objectives are hard: each should be below 0 by its room. Excess has this weight."""

    rooms: Array = np.empty(0)
    weight: float = 0.0

    def merit(self, logs: Array) -> float:
        """From the worst logarithm of each objective."""
        soft, hard = np.split(logs, [len(logs) - len(self.rooms)])
        return float(soft.max() + self.weight * (hard + self.rooms).max(initial=0))


def improved_together(
    objectives: Sequence[ScenarioObjective],
    x: Array,
    points: Sequence[Array],
    penalty: Penalty | None = None,
    reach: float = _REACH,
) -> tuple[Array, float]:
    """One round for some objectives with the same unknowns, each on its own plants; its gain."""
    rooms, weight = penalty if penalty and len(penalty.rooms) else Penalty()
    metrics = [each.near(x).metric(each.shift, each.goal.sees_gain) for each in objectives]
    basis = basis_of(np.mean(metrics, 0))
    functions = [each.local(x, own) for each, own in zip(objectives, points, strict=True)]
    soft, counts = len(objectives) - len(rooms), list[int]()

    def evaluate(z: Array) -> tuple[Array, Array]:
        logs, jacobians = zip(*(function(z @ basis) for function in functions), strict=True)
        counts[:] = map(len, logs)
        shifts = np.repeat(np.append(np.zeros(soft), rooms), counts)
        return np.concatenate(logs) + shifts, np.vstack(jacobians) @ basis.T

    first = objectives[0]
    low, high = first.low, first.high
    changes = basis @ first.near(x).moves.reshape(len(basis), -1)
    spaces = np.concatenate(((high - x).ravel(), (x - low).ravel()))
    rows = np.vstack((changes.T, -changes.T))
    lengths = np.tile(np.linalg.norm(changes, axis=0), 2)
    kept = np.isfinite(spaces) & (lengths > 0)
    limits = rows[kept] / lengths[kept, None], spaces[kept] / lengths[kept]
    accuracy = first.goal.accuracy if penalty is None else _JOINT_ACCURACY
    z, gain = minimax(
        evaluate,
        len(basis),
        _ITERATIONS,
        accuracy,
        reach,
        limits,
        soft=lambda: sum(counts[:soft]),
        penalty=weight,
    )
    moved = np.clip(x + (z @ changes).reshape(x.shape), low, high)
    for end in (low, high):  # An end that is reached is met only to rounding.
        moved = np.where(np.abs(moved - end) < _AT_END * np.abs(moved - x), end, moved)
    for trial in (moved, moved + _SHORT_OF_END * (x - moved)) if gain > 0 else ():
        # The model need not be smooth at the end of a range, as a root is not at zero.
        with suppress(BadValue):
            for each in objectives if ((trial == low) | (trial == high))[high > low].any() else ():
                each.structure.around(trial)
            return trial, gain
    return x, 0.0
