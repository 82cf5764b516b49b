"""Matrices that vary: a constant, plus constant matrices times the values of some nodes.

Keeping the constants apart lets a stiff loop change coordinates in high precision, after which an
error in a node is no longer magnified by entries that cancel. Nothing is measured from the nominal
value, whose rounding would drown an entry that falls by many decades.

Every function here also takes plain arrays, and returns one wherever nothing varies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._linalg.dense import Array
from ..errors import BadValue
from . import scalars
from .node import Node, from_steps, linked, ordered, rounded_sum, steps_of, varying_part
from .scalars import Scalar

MatrixTerm = tuple[Array, Node, Array]

# The directions of one matrix may hold this many numbers (1 GB).
_MOST_NUMBERS = 2**27
# A product of two matrices gets a feature for each two that meet, up to this many features or
# numbers. Beyond, it is a block.
_MOST_PAIRS, _PAIR_NUMBERS = 2000, 2**24
# A sum that is this much smaller than its terms, as `T - 293.15` may be, is not multiplied out.
_CANCELLING = 1e-3
# Two ways to compute one entry differ by less than this fraction of its terms.
_SAME_ENTRY = 1e-12


class Varying:
    """``constant + sum features[j] directions[j] + sum L block R``.

    Of a block, only the entries that move count.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        constant: Array,
        features: Sequence[Node],
        directions: Array,
        blocks: Sequence[MatrixTerm],
    ) -> None:
        self.constant, self.shape = constant, constant.shape
        self.features = tuple(features)
        self.directions = directions
        self.blocks = tuple(blocks)

    @cached_property
    def node(self) -> Node:
        sides = (side for L, _, R in self.blocks for side in (L, R))
        return Node("matrix", self.roots, (self.constant, self.directions, *sides))

    def value(self, roots: Sequence[Any]) -> Array:
        """The matrix for these values of its roots."""
        return self.constant + varying_part(self.directions, self.blocks, roots)

    @cached_property
    def nominal(self) -> Array:
        return self.value([node.nominal for node in self.roots])

    def sizes(self) -> Array:
        """For each entry, the sum of the sizes of its terms at the nominal values."""
        blocks = [(np.abs(L), node, np.abs(R)) for L, node, R in self.blocks]
        roots = [np.abs(node.nominal) for node in self.roots]
        return np.abs(self.constant) + varying_part(np.abs(self.directions), blocks, roots)

    @property
    def roots(self) -> tuple[Node, ...]:
        return (*self.features, *(node for _, node, _ in self.blocks))

    @property
    def is_affine(self) -> bool:
        return all(node.degree <= 1 for node in self.roots)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.constant)

    def mapped(self, left: Callable[[Array], Array], right: Callable[[Array], Array]) -> Any:
        """The image under a linear map of the rows and one of the columns."""
        directions = zip(self.features, left(right(self.directions)), strict=True)
        blocks = [(left(L), node, right(R)) for L, node, R in self.blocks]
        return made(left(right(self.constant)), directions, blocks)

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        rows, columns = key[-2:]
        return self.mapped(lambda M: M[..., rows, :], lambda M: M[..., columns])

    def __mul__(self, number: float) -> Any:
        return self.mapped(lambda M: M * number, lambda M: M)

    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __add__(self, other: Any) -> Any:
        other = lifted(other)
        pairs = (zip(each.features, each.directions, strict=True) for each in (self, other))
        directions = (pair for some in pairs for pair in some)
        return made(
            rounded_sum(self.constant, other.constant), directions, self.blocks + other.blocks
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __rmatmul__(self, other: Array) -> Any:
        return self.mapped(lambda M: other @ M, lambda M: M)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Varying):
            return self.mapped(lambda M: M, lambda M: M @ other)
        left, right = _centred(self), _centred(other)
        first, second = left.without_constant(), right.without_constant()
        return left @ right.constant + left.constant @ second + _varying_product(first, second)

    def by_entries(self) -> Varying:
        """The same matrix, with a feature for each entry of its blocks."""
        pairs = list(zip(self.features, self.directions, strict=True))
        for L, node, R in self.blocks:
            for i, j in np.argwhere(node.moves & np.outer(L.any(0), R.any(1))).tolist():
                pairs.append((Node("entry", [node], (i, j)), np.outer(L[:, i], R[j])))
        return lifted(made(self.constant, pairs))

    def without_constant(self) -> Varying:
        return self.with_constant(np.zeros(self.shape))

    def with_constant(self, constant: Array) -> Varying:
        return Varying(constant, self.features, self.directions, self.blocks)

    def about(self, nominal: Array) -> Varying:
        """The same changes about another nominal value, unless that differs only by rounding."""
        if np.array_equal(nominal, self.nominal):
            return self
        shift = nominal - self.nominal
        shift[np.abs(shift) <= _SAME_ENTRY * self.sizes()] = 0
        moves = pattern(self.without_constant())
        return self.with_constant(np.where(moves, self.constant + shift, nominal))


Matrix = Varying | Array


def lifted(M: Matrix) -> Varying:
    """M as a `Varying`, even if it is constant."""
    return M if isinstance(M, Varying) else Varying(M, (), np.empty((0, *M.shape)), ())


def made(
    constant: Array, directions: Iterable[tuple[Node, Array]], blocks: Iterable[MatrixTerm] = ()
) -> Any:
    """The matrix with these parts, merged, and without those that are zero."""
    merged: dict[Node, Array] = {}
    for feature, direction in directions:
        merged[feature] = merged[feature] + direction if feature in merged else direction
        if len(merged) * constant.size > _MOST_NUMBERS:
            raise BadValue(
                f"the model is too large: its distinct expressions, times the {constant.size} "
                f"entries of its matrices, pass the size limit of {_MOST_NUMBERS}"
            )
    # Blocks of one node are one block if they share a side.
    for side in (0, 2):
        shared: dict[tuple[Node, bytes], list[Any]] = {}
        for block in blocks:
            # Negating both sides changes nothing, so the side that is compared begins positive.
            L, node, R = block
            if next(iter((own := (L, R)[side // 2])[own != 0]), 1) < 0:
                block = -L, node, -R
            parts = shared.setdefault(
                (block[1], (np.asarray(block[side]) + 0.0).tobytes()), [0, block[1], 0]
            )
            parts[side], parts[2 - side] = block[side], parts[2 - side] + block[2 - side]
        blocks = [(L, node, R) for L, node, R in shared.values() if linked(L, node.moves, R).any()]
    features = [feature for feature, direction in merged.items() if direction.any()]
    stack = np.array([merged[feature] for feature in features]).reshape(
        len(features), *constant.shape
    )
    return Varying(constant, features, stack, list(blocks)) if features or blocks else constant


def of_node(node: Node) -> Any:
    """The matrix that a matrix node stands for."""
    if node.op == "matrix":
        features, blocks = node.parts()
        return Varying(node.data[0], features, node.data[1], blocks)
    rows, columns = node.nominal.shape
    return made(node.nominal * ~node.moves, (), [(np.eye(rows), node, np.eye(columns))])


def _centred(M: Varying) -> Varying:
    """M, with the features of entries that cancel measured from their nominal values.

    A product of two such entries would square the cancellation.
    """
    cancels = np.abs(M.nominal) < _CANCELLING * M.sizes()
    if not cancels.any():
        return M
    nominal = np.array([feature.nominal for feature in M.features], float)
    offsets = nominal * M.directions[:, cancels].any(1)
    features = [
        Node("sum", [feature], [-offset, 1.0]) if offset else feature
        for feature, offset in zip(M.features, offsets.tolist(), strict=True)
    ]
    constant = M.constant + np.tensordot(offsets, M.directions, 1)
    return Varying(constant, features, M.directions, M.blocks)


def _varying_product(left: Varying, right: Varying) -> Matrix:
    """The product of two matrices that have no constants."""
    reads, writes = (np.asarray(x.directions.any(k)) for x, k in ((left, 1), (right, 2)))
    zero = np.zeros((len(left), right.shape[1]))
    pairs = np.argwhere(linked(reads, writes.T))
    if left.blocks or right.blocks or len(pairs) > min(_MOST_PAIRS, _PAIR_NUMBERS / zero.size):
        return of_node(Node("matmul", [left.node, right.node]))
    products = (scalars.product(left.features[i], right.features[j]) for i, j in pairs)
    directions = (left.directions[i] @ right.directions[j] for i, j in pairs)
    return combination(zero, zip(products, directions, strict=True))


def _cancels(node: Node) -> bool:
    """Whether a sum is far smaller than its terms, at the nominal values."""
    terms = np.multiply(node.data[1:], [arg.nominal for arg in node.args])
    return bool(abs(node.nominal) < _CANCELLING * np.abs(terms).sum())


def _opened(pairs: Iterable[tuple[Scalar, Any]]) -> tuple[Any, dict[Node, Any]]:
    """sum x * weight, as a constant and a weight for each feature. Weights may be matrices."""
    constant: Any = 0.0
    weights: dict[Node, Any] = {}
    for x, weight in pairs:
        if isinstance(x, Node):
            weights[x] = weights[x] + weight if x in weights else weight
        else:
            constant = constant + x * weight
    for node in reversed(ordered(weights)):
        if node.op == "sum" and node in weights and not _cancels(node):
            weight = weights.pop(node)
            constant = constant + node.data[0] * weight
            for factor, arg in zip(node.data[1:], node.args, strict=True):
                weights[arg] = weights[arg] + factor * weight if arg in weights else factor * weight
    return constant, weights


def combination(constant: Array, pairs: Iterable[tuple[Scalar, Array]]) -> Any:
    """The constant, plus each scalar times its direction."""
    offset, weights = _opened(pairs)
    return made(constant + offset, weights.items())


def of_entries(entries: np.ndarray) -> Any:
    """The matrix of a 2-D array of scalars."""
    constant = np.zeros(entries.shape)

    def directions() -> Iterable[tuple[Node, Array]]:
        for place, x in np.ndenumerate(entries):
            constant[place], weights = _opened([(x, 1.0)]) if isinstance(x, Node) else (x, {})
            for feature, weight in weights.items():
                direction = np.zeros(entries.shape)
                direction[place] = weight
                yield feature, direction

    return made(constant, directions())


def pattern(M: Matrix) -> np.ndarray:
    """Which entries can be non-zero."""
    if not isinstance(M, Varying):
        return M != 0
    moved = (linked(L, node.moves, R) for L, node, R in M.blocks)
    return reduce(np.logical_or, moved, (M.constant != 0) | M.directions.any(0))


def placed(M: Matrix, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A matrix of zeros with M in some of its rows and columns."""

    def spread(X: Array, axis: int, where: Any) -> Array:
        result = np.zeros((*X.shape[:axis], shape[axis], *X.shape[axis:][1:]))
        result.swapaxes(axis, -1)[..., where] = X.swapaxes(axis, -1)
        return result

    return lifted(M).mapped(lambda X: spread(X, -2, rows), lambda X: spread(X, -1, columns))


def block_matrix(rows: Sequence[Sequence[Matrix]]) -> Any:
    """As `numpy.block`."""
    total = np.block([[lifted(M).constant for M in row] for row in rows])
    top, shape = 0, total.shape
    for row in rows:
        left = 0
        for M in row:
            if isinstance(M, Varying):
                where = slice(top, top + M.shape[0]), slice(left, left + M.shape[1])
                total = total + placed(M.without_constant(), *where, shape)
            left += M.shape[1]
        top += len(row[0])
    return total


def block_diagonal(matrices: Sequence[Matrix]) -> Any:
    """As `scipy.linalg.block_diag`."""
    if not matrices:
        return np.empty((0, 0))
    return block_matrix(
        [
            [
                M if i == j else np.zeros((len(M), other.shape[1]))
                for j, other in enumerate(matrices)
            ]
            for i, M in enumerate(matrices)
        ]
    )


def relabelled(M: Varying, label: Callable[[Any], Any]) -> Varying:
    """The same matrix with other labels on its variables."""
    return of_node(
        from_steps(
            (op, args, (label(data[0]), data[1]) if op == "variable" else data)
            for op, args, data in steps_of(M.node)
        )
    )
