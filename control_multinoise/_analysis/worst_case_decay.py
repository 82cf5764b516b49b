"""What a tuning aims at, proved for the box of scale 1: a gain, a decay rate or the margin."""

from typing import NamedTuple

import numpy as np

from .._family.diagonal_blocks import growth_rates
from .._family.loop import Loop, vertices
from .._family.system import System
from .._linalg.dense import Array, quiet
from .._meansquare.stability import is_stable
from .._support.progress import Report
from .branch_and_bound.budget import BRIEF, FULL
from .stability_margin import bracket, decided, verdict
from .worst_case_gain import gain_bracket

# The gap that a proof aims for, and that for a loop without uncertainty, where digits are cheap.
_RTOL, _CERTAIN_RTOL = 0.002, 1e-6
# Without a bound on the gain a tuning has no result, so that gets much work. A better one does not.
_GAIN_WORK, _POLISH = 6 * FULL, FULL / 4
# A decay rate that is not proved within the gap is tried within gaps that grow by this factor.
_GAP_RATIO, _WIDEST_GAP = 4.0, 0.6
# The slowest plant is first looked for among this many. Each try may find a slower one.
_POINTS, _TRIES = 256, 20
# A plant that is just too slow has this many points on its ray looked at.
_RAY_POINTS = 32


class Performance(NamedTuple):
    """`attained` is the value at `point`. Where nothing is proved, `proved` is as bad as can be."""

    proved: float
    attained: float
    point: Array | None
    is_stable: bool = True

    @staticmethod
    def rank(aim: str, value: float) -> float:
        """The logarithm that is lower for better values."""
        return float(np.log(value)) * (1 if aim in ("hinf", "h2") else -1)


def _decay(system: System, loop: Loop, rtol: float, report: Report) -> Performance:
    terms, rng = len(system.labels), np.random.default_rng(0)
    few = 2**terms <= _POINTS
    corners = vertices(terms, False) if few else rng.choice([-1.0, 1.0], (_POINTS, terms))
    points, growths = np.vstack((corners, rng.uniform(-1, 1, (_POINTS, terms)))), growth_rates(loop)

    def rates(points: Array) -> Array:
        found = growths(points)
        return -np.log1p(np.maximum(found, np.nextafter(-1, 0))) if loop.discrete else -found

    point, gap = points[rates(points).argmin()], rtol
    for _ in range(_TRIES):
        attained = float(rates(point[None])[0])
        faster = system.loop(rate := attained * (1 - gap))
        found = decided(faster, 1.0, BRIEF, report) if is_stable(faster.nominal) else None
        if found and found.proof.scale >= 1:
            return Performance(rate, attained, point)
        if found and found.worst is not None and found.upper <= 1:
            # It is just too slow. The slowest one is usually further out on its ray.
            ray = np.linspace(1, 1 / found.upper, _RAY_POINTS)[:, None] * found.worst
            point = ray[rates(ray).argmin()]
        elif (gap := gap * _GAP_RATIO) > _WIDEST_GAP:
            break
    return Performance(0.0, attained, point)


@quiet
def performance(system: System, aim: str, report: Report) -> Performance:
    """Stability first, and then the aim: "hinf", "h2", "decay" or "margin"."""
    loop, worst = system.loop(), np.inf if aim in ("hinf", "h2") else 0.0
    rtol = _RTOL if system.sides.any() else _CERTAIN_RTOL
    if not is_stable(loop.nominal):
        return Performance(worst, worst, None, False)
    if aim == "margin":
        found = bracket(loop, rtol, report)
        return Performance(found.proof.scale, found.upper, None)
    if (stable := verdict(loop, report)).proof.scale < 1:
        return Performance(worst, worst, stable.worst if stable.upper <= 1 else None, False)
    if aim == "decay":
        return _decay(system, loop, rtol, report)
    gain = gain_bracket(system, aim == "h2", rtol, _GAIN_WORK, report, _POLISH)
    return Performance(gain.upper, gain.lower, gain.point)
