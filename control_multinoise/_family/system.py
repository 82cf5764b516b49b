"""An uncertain system with inputs and outputs, about whose gain something is to be proved."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions.node import Node, ordered
from .._expressions.substitution import substituted
from .._expressions.taylor_enclosure import jacobians
from .._expressions.varying import Matrix, Varying, lifted
from .._linalg.dense import Array
from .._lti.block_structure import ComplexBlock, channels
from .._meansquare.directions import Directions
from .delays import Delayed
from .loop import Loop, UncertainPlant
from .plant_matrix import AffineMatrix, ExpressionMatrix, deviations, simplest


class SystemOnBox(NamedTuple):
    """[A B; C D] with n states, as a function of the variables with these `labels`.

    The two rows of `sides` say how far the box reaches below and above the nominal values. Its
    first inputs and outputs are those of its dynamic `blocks`. If it has delays, S holds Pade
    models for them, and `delayed` is the truth.
    """

    S: Varying
    n: int
    labels: Sequence[Any]
    sides: Array
    discrete: bool
    blocks: tuple[ComplexBlock, ...] = ()
    delayed: Delayed | None = None
    guards: tuple[Node, ...] = ()  # Divisors and roots of the model that S may have lost.

    @property
    def has_blocks(self) -> bool:
        """Whether it has dynamic blocks or delays."""
        return bool(self.blocks) or self.delayed is not None

    def with_states(self, S: Matrix, n: int) -> "SystemOnBox":
        return self._replace(S=lifted(S), n=n)

    def substituted(self, values: Mapping[Any, Any]) -> "SystemOnBox":
        """With numbers or expressions for some variables."""
        delayed = self.delayed and self.delayed.substituted(values)
        return self._replace(S=lifted(substituted(self.S, values)), delayed=delayed)

    def without_own_signals(self) -> "SystemOnBox":
        """With only the inputs and outputs of its blocks."""
        count, delayed = channels(self.blocks), self.delayed
        if delayed is not None:
            size = delayed.n + delayed.channels + count
            delayed = delayed._replace(
                S=lifted(delayed.S[:size, :size]),
                guards=tuple(x for x in ordered(delayed.S.roots) if x.is_partial),
            )
        S = lifted(self.S[: self.n + count, : self.n + count])
        return self._replace(S=S, delayed=delayed, guards=self._all_guards)

    @property
    def _all_guards(self) -> tuple[Node, ...]:
        """The nodes that are not defined everywhere."""
        return tuple(node for node in ordered([*self.S.roots, *self.guards]) if node.is_partial)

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
        return self.substituted(values)

    def loop(self, decay: float = 0.0, *, one_sided: bool = False) -> Loop:
        """The loop whose stability is this system's."""
        G = lifted(self.S[: self.n, : self.n])
        terms = len(self.labels)
        jacobian = np.zeros((terms, *G.shape))
        if G.roots and terms:
            jacobian = jacobians([G.node], self.labels)[0]
        directions = Directions(terms, jacobian, np.arange(terms))
        weights = self.sides.max(0)
        whole = ExpressionMatrix(G, self._all_guards, self.labels, self.sides)
        plant = UncertainPlant(
            G=G.nominal,
            directions=directions,
            variances=weights**2,
            weights=weights,
            discrete=self.discrete,
            one_sided=one_sided,
            unit_matrix=simplest(AffineMatrix.of(G.nominal, directions), whole),
            decay=decay,
        )
        return Loop(plant, np.zeros((0, self.n)))
