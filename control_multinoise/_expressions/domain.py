"""A search for a point of a box at which a model is not defined."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg.dense import Array, quiet
from .intervals import ranges
from .node import Node
from .program import Program

# Cells that intervals cannot clear are halved this often, and at most this many are kept. What
# this misses still ends the margin, as no certificate passes it.
_ROUNDS, _MOST_CELLS = 24, 64


@quiet
def undefined_point(
    guards: Sequence[Node], labels: Sequence[Any], low: Array, high: Array
) -> tuple[Node, Array] | None:
    """A node, and a point between `low` and `high` that lies beyond its domain, if found."""
    if not guards or not (high > low).any():
        return None
    program = Program(guards, labels)
    rng = np.random.default_rng(0)
    is_scalar = all(node.moves is None for node in program.nodes)
    widths = np.where(high > low, high - low, np.inf)
    low = low[None]
    high = high[None]
    for _ in range(_ROUNDS):
        if is_scalar:
            doubtful = np.isnan(ranges(program, low, high)).any((0, 1))
            low, high = low[doubtful], high[doubtful]
        if not len(low):
            break
        corners = np.where(rng.random((_MOST_CELLS // len(low) + 1, *low.shape)) < 0.5, low, high)
        points = np.vstack((low, high, (low + high) / 2, *corners))
        for node, beyond in program.failures(program.values(points)):
            if beyond.any():
                return node, points[beyond.argmax()]
        kept = rng.permutation(len(low))[: _MOST_CELLS // 2]
        low, high = low[kept], high[kept]
        cut = np.arange(len(widths)) == ((high - low) / widths).argmax(1)[:, None]
        middle = (low + high) / 2
        low = np.vstack((low, np.where(cut, middle, low)))
        high = np.vstack((np.where(cut, middle, high), high))
    return None
