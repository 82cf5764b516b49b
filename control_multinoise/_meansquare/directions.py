"""Stacked directions, and the map X -> sum var_k G_k' X G_k that they define."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.dense import Array, Index


class Entries(NamedTuple):
    """The non-zero entries of sparse directions, sorted by term."""

    term: Index
    row: Index
    column: Index
    value: Array


class Directions(NamedTuple):
    """The matrices G_k = [A_k B_k]: the dense ones stacked, the sparse ones as entries."""

    terms: int
    dense: Array
    dense_terms: Index
    entries: Entries | None = None

    def toarray(self) -> Array:
        """All the directions, as an array (term, row, column)."""
        if len(self.dense) == self.terms:
            return self.dense
        stack = np.zeros((self.terms, *self.dense.shape[1:]))
        stack[self.dense_terms] = self.dense
        if self.entries is not None:
            stack[self.entries[:3]] = self.entries.value
        return stack

    def combination(self, values: Array) -> Array:
        """The matrix sum values[k] G_k."""
        total = np.tensordot(values[self.dense_terms], self.dense, 1)
        if self.entries is not None:
            term, row, column, value = self.entries
            np.add.at(total, (row, column), values[term] * value)
        return total

    def noise(self, variances: Array) -> Noise:
        """The second-moment map of these directions at the given variances."""
        deviations = np.sqrt(variances)
        dense = self.dense * deviations[self.dense_terms, None, None]
        if self.entries is None:
            return Noise(dense)
        term, row, column, value = self.entries
        value = value * deviations[term]
        _, rows, columns = self.dense.shape
        # Each pair of entries within one term is one entry of sum G_k' (x) G_k'.
        counts = np.bincount(term, minlength=self.terms)
        partners = counts[term]
        first = np.repeat(np.arange(len(term)), partners)
        offset = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        second = (np.cumsum(counts) - counts)[term[first]] + offset
        where = column[first] * columns + column[second], row[first] * rows + row[second]
        pairs = sparse.csr_array((value[first] * value[second], where), (columns**2, rows**2))
        squares = np.bincount(row * columns + column, value**2, rows * columns).astype(float)
        return Noise(dense, _SparsePart(pairs, squares.reshape(rows, columns), None, None))


class _SparsePart(NamedTuple):
    """Directions left @ G_k @ right with sparse G_k; None stands for the identity."""

    pairs: sparse.csr_array
    squares: Array
    left: Array | None
    right: Array | None


def _product(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first @ second


class Noise:
    """The map X -> sum G_k' X G_k, with the standard deviations folded into the G_k."""

    __slots__ = ("dense", "sparse")

    def __init__(self, dense: Array, sparse: _SparsePart | None = None) -> None:
        self.dense = dense
        self.sparse = sparse

    def __call__(self, X: Array) -> Array:
        columns = self.dense.shape[2]
        result = self.dense.reshape(-1, columns).T @ (X @ self.dense).reshape(-1, columns)
        if self.sparse is not None:
            pairs, squares, left, right = self.sparse
            inner = X if left is None else left.T @ X @ left
            part = (pairs @ inner.ravel()).reshape(squares.shape[1], -1)
            result += part if right is None else right.T @ part @ right
        return result

    def between(self, left: Array | None, right: Array | None) -> Noise:
        """The directions left @ G_k @ right; None stands for the identity."""
        dense = self.dense if left is None else left @ self.dense
        dense = dense if right is None else dense @ right
        part = self.sparse
        if part is not None:
            part = part._replace(left=_product(left, part.left), right=_product(part.right, right))
        return Noise(dense, part)

    def scaled(self, rows: Array, columns: Array) -> Noise:
        """The directions diag(rows) @ G_k @ inv(diag(columns))."""
        part = self.sparse
        if part is not None:
            left = np.diag(rows) if part.left is None else rows[:, None] * part.left
            right = np.diag(1 / columns) if part.right is None else part.right / columns
            part = part._replace(left=left, right=right)
        return Noise(self.dense * (rows[:, None] / columns), part)

    def times(self, factor: float) -> Noise:
        """The map with every variance multiplied by `factor`."""
        part = self.sparse
        if part is not None:
            part = part._replace(pairs=part.pairs * factor, squares=part.squares * factor)
        return Noise(self.dense * factor**0.5, part)

    def transposed(self) -> Noise:
        """The adjoint map, X -> sum G_k X G_k'."""
        part = self.sparse
        if part is not None:
            left, right = (None if M is None else M.T for M in (part.right, part.left))
            part = _SparsePart(part.pairs.T, part.squares.T, left, right)
        return Noise(np.ascontiguousarray(self.dense.swapaxes(1, 2)), part)

    def absolute(self) -> Noise:
        """The map with no cancellation in it, which bounds the rounding errors of this one."""
        part = self.sparse
        if part is not None:
            left, right = (None if M is None else np.abs(M) for M in (part.left, part.right))
            part = _SparsePart(abs(part.pairs), part.squares, left, right)
        return Noise(np.abs(self.dense), part)

    def squares(self) -> Array:
        """The size of the noise on each entry, about sum G_k**2; zero only where there is none."""
        total = np.einsum("kij,kij->ij", self.dense, self.dense)
        if self.sparse is not None:
            _, part, left, right = self.sparse
            part = part if left is None else left**2 @ part
            total += part if right is None else part @ right**2
        return total
