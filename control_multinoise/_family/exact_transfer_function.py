"""The characteristic polynomial and the numerators of an uncertain system, in whole numbers.

The recurrence of Faddeev and LeVerrier gives the coefficients of ``det(s I - A)`` and of the
adjugate: from ``N = I``, each step takes ``c = -trace(A N) / k`` and then ``N = A N + c I``. In
floating point it is unstable. In exact arithmetic its result does not depend on the realization.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from math import lcm
from typing import Any

import numpy as np

from .._expressions.laurent import Atom, Expansion, Laurent
from .._expressions.node import Node, labels_of
from .._expressions.varying import Varying, pattern
from .._linalg.dense import Array
from .._linalg.rational import MOST_STATES

# As measured: the work of one product of two whole numbers, with its place in a dictionary, and
# what each state adds to that, as the numbers grow longer.
_PRODUCT, _PRODUCT_A_STATE = 2500.0, 80.0
# The work of reading one non-zero entry as a fraction.
_READING = 1e5
# No more terms than this can have a polynomial that fits in memory, even if each enters linearly.
_MOST_TERMS = 16
# In continuous time, a Parameter that is known this well may stand in a small difference. In
# discrete time most do, as poles are near 1. Such a one is measured from its nominal value.
_NARROW, _NARROW_IF_DISCRETE = 0.01, 0.5

# A row of a matrix: from ``monomial * _COLUMNS + column`` to a whole number.
_Row = dict[int, int]
_COLUMNS = 256


def _times(left: Sequence[_Row], right: Sequence[_Row]) -> list[_Row]:
    rows = []
    for row in left:
        found: _Row = defaultdict(int)
        for place, x in row.items():
            inner = place % _COLUMNS
            shift = place - inner
            for other, y in right[inner].items():
                found[other + shift] += x * y
        rows.append({place: x for place, x in found.items() if x})
    return rows


def _products(left: Sequence[_Row], right: Sequence[_Row]) -> int:
    """How many products of numbers `_times` takes."""
    return sum(len(right[place % _COLUMNS]) for row in left for place in row)


class ExactTransferFunction:
    """That of ``factor * M @ right + shift``, which is [A B; C D] with n states.

    M depends on the terms with these `labels`, on a box with these `sides`. A loop without inputs
    has only its characteristic polynomial. Nothing is worked out until `advance` is called.

    In the end, `polynomials` maps each monomial in the `atoms` to an array of whole numbers with a
    row for each power of s, the highest first. Its first column is the denominator's, and the
    others are the numerators', output by output. All of them share one arbitrary factor.
    """

    def __init__(
        self,
        M: Varying,
        n: int,
        labels: Sequence[Any],
        sides: Array,
        *,
        discrete: bool,
        right: Array | None = None,
        factor: float = 1.0,
        shift: float = 0.0,
    ) -> None:
        self.M, self.n, self.labels, self.sides, self.discrete = M, n, labels, sides, discrete
        self._right = np.eye(M.shape[1]) if right is None else right
        self._factor, self._shift = factor, shift
        self.shape = len(M) - n, self._right.shape[1] - n
        self.atoms: list[Atom] = []
        self.polynomials: Laurent | None = None
        self._left: float | None = None
        self._steps = self._recurrence()

    @cached_property
    def degrees(self) -> list[int]:
        """About the degree in each term, from the rank with which it enters."""
        held = [set(labels_of([root])) for root in self.M.roots]
        mix = np.random.default_rng(0).uniform(1, 2, len(held))
        weights = np.array([[label in each for each in held] for label in self.labels]) * mix
        entries = [L @ (node.moves * 1.0) @ R for L, node, R in self.M.blocks]
        stack = np.concatenate((self.M.directions, np.reshape(entries, (-1, *self.M.shape))))
        stack = stack / np.abs(stack).max((1, 2), keepdims=True).clip(min=np.finfo(float).tiny)
        changes = np.tensordot(weights.reshape(len(self.labels), len(held)), stack, 1) @ self._right
        return np.linalg.matrix_rank(changes).tolist() if len(changes) else []

    @property
    def work_left(self) -> float:
        """A forecast; inf if it is too large."""
        if self._left is None:
            size = max(len(self.M), self._right.shape[1])
            if self.n > MOST_STATES or size >= _COLUMNS or len(self.labels) > _MOST_TERMS:
                self._left = np.inf
            else:
                # A minor has a part of the monomials of the determinant.
                entries = np.count_nonzero(pattern(self.M)) + np.count_nonzero(self.M.directions)
                monomials = float(np.prod(np.add(self.degrees, 1.0))) ** 0.75
                self._left = entries * (_READING + self.n**2 * monomials / 2 * self._each)
        return self._left

    @property
    def _each(self) -> float:
        return _PRODUCT + _PRODUCT_A_STATE * self.n

    def advance(self) -> float:
        """Take one step, and return its work."""
        try:
            return next(self._steps, 0.0)
        except OverflowError:
            self._left = np.inf
            return _READING

    def finished(self, most_work: float) -> bool:
        """Take all the steps, unless they would take more than that."""
        while self.polynomials is None and self.work_left <= most_work:
            most_work -= self.advance()
        return self.polynomials is not None

    def _terms(self) -> Iterator[tuple[Node | None, Array, Array]]:
        """M as a sum of nodes, or None for 1, times products of two matrices."""
        unit = np.eye(self.M.shape[1])
        yield None, self.M.constant, unit
        for feature, direction in zip(self.M.features, self.M.directions, strict=True):
            yield feature, direction, unit
        for L, node, R in self.M.blocks:
            for i, j in np.argwhere(node.moves & np.outer(L.any(0), R.any(1))).tolist():
                yield Node("entry", [node], (i, j)), L[:, [i]], R[[j]]

    def _whole_rows(self) -> tuple[list[_Row], int]:
        """The matrix in whole numbers, and their common divisor."""

        def rows_of(X: Array, polynomial: Laurent) -> list[_Row]:
            rows: list[dict[int, Any]] = [{} for _ in X]
            for i, j in np.argwhere(X).tolist():
                entry = Fraction(X[i, j])
                rows[i].update({key * _COLUMNS + j: entry * x for key, x in polynomial.items()})
            return rows

        terms = list(self._terms())
        reach = dict(zip(self.labels, self.sides.max(0).tolist(), strict=True))
        narrow = _NARROW_IF_DISCRETE if self.discrete else _NARROW
        expansion = Expansion([node for node, *_ in terms if node], reach, narrow)
        self.atoms = expansion.atoms
        total: list[dict[int, Any]] = [defaultdict(int) for _ in range(len(self.M))]
        for node, left, right in terms:
            rows = rows_of(left, expansion.of[node] if node else {0: 1})
            if node and node.op == "entry":
                rows = _times(rows, rows_of(right, {0: 1}))
            for row, part in zip(total, rows, strict=True):
                for place, x in part.items():
                    row[place] += x
        total[:] = _times(total, rows_of(self._right, {0: Fraction(self._factor)}))
        for k in range(self.n if self._shift else 0):
            total[k][k] = total[k].get(k, 0) + Fraction(self._shift)
        divisor = lcm(*(x.denominator for row in total for x in row.values()))
        return [{place: int(x * divisor) for place, x in row.items()} for row in total], divisor

    def _recurrence(self) -> Iterator[float]:
        n, (outputs, inputs) = self.n, self.shape
        rows, divisor = self._whole_rows()
        work = _READING * sum(map(len, rows))
        states = [{key: x for key, x in row.items() if key % _COLUMNS < n} for row in rows]
        driven = [{key - n: x for key, x in row.items() if key % _COLUMNS >= n} for row in rows]
        A, C, B, D = states[:n], states[n:], driven[:n], driven[n:]
        found: Laurent = defaultdict(lambda: np.zeros((n + 1, 1 + outputs * inputs), object))

        def add(k: int, numerators: Sequence[_Row]) -> None:
            scale = divisor ** (n - k)
            for i, row in enumerate(numerators):
                for place, x in row.items():
                    monomial, j = divmod(place, _COLUMNS)
                    found[monomial][k, 1 + i * inputs + j] += x * scale

        N: list[_Row] = [{k: 1} for k in range(n)]
        coefficient = {0: 1}
        for k in range(n + 1):
            if k:
                add(k, _times(_times(C, N), B))
                work = _products(A, N) * self._each
                N = _times(A, N)
                trace: _Row = defaultdict(int)
                for i, row in enumerate(N):
                    for place in [place for place in row if place % _COLUMNS == i]:
                        trace[place - i] += row[place]
                coefficient = {place: -(x // k) for place, x in trace.items() if x}
                for i, row in enumerate(N):
                    for place, x in coefficient.items():
                        if entry := row.pop(place + i, 0) + x:
                            row[place + i] = entry
            for place, x in coefficient.items():
                found[place // _COLUMNS][k, 0] = x * divisor ** (n + 1 - k)
            add(
                k,
                _times(
                    D, [{place + j: x for place, x in coefficient.items()} for j in range(inputs)]
                ),
            )
            # The minors are largest half-way, and the rest is forecast from the next step.
            self._left = _products(A, N) * self._each * (n - k)
            if k == n:
                self.polynomials = dict(found)
            yield work
