"""The point at which the largest of some smooth values is least, by SLSQP."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy.optimize import Bounds, LinearConstraint, minimize

from ... import _deadline as deadline
from ..._linalg.dense import Array

# Up to this many states, a cost takes little more than its calls.
SMALL_STATES = 20
# A climb halves its stride at each turn, so this many steps place a peak to under 1%.
CLIMB_STEPS = 12
# An unstable plant counts as this much more, from which the line search backs off.
_UNSTABLE_COST = 30.0
# SLSQP meets a limit only to about this.
_LEEWAY = 1e-9
# SLSQP may take a first step that is far too long, and never find its way back. If it has gained
# less than the first number, and seen a point that is worse by the second, it starts again within
# the next of these reaches.
_LITTLE_GAIN, _OVERSHOT, _SHORTER_REACHES = 0.01, 1.0, (0.02, 0.002)
# An older SciPy warns whenever rounding takes a step past a bound, but not past a constraint.
_WARNS_AT_BOUNDS = np.lib.NumpyVersion(scipy.__version__) < "1.16.0"


def minimax(
    evaluate: Callable[[Array], tuple[Array, Array]],
    size: int,
    iterations: int,
    accuracy: float,
    reach: float | None = None,
    limits: tuple[Array, Array] | None = None,
    *,
    soft: Callable[[], int] | None = None,
    penalty: float = 0.0,
) -> tuple[Array, float]:
    """The best z that is seen from zero on, and by how much it lowers the largest value.

    `evaluate` gives the values and their derivatives, in units that bend them by about one. No
    entry of z passes `reach`, and ``rows @ z`` stays below the `limits` (rows, ends).

    With a `penalty`, only the first so many values are `soft`. The others should be negative, and
    what is minimized has that multiple of their largest excess added.
    """
    best = np.zeros(size)
    first = evaluate(np.zeros(size))
    if not first[0].max() < np.inf:
        return best, 0.0
    count = soft() if soft and penalty else len(first[0])
    levels = 2 if penalty else 1  # The first unknowns: the largest value, and the largest excess.
    owner = (np.arange(len(first[0])) >= count).astype(int)
    offsets = np.array([first[0][:count].max(), 0.0])[owner]

    def merit(values: Array) -> float:
        return float(values[:count].max() + (penalty and penalty * values[count:].max(initial=0)))

    lowest = start = merit(first[0])
    rows, ends = limits or (np.empty((0, size)), np.empty(0))
    cache = {best.tobytes(): first}

    def at(x: Array) -> tuple[Array, Array]:
        nonlocal best, lowest
        if (key := (z := x[levels:].copy()).tobytes()) not in cache:
            deadline.check()
            cache[key] = values, _ = evaluate(z)
            if merit(values) < lowest and (rows @ z <= ends + _LEEWAY).all():
                best = z
                lowest = merit(values)
        return cache[key]

    below = {
        "type": "ineq",
        "fun": lambda x: np.append(
            x[owner] - np.minimum(at(x)[0] - offsets, _UNSTABLE_COST), ends - rows @ x[levels:]
        ),
        "jac": lambda x: np.block(
            [
                [np.eye(levels)[owner], -np.nan_to_num(at(x)[1])],
                [np.zeros((len(rows), levels)), -rows],
            ]
        ),
    }
    slope, x = np.zeros((2, levels + size))
    slope[:levels] = [1, penalty][:levels]
    x[1:levels] = first[0][count:].max(initial=0)
    options = {"maxiter": iterations, "ftol": accuracy}

    def search(reach: float | None) -> None:
        box, constraints = None, list[Any]([below])
        if reach:
            low = [-np.inf, *[0] * (levels - 1), *[-reach] * size]
            box = Bounds(low, [*[np.inf] * levels, *[reach] * size])
        if box is not None and _WARNS_AT_BOUNDS:
            constraints.append(LinearConstraint(np.eye(len(x))[1:], box.lb[1:], box.ub[1:]))
            box = None
        minimize(
            lambda x: (slope @ x, slope),
            x,
            jac=True,
            method="SLSQP",
            bounds=box,
            constraints=constraints,
            options=options,
        )

    with deadline.optional():
        for shorter in (reach, *(_SHORTER_REACHES if reach else ())):
            seen = len(cache)
            search(shorter)
            merits = [merit(values) for values, _ in list(cache.values())[seen:]]
            if lowest < start - _LITTLE_GAIN or max(merits, default=start) < start + _OVERSHOT:
                break
    return best, start - lowest
