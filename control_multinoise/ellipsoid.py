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
    """A confidence region for A and B, from ``estimate_model(..., region="ellipsoid")``.

    It is the set of plants with norm-bounded uncertainty about the estimate::

        [A B] = centre + left @ Z @ right,   norm(Z, 2) <= radius

    Pass it as ``bounds=`` together with the system that `estimate_model` gave, or with any loop
    made from that. That system's NoiseTerms are the entries of Z, row by row. ``2 * region`` is
    twice as large.

    Attributes
    ----------
    centre : ndarray
        The estimate of ``[A B]``.
    left, right : ndarray
        The matrices that give the region its shape. For a model that was fitted to outputs, `left`
        is zero in the rows of the states that only store past signals.
    radius : float
        The largest 2-norm (largest singular value) of Z.
    steps : int
        The number of steps of data that it was estimated from.
    widths : ndarray
        How far each entry of ``[A B]`` can be from the centre.

    See Also
    --------
    estimate_model, robust_design, robust_margin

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
        """Compute how many times as large the region must be to hold a plant.

        Parameters
        ----------
        A : array_like
            The plant's dynamics matrix.
        B : array_like, optional
            Its input matrix. Leave it out only for a model without inputs.

        Returns
        -------
        float
            The least such multiple: at most 1 for a plant in the region, and ``inf`` if no multiple
            holds it.
        """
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
        """Test whether the region holds a plant.

        Parameters
        ----------
        A : array_like
            The plant's dynamics matrix.
        B : array_like, optional
            Its input matrix. Leave it out only for a model without inputs.

        Returns
        -------
        bool
            True if the plant's `distance` is at most 1.
        """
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
        head = f"Confidence ellipsoid from {self.steps} steps in discrete time"
        return f"{head}. In it, the entries of [A B] are off by at most\n{widths}"
