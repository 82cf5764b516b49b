"""An uncertain plant, and the closed loop that every certificate is about."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels.dense import Array
from .._kernels.directions import Directions, Noise
from .._kernels.dynamics import Dynamics, Stored
from .._kernels.precise import closed, in_chunks
from .exact import Chart, Exact


class Plant(NamedTuple):
    """[A B] + sum mu_k [A_k B_k], for mu in a multiple of the box with the given weights.

    With `exact`, that is only the first order, and the smallest symmetric box around the true one.
    """

    G: Array
    directions: Directions
    variances: Array
    weights: Array
    discrete: bool
    one_sided: bool
    exact: Exact | None = None

    @property
    def is_affine(self) -> bool:
        """Whether a proof for the first order is one for the plant."""
        return self.exact is None or (self.exact.G.is_affine and not self.exact.guards)

    @property
    def sides(self) -> Array:
        """How far the box of scale 1 reaches below and above zero, as two rows."""
        return self.weights * (np.ones((2, 1)) if self.exact is None else self.exact.sides)

    def chart(self) -> Chart | None:
        """The exact [A B], if there is one."""
        exact = self.exact
        return exact and Chart(exact.G, exact.guards, exact.labels, self.sides)

    def dynamics(self, variances: Array) -> Dynamics:
        """The open loop, with the terms read as noise of the given variances."""
        return Dynamics.of(self.G, self.directions, variances, self.discrete)


class Loop:
    """The plant under u = -K x: F + sum d_k H_k, where d = mu / weights.

    A large gain can cancel in A - B K. So each matrix is closed in about 30 digits and rounded
    once, which is all that the certificates leave room for.
    """

    def __init__(self, plant: Plant, K: Array) -> None:
        self.plant, self.K, self.n = plant, K, len(plant.G)
        self.weights, self.discrete, self.one_sided = plant.weights, plant.discrete, plant.one_sided
        self.F = self._closed(plant.G)
        self.nominal = Dynamics(self.F, None, self.discrete, Stored(plant.G, None, np.empty(0), K))

    def _closed(self, G: Array) -> Array:
        return closed(G[..., : self.n], G[..., self.n :], self.K).high.copy()

    @cached_property
    def directions(self) -> Array:
        """The closed-loop directions A_k - B_k K, without the weights."""
        stack = self.plant.directions.toarray()
        chunks = in_chunks(np.arange(len(stack)), self.plant.G.size)
        return np.concatenate([self._closed(stack[chunk]) for chunk in chunks])

    @cached_property
    def H(self) -> Array:
        return self.directions * self.weights[:, None, None]

    def at(self, point: Array) -> Array:
        """The loop at one point, in the user's coordinates and in double precision."""
        if (chart := self.plant.chart()) is None:
            return self.F + np.tensordot(point, self.H, 1)
        return self._closed(chart.at(point[None])[0][0])

    def noisy(self, variances: Array) -> Dynamics:
        """The loop with the terms read as noise of the given variances."""
        rough = self.plant.dynamics(variances).closed(self.K)
        terms = self.plant.directions.dense_terms
        dense = self.directions[terms] * np.sqrt(variances[terms, None, None])
        # Sparse terms keep the gain as a factor of their own, and allow for its rounding.
        noise = Noise(dense, rough.noise.sparse)
        return Dynamics(self.F, noise, self.discrete, rough.stored)


class Proof(NamedTuple):
    """The loop is stable on `scale` times the box. P, if there is one, serves the whole of it."""

    scale: float
    method: str
    P: Array | None = None


NOTHING = Proof(0.0, "")


def best_of(*proofs: Proof) -> Proof:
    """The first of those with the largest box."""
    return max(proofs, key=lambda proof: proof.scale)


def vertices(terms: int, one_sided: bool) -> Array:
    """The corners of the unit box, one in each row."""
    bits = (np.arange(2**terms)[:, None] >> np.arange(terms) & 1).astype(float)
    return bits if one_sided else 2 * bits - 1
