"""Improve a gain against a working set of plants, to which a search adds the worst it finds."""

from typing import NamedTuple

import numpy as np

from .._kernels.dense import Array
from .._margins.bracket import searched
from .._margins.loop import Loop, Plant, vertices
from .._progress import Report
from .minimax import Objective

_ROUNDS = 60
_BUDGET = 3e11  # Operations for each optimizer, so that results repeat.


class Candidate(NamedTuple):
    """A gain, and the smallest unstable plant that a search found for it. Nothing is proved."""

    K: Array
    worst: Array | None

    @property
    def margin(self) -> float:
        return np.inf if self.worst is None else float(np.abs(self.worst).max())


def hope(candidate: Candidate) -> float:
    """The key by which candidates are ranked."""
    return candidate.margin


class Optimizer:
    """A cost, and a working set of plants: points of the unit box that grow with its scale."""

    def __init__(self, plant: Plant, weight: Array, report: Report) -> None:
        self.plant, self.report = plant, report
        self.objective = Objective(plant, weight)
        self.thorough = False  # Whether searches also cover the box with cells.
        terms, low = len(plant.weights), plant.one_sided - 1.0
        self.capacity = 24 if len(plant.G) <= 20 else 8
        if 2**terms < self.capacity:
            corners = vertices(terms, plant.one_sided)
        else:
            corners = np.random.default_rng(0).choice([low, 1.0], (self.capacity - 1, terms))
        self.points = np.unique(np.vstack((corners, np.zeros(terms))), axis=0)
        inside = np.random.default_rng(1).uniform(low, 1, (self.capacity // 3, terms))
        self.seeds = np.vstack((self.points, inside))

    def add(self, points: Array, K: Array, scale: float) -> None:
        """Put points into the working set, and drop the cheapest ones if it is full."""
        old = self.points
        old = old[(np.abs(old[:, None] - points).max(2) > 1e-4).all(1)]
        room = max(self.capacity - len(points), 1)
        if len(old) > room:
            old = old[np.argsort(-self.objective.values(K, old * scale), kind="stable")[:room]]
        self.points = np.vstack((old, points))

    def search(self, K: Array, near: float = 0.0, known: float = np.inf) -> Candidate:
        """Search for unstable plants, from somewhat below the scale `near` up to `known`."""
        self.objective.work += 1e4 * len(self.plant.G) ** 3 + 2e9 * self.thorough
        return Candidate(K, searched(Loop(self.plant, K), 0.3 * near, known, self.thorough).worst)

    def _peaks(self, K: Array, scale: float) -> tuple[Array, float]:
        """A few points of the unit box where the cost of K peaks, and the highest log cost."""
        starts = np.unique(np.vstack((self.points, self.seeds)), axis=0)
        peaks, values = self.objective.peaks(K, starts, scale)
        peaks, first = np.unique(peaks, axis=0, return_index=True)
        return peaks[np.argsort(-values[first], kind="stable")[:4]], float(values.max())

    def worst_cost(self, K: Array, scale: float) -> tuple[Array, float]:
        """Where the cost of K is highest, and its log: inf if the box holds an unstable plant."""
        worst = self.search(K, scale, scale).worst
        return self._peaks(K, scale) if worst is None else (worst[None] / scale, np.inf)

    def cheapest(self, K: Array, scale: float) -> Array:
        """From a gain that seems stable on the box, one with the least worst cost that is found."""
        peaks, lowest = self.worst_cost(K, scale)
        for _ in range(_ROUNDS // 2):
            if lowest == np.inf or self.objective.work > 2 * _BUDGET:
                break
            self.report(f"worst cost about {np.exp(lowest):.6g}")
            self.add(peaks, K, scale)
            trial = self.objective.minimized(K, self.points * scale)
            promised = self.objective.values(trial, self.points * scale).max()
            peaks, cost = self.worst_cost(trial, scale)
            if promised > lowest - 1e-5:
                return trial if cost < lowest else K
            if cost < lowest:
                K, lowest = trial, cost
        return K

    def grown(self, current: Candidate, goal: float = np.inf) -> list[Candidate]:
        """More and more robust gains, until one seems to tolerate `goal` or progress ends.

        The cost is a barrier: minimizing it on a box just inside the margin pushes the margin out.
        """
        history, optima = [current], list[Candidate]()
        scale = 0.7 * current.margin
        for _ in range(_ROUNDS):
            if current.worst is None or current.margin > goal or self.objective.work > _BUDGET:
                break
            self.report(f"margin about {current.margin:.6g}")
            self.add(current.worst[None] / current.margin, current.K, scale)
            if self.objective.values(current.K, self.points * scale).max() == np.inf:
                scale *= 0.9  # The search had missed a plant.
            elif (optimum := self._optimum(current.K, scale)) is not None:
                optima.append(current := optimum)
                gap = 1 - scale / optimum.margin
                stalled = (
                    len(optima) > 4 and optimum.margin < 1.003 * optima[-4].margin < 1.03 * scale
                )
                if len(optima) > 1 and gap < 0.05:
                    current = self._extrapolated(optimum, optimum.K - optima[-2].K, goal)
                history.append(current)
                if stalled or gap < 3e-4:
                    break
                scale = current.margin * (1 - 0.3 * gap)
        return history

    def _optimum(self, K: Array, scale: float) -> Candidate | None:
        """The best gain for the working set; None if the set lacked a plant, which it now has."""
        trial = self.objective.minimized(K, self.points * scale)
        # Narrow islands of instability slip between a search's steps, but seldom past the cost.
        peaks, cost = self._peaks(trial, scale)
        self.add(peaks, K, scale)
        if cost == np.inf:
            return None
        found = self.search(trial, scale)
        if found.worst is not None and found.margin <= scale:
            self.add(found.worst[None] / scale, K, scale)
            return None
        return found

    def _extrapolated(self, start: Candidate, step: Array, goal: float) -> Candidate:
        """Follow the optima further, as the barrier lets the margin out only a little a round."""
        best = start
        for length in (1, 3, 9):
            trial = start.K + length * step
            if best.margin > goal or self._peaks(trial, best.margin)[1] == np.inf:
                break
            found = self.search(trial, best.margin)
            if not best.margin < found.margin < np.inf:
                break
            best = found
        return best
