"""Ellipsoid: the confidence region that estimate_model can give in place of a box."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._linalg.dense import Array
from ._model.results import Result
from ._support import checks

__all__ = ["Ellipsoid"]


@dataclass(frozen=True, eq=False, repr=False)
class Ellipsoid(Result):
    """The plants ``[A B] = centre + left @ Z @ right``, for Z of 2-norm at most `radius`.

    Pass it as ``bounds=`` together with the system that `estimate_model` gave, or with any loop
    made from that. The system's terms are the entries of Z, row by row. ``2 * region`` is twice as
    large. For a model of outputs, `left` is zero in the rows that only shift the past along.

    Attributes
    ----------
    centre, left, right : ndarray
    radius : float
    steps : int
        How many steps of data it rests on.

    Examples
    --------
    >>> u = np.random.default_rng(0).standard_normal(100)
    >>> x = ct.forced_response(ct.ss(0.9, 0.5, 1, 0, True), inputs=u).outputs
    >>> sys, region = mn.estimate_model(x, u, region="ellipsoid")
    >>> region.contains(0.9, 0.5), region.contains(0.9, 0.6)
    (True, False)
    """

    centre: Array
    left: Array
    right: Array
    radius: float
    steps: int

    __array_ufunc__ = None

    def distance(self, A: ArrayLike, B: ArrayLike | None = None) -> float:
        """The least multiple of the region that holds this plant; infinite if none does."""
        n, width = self.centre.shape
        B = np.zeros((n, 0)) if B is None else B
        plant = np.hstack((checks.matrix(A, "A", n, n), checks.matrix(B, "B", n, width - n)))
        error, rows, columns = plant - self.centre, self.left.any(1), self.right.any(0)
        if error[~rows].any() or error[:, ~columns].any():
            return np.inf
        scaled = np.linalg.solve(self.left[rows], error[np.ix_(rows, columns)])
        Z = np.linalg.solve(self.right[:, columns].T, scaled.T)
        return float(np.linalg.norm(Z, 2)) / self.radius

    def contains(self, A: ArrayLike, B: ArrayLike | None = None) -> bool:
        """Whether the region holds this plant."""
        return self.distance(A, B) <= 1

    @property
    def widths(self) -> Array:
        """How far each entry of ``[A B]`` can be from the centre."""
        return self.radius * np.outer(
            np.linalg.norm(self.left, axis=1), np.linalg.norm(self.right, axis=0)
        )

    def __mul__(self, factor: Any) -> Ellipsoid:
        if not isinstance(factor, Real):
            return NotImplemented
        if not (factor := checks.number(factor, "the factor")) > 0:
            raise checks.BadValue(
                f"a region can be scaled only by a positive number, not {factor:g}"
            )
        return replace(self, radius=self.radius * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Ellipsoid:
        return self * (1 / divisor)

    def __repr__(self) -> str:
        widths = np.array2string(
            self.widths, threshold=100, formatter={"float_kind": "{:9.3g}".format}
        )
        head = f"Ellipsoid from {self.steps} steps in discrete time"
        return f"{head}. The entries of [A B] stay within\n{widths}"
