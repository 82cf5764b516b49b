"""What a proof may ask of a loop that depends on some terms."""

from typing import NamedTuple, Protocol

import numpy as np

from .._expressions.taylor_models import Taylor, constant, space
from .._linalg.dense import Array
from .lft import LFT


class TaylorModel(NamedTuple):
    """On each of some cells, a polynomial in d in [-1, 1]^p and a bound on what it misses.

    `parts[g]` holds the coefficients of degree g, as an array (monomial, cell, row, column) in
    the order of `monomials.exponents`. `remainder` bounds the norm of the rest, rounding included.
    Where splitting would shrink that, `remainder_scores` has each term's part in it. `entries` may
    bound the rest entry by entry.
    """

    parts: list[Array]
    remainder: Array
    remainder_scores: Array | None = None
    entries: Array | None = None

    def arithmetic(self, order: int) -> Taylor:
        """The same model, ready for arithmetic of an order that is at least its own."""
        found = constant(space(len(self.parts[1]), order), self.parts[0][0])
        found.coefficients[: sum(map(len, self.parts))] = np.concatenate(self.parts)
        entries = np.inf if self.entries is None else self.entries
        return found.widened(np.fmin(entries, self.remainder[:, None, None]))


class Family(Protocol):
    """The delta form A_delta(mu) of a loop: A - I in discrete time, A in continuous time.

    Points and cells are rows, with one column for each term.
    """

    @property
    def states(self) -> int: ...

    @property
    def terms(self) -> int: ...

    @property
    def discrete(self) -> bool: ...

    @property
    def degree(self) -> int:
        """The degree of its Taylor models."""

    @property
    def work(self) -> tuple[float, float]:
        """What Taylor models take beyond an affine family's: for a call, and for each cell."""

    @property
    def natural(self) -> float:
        """The size of mu at which A_delta changes by as much as it is large."""

    @property
    def lft(self) -> LFT | None:
        """The family as an LFT of its terms, if it is one."""

    def at(self, points: Array) -> Array:
        """A_delta at each point. Where the model is not defined, an unstable matrix stands in."""

    def is_undefined(self, points: Array) -> np.ndarray:
        """Whether each point lies beyond the model's domain."""

    def error(self, points: Array) -> Array:
        """About the norm of the error of `at`. Only `taylor` bounds it."""

    def gradient(self, points: Array, adjoints: Array) -> Array:
        """The gradient in mu of sum(W * A_delta), for `adjoints` (point, W, row, column)."""

    def taylor(self, centres: Array, radii: Array) -> TaylorModel:
        """A_delta(centre + radius * d) on each cell."""


def decay_degree(family: Family) -> int:
    """The degree in the terms of the change of x'Px, which is quadratic in A in discrete time."""
    return 2 * family.degree if family.discrete else family.degree
