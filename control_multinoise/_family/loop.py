"""An uncertain plant, and the closed loop that every certificate is about."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg.dense import EPS, Array
from .._linalg.extended_precision import closed, in_chunks
from .._meansquare.directions import Directions, Noise
from .._meansquare.dynamics import Dynamics, Stored
from .plant_matrix import AffineMatrix, PlantMatrix, deviations


class UncertainPlant(NamedTuple):
    """[A B] + sum mu_k [A_k B_k], for mu in a multiple of the box with the given weights.

    That is its first order, and the smallest symmetric box around the true one. `unit_matrix` is
    [A B] itself, for weights of 1.
    With a `decay`, a rate for each step or unit of time, its loops are alpha-shifted by that rate,
    so that they are stable exactly if the true ones decay faster.
    """

    G: Array
    directions: Directions
    variances: Array
    weights: Array
    discrete: bool
    one_sided: bool
    unit_matrix: PlantMatrix
    decay: float = 0.0
    is_time_varying: bool = False  # Whether the terms may change as fast as they like.

    @staticmethod
    def certain(G: Array, *, discrete: bool) -> "UncertainPlant":
        """The plant without terms."""
        none = np.empty(0)
        directions = Directions(0, np.empty((0, *G.shape)), np.empty(0, np.intp))
        return UncertainPlant(
            G, directions, none, none, discrete, False, AffineMatrix.of(G, directions)
        )

    @property
    def factor(self) -> float:
        """What the decay multiplies a loop by."""
        return float(np.exp(self.decay) * (1 + EPS)) if self.discrete and self.decay else 1.0

    @property
    def shift(self) -> Array:
        """What the decay adds to a loop."""
        return np.eye(len(self.G)) * (0.0 if self.discrete else self.decay)

    def alpha_shifted(self, G: Array) -> Array:
        """Values of [A B] with the decay, as rounded."""
        return G * self.factor + self.shift @ np.eye(*self.G.shape) if self.decay else G

    @property
    def is_affine(self) -> bool:
        """Whether a proof for the first order is one for the plant."""
        return self.unit_matrix.is_affine

    @property
    def sides(self) -> Array:
        """How far the box of scale 1 reaches below and above zero, as two rows."""
        return self.weights * self.unit_matrix.sides

    def deviations(self, point: Array) -> Array:
        """The terms' own deviations at a point of the box."""
        return deviations(point, self.sides) + 0.0

    def is_undefined(self, point: Array) -> bool:
        """Whether a point of the box lies beyond the model's domain."""
        return not self.is_affine and bool(self.matrix().at(point[None])[1][0])

    def matrix(self) -> PlantMatrix:
        """[A B] on the box."""
        return self.unit_matrix.scaled(self.weights)

    def first_order(self) -> "UncertainPlant":
        return self._replace(unit_matrix=AffineMatrix.of(self.G, self.directions))

    def dynamics(self, variances: Array) -> Dynamics:
        """The open loop, with the terms read as noise of the given variances."""
        variances = variances * self.factor**2
        return Dynamics.of(self.alpha_shifted(self.G), self.directions, variances, self.discrete)


class Loop:
    """The plant under u = -K x: F + sum d_k H_k, where d = mu / weights.

    A large gain can cancel in A - B K. So each matrix is closed in about 30 digits and rounded
    once, which is all that the certificates leave room for.
    """

    def __init__(self, plant: UncertainPlant, K: Array) -> None:
        self.plant = plant
        self.K = K
        self.n = len(plant.G)
        self.weights, self.discrete, self.one_sided = plant.weights, plant.discrete, plant.one_sided
        self.F = self._closed(plant.G, plant.shift)
        stored = Stored(plant.alpha_shifted(plant.G), None, np.empty(0), K)
        self.nominal = Dynamics(self.F, None, self.discrete, stored)

    def _closed(self, G: Array, shift: Array | None = None) -> Array:
        found = closed(G[..., : self.n], G[..., self.n :], self.K).multiplied(self.plant.factor)
        return (found.plus(shift) if shift is not None and shift.any() else found).high.copy()

    @property
    def without_decay(self) -> "Loop":
        """The true loop."""
        return Loop(self.plant._replace(decay=0.0), self.K) if self.plant.decay else self

    @cached_property
    def directions(self) -> Array:
        """The closed-loop directions A_k - B_k K, without the weights."""
        if not len(stack := self.plant.directions.toarray()):
            return stack[..., : self.n]
        chunks = in_chunks(np.arange(len(stack)), self.plant.G.size)
        return np.concatenate([self._closed(stack[chunk]) for chunk in chunks])

    @cached_property
    def H(self) -> Array:
        return self.directions * self.weights[:, None, None]

    def at(self, point: Array) -> Array:
        """The loop at one point, in the user's coordinates and in double precision."""
        return self._closed(self.plant.matrix().at(point[None])[0][0], self.plant.shift)

    def noisy(self, variances: Array) -> Dynamics:
        """The loop with the terms read as noise of the given variances."""
        rough = self.plant.dynamics(variances).closed(self.K)
        terms = self.plant.directions.dense_terms
        dense = self.directions[terms] * np.sqrt(variances[terms, None, None])
        # Sparse terms keep the gain as a factor of their own, and allow for its rounding.
        noise = Noise(dense, rough.noise.sparse)
        return Dynamics(self.F, noise, self.discrete, rough.stored)


class Proof(NamedTuple):
    """The loop is stable on `scale` times the box. P, if there is one, holds for all of it."""

    scale: float
    method: str
    P: Array | None = None


NOTHING = Proof(0.0, "")


def best_of(*proofs: Proof) -> Proof:
    """The first of those with the largest box."""
    return max(proofs, key=lambda proof: proof.scale)
