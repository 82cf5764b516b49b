"""The point at which the largest of some smooth values is least, by SLSQP."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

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


def minimax(
    evaluate: Callable[[Array], tuple[Array, Array]],
    size: int,
    iterations: int,
    accuracy: float,
    reach: float | None = None,
    limits: tuple[Array, Array] | None = None,
) -> tuple[Array, float]:
    """The best z that is seen from zero on, and by how much it lowers the largest value.

    `evaluate` gives the values and their derivatives, in units that bend them by about one. No
    entry of z passes `reach`, and ``rows @ z`` stays below the `limits` (rows, ends).
    """
    best = np.zeros(size)
    first = evaluate(np.zeros(size))
    if not (lowest := (offset := first[0].max())) < np.inf:
        return best, 0.0
    rows, ends = limits or (np.empty((0, size)), np.empty(0))
    cache = {best.tobytes(): first}

    def at(x: Array) -> tuple[Array, Array]:
        nonlocal best, lowest
        if (key := (z := x[1:].copy()).tobytes()) not in cache:
            deadline.check()
            cache[key] = values, _ = evaluate(z)
            if values.max() < lowest and (rows @ z <= ends + _LEEWAY).all():
                best = z
                lowest = values.max()
        return cache[key]

    below = {
        "type": "ineq",
        "fun": lambda x: np.append(
            x[0] - np.minimum(at(x)[0] - offset, _UNSTABLE_COST), ends - rows @ x[1:]
        ),
        "jac": lambda x: np.block(
            [
                [np.ones((len(first[0]), 1)), -np.nan_to_num(at(x)[1])],
                [np.zeros((len(rows), 1)), -rows],
            ]
        ),
    }
    level = np.eye(1 + size)[0]
    box: Any = reach and [(None, None), *[(-reach, reach)] * size]
    options = {"maxiter": iterations, "ftol": accuracy}
    with deadline.optional():
        minimize(
            lambda x: (x[0], level),
            0 * level,
            jac=True,
            method="SLSQP",
            bounds=box,
            constraints=below,
            options=options,
        )
    return best, float(offset - lowest)
