"""Gains from the plain regulator to a robust one, in order of rising cost and rising margin."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.budget import BRIEF
from ..._analysis.stability_margin import RTOL, bracket, searched
from ..._family.loop import NOTHING, Loop, UncertainPlant
from ..._linalg.dense import Array, quiet
from ..._support.progress import Report, stage
from ...errors import BadValue
from . import riccati_designs
from .lq_cost import cost_matrix
from .max_margin import Proved, most_robust
from .min_cost import for_box
from .riccati_designs import Design

# The default of `robust_design`, so that the curve ends at its gain.
BACKOFF = 0.01
# Margins within this fraction of one another print alike.
_SAME_MARGIN = 1e-5
# Under a time limit: the fractions of what is left for all the designs, for the most robust one,
# and for each of the paper's paths.
_DESIGN_TIME, _STAGE_TIME, _PATH_TIME = 0.7, 0.5, 0.25


class _Point(NamedTuple):
    cost: float
    margin: float
    design: int


def _cost(loop: Loop, weight: Array) -> float:
    return float(np.trace(cost_matrix(loop.without_decay.nominal, loop.K, weight)))


def front(pairs: Sequence[tuple[float, float]]) -> list[int]:
    """Of some pairs of a cost and a margin, those that no other beats on both, by rising cost."""
    found: list[int] = []
    for k in sorted(range(len(pairs)), key=lambda k: (pairs[k][0], -pairs[k][1])):
        if not found or pairs[k][1] > pairs[found[-1]][1] * (1 + _SAME_MARGIN):
            found.append(k)
    return found


def _front(points: list[_Point]) -> list[_Point]:
    return [points[k] for k in front([point[:2] for point in points])]


def _spread(points: list[_Point], count: int) -> list[_Point]:
    """At most `count` of them, with both ends, and with margins about evenly apart."""
    points = list(points)
    while len(points) > count:
        margins = np.array([point.margin for point in points])
        del points[1 + int(np.nan_to_num(margins[2:] - margins[:-2]).argmin())]
    return points


def _on_the_paths(plant: UncertainPlant, weight: Array, fractions: Array) -> list[Design]:
    """The paper's algorithms, stopped at fractions of the way to their limits."""
    found = []
    # A margin grows about as the root of Algorithm 1's noise, and as Algorithm 2's own box.
    for method, power in zip(riccati_designs.ALGORITHMS, (2, 1), strict=True):
        # The first order of a plant may have no limit.
        with suppress(LinAlgError, BadValue), deadline.optional(_PATH_TIME):
            path = riccati_designs.path_of(plant, method)
            end = (1 - BACKOFF) * riccati_designs.finite_limit(path)
            for t in end * fractions**power:
                found.append(riccati_designs.design_at(plant, weight, method, path, t))
    return found


def _towards(
    last: Proved, first: Design, climbed: list[Array], weight: Array, count: int
) -> list[Design]:
    """At most `count` promising designs, from `first` up to but without `last`."""
    plant = last.loop.plant
    designs = [first, Design(last.loop, NOTHING)]
    start = _Point(_cost(first.loop, weight), searched(first.loop).upper, 0)
    end = _Point(_cost(last.loop, weight), last.found.upper, 1)
    points = [start]

    def consider(design: Design) -> None:
        if deadline.is_up():
            return
        with suppress(LinAlgError):  # A blend of two stabilizing gains need not stabilize.
            point = _Point(_cost(design.loop, weight), searched(design.loop).upper, len(designs))
            if point.margin < last.scale and start.cost < point.cost < end.cost:
                designs.append(design)
                points.append(point)

    for design in _on_the_paths(plant, weight, np.linspace(0, 1, count + 1)[1:]):
        consider(design)
    for K in climbed:
        consider(Design(Loop(plant, K), NOTHING))
    # Those often bunch up, so the widest gaps are filled with blends of their two ends.
    blended: set[tuple[_Point, _Point]] = set()
    for _ in range(count):
        if gaps := set(pairwise([*_front(points), end])) - blended:
            blended.add(ends := max(gaps, key=lambda gap: (gap[1].margin - gap[0].margin, gap)))
            K = (designs[ends[0].design].loop.K + designs[ends[1].design].loop.K) / 2
            consider(Design(Loop(plant, K), NOTHING))
    return [designs[point.design] for point in _spread([*_front(points), end], count + 1)[:-1]]


def _for_fractions(
    plant: UncertainPlant, weight: Array, count: int, report: Report
) -> Iterator[Design]:
    """Designs for fractions of the box. The largest is first, so one out of reach fails at once."""
    for k, fraction in enumerate(np.linspace(1, 0, count + 1)[:-1]):
        part = plant._replace(weights=plant.weights * fraction)
        if k and deadline.is_up():
            return
        with deadline.part(1 / (count - k) if k else _STAGE_TIME):
            loop, proof = for_box(part, weight, BACKOFF, stage(report, k / count, (k + 1) / count))
        yield Design(Loop(plant, loop.K), proof._replace(scale=proof.scale * fraction))


@quiet
def curve(
    plant: UncertainPlant, weight: Array, count: int, has_box: bool, report: Report
) -> list[Proved]:
    """At most `count` gains, up to one for the box of scale 1, or else to the default design."""
    first = riccati_designs.regulator(plant, weight)
    designing = stage(report, 0, 0.5)
    proved = []
    with deadline.part(_DESIGN_TIME):
        if has_box:
            designs = [first, *_for_fractions(plant, weight, count - 1, designing)]
        else:
            with deadline.part(_STAGE_TIME):
                last, climbed = most_robust(
                    plant, weight, BACKOFF, designing, must_be_maximum=False
                )
            designs = _towards(last, first, [each.K for each in climbed], weight, count - 1)
            proved.append(last)
    for k, (loop, proof) in enumerate(designs):
        report(f"proving gain {k + 1} of {len(designs)}", (1 + k / len(designs)) / 2)
        with deadline.part(1 / (len(designs) - k)):
            found = bracket(loop, RTOL, known=proof, work=BRIEF, must_decide=has_box)
        proved.append(Proved(loop, found))
    points = [_Point(_cost(each.loop, weight), each.scale, k) for k, each in enumerate(proved)]
    return [proved[point.design] for point in _front(points)]
