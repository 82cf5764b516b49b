"""The worst decay rate, damping or natural frequency on a box, by the stability of other loops.

Every pole decays faster than alpha exactly if ``A + alpha I``, or ``exp(alpha) A``, is stable. Each
is smaller than w exactly if ``A / w`` is stable in discrete time. And each lies to one side of two
conjugate lines exactly if the Kronecker product of a rotation and A, less an offset, is stable.
"""

from typing import NamedTuple

import numpy as np

from .. import _deadline as deadline
from .._expressions.varying import block_matrix, lifted
from .._family.corners import some_corners
from .._family.diagonal_blocks import poles_at
from .._family.loop import NOTHING, Loop
from .._family.system import SystemOnBox
from .._linalg.delta_operator import step_of
from .._linalg.dense import Array
from .._lti import pole_regions
from .._lti.pole_regions import Measure
from .._meansquare.stability import is_stable
from .._support.progress import Report
from .branch_and_bound.budget import BRIEF
from .stability_margin import Bracket, decided

# A level that is not proved within the gap is tried within gaps that grow by this factor.
_GAP_RATIO, _WIDEST_GAP = 4.0, 1.5
# The worst plant is first looked for among this many. Each try may find a worse one.
_POINTS, _TRIES = 256, 20
# A plant that just fails has this many points on its ray looked at.
_RAY_POINTS = 32


class PoleBracket(NamedTuple):
    """No pole of any plant has a measure above `proved`, and one at `point` has `attained`."""

    proved: float
    attained: float
    point: Array


def _loops(system: SystemOnBox, measure: Measure, level: float, poles: np.ndarray) -> list[Loop]:
    """Loops that are all stable only if the measure is below the level; none if that fails."""
    n = system.n
    A = system.S[:n, :n]
    if measure is pole_regions.time_constant:
        return [system.loop(1 / level)]
    if system.discrete:
        lines = pole_regions.half_planes(measure, level, poles)
    elif measure is pole_regions.frequency:
        return [system.with_matrix(A * (1 / level))._replace(discrete=True).loop()]
    else:
        lines = [(complex(1, (level**2 - 1) ** -0.5), 0.0)]
    A = A - step_of(system.discrete) * np.eye(n)
    turned = (
        block_matrix([[A * x.real, A * x.imag], [A * -x.imag, A * x.real]]) - offset * np.eye(2 * n)
        for x, offset in lines
    )
    return [system.with_states(lifted(M), 2 * n)._replace(discrete=False).loop() for M in turned]


def _first_failure(loops: list[Loop], report: Report) -> Bracket | None:
    """The bracket of the first loop that is not proved stable, or None."""
    for loop in loops:
        found = decided(loop, 1.0, BRIEF, report) if is_stable(loop.nominal) else Bracket(NOTHING)
        if found.proof.scale < 1:
            return found
    return None


def pole_bracket(
    system: SystemOnBox, loop: Loop, measure: Measure, rtol: float, report: Report
) -> PoleBracket:
    """For a box that is proved stable. `loop` is the system's own."""
    terms = len(system.labels)
    rng = np.random.default_rng(0)
    points = np.vstack((some_corners(terms, _POINTS, rng), rng.uniform(-1, 1, (_POINTS, terms))))
    points = np.vstack((np.zeros(terms), points if terms else points[:0]))
    poles_of = poles_at(loop)
    poles, gap = poles_of(points), rtol
    for _ in range(_TRIES):
        values = measure(pole_regions.continuous(poles, loop.discrete)).max(1)
        point, attained = points[values.argmax()], float(values.max())
        loops = _loops(system, measure, level := attained * (1 + gap), poles.ravel())
        failure = _first_failure(loops, report) if loops else Bracket(NOTHING)
        if failure is None:
            return PoleBracket(level, attained, point)
        if failure.worst is not None and 0 < failure.upper <= 1:
            # It only just fails. The worst one is usually further out on its ray.
            ray = np.linspace(1, 1 / failure.upper, _RAY_POINTS)[:, None] * failure.worst
            points, poles = np.vstack((points, ray)), np.vstack((poles, poles_of(ray)))
        elif (gap := gap * _GAP_RATIO) > _WIDEST_GAP or deadline.is_up():
            break
    return PoleBracket(np.inf, attained, point)
