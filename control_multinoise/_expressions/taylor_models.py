"""Taylor-model arithmetic: on each of some cells, a polynomial and a bound on what it misses.

The polynomial is in d in [-1, 1]^p. The bound holds entry by entry, so it does not depend on units,
and it includes rounding. Where none can be had, it is inf or NaN.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._linalg.dense import EPS, TINY, Array, rounding
from .monomials import exponents, places


class Space:
    """The monomials of some terms up to an order, degree by degree."""

    def __init__(self, terms: int, order: int) -> None:
        self.terms, self.order = terms, order
        self.powers = np.vstack([exponents(terms, degree) for degree in range(order + 1)])
        self.starts = np.searchsorted(self.powers.sum(1), np.arange(order + 2))
        self.by_degree = csr_array((np.arange(order + 1)[:, None] == self.powers.sum(1)) * 1.0)
        # For each degree: what adds up its products with all monomials that stay within the order.
        self.sums = []
        for first in range(order + 1):
            tables = [
                places(terms, first, second) + self.starts[first + second]
                for second in range(order + 1 - first)
            ]
            target = np.hstack(tables).ravel()
            where, shape = (target, np.arange(len(target))), (len(self.powers), len(target))
            self.sums.append(csr_array((np.ones(len(target)), where), shape))


@lru_cache(maxsize=32)
def space(terms: int, order: int) -> Space:
    return Space(terms, order)


class Taylor(NamedTuple):
    """`coefficients` is an array (monomial, cell), or (monomial, cell, row, column)."""

    space: Space
    coefficients: Array
    remainder: Array

    @property
    def is_matrix(self) -> bool:
        return self.remainder.ndim > 1

    def sizes(self) -> Array:
        """A bound on the part of each degree."""
        flat = np.abs(self.coefficients).reshape(len(self.coefficients), -1)
        return (self.space.by_degree @ flat).reshape(-1, *self.coefficients.shape[1:])

    def bound(self) -> Array:
        return np.abs(self.coefficients).sum(0) + self.remainder

    def widened(self, error: Array) -> Taylor:
        return self._replace(remainder=self.remainder + error)

    def shifted(self, constant: Any) -> Taylor:
        """The sum with a constant, or with one for each cell."""
        coefficients = self.coefficients.copy()
        coefficients[0] += constant
        return Taylor(self.space, coefficients, self.remainder + EPS * np.abs(coefficients[0]))

    def scaled(self, factor: Any) -> Taylor:
        """The product with a constant, entry by entry."""
        error = (self.remainder + EPS * self.bound()) * np.abs(factor) + TINY
        return Taylor(self.space, self.coefficients * factor, error)

    def plus(self, other: Taylor) -> Taylor:
        total = self.coefficients + other.coefficients
        return Taylor(
            self.space, total, self.remainder + other.remainder + EPS * np.abs(total).sum(0)
        )

    def between(self, left: Array, right: Array) -> Taylor:
        """left @ self @ right."""
        error = self.remainder + rounding(max(self.remainder.shape[1:])) * self.bound()
        return Taylor(
            self.space, left @ self.coefficients @ right, np.abs(left) @ error @ np.abs(right)
        )

    def part(self, rows: slice, columns: slice = slice(None)) -> Taylor:
        return Taylor(self.space, *(x[..., rows, columns] for x in self[1:]))

    def transposed(self) -> Taylor:
        return Taylor(self.space, *(x.swapaxes(-1, -2) for x in self[1:]))

    def stacked(self, *others: Taylor) -> Taylor:
        """This matrix with others below it."""
        columns = zip(*(each[1:] for each in (self, *others)), strict=True)
        return Taylor(self.space, *(np.concatenate(parts, -2) for parts in columns))

    def trace(self) -> Taylor:
        """As a matrix with one entry."""
        error = self.remainder + len(self.remainder.T) * EPS * self.bound()
        parts = (np.einsum("...ii", x)[..., None, None] for x in (self.coefficients, error))
        return Taylor(self.space, *parts)

    def cut(self, lower: Space) -> Taylor:
        """The polynomial up to a lower order. The remainder does not cover what is cut off."""
        return Taylor(lower, self.coefficients[: len(lower.powers)], self.remainder)

    def times(self, other: Taylor) -> Taylor:
        """The product of two scalars, or of two matrices."""
        space = self.space
        times = np.matmul if self.is_matrix else np.multiply
        ours = self.sizes()
        theirs = other.sizes()
        starts = space.starts
        total: Any = 0.0
        for degree, sums in enumerate(space.sums):
            if not degree or ours[degree].any():
                left = self.coefficients[starts[degree] : starts[degree + 1], None]
                pairs = times(left, other.coefficients[: starts[-1 - degree]])
                total = total + sums @ pairs.reshape(sums.shape[1], -1)
        # Each of our degrees meets those of theirs that take the product past the order.
        tails = theirs[::-1].cumsum(0)
        lost = times(ours[1:], tails[:-1]).sum(0)
        rounding_error = 2**space.order * EPS
        if self.is_matrix:
            rounding_error += rounding(self.remainder.shape[-1])
        lost += times(ours.sum(0), other.remainder + rounding_error * tails[-1])
        lost += times(self.remainder, tails[-1] + other.remainder)
        return Taylor(space, total.reshape(-1, *lost.shape), lost + TINY)


def constant(space: Space, values: Array) -> Taylor:
    """Exact values, one for each cell."""
    coefficients = np.zeros((len(space.powers), *values.shape))
    coefficients[0] = values
    return Taylor(space, coefficients, np.zeros(values.shape))


def combination(values: list[Taylor], weights: Array) -> Taylor:
    """The sum of scalars times weights, which are numbers or matrices."""
    coefficients = np.stack([x.coefficients for x in values], -1)
    errors = np.stack([x.remainder for x in values], -1)
    errors = errors + (len(values) + 1) * EPS * np.abs(coefficients).sum(0)
    return Taylor(
        values[0].space,
        np.tensordot(coefficients, weights, 1),
        np.tensordot(errors, np.abs(weights), 1),
    )
