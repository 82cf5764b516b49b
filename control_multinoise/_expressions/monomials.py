"""Polynomials with matrix coefficients, one degree at a time."""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from .._linalg.dense import Array, Index

# Higher orders make far fewer cells for light damping, but past these the cells cost more than
# they save.
_HIGHEST_ORDER = 4
_MOST_MONOMIALS = 500


def affordable_order(terms: int) -> int:
    """The order to which polynomials in this many terms are carried."""
    orders = range(2, _HIGHEST_ORDER + 1)
    return max((k for k in orders if comb(terms + k + 2, terms) <= _MOST_MONOMIALS), default=1)


def _every(terms: int, degree: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(terms), degree))


@lru_cache(maxsize=64)
def exponents(terms: int, degree: int) -> Array:
    """The exponents of the monomials of one degree, one in each row."""
    every = np.array(_every(terms, degree), np.intp)
    table = np.zeros((len(every), terms))
    np.add.at(table, (np.arange(len(every))[:, None], every), 1)
    return table


@lru_cache(maxsize=64)
def places(terms: int, first: int, second: int) -> Index:
    """Where the product of each monomial of one degree with each of another stands."""
    place = {monomial: i for i, monomial in enumerate(_every(terms, first + second))}
    others = _every(terms, second)
    return np.array([[place[tuple(sorted(a + b))] for b in others] for a in _every(terms, first)])


def product_part(left: list[Array], right: list[Array], terms: int, degree: int) -> Array:
    """The part of one degree of the product of two polynomials, without left's constant.

    Each is a list by degree of arrays (monomial, ..., row, column).
    """
    result = np.zeros((len(exponents(terms, degree)), *right[0].shape[1:]))
    for first in range(max(1, degree - len(right) + 1), min(degree, len(left) - 1) + 1):
        for factor, place in zip(left[first], places(terms, first, degree - first), strict=True):
            result[place] += factor @ right[degree - first]
    return result
