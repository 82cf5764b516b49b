"""The cheapest gain that robustly stabilizes a given box, or the largest box that can be had.

Whether a box can be stabilized is settled first, on gains that depend only on its shape. So every
request of that shape meets the same limit, and the search for a cheap gain cannot move it.
"""

from collections.abc import Iterator
from functools import partial
from itertools import tee

import numpy as np

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.budget import BRIEF, FULL, Budget
from ..._analysis.branch_and_bound.refinement import optimize_and_prove
from ..._analysis.stability_margin import bracket, decided
from ..._family.loop import NOTHING, Loop, UncertainPlant
from ..._linalg.dense import EPS, Array, quiet
from ..._support.progress import Report, stage
from ..minimax.active_scenarios import Candidate, Optimizer, margin_of
from ..minimax.margin_ascent import OPTIMIZER_TIME, WORK
from . import riccati_designs
from .lq_cost import GainCost, ascent_of_gains
from .riccati_designs import Design

# A shape keeps this many bits, so that boxes which differ only in size have the very same one.
_SHAPE_BITS = 24
# Of the gains on a climb, one is kept each time the margin has grown by this factor.
_RUNG = 1.15
# A gain whose margin seems this much larger than the box gets a quick proof. Its work is so much
# less than that for the limit that it reaches no further.
_CLEAR, _QUICK = 1.02, BRIEF / 12
# The gap to which the limit is bracketed.
_LIMIT_RTOL = 0.005
# The cheapest gain for a box may be too delicate to prove. Those for these multiples of the box
# have more and more in hand. Each is mended a few times with plants that its proof runs into.
_INFLATIONS, _MENDS, _CHEAP_WORK = (1.0, 1.3, 1.8, 2.5), 3, BRIEF / 2


def _rungs(
    plant: UncertainPlant, weight: Array, starts: list[Array], report: Report
) -> Iterator[Candidate]:
    """The starts, some gains of the ascent from them, and its best."""
    ascent = ascent_of_gains(plant, weight, starts, report)
    yield from sorted(ascent.starts, key=margin_of, reverse=True)
    last = max(ascent.starts, key=margin_of)
    for part in (ascent.first(), ascent.rest()):
        best = last
        for candidate in part:
            best = max(best, candidate, key=margin_of)
            if candidate.margin > _RUNG * last.margin:
                yield (last := candidate)
        if best is not last:
            yield (last := best)


class _Ladder:
    """Rungs that can be read many times, and are climbed only as far as they are read."""

    def __init__(self, rungs: Iterator[Candidate]) -> None:
        self._rungs = rungs

    def __iter__(self) -> Iterator[Candidate]:
        self._rungs, reader = tee(self._rungs)
        return reader

    def tolerating(self, scale: float) -> Iterator[Array]:
        """The gains that seem to have a margin clearly above this scale."""
        return (rung.K for rung in self if rung.margin > _CLEAR * scale)


def _stabilizing(shaped: UncertainPlant, ladder: _Ladder, size: float, report: Report) -> Design:
    """A gain that is proved for the box of this size, or else the one with the largest box."""
    for K in ladder.tolerating(size):
        loop = Loop(shaped, K)
        if (proof := decided(loop, size, _QUICK, report).proof).scale >= size:
            return Design(loop, proof)
    rungs = sorted(ladder, key=margin_of, reverse=True)
    best = Design(Loop(shaped, rungs[0].K), NOTHING)
    for rung in rungs:
        if deadline.is_up() or best.proof.scale >= min(size, rung.margin / (1 + 2 * _LIMIT_RTOL)):
            break
        loop = Loop(shaped, rung.K)
        # A less robust gain can win only if a proof fell short, and then seldom by much.
        work = BRIEF if best.proof.scale else FULL
        design = Design(loop, bracket(loop, _LIMIT_RTOL, report, work=work).proof)
        best = max(best, design, key=lambda each: each.proof.scale)
    return best


def _cheapened(
    stabilizing: Design, weight: Array, ladder: _Ladder, size: float, report: Report
) -> Design:
    """The cheapest gain that can be proved for the unit box, if cheaper than `stabilizing`."""
    if deadline.is_up():
        return stabilizing
    plant = stabilizing.loop.plant
    optimizer = Optimizer(GainCost(plant, weight, Budget(WORK, report, OPTIMIZER_TIME)))
    ceiling = optimizer.worst_cost(stabilizing.loop.K, 1.0)[1]

    def start_for(scale: float) -> Array | None:
        return stabilizing.loop.K if scale == 1 else next(ladder.tolerating(scale * size), None)

    def optimize(scale: float) -> Loop | None:
        if deadline.is_up() or (K := start_for(scale)) is None:
            return None
        loop = Loop(plant, optimizer.cheapest(K, scale))
        return None if optimizer.worst_cost(loop.K, 1.0)[1] > ceiling else loop

    def learn(points: Array, scale: float) -> None:
        if (K := start_for(scale)) is not None:
            optimizer.add(points / scale, K, scale)

    prove = partial(riccati_designs.proved_for_box, work=_CHEAP_WORK)
    return (
        optimize_and_prove(optimize, prove, learn, backoffs=_INFLATIONS, tries=_MENDS)
        or stabilizing
    )


@quiet
def for_box(plant: UncertainPlant, weight: Array, backoff: float, report: Report) -> Design:
    """A gain proved for the box of scale 1, with the least worst cost that is found."""
    mantissas, exponents = np.frexp(plant.weights / plant.weights.max())
    shape = np.ldexp(np.round(mantissas * 2**_SHAPE_BITS), exponents - _SHAPE_BITS)
    shaped = plant._replace(weights=shape)
    size = float((plant.weights[shape > 0] / shape[shape > 0]).max()) * (1 + 4 * EPS)
    stabilizing = riccati_designs.auxiliary_if_it_proves(plant, weight)
    starts = (
        riccati_designs.starting_gains(shaped, weight, backoff)
        if stabilizing is None
        else [stabilizing.loop.K]
    )
    ladder = _Ladder(_rungs(shaped, weight, starts, stage(report, 0, 0.4)))
    if stabilizing is None:
        loop, proof = _stabilizing(shaped, ladder, size, stage(report, 0.4, 0.6))
        proof = proof._replace(scale=proof.scale / size)
        if proof.scale < 1 and deadline.has_run_out():
            return Design(Loop(plant, loop.K), proof)
        if proof.scale < 1:
            raise riccati_designs.out_of_reach(
                plant, proof.scale, "the best gain that was found and proved"
            )
        stabilizing = Design(Loop(plant, loop.K), proof)
    return _cheapened(stabilizing, weight, ladder, size, stage(report, 0.6, 1))
