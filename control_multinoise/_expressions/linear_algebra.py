"""Linear equations and exponentials of matrices that may vary."""

from contextlib import suppress
from fractions import Fraction
from functools import reduce
from itertools import combinations, permutations
from math import prod
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import expm

from .._linalg.dense import EPS, Array, Index, inverse, quiet, spectral_size
from .._linalg.graphs import components
from . import scalars
from .exact_polynomials import Polynomial, times
from .node import Node
from .scalars import Scalar
from .varying import Matrix, Varying, lifted, of_entries, of_node, pattern, placed

# Up to this size a matrix is inverted by Cramer's rule. Its entries then stay scalar expressions,
# which every certificate takes.
_CRAMER = 3
# The terms of a determinant may cancel this many times more than the condition number explains.
_SPARE_CANCELLATION = 100


def _exact_entries(M: Varying) -> np.ndarray:
    """Each entry as an exact polynomial of first degree in the features."""
    monomials = [(), *((k,) for k in range(len(M.features)))]
    entries = np.empty(M.shape, object)
    for i, j in np.ndindex(M.shape):
        weights: list[Any] = [M.constant[i, j], *M.directions[:, i, j]]
        entries[i, j] = {key: Fraction(x) for key, x in zip(monomials, weights, strict=True) if x}
    return entries


def _determinant(entries: np.ndarray) -> Polynomial:
    total: Polynomial = {}
    for order in permutations(range(len(entries))):
        sign: Polynomial = {(): Fraction((-1) ** sum(a > b for a, b in combinations(order, 2)))}
        factors = (entries[row, column] for row, column in enumerate(order))
        for monomial, x in reduce(times, factors, sign).items():
            total[monomial] = total.get(monomial, 0) + x
    return total


def _by_cramer(M: Varying, condition: float) -> Any:
    """The inverse, or None if Cramer's rule would lose more digits than elimination does.

    The determinants are expanded exactly, so that what cancels among the constants costs nothing.
    """
    entries = _exact_entries(M)
    determinant = _determinant(entries)
    nominal: list[Any] = [Fraction(float(feature.nominal)) for feature in M.features]
    terms = [x * prod(nominal[k] for k in key) for key, x in determinant.items()]
    if sum(map(abs, terms)) > Fraction(_SPARE_CANCELLATION * condition) * abs(sum(terms)):
        return None

    def scalar(polynomial: Polynomial) -> Scalar:
        return scalars.total(
            (float(x), scalars.product(1.0, *(M.features[k] for k in key)))
            for key, x in polynomial.items()
        )

    factor = scalars.power(scalar(determinant), -1)
    found = np.empty(M.shape, object)
    for i, j in np.ndindex(M.shape):
        minor = _determinant(np.delete(np.delete(entries, j, 0), i, 1))
        found[i, j] = scalars.product((-1.0) ** (i + j), scalar(minor), factor)
    return of_entries(found)


@quiet
def _inverse(M: Matrix) -> Any:
    nominal: Array = lifted(M).nominal
    result = inverse(nominal)
    # This condition number does not depend on the units of the rows or of the columns.
    condition = spectral_size(np.abs(result) @ lifted(M).sizes())
    if not len(M) * EPS * condition < 1:
        raise LinAlgError("singular to working precision")
    if not isinstance(M, Varying):
        return result
    if not M.blocks and len(M) <= _CRAMER:
        with suppress(OverflowError):
            if (found := _by_cramer(M, condition)) is not None:
                return found
    return of_node(Node("inverse", [M.node]))


def _inverses(M: Matrix, blocks: list[Index]) -> Any:
    """The inverse of a matrix that has diagonal blocks of these lengths, and nothing else."""
    if not isinstance(M, Varying) and len(blocks) == len(M) and M.diagonal().all():
        return np.diag(1 / M.diagonal())
    total = np.zeros(M.shape)
    start = 0
    for block in blocks:
        own = slice(start, start := start + len(block))
        total = total + placed(_inverse(M[own, own]), own, own, M.shape)
    return total


def solve(M: Matrix, X: Matrix) -> Any:
    """inv(M) X, or a LinAlgError. Only diagonal blocks are inverted, so zeros stay exact."""
    links = pattern(M)
    total = np.zeros(X.shape)
    is_done = np.zeros(len(M), bool)
    blocks = components(links) if len(M) else []
    while blocks:
        # Every block that waits for no other is solved now.
        waits = [np.delete(links[block] & ~is_done, block, 1).any() for block in blocks]
        ready = [block for block, waiting in zip(blocks, waits, strict=True) if not waiting]
        rows = np.concatenate(ready)
        own = M[rows, :]
        rest = X[rows, :] - own[:, is_done] @ total[is_done, :]
        total = total + placed(_inverses(own[:, rows], ready) @ rest, rows, slice(None), X.shape)
        is_done[rows] = True
        blocks = [block for block, waiting in zip(blocks, waits, strict=True) if waiting]
    return total


def exponential(M: Matrix) -> Any:
    if not isinstance(M, Varying):
        return expm(M)
    return of_node(Node("expm1", [M.node])) + np.eye(len(M))
