"""Interval arithmetic on scalar graphs. Beyond a node's domain, its interval is NaN."""

from functools import reduce

import numpy as np

from .._linalg.dense import EPS, TINY, Array, quiet
from .node import FUNCTIONS, Node, is_defined
from .program import Program

# NumPy's functions are accurate to four units in the last place, and its arithmetic to a half.
FUNCTION_ERROR = 8 * EPS


def _hull(values: list[Array], error: float = FUNCTION_ERROR) -> Array:
    """The lower and the upper end, as two rows."""
    low = np.min(values, 0)
    high = np.max(values, 0)
    return np.array([low - error * np.abs(low) - TINY, high + error * np.abs(high) + TINY])


def _wave(node: Node, x: Array) -> Array:
    values = list(FUNCTIONS[node.op](x))
    turns = _hull(list(x / (2 * np.pi))) + np.array([[-EPS], [EPS]])
    crest = 0.25 * (node.op == "sin")
    for peak, phase in ((1, crest), (-1, crest + 0.5)):
        values.append(np.where(np.ceil(turns[0] - phase) <= turns[1] - phase, peak, values[0]))
    return _hull(values)


def _applied(node: Node, args: list[Array]) -> Array:
    x = args[0]
    match node.op:
        case "sum":
            parts = np.array([np.sort(c * y, 0) for c, y in zip(node.data[1:], args, strict=True)])
            room = (len(args) + 2) * EPS * (np.abs(parts).sum(0) + abs(node.data[0]))
            return node.data[0] + parts.sum(0) + room * np.array([[-1], [1]])
        case "product":
            return reduce(lambda a, b: _hull([*(a[0] * b), *(a[1] * b)]), args)
        case "sin" | "cos":
            return _wave(node, x)
        case "power":
            values = x ** node.data[0]
            found = _hull([*values, np.where((x[0] < 0) & (x[1] > 0), 0, values[0])])
        case _:
            found = _hull(list(FUNCTIONS[node.op](x)))
    return np.where(np.all(is_defined(node, [x]), 0) if node.is_partial else True, found, np.nan)


@quiet
def ranges(program: Program, low: Array, high: Array) -> Array:
    """Bounds on each root over each cell, as an array (root, lower or upper, cell)."""

    def variable(node: Node, k: int | None) -> Array:
        ends = np.zeros((2, len(low))) if k is None else np.array([low[:, k], high[:, k]])
        return _hull(list(node.nominal + ends), EPS)

    found = program.run(variable, _applied)
    return np.array([found[root] for root in program.roots])
