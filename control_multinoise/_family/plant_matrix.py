"""A matrix as a function of a point d of the box, which is [-1, 1] in each term.

So the search and the driver see a symmetric box, whatever the `sides` of the true one. Those are
two rows: how far each term reaches below its nominal value, and how far above.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from .._expressions.node import Node
from .._expressions.program import Program
from .._expressions.scalars import variable
from .._expressions.varying import Varying
from .._linalg.dense import Array
from .._meansquare.directions import Directions


def deviations(points: Array, sides: Array) -> Array:
    """The terms' own deviations. They rise with d, so cells map to cells."""
    return points * np.where(points > 0, sides[1], sides[0])


class PlantMatrix(Protocol):
    sides: Array

    @property
    def is_affine(self) -> bool:
        """Whether a proof for its first order is one for it."""

    def scaled(self, weights: Array) -> PlantMatrix:
        """The same on a box whose sides are these multiples of its own."""

    def at(self, points: Array) -> tuple[Array, np.ndarray]:
        """The matrix at each point, and whether the point is beyond the model's domain.

        There, and where it overflows, the nominal matrix stands in.
        """

    def gradient(self, points: Array, adjoints: Array) -> Array:
        """The gradient in d of sum(W * M), for each W of `adjoints` (point, W, row, column)."""


class AffineMatrix:
    """``G + sum mu_k G_k`` on a symmetric box. Sparse directions stay so until it is evaluated."""

    is_affine = True

    def __init__(self, G: Array, directions: Callable[[], Array], sides: Array) -> None:
        self._G, self._directions, self.sides = G, directions, sides

    @staticmethod
    def of(G: Array, directions: Directions) -> AffineMatrix:
        return AffineMatrix(G, cache(lambda: directions.toarray()), np.ones((2, directions.terms)))

    def scaled(self, weights: Array) -> AffineMatrix:
        return AffineMatrix(self._G, self._directions, self.sides * weights)

    @cached_property
    def _flat(self) -> Array:
        return self._directions().reshape(-1, self._G.size) * self.sides[1, :, None]

    def at(self, points: Array) -> tuple[Array, np.ndarray]:
        changes = (points @ self._flat).reshape(-1, *self._G.shape)
        return self._G + changes, np.zeros(len(points), bool)

    def gradient(self, points: Array, adjoints: Array) -> Array:
        return adjoints.reshape(*adjoints.shape[:2], -1) @ self._flat.T


class ExpressionMatrix:
    """Any smooth matrix M of the variables with these `labels`.

    `guards` are further nodes, such as those of C and D, whose domains the model must not leave.
    """

    def __init__(
        self, M: Varying, guards: Sequence[Node], labels: Sequence[Any], sides: Array
    ) -> None:
        self.M, self.guards, self.labels, self.sides = M, guards, labels, sides

    @property
    def is_affine(self) -> bool:
        return self.M.is_affine and not self.guards

    @cached_property
    def program(self) -> Program:
        M = self.M
        if not M.roots:  # A node needs an argument, from which its value takes its shape.
            M = Varying(M.constant, [variable(None)], np.zeros((1, *M.shape)), ())
        return Program([M.node, *self.guards], self.labels)

    @property
    def root(self) -> int:
        """The place of M in the program."""
        return self.program.roots[0]

    def scaled(self, weights: Array) -> ExpressionMatrix:
        return ExpressionMatrix(self.M, self.guards, self.labels, self.sides * weights)

    def at(self, points: Array) -> tuple[Array, np.ndarray]:
        values = self.program.values(deviations(points, self.sides))
        is_undefined = self.program.is_undefined(values)
        M = values[self.root]
        is_usable = ~is_undefined & np.isfinite(M).all((1, 2))
        return np.where(is_usable[:, None, None], M, self.M.nominal), is_undefined

    def gradient(self, points: Array, adjoints: Array) -> Array:
        values = self.program.values(deviations(points, self.sides))
        found = self.program.gradient(values, self.root, adjoints.swapaxes(0, 1)).swapaxes(0, 1)
        steepness = np.where(
            points == 0, self.sides.max(0), deviations(np.sign(points), self.sides)
        )
        return np.nan_to_num(found * np.abs(steepness)[:, None], posinf=0, neginf=0)


def simplest(first_order: PlantMatrix, whole: ExpressionMatrix) -> PlantMatrix:
    """The matrix for weights of 1: its first order, if that says all."""
    sides = whole.sides
    if not sides.any() or (whole.is_affine and not np.ptp(sides, axis=0).any()):
        return first_order
    relative = sides / np.where(sides.any(0), sides.max(0), 1)
    return ExpressionMatrix(whole.M, whole.guards, whole.labels, relative)
