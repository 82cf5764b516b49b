"""What a proof may ask of a loop that depends on some terms."""

from typing import NamedTuple, Protocol

from .._kernels.dense import Array
from .fraction import Fraction


class TaylorModel(NamedTuple):
    """On each of some cells, a polynomial in d in [-1, 1]^p and a bound on what it misses.

    `parts[g]` holds the coefficients of degree g, as an array (monomial, cell, row, column) in
    the order of `monomials.exponents`. `remainder` bounds the norm of the rest, rounding included.
    """

    parts: list[Array]
    remainder: Array


class Family(Protocol):
    """The increment E(mu) of a loop: A - I in discrete time, A in continuous time.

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
    def natural(self) -> float:
        """The size of mu at which E changes by as much as it is large."""

    @property
    def fraction(self) -> Fraction | None:
        """The family as a linear fraction of its terms, if it is one."""

    def at(self, points: Array) -> Array:
        """E at each point."""

    def error(self, points: Array) -> Array:
        """A bound on the norm of the error of `at`."""

    def slopes(self, points: Array, weights: Array) -> Array:
        """The gradient in mu of sum(W * E), for each W of `weights` (point, W, row, column)."""

    def taylor(self, centres: Array, radii: Array) -> TaylorModel:
        """E(centre + radius * d) on each cell."""
