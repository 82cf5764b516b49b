"""The second-moment dynamics of a noisy system, and what differs between the two time bases."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from .._linalg.delta_operator import delta_form, midpoint
from .._linalg.dense import (
    EPS,
    TINY,
    Array,
    ComplexArray,
    Index,
    eigenvalues,
    feedback_map,
    identity,
    is_definite,
    norm,
    rounding,
    single,
)
from .directions import Directions, Noise


class Stored(NamedTuple):
    """The numbers that dynamics stand for, before a gain or a deviation has rounded them."""

    G: Array
    directions: Directions | None
    variances: Array
    K: Array | None = None
    is_transposed: bool = False


class Dynamics:
    """The map from X to the expected change of x'Xx, as a quadratic form in (x, u).

    G is [A B]. With no inputs, the map is the generalized Lyapunov operator
    A'XA - X + noise(X), or A'X + XA + noise(X) in continuous time.
    """

    __slots__ = ("A_delta", "G", "M", "discrete", "m", "n", "noise", "stored")

    def __init__(
        self, G: Array, noise: Noise | None, discrete: bool, stored: Stored | None = None
    ) -> None:
        self.G, self.discrete, self.stored = G, discrete, stored
        self.noise = Noise(np.empty((0, *G.shape))) if noise is None else noise
        self.n = len(G)
        self.m = G.shape[1] - len(G)
        self.A_delta = delta_form(G, discrete)
        self.M = midpoint(self.A_delta, discrete)

    @staticmethod
    def of(G: Array, directions: Directions, variances: Array, discrete: bool) -> Dynamics:
        """The dynamics of a user's own numbers, which they keep in case rounding matters."""
        return Dynamics(G, directions.noise(variances), discrete, Stored(G, directions, variances))

    def __call__(self, X: Array) -> Array:
        half = self.A_delta.T @ (X @ self.M if self.discrete or self.m else X)
        half += 0.5 * self.noise(X)
        return half + half.T

    @property
    def nominal(self) -> Dynamics:
        """The dynamics without the noise."""
        stored = self.stored and self.stored._replace(directions=None)
        return Dynamics(self.G, None, self.discrete, stored)

    def closed(self, K: Array) -> Dynamics:
        """The dynamics under u = -K x."""
        if not self.m:
            return self
        feedback = feedback_map(K)
        stored = self.stored and self.stored._replace(K=K)
        return Dynamics(
            self.G @ feedback, self.noise.between(None, feedback), self.discrete, stored
        )

    def poles(self, K: Array) -> ComplexArray:
        """The eigenvalues of A - B K, always as complex numbers."""
        return eigenvalues(self.G @ feedback_map(K))

    def scaled(self, scale: Array) -> Dynamics:
        """The dynamics of (x, u) * scale."""
        rows = scale[: self.n]
        G = self.G * (rows[:, None] / scale)
        return Dynamics(G, self.noise.scaled(rows, scale), self.discrete)

    def between(self, left: Array, right: Array) -> Dynamics:
        """The dynamics with G and every direction G_k replaced by left @ G_k @ right."""
        return Dynamics(left @ self.G @ right, self.noise.between(left, right), self.discrete)

    def projected(self, left: Array, right: Array) -> Dynamics:
        """As `between`, with entries that are only the rounding of a cancellation set to zero."""
        result = self.between(left, right)
        for new, old in zip(
            (result.G, *result.noise.dense), (self.G, *self.noise.dense), strict=True
        ):
            new[np.abs(new) < 8 * EPS * norm(old) * np.linalg.norm(right, axis=0)] = 0
        return Dynamics(result.G, result.noise, self.discrete)

    def part(self, states: Index, inputs: bool = True) -> Dynamics:
        """The dynamics of some of the states, with all the inputs or with none."""
        kept = np.append(states, np.arange(self.n, self.n + self.m * inputs))
        if len(kept) == self.n + self.m:
            return self
        return self.between(np.eye(self.n)[states], np.eye(self.n + self.m)[:, kept])

    def in_single_precision(self) -> Dynamics:
        """Balanced dynamics at half the cost, for solves that need only a few digits."""
        rough = copy(self)
        rough.G, rough.A_delta, rough.M = single(self.G), single(self.A_delta), single(self.M)
        rough.noise = Noise(single(self.noise.dense), self.noise.sparse)
        return rough

    def transposed(self) -> Dynamics:
        """The adjoint of input-free dynamics, which moves covariances forward."""
        stored = self.stored and self.stored._replace(is_transposed=not self.stored.is_transposed)
        G = np.ascontiguousarray(self.G.T)
        return Dynamics(G, self.noise.transposed(), self.discrete, stored)

    def grown(self, rate: float, fraction: float) -> Dynamics:
        """Multiply the variances by `fraction`, then speed up the second moments by `rate`.

        The rate is a factor in discrete time and a shift in continuous time.
        """
        if self.discrete:
            return Dynamics(self.G * rate**0.5, self.noise.times(rate * fraction), True)
        return Dynamics(
            self.G + 0.5 * rate * identity(*self.G.shape), self.noise.times(fraction), False
        )

    def term_sizes(self, diagonal: Array) -> Array:
        """How large the terms that add up to the diagonal of self(X) are, given diag(X)."""
        drift = np.sqrt(diagonal.dot(self.A_delta * self.A_delta))
        drift *= np.sqrt(diagonal.dot(self.M * self.M))
        return drift + drift + diagonal.dot(self.noise.squares())

    def safe_decay(self, X: Array) -> Array:
        """A lower bound on -self(X), which leaves room for the rounding in computing it."""
        decay = -self(X)
        size = np.abs(X)
        bound = np.abs(self.A_delta).T @ size @ np.abs(self.M)
        bound = bound + bound.T + self.noise.absolute()(size)
        if self.discrete:
            bound += size  # A_delta is only as exact as the entries near 1 that it came from.
        # Gershgorin's bound on the error, in the units that give the decay a unit diagonal.
        root = np.sqrt(np.abs(decay.diagonal()) + TINY)
        room = rounding(self.n) * (bound.dot(1 / root) + root) * root
        return decay - room * identity(self.n)

    def decreases(self, X: Array) -> bool:
        """Whether self(X) is provably negative definite.

        If it is, the dynamics are mean-square stable exactly when X is positive definite.
        """
        return is_definite(self.safe_decay(X))

    def is_proved_stable_by(self, X: Array) -> bool:
        """Whether X is a Lyapunov matrix that proves mean-square stability."""
        return is_definite(X, self.n * EPS) and self.decreases(X)
