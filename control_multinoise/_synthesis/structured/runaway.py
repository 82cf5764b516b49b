"""Whether the unknowns of a tuning run away to infinity, or only have their optimum far out."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._linalg.dense import Array
from ...errors import BadValue
from .multistart import Multistart, Trial

# Unknowns that have grown by this factor are pushed on by as much, unless that alone adds the
# second number to the logarithm. They run away if this many pushes in a row gain more than the last
# number.
_FAR, _HOPELESS, _PUSHES_ON, _BETTER = 10.0, 0.01, 2, 1e-6
# Up to this many unknowns that have grown are also tried one by one.
_FEW = 8


def _movers(multistart: Multistart, trial: Trial, start: Array) -> Iterator[Array]:
    """Factors that take the unknowns further on the way that they have gone far."""
    x, low, high = trial.x, multistart.structure.low, multistart.structure.high
    before = np.where(start, np.abs(start), np.abs(trial.first))
    grown = ~np.isfinite(np.where(x > 0, high, low)) & (np.abs(x) > _FAR * before)
    # A time constant that shrinks to nothing is an infinite gain too. A gain that does is not.
    shrunk = ~np.isfinite(low) & (np.abs(x) < before / _FAR**2)
    singles = np.flatnonzero(grown) if x.size <= _FEW and grown.sum() > 1 else ()
    for some in (grown, *(np.arange(x.size).reshape(x.shape) == k for k in singles)):
        if some.any():
            yield np.where(some, _FAR, 1)
    if shrunk.any() and multistart.is_at_limits(x / np.where(shrunk, _FAR**2, 1)):
        yield np.where(shrunk, 1 / _FAR, 1)


def _pushed(multistart: Multistart, trial: Trial, factors: Array) -> tuple[Trial, bool]:
    """The best that lies further out, and whether it has no end."""
    for push in range(_PUSHES_ON):
        if multistart.rank(x := trial.x * factors, trial) > trial.rank + _HOPELESS:
            return trial, False
        far = multistart.optimum(x, trial.first)
        moved = factors != 1
        stays_out = (np.log(np.abs(far.x / trial.x)) / np.log(factors) > 0.5)[moved].any()
        if not (stays_out and far.rank < trial.rank - _BETTER):
            # After a push that paid, a tie is the flat end of an asymptote.
            is_flat = push > 0 and stays_out and far.rank < trial.rank + _BETTER
            return min(trial, far, key=lambda each: each.rank), bool(is_flat)
        trial = far
    return trial, True


def pushed_on(multistart: Multistart, trial: Trial, start: Array) -> tuple[Trial, np.ndarray]:
    """Where the objective is nearly flat, an optimizer stops early.

    Return the optimum that lies further out, if there is one; and which unknowns run away.
    """
    movers = list(_movers(multistart, trial, start))
    none = np.zeros(trial.x.shape, bool)
    if multistart.is_at_limits(trial.x):
        return trial, np.any([none, *(factors != 1 for factors in movers)], 0)
    for factors in movers:
        with suppress(BadValue):
            far, is_endless = _pushed(multistart, trial, factors)
            if is_endless:
                return trial, factors != 1
            trial = far
    return trial, none
