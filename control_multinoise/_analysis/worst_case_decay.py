"""The slowest decay rate on a box, by the robust stability of the alpha-shifted loop.

Every pole decays faster than alpha exactly if ``A + alpha I``, or ``exp(alpha) A``, is stable.
"""

from typing import NamedTuple

import numpy as np

from .. import _deadline as deadline
from .._family.corners import some_corners
from .._family.diagonal_blocks import growth_rates
from .._family.loop import Loop
from .._family.system import SystemOnBox
from .._linalg.dense import Array
from .._meansquare.stability import is_stable
from .._support.progress import Report
from .branch_and_bound.budget import BRIEF
from .stability_margin import decided

# A decay rate that is not proved within the gap is tried within gaps that grow by this factor.
_GAP_RATIO, _WIDEST_GAP = 4.0, 0.6
# The slowest plant is first looked for among this many. Each try may find a slower one.
_POINTS, _TRIES = 256, 20
# A plant that is just too slow has this many points on its ray looked at.
_RAY_POINTS = 32


class DecayBracket(NamedTuple):
    """No plant decays slower than `proved`, and the one at `point` has the rate `attained`."""

    proved: float
    attained: float
    point: Array


def decay_bracket(system: SystemOnBox, loop: Loop, rtol: float, report: Report) -> DecayBracket:
    """The slowest decay rate on a box that is proved stable. `loop` is the system's own."""
    terms = len(system.labels)
    rng = np.random.default_rng(0)
    points = np.vstack((some_corners(terms, _POINTS, rng), rng.uniform(-1, 1, (_POINTS, terms))))
    growths = growth_rates(loop)

    def rates(points: Array) -> Array:
        found = growths(points)
        return -np.log1p(np.maximum(found, np.nextafter(-1, 0))) if loop.discrete else -found

    point = points[rates(points).argmin()]
    gap = rtol
    for _ in range(_TRIES):
        attained = float(rates(point[None])[0])
        faster = system.loop(rate := attained * (1 - gap))
        found = decided(faster, 1.0, BRIEF, report) if is_stable(faster.nominal) else None
        if found and found.proof.scale >= 1:
            return DecayBracket(rate, attained, point)
        if found and found.worst is not None and found.upper <= 1:
            # It is just too slow. The slowest one is usually further out on its ray.
            ray = np.linspace(1, 1 / found.upper, _RAY_POINTS)[:, None] * found.worst
            point = ray[rates(ray).argmin()]
        elif (gap := gap * _GAP_RATIO) > _WIDEST_GAP or deadline.is_up():
            break
    return DecayBracket(0.0, attained, point)
