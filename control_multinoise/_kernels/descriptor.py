"""Equations with a mass matrix, ``E x' = A x + B u``, reduced to those without."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ..errors import BadValue
from .dense import EPS, Array, inverse, is_finite, quiet, spectral_size, sym
from .dynamics import Dynamics
from .lyapunov import floored
from .stability import ACCURACY

# The accuracy of a solution before it is mapped back, on all but ill-conditioned equations.
_USUAL_ERROR = 1e-13


def _too_near_singular() -> LinAlgError:
    return LinAlgError(
        "the equation cannot be solved accurately in double precision: E is too close to singular"
    )


class Mass(NamedTuple):
    """The inverse of E. The cost matrix of the system without E is E' X E."""

    inverse: Array

    @staticmethod
    @quiet
    def of(E: Array) -> Mass:
        try:
            result = inverse(E)
            # This condition number does not depend on the units of the states or of the equations.
            condition = spectral_size(np.abs(result) @ np.abs(E))
        except LinAlgError:
            condition = np.inf
        if not condition * len(E) * EPS < 1:
            raise BadValue("E is singular: algebraic states must be eliminated first")
        if condition * _USUAL_ERROR > ACCURACY:
            raise _too_near_singular()
        return Mass(result)

    def transposed(self) -> Mass:
        return Mass(self.inverse.T)

    def dynamics(self, dynamics: Dynamics) -> Dynamics:
        """The dynamics with every matrix divided by E from the left."""
        return Dynamics(
            self.inverse @ dynamics.G, dynamics.noise.between(self.inverse, None), dynamics.discrete
        )

    @quiet
    def solution(self, Y: Array) -> Array:
        """X from E' X E. Where that cancels, it magnifies the error."""
        X = sym(self.inverse.T @ Y @ self.inverse)
        reach = (np.sqrt(np.abs(Y).max(1)) @ np.abs(self.inverse)) ** 2
        sizes = floored(np.abs(X).max(1))
        if not is_finite(X) or (_USUAL_ERROR * reach > ACCURACY * sizes).any():
            raise _too_near_singular()
        return X
