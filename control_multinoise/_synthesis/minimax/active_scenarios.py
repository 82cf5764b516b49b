"""Minimax design by active scenarios: ``min over K of max over the box of cost(K, plant)``.

The unknowns K are improved against a working set of plants, to which a search adds the worst that
it finds. They are a state gain, a compensator or tunable Parameters. Only the objective knows
which.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ... import _deadline as deadline
from ..._analysis.branch_and_bound import destabilizing_search
from ..._analysis.branch_and_bound.budget import PROBE, Budget
from ..._analysis.stability_margin import probed, searched
from ..._family.corners import lower_end, some_corners
from ..._family.loop import Loop
from ..._linalg.dense import Array
from .slsqp import SMALL_STATES

# The working set holds this many plants, and fewer where each is dear. A round adds a few peaks,
# and a peak this near a plant of the set replaces it.
_CAPACITY, _CAPACITY_IF_LARGE, _NEW_PEAKS, _SAME_POINT = 24, 8, 4, 1e-4
# Optimizations that have not settled after this many rounds are running away to infinite gain.
_ROUNDS = 60
# A search starts at this fraction of the margin that it expects, and looks at about this many
# points.
_SEARCH_FROM, _SEARCH_POINTS = 0.3, 100
# Probes stop after this many that neither found a plant nor came within this fraction of the
# margin: the loop is then too large for them.
_VAIN_PROBES, _PROBE_REACH = 2, 0.05
# The probes that go on are those of small loops, which need far less than they may take.
_USUAL_PROBE = PROBE / 4
# The least worst cost is found to this relative accuracy.
_COST_RTOL = 1e-5
# The first box of a growth is this fraction of the margin. Each later one leaves this fraction of
# the room that the last optimum had, and one that turns out to hold an unstable plant shrinks by
# this.
_FIRST_BOX, _ROOM_KEPT, _RETREAT = 0.7, 0.3, 0.9
# With less room than this the barrier lets the margin out only a little a round, so the path of
# the optima is followed further, by these multiples of its last step.
_LITTLE_ROOM, _EXTRAPOLATIONS = 0.05, (1, 3, 9)


class Objective(Protocol):
    """A map from unknowns to an uncertain loop, and the logarithm of that loop's cost."""

    states: int
    terms: int
    one_sided: bool
    budget: Budget

    def loop(self, K: Array, /) -> Loop: ...

    def is_near(self, K: Array, other: Array, fraction: float, /) -> bool:
        """Whether two values of the unknowns differ by less than this fraction."""

    def values(self, K: Array, points: Array, /) -> Array:
        """The log cost at each point; inf where the loop is not stable."""

    def peaks(self, K: Array, starts: Array, scale: float, /) -> tuple[Array, Array]:
        """Local maxima of the cost over the box of this scale: points of the unit box, values."""

    def minimized(self, K: Array, points: Array, /) -> Array:
        """Unknowns with a worst cost on these points no higher than K's."""


class Candidate(NamedTuple):
    """A gain, and the smallest unstable plant that a search found for it. Nothing is proved."""

    K: Array
    worst: Array | None

    @property
    def margin(self) -> float:
        return np.inf if self.worst is None else float(np.abs(self.worst).max())


def margin_of(candidate: Candidate) -> float:
    """The key by which candidates are ranked."""
    return candidate.margin


class Round(NamedTuple):
    """A step of a growth. `room` is how far its box lay inside the margin, relative to that."""

    candidate: Candidate
    room: float


class Optimizer:
    """A cost, and a working set of plants: points of the unit box that grow with its scale."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.budget = objective, objective.budget
        self._probes_left = _VAIN_PROBES
        terms = objective.terms
        low = lower_end(objective.one_sided)
        self.capacity = _CAPACITY if objective.states <= SMALL_STATES else _CAPACITY_IF_LARGE
        corners = some_corners(
            terms, self.capacity - 1, np.random.default_rng(0), objective.one_sided
        )
        self.points = np.unique(np.vstack((corners, np.zeros(terms))), axis=0)
        inside = np.random.default_rng(1).uniform(low, 1, (self.capacity // 3, terms))
        self.seeds = np.vstack((self.points, inside))

    def add(self, points: Array, K: Array, scale: float) -> None:
        """Put points into the working set, and drop the cheapest ones if it is full."""
        old = self.points
        old = old[(np.abs(old[:, None] - points).max(2) > _SAME_POINT).all(1)]
        room = max(self.capacity - len(points), 1)
        if len(old) > room:
            old = old[np.argsort(-self.objective.values(K, old * scale), kind="stable")[:room]]
        self.points = np.vstack((old, points))

    def search(self, K: Array, near: float = 0.0, known: float = np.inf) -> Candidate:
        """Search for unstable plants, from somewhat below the scale `near` up to `known`."""
        self.budget.spend(_SEARCH_POINTS * destabilizing_search.cost(self.objective.states))
        return Candidate(K, searched(self.objective.loop(K), _SEARCH_FROM * near, known).worst)

    def confirmed(self, candidate: Candidate) -> Candidate:
        """A closer look, since an optimizer is drawn to the very gains that fool a search."""
        if candidate.worst is None or not self._probes_left or deadline.is_up():
            return candidate
        self.budget.spend(_USUAL_PROBE)
        found = probed(self.objective.loop(candidate.K), candidate.worst)
        is_in_vain = found.upper == candidate.margin > (1 + _PROBE_REACH) * found.proof.scale
        if is_in_vain:
            self._probes_left -= 1
        return Candidate(candidate.K, found.worst)

    def peaks(self, K: Array, scale: float) -> tuple[Array, float]:
        """A few points of the unit box where the cost of K peaks, and the highest log cost."""
        starts = np.unique(np.vstack((self.points, self.seeds)), axis=0)
        peaks, values = self.objective.peaks(K, starts, scale)
        peaks, first = np.unique(peaks, axis=0, return_index=True)
        return peaks[np.argsort(-values[first], kind="stable")[:_NEW_PEAKS]], float(values.max())

    def worst_cost(self, K: Array, scale: float) -> tuple[Array, float]:
        """Where the cost of K is highest, and its log: inf if the box holds an unstable plant."""
        worst = self.search(K, scale, scale).worst
        return self.peaks(K, scale) if worst is None else (worst[None] / scale, np.inf)

    def _minimized(self, K: Array, scale: float) -> Array:
        with self.budget.time():
            return self.objective.minimized(K, self.points * scale)

    def cheapest(self, K: Array, scale: float) -> Array:
        """From a gain that seems stable on the box, one with the least worst cost that is found."""
        peaks, lowest = self.worst_cost(K, scale)
        for _ in range(_ROUNDS // 2):
            if lowest == np.inf or self.budget.is_spent:
                break
            self.budget.announce(f"worst cost about {np.exp(lowest):.6g}")
            self.add(peaks, K, scale)
            trial = self._minimized(K, scale)
            promised = self.objective.values(trial, self.points * scale).max()
            peaks, cost = self.worst_cost(trial, scale)
            if promised > lowest - _COST_RTOL:
                return trial if cost < lowest else K
            if cost < lowest:
                K, lowest = trial, cost
        return K

    def growth(self, current: Candidate) -> Iterator[Round]:
        """More and more robust gains, for as long as they are asked for.

        The cost is a barrier: minimizing it on a box just inside the margin pushes the margin out.
        """
        scale = _FIRST_BOX * current.margin
        before = None
        for _ in range(_ROUNDS):
            if current.worst is None or self.budget.is_spent:
                return
            self.budget.announce("making the gain more robust")
            self.add(current.worst[None] / current.margin, current.K, scale)
            if self.objective.values(current.K, self.points * scale).max() == np.inf:
                scale *= _RETREAT  # The search had missed a plant.
            elif (optimum := self._optimum(current.K, scale)) is not None:
                current = optimum
                room = 1 - scale / optimum.margin
                if before is not None and room < _LITTLE_ROOM:
                    current = self._extrapolated(optimum, optimum.K - before)
                yield Round(current, room)
                scale = current.margin * (1 - _ROOM_KEPT * room)
                before = optimum.K

    def _optimum(self, K: Array, scale: float) -> Candidate | None:
        """The best gain for the working set; None if the set lacked a plant, which it now has."""
        trial = self._minimized(K, scale)
        # Narrow islands of instability slip between a search's steps, but seldom past the cost.
        peaks, cost = self.peaks(trial, scale)
        self.add(peaks, K, scale)
        if cost == np.inf:
            return None
        found = self.confirmed(self.search(trial, scale))
        if found.worst is not None and found.margin <= scale:
            self.add(found.worst[None] / scale, K, scale)
            return None
        return found

    def _extrapolated(self, start: Candidate, step: Array) -> Candidate:
        best = start
        for length in _EXTRAPOLATIONS:
            trial = start.K + length * step
            if self.peaks(trial, best.margin)[1] == np.inf:
                break
            found = self.search(trial, best.margin)
            if not best.margin < found.margin < np.inf:
                break
            best = found
        return best if best is start else max(start, self.confirmed(best), key=margin_of)
