"""The smallest point seen so far that is unstable or undefined, over all the blocks of a loop."""

import numpy as np

from ..._family.diagonal_blocks import DiagonalBlock, uncertain_blocks
from ..._family.loop import Loop
from ..._linalg.delta_operator import growth
from ..._linalg.dense import Array, norm
from . import destabilizing_search

# Users check the point with the poles of their own realization, which are less accurate than ours.
# It is moved outward by the first of these fractions that convinces both, or else us alone.
_NUDGES = (0, 1e-7, 1e-5, 1e-3)
# A pole touches the boundary if it is within this fraction of the loop's size, and has also come
# this much nearer than it was in the nominal loop.
_TOUCH, _APPROACH = 1e-12, 1e-8
# It must also be this much nearer than in a box that is smaller by the second fraction. A rate that
# falls steadily over many decades is not.
_DIP, _INWARD = 1e-3, 0.01
# The most suspects that a local search starts from.
_STARTS = 32


class Incumbent:
    """`point` is in units of the weights, and `size` is the scale of the box that it lies on.

    If it `is_borderline`, rounding may be all that puts it on the boundary. `sure` is the smallest
    point that is not.
    """

    def __init__(self, loop: Loop, point: Array | None = None) -> None:
        self.loop = loop
        self.blocks = uncertain_blocks(loop)
        self.point = point
        self.size = np.inf if point is None else float(np.abs(point).max())
        self.sure = point

    @property
    def is_borderline(self) -> bool:
        return self.point is not self.sure

    def _offer(self, block: DiagonalBlock, point: Array, *, is_borderline: bool = False) -> None:
        whole = np.zeros(len(self.loop.weights))
        whole[block.terms] = point
        self.keep(whole, is_borderline=is_borderline)

    def keep(self, whole: Array, *, is_borderline: bool = False) -> None:
        """Take a point of the whole box that is known to fail, if it is the smallest."""
        size = float(np.abs(whole).max(initial=0))
        if size < self.size:
            self.point, self.size = whole, size
        if not is_borderline and (self.sure is None or size < np.abs(self.sure).max(initial=0)):
            self.sure = whole

    def _confirm(self, block: DiagonalBlock, point: Array) -> None:
        """Offer what a search found, unless it is only the rounding of an ill-conditioned pole."""
        loop, sure = self.loop, list[Array]()
        whole = np.zeros(len(loop.weights))
        whole[block.terms] = point
        for factor in np.add(1, _NUDGES):
            if block.family.is_undefined(factor * point[None])[0]:
                return self._offer(block, (*sure, factor * point)[0], is_borderline=not sure)
            if destabilizing_search.is_surely_unstable(block.family, factor * point):
                sure.append(factor * point)
                if growth(np.linalg.eigvals(loop.at(factor * whole)), loop.discrete).max() > 0:
                    return self._offer(block, sure[-1])
        if sure:
            self._offer(block, sure[0])

    def search(self, safe: float = 0.0, known: float = np.inf) -> None:
        """Look in each block, between a scale taken for safe (or 0) and the scale `known`."""
        for block in self.blocks:
            if (
                point := destabilizing_search.worst_point(block, safe, min(known, self.size))
            ) is not None:
                self._confirm(block, point)

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        """Search from those suspects that look unstable, and say whether there were any."""
        unstable = suspects[destabilizing_search.instability(block.family, suspects) > 0]
        if len(unstable):
            self._confirm(block, destabilizing_search.descend(block, unstable[:_STARTS]))
        return bool(len(unstable))

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        """Keep a point where a pole reaches the boundary, to rounding, without crossing it."""
        family = block.family
        origin = 0 * points[:1]
        near = min(
            _TOUCH * norm(family.at(origin)),
            -_APPROACH * destabilizing_search.growth(family, origin)[0],
        )
        # Far from zero, the rounding of a large term may be all that a computed pole shows.
        points = points[family.error(points) - family.error(origin) < near]
        if len(points) and abs((rates := destabilizing_search.growth(family, points)).max()) < near:
            point = points[rates.argmax()]
            if (
                rates.max()
                > _DIP * destabilizing_search.growth(family, point[None] * (1 - _INWARD))[0]
            ):
                self._offer(block, point, is_borderline=True)
