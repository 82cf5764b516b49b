"""Where a tuning starts: at random unknowns, and at the first stable loop beyond each."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._analysis.branch_and_bound.budget import Budget
from ..._linalg.dense import Array
from ..._meansquare.stability import is_stable
from .goals import TimeConstants
from .scenario_objective import ScenarioObjective, basis_of
from .structures import Structure

# A tuning takes at most this many random starts.
_MOST_STARTS = 16
# Random starts lie these many times the loop's own size away. The first only splits equal poles.
_SCATTER = (1e-3, 1.0, 3.0, 0.3, 10.0)
# To stabilize, the boundary is put this fraction of the worst pole's size beyond that pole, and
# pushed back in short rounds. A round that gains less than this fraction of that distance is a
# stall.
_CLEARANCE, _SHORT_REACH, _STALL, _MOST_STALLS, _MOST_PUSHES = 0.3, 1.0, 0.05, 4, 40
# A loop counts as stabilized once its poles are inside by this fraction of their size.
_INSIDE = 1e-7


def _abscissa(objective: ScenarioObjective, x: Array) -> tuple[float, float]:
    """The growth rate of the worst pole, and a rate that is typical beside it."""
    poles = objective.near(x).poles
    worst = poles.rates[0].argmin()
    sizes = np.abs(poles.poles[0])
    typical = max(sizes[worst], _STALL * np.median(sizes)) or 1.0
    typical = min(typical, 1) if objective.near(x).discrete else typical
    return -float(poles.rates[0, worst]), float(typical)


def stabilized(structure: Structure, x: Array, budget: Budget) -> Array | None:
    """Unknowns that make the nominal loop stable, by minimizing its slowness behind a shift."""
    objective = ScenarioObjective(structure, TimeConstants(), budget, x)
    stalls = 0
    for _ in range(_MOST_PUSHES):
        worst, typical = _abscissa(objective, x)
        if worst < -_INSIDE * typical and is_stable(structure.fixed(x).loop().nominal):
            return x
        if stalls > _MOST_STALLS or budget.is_spent:
            break
        distance = _CLEARANCE ** (1 + stalls) * typical
        objective.shift = worst + distance
        x = objective.improved(x, np.zeros((1, objective.terms)), _SHORT_REACH)[0]
        if _abscissa(objective, x)[0] > worst - _STALL * distance:
            stalls += 1
    return None


def scattered(objective: ScenarioObjective, x: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Random starts near x, and then anywhere within the ranges."""
    low, high = objective.structure.low, objective.structure.high
    near = objective.near(x)
    worst, typical = _abscissa(objective, x)
    basis = basis_of(near.metric(max(worst + typical, 0)))
    is_ranged = np.isfinite(high - low)
    for k in range(_MOST_STARTS):
        step = _SCATTER[k % len(_SCATTER)] * rng.standard_normal(len(basis)) @ basis
        start: Any = x + np.tensordot(step, near.moves, 1)
        if k % 2:
            start = np.where(is_ranged, low + rng.random(x.shape) * (high - low), start)
        start = start.clip(low, high)
        step = np.linalg.lstsq(near.moves.reshape(len(basis), -1).T, (start - x).ravel())[0]
        if not near.family.is_undefined(near.own(np.zeros((1, near.terms)), step))[0]:
            yield start
