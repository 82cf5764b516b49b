"""The smallest unstable point seen so far, over all the blocks of a loop."""

import numpy as np

from .._family.blocks import Block, uncertain_blocks
from .._family.loop import Loop
from .._kernels.dense import Array, norm
from .._kernels.dynamics import growth
from . import search

# Users check the point with the poles of their own realization, which are less accurate than ours.
# It is moved outward by the first of these shares that convinces those too, if any does.
_NUDGES = (0, 1e-7, 1e-5, 1e-3)
# A pole touches the boundary if it is within this share of the loop's size, and has also come this
# much nearer than it was in the nominal loop.
_TOUCH, _APPROACH = 1e-12, 1e-8
# The most suspects that a local search starts from.
_STARTS = 32


class Incumbent:
    """`point` is in units of the weights, and `size` is the scale of the box that it lies on."""

    def __init__(self, loop: Loop, point: Array | None = None) -> None:
        self.loop, self.blocks, self.point = loop, uncertain_blocks(loop), point
        self.size = np.inf if point is None else float(np.abs(point).max())

    def _offer(self, block: Block, point: Array) -> None:
        if (size := float(np.abs(point).max())) < self.size:
            self.point, self.size = np.zeros(len(self.loop.weights)), size
            self.point[block.terms] = point

    def _convincing(self, block: Block, point: Array) -> Array:
        loop = self.loop
        shift = np.tensordot(point, loop.H[block.terms], 1)
        for factor in np.add(1, _NUDGES):
            convinces = growth(np.linalg.eigvals(loop.F + factor * shift), loop.discrete).max() > 0
            if convinces and (
                factor == 1 or search.instability(block.family, factor * point[None])[0] > 0
            ):
                return factor * point
        return point

    def search(self, safe: float = 0.0, known: float = np.inf) -> None:
        """Look in each block, between a scale taken for safe (or 0) and the scale `known`."""
        for block in self.blocks:
            if (point := search.worst_point(block, safe, min(known, self.size))) is not None:
                self._offer(block, self._convincing(block, point))

    def examine(self, block: Block, suspects: Array) -> bool:
        """Search from those suspects that are unstable, and say whether there were any."""
        unstable = suspects[search.instability(block.family, suspects) > 0]
        if len(unstable):
            self._offer(block, self._convincing(block, search.descend(block, unstable[:_STARTS])))
        return bool(len(unstable))

    def examine_touch(self, block: Block, points: Array) -> None:
        """Keep a point where a pole reaches the boundary, to rounding, without crossing it."""
        origin = 0 * points[:1]
        rates, nominal = search.growth(block.family, points), search.growth(block.family, origin)[0]
        if rates.max() > max(-_TOUCH * norm(block.family.at(origin)), _APPROACH * nominal):
            self._offer(block, points[rates.argmax()])
