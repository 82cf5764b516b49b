"""Direct design: optimize the gain against the worst plants, then prove what was reached."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._kernels.continuation import noise_path
from .._kernels.dense import Array, quiet
from .._kernels.riccati import padded, solve_riccati
from .._kernels.stabilizability import path_limit
from .._margins.bracket import BRIEF, Bracket, bracket, unit_box
from .._margins.loop import Loop, Plant
from .._progress import Report
from .optimizer import Candidate, Optimizer, hope
from .paper import Design, auxiliary_for_box, path_of

# The cheapest gain for a box may be too delicate to prove. Those for these multiples of the box
# have more and more in hand.
_INFLATIONS = (1.0, 1.3, 1.8, 2.5)


class Miss(NamedTuple):
    """Only the share `limit` of a box was proved. If doubtful, more effort may do better."""

    limit: float
    is_doubtful: bool


@quiet
def most_robust(
    weight: Array, starts: list[Array], best: tuple[Loop, Bracket], rtol: float, report: Report
) -> tuple[Loop, Bracket]:
    """The gain with the largest proved margin: `best`, or one grown from a gain in `starts`."""
    plant = best[0].plant
    optimizer = Optimizer(plant, weight, report)
    optimizer.objective.weigh_evenly(starts[0])
    history = [each for K in starts for each in optimizer.grown(optimizer.search(K))]
    for _ in range(4):
        candidate = max(history, key=hope, default=None)
        if candidate is None or candidate.margin <= best[1].proof.scale * 1.001:
            break
        loop = Loop(plant, candidate.K)
        found = bracket(loop, rtol, report)
        best = max(best, (loop, found), key=lambda result: result[1].proof.scale)
        history = [each for each in history if each.margin < 0.97 * candidate.margin]
        if found.upper < 0.98 * candidate.margin and not optimizer.thorough:
            # The proof found a plant that the search had missed: grow again, with more care.
            optimizer.thorough = True
            history = optimizer.grown(Candidate(best[0].K, best[1].worst))
        elif found.proof.scale * 1.1 < found.upper:
            break  # The budget ran out, as it would for the next gain.
    return best


def _starts(plant: Plant, weight: Array, backoff: float) -> list[Array]:
    """The gains of the paper's algorithms where there are any, as `most_robust` starts from them.

    A third is designed for noise that ignores the directions' units. Where a limit is infinite,
    plenty of noise stands in for it.
    """
    paths = [path_of(plant, "shared"), path_of(plant, "auxiliary")]
    starts = []
    for path in (*paths, noise_path(plant.dynamics(plant.weights**2))):
        for cost in (weight, padded(weight, 1e-6)):
            with suppress(LinAlgError):
                limit = path_limit(path)
                starts.append(
                    solve_riccati(path.at((1 - backoff) * limit if limit < np.inf else 4.0), cost).K
                )
                break
    return starts or [solve_riccati(paths[0].at(0.0), padded(weight, 1e-6)).K]


class _Supply:
    """Gains that seem to tolerate a given scale, grown from the starts only as far as is asked."""

    def __init__(self, plant: Plant, weight: Array, starts: list[Array], report: Report) -> None:
        self.optimizer = Optimizer(plant, weight, report)
        found = [self.optimizer.search(K) for K in starts]
        self.starts = sorted(found[:2], key=hope, reverse=True) + found[2:]
        self.optimizer.objective.weigh_evenly(self.starts[0].K)
        self.best, self.growing = max(found, key=hope), list(self.starts)

    def tolerating(self, scale: float) -> Array | None:
        goal = 1.02 * scale
        while self.growing and self.best.margin <= goal:
            reached = max(self.optimizer.grown(self.growing.pop(0), goal), key=hope)
            self.best = max(self.best, reached, key=hope)
            if reached.margin > goal:
                self.growing.insert(0, reached)
        return self.best.K if self.best.margin > scale else None


def _cheap_design(optimizer: Optimizer, supply: _Supply, ceiling: float) -> Design | None:
    """The cheapest gain that can be proved for the unit box, if its log cost is below `ceiling`."""
    for scale in _INFLATIONS:
        if (K := supply.tolerating(scale)) is None:
            break
        for _ in range(3):
            loop = Loop(optimizer.plant, optimizer.cheapest(K, scale))
            if optimizer.worst_cost(loop.K, 1.0)[1] > ceiling:
                return None
            attempt = unit_box(loop)
            if attempt.proof.scale >= 1:
                return Design(loop, attempt.proof)
            if attempt.worst is None or attempt.upper > 1:
                break
            optimizer.add(attempt.worst[None] / scale, K, scale)
            optimizer.thorough = True
    return None


@quiet
def for_box(
    plant: Plant,
    weight: Array,
    backoff: float,
    rtol: float,
    report: Report,
    fallback: Design | None = None,
) -> Design | Miss:
    """A gain proved for the box of scale 1, with the least worst cost that is found.

    The search starts from `fallback`, a design for the box; by default Algorithm 2's.
    """
    if fallback is None:
        with suppress(LinAlgError):
            fallback = auxiliary_for_box(plant, weight)
    starts = _starts(plant, weight, backoff) if fallback is None else [fallback.loop.K]
    optimizer, supply = Optimizer(plant, weight, report), _Supply(plant, weight, starts, report)
    ceiling = np.inf if fallback is None else optimizer.worst_cost(starts[0], 1.0)[1]
    if design := _cheap_design(optimizer, supply, ceiling) or fallback:
        return design

    miss = Miss(0.0, supply.best.margin > 0.9)
    for candidate in (supply.best, *supply.starts):
        if candidate.margin > miss.limit * (1 + 2 * rtol):
            loop, spare = Loop(plant, candidate.K), candidate.margin - 1
            found = bracket(loop, spare if 0 < spare < rtol else rtol, report, effort=BRIEF)
            if found.proof.scale >= 1:
                return Design(loop, found.proof)
            misled = found.upper < 0.98 * candidate.margin
            miss = Miss(max(miss.limit, found.proof.scale), miss.is_doubtful or misled)
    return miss
