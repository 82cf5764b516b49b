"""An uncertain system with inputs and outputs, about whose gain something is to be proved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions.node import ordered
from .._expressions.substitution import substituted
from .._expressions.taylor_enclosure import jacobians
from .._expressions.varying import Matrix, Varying, lifted
from .._linalg.dense import Array
from .._meansquare.directions import Directions
from .loop import Loop, UncertainPlant
from .plant_matrix import AffineMatrix, ExpressionMatrix, deviations, simplest


class SystemOnBox(NamedTuple):
    """[A B; C D] with n states, as a function of the variables with these `labels`.

    The two rows of `sides` say how far the box reaches below and above the nominal values.
    """

    S: Varying
    n: int
    labels: Sequence[Any]
    sides: Array
    discrete: bool

    def with_matrix(self, S: Matrix) -> "SystemOnBox":
        return self._replace(S=lifted(S))

    def with_terms(self, labels: Sequence[Any], sizes: Array) -> "SystemOnBox":
        """With more of its variables as terms, each reaching this far on both sides."""
        sides = np.hstack((self.sides, [sizes, sizes]))
        return self._replace(labels=[*self.labels, *labels], sides=sides)

    def at(self, point: Array) -> "SystemOnBox":
        """The one plant at a point of the box."""
        moves = dict(zip(self.labels, deviations(point, self.sides), strict=True))
        nodes = (node for node in ordered(self.S.roots) if node.op == "variable")
        values = {x.data[0]: float(x.nominal + moves.get(x.data[0], 0.0)) for x in nodes}
        return self.with_matrix(substituted(self.S, values))

    def loop(self, decay: float = 0.0) -> Loop:
        """The loop whose stability is this system's."""
        G = lifted(self.S[: self.n, : self.n])
        terms = len(self.labels)
        jacobian = np.zeros((terms, *G.shape))
        if G.roots and terms:
            jacobian = jacobians([G.node], self.labels)[0]
        directions = Directions(terms, jacobian, np.arange(terms))
        weights = self.sides.max(0)
        guards = tuple(node for node in ordered(self.S.roots) if node.is_partial)
        whole = ExpressionMatrix(G, guards, self.labels, self.sides)
        plant = UncertainPlant(
            G=G.nominal,
            directions=directions,
            variances=weights**2,
            weights=weights,
            discrete=self.discrete,
            one_sided=False,
            unit_matrix=simplest(AffineMatrix.of(G.nominal, directions), whole),
            decay=decay,
        )
        return Loop(plant, np.zeros((0, self.n)))
