"""Finding a block again after python-control has multiplied it into another.

In ``F * C * G / (1 + C * G)`` with plain F and C, we are given the coefficients of ``F * C``. The
poles of C stand on both sides of the division, but they show only once the product is factored.
"""

from collections.abc import Iterator

import numpy as np

from ..._expressions.node import Node
from . import arithmetic
from .formula import Formula, chain, polynomial, rebuilt, tidied

# Multiplying out two polynomials leaves each coefficient this near, beside the terms of its sum.
_ROUNDING = 1e-14
# The integrators of both time bases: s and z - 1.
_INTEGRATORS = (1.0, 0.0), (1.0, -1.0)


def _denominator(part: Formula) -> tuple[float, ...] | None:
    """The coefficients of p, if the part is 1 / p and they are all numbers."""
    if part.op != "quotient" or part.args[1].op != "polynomial":
        return None
    is_bare = all(end.op == "product" and not end.args for end in part.args[::2])
    data = part.args[1].data
    return data if is_bare and not any(isinstance(x, Node) for x in data) else None


def _denominators(formula: Formula) -> Iterator[tuple[float, ...]]:
    return filter(None, map(_denominator, formula.parts()))


def _cofactor(whole: tuple[float, ...], factor: tuple[float, ...]) -> tuple[float, ...] | None:
    """whole / factor, if that leaves no remainder beyond rounding."""
    if len(whole) < len(factor):
        return None
    rest = np.polydiv(whole, factor)[0]
    sizes = np.convolve(np.abs(rest), np.abs(factor))
    is_exact = np.all(np.abs(np.convolve(rest, factor) - whole) <= _ROUNDING * sizes)
    return tuple(rest.tolist()) if is_exact else None


def _factored(formula: Formula, factor: tuple[float, ...]) -> Formula:
    """The formula with each 1 / (factor * rest) written as two blocks."""

    def rule(part: Formula) -> Formula:
        whole = _denominator(part)
        if not whole or whole == factor or not (rest := _cofactor(whole, factor)):
            return tidied(part)
        pieces = [arithmetic.inverse(polynomial(x), f"{part.origin} {x}") for x in (factor, rest)]
        return tidied(chain(1.0, [pieces[0], rule(pieces[1])]))

    return rebuilt(formula, rule)


def with_common_factors(dividend: Formula, divisor: Formula) -> tuple[Formula, Formula]:
    """Both, with each certain denominator that they have in common as a block of its own."""
    above, below = set(_denominators(dividend)), set(_denominators(divisor))
    if not above - below:
        return dividend, divisor
    for factor in sorted({*above, *below, *_INTEGRATORS}, key=lambda each: (-len(each), each)):
        sides = [_denominators(dividend), _denominators(divisor)]
        if len(factor) > 1 and all(any(_cofactor(x, factor) for x in side) for side in sides):
            dividend, divisor = _factored(dividend, factor), _factored(divisor, factor)
    return dividend, divisor
