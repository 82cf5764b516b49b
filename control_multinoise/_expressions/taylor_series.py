"""Functions of Taylor models: a truncated series, and a bound on its tail."""

from math import factorial
from typing import NamedTuple

import numpy as np

from .._linalg.dense import Array, halvings, identity
from .intervals import FUNCTION_ERROR
from .node import SERIES_TERMS, Node, inverses, is_defined, is_whole
from .taylor_models import Taylor, constant

# A geometric series of matrices is summed to 2 ** this many terms.
_DOUBLINGS = 8


class _Series(NamedTuple):
    """A function about c, in powers of ``(x - c) / unit``, and a bound on the rest."""

    coefficients: list[Array]
    tail: Array
    unit: Array | float = 1.0


def _power(e: float, c: Array, r: Array, order: int) -> _Series:
    top = order + 1
    binomials = np.cumprod([1.0, *((e - k) / (k + 1) for k in range(top))])
    if is_whole(e):
        series = [b * c ** max(e - k, 0) for k, b in enumerate(binomials[:-1])]
        return _Series(series, binomials[top] * (np.abs(c) + r) ** max(e - top, 0) * r**top)
    # From here on, each term is at most this fraction of the one before.
    ratio = r / np.abs(c) * max(1, abs(e - top) / (top + 1))
    first = abs(binomials[top]) * np.abs(c) ** e * (r / np.abs(c)) ** top
    tail = np.where(ratio < 1, first / (1 - ratio), np.inf)
    return _Series([b * c**e for b in binomials[:-1]], tail, c)


def _series(node: Node, c: Array, r: Array, order: int) -> _Series:
    """The series within r of c. Roots and logarithms take c as unit, as its powers can overflow."""
    top = order + 1
    degrees = range(order + 1)
    match node.op:
        case "power":
            return _power(node.data[0], c, r, order)
        case "log":
            series = [np.log(c), *(np.full_like(c, -((-1) ** k) / k) for k in degrees[1:])]
            return _Series(series, np.where(r < c, (r / c) ** top / top / (1 - r / c), np.inf), c)
        case "exp":
            series = [np.exp(c) / factorial(k) for k in degrees]
            return _Series(series, np.exp(c + r) * r**top / factorial(top))
    cycle = (np.sin(c), np.cos(c), -np.sin(c), -np.cos(c))
    start = node.op == "cos"
    series = [cycle[(start + k) % 4] / factorial(k) for k in degrees]
    return _Series(series, r**top / factorial(top))


def function(node: Node, x: Taylor) -> Taylor:
    """The power, exp, log, sin or cos that the node stands for."""
    centre = x.coefficients[0]
    step = x.shifted(-centre)
    reach = step.bound() * (1 + FUNCTION_ERROR)
    series, tail, unit = _series(node, centre, reach, x.space.order)
    if isinstance(unit, np.ndarray):
        step = step.scaled(1 / unit)
        reach = reach / np.abs(unit)
    result = constant(x.space, series[-1])
    size = np.abs(series[-1])
    for coefficient in series[-2::-1]:
        result = result.times(step).shifted(coefficient)
        size = size * reach + np.abs(coefficient)
    error = tail + 2 * FUNCTION_ERROR * size
    return result.widened(np.where(is_defined(node, [centre]), error, np.inf))


def geometric_tail(B: Array, first: int) -> Array:
    """A bound on the sum of the powers of a non-negative B from `first` on; inf if it diverges."""
    total = np.linalg.matrix_power(B, first)
    power = B
    for _ in range(_DOUBLINGS):
        total, power = total + total @ power, power @ power
    rest = power.sum(-1).max(-1)[:, None, None]
    return np.where(rest < 0.5, total + 2 * rest * total.sum(-1, keepdims=True), np.inf)


def _identity(like: Taylor) -> Taylor:
    shape = like.remainder.shape
    return constant(like.space, np.broadcast_to(identity(shape[-1]), shape))


def inverse(X: Taylor) -> Taylor:
    """inv(X) = (I + Z + Z Z + ...) Y, for Z = I - Y X and any Y."""
    I = identity(X.remainder.shape[-1])
    Y = inverses(X.coefficients[0])
    Z = X.between(-Y, I).shifted(I)
    result = _identity(X)
    for _ in range(X.space.order):
        result = Z.times(result).shifted(I)
    return result.widened(geometric_tail(Z.bound(), X.space.order + 1)).between(I, Y)


def solve(X: Taylor, B: Taylor) -> Taylor:
    """inv(X) B. Its remainder comes from its residual, which is far tighter than `inverse`'s."""
    Y = inverses(X.coefficients[0])
    Z = X.between(-Y, I := identity(Y.shape[-1])).shifted(I)
    found = first = B.between(Y, identity(B.remainder.shape[-1]))
    for _ in range(X.space.order):
        found = first.plus(Z.times(found))
    found = found._replace(remainder=np.zeros_like(found.remainder))
    residual = first.plus(Z.times(found)).plus(found.scaled(-1.0))
    return found.widened(geometric_tail(Z.bound(), 0) @ residual.bound())


def exponential(X: Taylor) -> Taylor:
    """exp(X) - I, by scaling and squaring."""
    result = X = X.scaled(0.5 ** (count := halvings(X.bound())))
    for k in range(SERIES_TERMS, 1, -1):
        result = X.plus(X.times(result).scaled(1 / k))
    top = SERIES_TERMS + 1
    result = result.widened(geometric_tail(X.bound(), top) / factorial(top))
    for _ in range(count):
        result = doubled(result)
    return result


def doubled(change: Taylor) -> Taylor:
    """From exp(X) - I, exp(2 X) - I."""
    # With the identity back in, a mode that has died away passes on little of its error.
    whole = change.shifted(I := identity(change.remainder.shape[-1]))
    near = change.scaled(2).plus(change.times(change))
    far = whole.times(whole).shifted(-I)
    is_near = near.remainder < far.remainder
    pairs = zip(near[1:], far[1:], strict=True)
    return Taylor(change.space, *(np.where(is_near, a, b) for a, b in pairs))
