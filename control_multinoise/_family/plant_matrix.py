"""A plant that is not affine in its terms, or whose box is not symmetric."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions.node import Node
from .._expressions.program import Program
from .._expressions.scalars import variable
from .._expressions.varying import Varying
from .._linalg.dense import Array


class Exact(NamedTuple):
    """[A B] as a function of the variables with these `labels`.

    `guards` are the nodes of the whole system that have a domain. The two rows of `sides` say how
    far the box reaches below and above zero, as shares of the weights.
    """

    G: Varying
    labels: Sequence[Any]
    guards: tuple[Node, ...]
    sides: Array

    @staticmethod
    def of(
        G: Varying, labels: Sequence[Any], guards: tuple[Node, ...], sides: Array
    ) -> "Exact | None":
        """For `sides` in the terms' own units. None if the first order says all."""
        if G.is_affine and not guards and not np.ptp(sides, axis=0).any():
            return None
        return Exact(G, labels, guards, sides / np.where(sides.any(0), sides.max(0), 1))


class Chart:
    """A matrix as a function of d, where the box is [-1, 1] in each term.

    So the search and the driver see a symmetric box, whatever the `sides` of the true one.
    """

    def __init__(
        self, M: Varying, guards: Sequence[Node], labels: Sequence[Any], sides: Array
    ) -> None:
        if not M.roots:  # A node needs an argument, from which its value takes its shape.
            M = Varying(M.constant, [variable(None)], np.zeros((1, *M.shape)), ())
        self.program, self.sides = Program([M.node, *guards], labels), sides
        self.root, self.nominal = self.program.roots[0], M.nominal

    def deviations(self, points: Array) -> Array:
        """The variables' own deviations. They rise with d, so cells map to cells."""
        return points * np.where(points > 0, self.sides[1], self.sides[0])

    def at(self, points: Array) -> tuple[Array, np.ndarray]:
        """The matrix at each point, and whether the point is beyond the model's domain.

        There, and where it overflows, the nominal matrix stands in.
        """
        values = self.program.values(self.deviations(points))
        is_undefined, M = self.program.is_undefined(values), values[self.root]
        is_usable = ~is_undefined & np.isfinite(M).all((1, 2))
        return np.where(is_usable[:, None, None], M, self.nominal), is_undefined

    def slopes(self, points: Array, weights: Array) -> Array:
        """The gradient in d of sum(W * M), for each W of `weights` (point, W, row, column)."""
        values = self.program.values(self.deviations(points))
        found = self.program.slopes(values, self.root, weights.swapaxes(0, 1)).swapaxes(0, 1)
        steepness = np.where(points == 0, self.sides.max(0), self.deviations(np.sign(points)))
        return np.nan_to_num(found * np.abs(steepness)[:, None], posinf=0, neginf=0)
