"""Keeping rounding out of a verdict.

A pole that touches the boundary and one that stops 1e-16 short of it look alike in floating point.
Only the first may refute a tolerance, so the plant is evaluated once more, in exact arithmetic.
"""

from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._analysis.stability_margin import Bracket
from .._expressions.intervals import FUNCTION_ERROR
from .._expressions.node import Node, value
from .._expressions.program import Program
from .._expressions.varying import lifted
from .._family.loop import Loop
from .._linalg import rational
from .._linalg.dense import Array, feedback_map, quiet
from .._model.uncertain_model import UncertainModel
from .._support.warning import caution

# Where a pole only touches, the search places the plant to about this fraction of each range.
_PLACEMENT = 1e-6
# A pole that does cross, where floating point cannot tell, is looked for this much further out.
_NUDGES = (1, 1.0001, 1.005)
# An effect of rounding counts if it is as large as the usual gap of a margin; or if a few times as
# much could turn a verdict.
_USUAL_GAP, _FEW = 0.01, 3.0


def _exactly(node: Node, args: list[Any], nudge: Fraction) -> Any:
    """A node's value in fractions. One that is not rational is a float times `nudge`."""
    match node.op:
        case "sum":
            return np.dot(rational.rational(node.data), [1, *args])
        case "product" | "matmul":
            return value(node, args)
        case "power" if node.data[0] % 1 == 0:
            return args[0] ** int(node.data[0])
        case "inverse":
            return rational.inverse(args[0])
        case "matrix":
            total, directions = map(rational.rational, node.data[:2])
            total = sum(map(np.multiply, args, directions), total)
            for x, (L, block, R) in zip(args[len(directions) :], node.parts()[1], strict=True):
                total = total + rational.rational(L) @ (x * block.moves) @ rational.rational(R)
            return total
    return rational.rational(value(node, [np.asarray(args[0], float)]))[()] * nudge


def _fails(model: UncertainModel, loop: Loop, values: Array) -> bool:
    if not model.is_defined_at(values):
        return True
    n, plant = model.n, loop.plant
    G = lifted(lifted(model.matrix())[:n, : n + len(loop.K)])
    if n > rational.MOST_STATES or not G.roots:
        return False
    program = Program([G.node], model.labels)
    exact = rational.rational(values)
    closing = rational.rational(feedback_map(loop.K)) * Fraction(plant.factor)
    for nudge in (1 - Fraction(FUNCTION_ERROR), 1 + Fraction(FUNCTION_ERROR)):
        try:
            *_, matrix = program.run(lambda _, k: exact[k], partial(_exactly, nudge=nudge))
        except ZeroDivisionError:
            return True
        if rational.is_stable(matrix @ closing + rational.rational(plant.shift), plant.discrete):
            return False
    return True


def _simplest(x: float, room: float) -> float:
    """The number with the fewest digits within `room` of x."""
    candidates = (0.0, *(float(f"{x:.{digits}g}") for digits in range(1, 18)))
    return next(each for each in candidates if abs(each - x) <= room)


def _confirmed(model: UncertainModel, loop: Loop, mu: Array) -> Array | None:
    """Deviations next to `mu` at which the loop is surely not stable, or not defined."""
    values = model.values_at(mu)
    simplest = np.array(list(map(_simplest, values, _PLACEMENT * loop.weights)))
    for k, parameter in enumerate(model.parameters, model.own):
        if (ends := parameter.range) and ends[0] <= values[k] <= ends[1]:
            simplest[k] = np.clip(simplest[k], *ends)
    if _fails(model, loop, values):
        return mu
    return simplest - model.centres if _fails(model, loop, simplest) else None


class Witness(NamedTuple):
    """The deviations of a plant that ends a margin, and the scale of the box that it lies on."""

    mu: Array
    scale: float
    is_undefined: bool
    is_borderline: bool


@quiet
def witness(model: UncertainModel, loop: Loop, found: Bracket) -> Witness | None:
    """The best plant that a bracket knows. `model` is that of the loop's open plant."""

    def at(point: Array, mu: Array | None = None, *, is_borderline: bool = False) -> Witness:
        mu = loop.plant.deviations(point) if mu is None else mu
        is_undefined = loop.plant.is_undefined(point) and not is_borderline
        return Witness(mu, float(np.abs(point).max()), is_undefined, is_borderline)

    if found.worst is None or not found.is_borderline:
        return None if found.worst is None else at(found.worst)
    for factor in _NUDGES:
        point = found.worst * factor
        if (mu := _confirmed(model, loop, loop.plant.deviations(point))) is not None:
            return at(point, mu)
    if found.sure is not None and np.abs(found.sure).max() <= max(1, _NUDGES[-1] * found.upper):
        return at(found.sure)
    return at(found.worst, is_borderline=True)


def warn_of_rounding(effect: float, scale: float) -> None:
    """Warn if the rounding that built a loop may have moved its margin of this `scale`."""
    if effect > _USUAL_GAP or abs(scale - 1) < _FEW * effect:
        caution(
            "the entries of this loop cancel to so many digits that rounding them moves its "
            f"slowest pole by about {100 * effect:.2g}%. The answer is right for the stored "
            "matrices, but may be off by that much for the model that you typed. Keep the whole "
            'loop a transfer function, as in mn.tf(G) * C with C written in s = mn.tf("s"); or '
            "make its fastest poles slower"
        )
