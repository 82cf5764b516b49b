"""Robust performance with dynamic blocks and delays: skewed mu on the box of scale 1."""

from collections.abc import Sequence

import numpy as np

from .. import _deadline as deadline
from .._family.block_system import BlockSystem
from .._family.diagonal_blocks import DiagonalBlock
from .._family.system import SystemOnBox
from .._linalg.dense import Array, quiet
from .._lti.block_structure import ComplexBlock
from .._support.progress import Report, silent
from .block_search import HIGHEST, SUSPECTS, extreme, scaled
from .branch_and_bound.budget import FULL, Budget
from .certificates import mu_with_blocks
from .structured_norm import StructuredNorm
from .worst_case_gain import BETTER, LEAST_LEVEL, SEARCH_TIME, GainBracket, Peak, least_bound

# Each value takes a power iteration at every frequency, so a search has fewer starts than usual.
_STARTS = 24


class _TruePeak:
    """The incumbent. A `Peak` climbs on the Pade models, and this keeps the true gains."""

    size = np.inf

    def __init__(self, system: BlockSystem, norm: StructuredNorm) -> None:
        self.system, self.norm = system, norm
        self._climber = Peak(system.approximate, norm)
        self.gap = self._climber.gap
        self.best = extreme(system, norm, np.zeros(len(system.labels)))

    def level(self) -> float:
        return max(self.best.value, LEAST_LEVEL * self.system.exact.unit) * (1 + self.gap)

    def _offer(self, point: Array, hint: float | None = None) -> None:
        found = extreme(self.system, self.norm, point, hint)
        if found.value > self.best.value and self.system.is_plant(found.point[None])[0]:
            self.best = found

    def _offer_the_climb(self) -> None:
        self._offer(self.system.approximate.whole(self._climber.point, len(self.system.labels)))

    def search(self) -> None:
        if self.system.sides.any():
            self._climber.search(_STARTS)
            self._offer_the_climb()

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        points, frequencies = suspects[:SUSPECTS, :-1], suspects[:SUSPECTS, -1]
        M = self.system.responses(points, np.minimum(frequencies, HIGHEST)[:, None])
        values = self.norm.bound(M).values[:, 0]
        best = int(values.argmax())
        if not values[best] > self.best.value * (1 + BETTER):
            return False
        self._offer(points[best], frequencies[best])
        if self._climber.examine(block, self.system.approximate.own(points[[best]])):
            self._offer_the_climb()
        return True

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        pass


@quiet
def gain_bracket(
    system: SystemOnBox,
    rtol: float,
    work: float = FULL,
    report: Report = silent,
    polish: float = np.inf,
    performance: Sequence[ComplexBlock] | None = None,
) -> GainBracket:
    """As that of `worst_case_gain`, for the H-infinity norm or for mu of `performance` blocks."""
    whole = BlockSystem(system)
    norm = StructuredNorm(system.blocks, performance)
    peak = _TruePeak(whole, norm)
    report("searching for the worst plant", 0.0)
    with deadline.part(SEARCH_TIME):
        peak.search()
    free = norm.free(whole.approximate.block.family.states - whole.approximate.n)
    upper = np.inf
    if work:
        parts = mu_with_blocks.parts(whole, free, peak.level)
        upper = least_bound(peak, parts, rtol, Budget(work, report), polish)
    without = StructuredNorm([each._replace(bound=0.0) for each in system.blocks], performance)
    nominal = extreme(whole, without, np.zeros(len(system.labels))).value
    lower, point, frequency, systems = peak.best
    values = scaled(whole, systems, 1.0)
    return GainBracket(nominal, lower, max(upper, lower), point, frequency, values)
