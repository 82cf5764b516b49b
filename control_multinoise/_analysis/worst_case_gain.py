"""Robust performance: the worst-case H-infinity or H2 gain on the box of scale 1.

A search climbs to the highest gain, and branch and bound proves a level just above that.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from .. import _deadline as deadline
from .._family.corners import some_corners
from .._family.diagonal_blocks import DiagonalBlock
from .._family.input_output import BalancedSystem, balanced_system
from .._family.system import SystemOnBox
from .._linalg.dense import Array, quiet
from .._lti import system_norms
from .._support.progress import Report, silent
from .branch_and_bound import destabilizing_search
from .branch_and_bound.budget import FULL, Budget
from .branch_and_bound.certificate import Certificate, Counterexamples
from .branch_and_bound.driver import Driver
from .norms import Norm

# The search starts from as many points as this work allows, within limits. Half are corners.
_START_WORK, _FEWEST_STARTS, _MOST_STARTS = 1e9, 4, 48
# A climb places a peak to under 1% of the box. The best one is then polished.
_CLIMB_STEPS, _POLISH_STEPS = 12, 30
# The first gap to aim for, which a printed 1% still holds; the factor by which it shrinks after a
# proof; and the widest that is worth a proof.
_FIRST_GAP, _PRINTED, _GAP_RATIO, _WIDEST_GAP = 0.01, 0.98, 10.0, 1e5
# The fraction of what is left of the budget for the first gap, and for each later one.
_FIRST_FRACTION, _LATER_FRACTION = 0.7, 0.6
# A gap above this is worth a try at one between it and one that failed.
_FAIR_GAP = 0.5
# So is any, while less than this fraction of the budget is spent, as where mu is not exact.
_CHEAP_FRACTION = 0.05
# A gain this small beside the `unit` of its Transfer is rounding, and gets this bound.
LEAST_LEVEL = 1e-6
# A suspect is climbed from only if it beats the incumbent by this fraction, which rounding cannot
# do.
BETTER = 1e-7
# Under a time limit: the fractions of what is left for the proof of stability, and for the search.
STABILITY_TIME, SEARCH_TIME = 0.5, 0.3


class GainBracket(NamedTuple):
    """`lower` is attained at `point`, in units of the box. `frequency` is as in `system_norms`.

    The `values` are the systems in its dynamic blocks, each a matrix and its number of states.
    """

    nominal: float
    lower: float
    upper: float
    point: Array
    frequency: float | None
    values: Sequence[tuple[Array, int]] = ()


class Rising(Counterexamples, Protocol):
    """An incumbent whose `level`, which a proof aims at, lies `gap` above its gain."""

    gap: float

    def level(self) -> float: ...


class Peak:
    """The incumbent of a gain: the highest one seen, and the bound that the proof aims at."""

    size = np.inf  # No cover's box shrinks: the bound rises instead.

    def __init__(self, balanced: BalancedSystem, norm: Norm) -> None:
        self.balanced, self.family = balanced, balanced.block.family
        self.norm = norm.in_units(balanced.unit)
        self.point = np.zeros(self.family.terms)
        self.gap = _FIRST_GAP
        self.nominal = self.gain = max(float(self._height(self.point[None])[0][0]), 0.0)

    def level(self) -> float:
        return max(self.gain, LEAST_LEVEL) * (1 + self.gap)

    def _height(self, points: Array) -> tuple[Array, Array]:
        n, discrete = self.balanced.n, self.family.discrete
        S, is_stable = system_norms.stable_part(self.family.at(points), n, discrete)
        values, gradients = self.norm.measured(S, n, discrete)
        is_infinite = self.norm.is_infinite(S[:, n:, n:].any((1, 2)), discrete)
        values = np.where(is_infinite, np.inf, values[:, 0])
        jacobian = self.family.gradient(points, np.nan_to_num(gradients[:, :1]))[:, 0]
        return np.where(is_stable, values, -1.0), jacobian

    def _offer(self, points: Array, values: Array) -> None:
        if values.max() > self.gain:
            self.point = points[values.argmax()]
            self.gain = float(values.max())

    def _climb(self, starts: Array) -> None:
        self._offer(*destabilizing_search.climb(self._height, starts, False, _CLIMB_STEPS))

        def lowered(point: Array) -> tuple[float, Array]:
            deadline.check()
            values, jacobian = self._height(point[None].copy())
            self._offer(point[None].copy(), values)
            return -values[0] / unit, -jacobian[0] / unit

        if 0 < (unit := self.gain) < np.inf:
            box = [(-1, 1)] * len(self.point)
            options = {"maxfun": _POLISH_STEPS}
            with deadline.optional():
                minimize(
                    lowered, self.point, jac=True, bounds=box, method="L-BFGS-B", options=options
                )

    def search(self, most: int = _MOST_STARTS) -> None:
        if deadline.is_up():
            return
        terms = self.family.terms
        rng = np.random.default_rng(0)
        count = int(
            np.clip(
                _START_WORK / destabilizing_search.cost(self.family.states),
                _FEWEST_STARTS,
                most,
            )
        )
        corners = some_corners(terms, count // 2, rng)
        inside = rng.uniform(-1, 1, (min(count // 2, 2 * len(corners)), terms))
        self._climb(np.vstack((self.point, corners, inside)))

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        """Climb from the best of the suspects if it beats the incumbent, and say whether it did."""
        values = self._height(suspects)[0]
        if is_better := bool(values.max() > self.gain * (1 + BETTER)):
            self._climb(suspects[values.argmax()][None])
        return is_better

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        self.examine(block, points)

    def frequency(self) -> float | None:
        S = self.family.at(self.point[None])
        return self.norm.frequency(S, self.balanced.n, self.family.discrete)


def least_bound(
    peak: Rising,
    parts: Sequence[tuple[DiagonalBlock, Sequence[Certificate]]],
    rtol: float,
    budget: Budget,
    polish: float,
) -> float:
    """The least bound that is proved.

    The gap narrows while that can be proved. If the first one cannot, a much wider one is secured,
    and then narrowed.
    """
    upper, proved, failed = np.inf, np.inf, 0.0

    def is_cheap() -> bool:
        return budget.spent < _CHEAP_FRACTION * budget.total

    if deadline.limit() < np.inf:  # Time may not suffice for a sharp bound and then a rough one.
        peak.gap = _PRINTED
        if Driver(parts, peak, budget).attempt(1.0, 0.0, budget.left / 2):
            upper, proved = peak.level(), peak.gap
    peak.gap, fraction = _PRINTED * max(rtol, _FIRST_GAP), _FIRST_FRACTION
    while failed * _GAP_RATIO**0.25 < peak.gap < _WIDEST_GAP:
        work = min(fraction * budget.left, polish if upper < np.inf else np.inf)
        if Driver(parts, peak, budget).attempt(1.0, 0.0, work):
            upper, proved = min(upper, peak.level()), peak.gap
            if peak.gap <= rtol:
                break
            between = (failed * proved) ** 0.5 if is_cheap() else 0.0
            peak.gap = max(peak.gap / _GAP_RATIO, _PRINTED * rtol, between)
        elif upper == np.inf:
            if not failed:  # A bound is what was asked for, so it gets a budget of its own.
                budget.renew()
            failed, peak.gap = peak.gap, peak.gap * _GAP_RATIO**2
        elif proved > _FAIR_GAP or is_cheap():
            failed, peak.gap = peak.gap, (peak.gap * proved) ** 0.5
        else:
            break
        fraction = _LATER_FRACTION
    return upper


@quiet
def gain_bracket(
    system: SystemOnBox,
    norm: Norm,
    rtol: float,
    work: float = FULL,
    report: Report = silent,
    polish: float = np.inf,
) -> GainBracket:
    """The worst H2 or H-infinity norm. The caller has proved the box stable, or gives no `work`.

    Once there is a bound, each attempt at a better one gets at most the work `polish`.
    """
    balanced = balanced_system(system)
    peak = Peak(balanced, norm)
    report("searching for the worst plant", 0.0)
    with deadline.part(SEARCH_TIME):
        peak.search()
    if norm.is_infinite(balanced.has_feedthrough, system.discrete) or not work:
        upper = np.inf
    elif balanced.has_dynamics or balanced.has_feedthrough:
        part = balanced.block, norm.certificates(balanced, peak.level)
        upper = least_bound(peak, [part], rtol, Budget(work, report), polish)
    else:
        upper = 0.0
    point = balanced.whole(peak.point, len(system.labels))
    worst = peak
    if balanced.is_cancelling:
        worst = Peak(balanced_system(system.at(point)), norm)
    nominal, lower = balanced.unit * peak.nominal, worst.balanced.unit * worst.gain
    return GainBracket(nominal, lower, max(balanced.unit * upper, lower), point, worst.frequency())
