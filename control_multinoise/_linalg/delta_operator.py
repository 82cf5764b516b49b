"""The delta operator, which gives both time bases one form.

With the step h, which is 1 in discrete time and 0 in continuous time, ``delta = (z - 1) / h``. A
system's matrix is then ``A_delta = A - h I``, and a pole p of that is stable if
``2 Re p + h |p|^2 < 0``. Under fast sampling this also keeps the digits that I would drown.
"""

import numpy as np

from .dense import Array, identity


def step_of(discrete: bool) -> float:
    """The step h."""
    return 1.0 if discrete else 0.0


def delta_form(G: Array, discrete: bool) -> Array:
    """A_delta, the change of the state in a step (A - I) or in unit time (A); G is A or [A B]."""
    return G - identity(*G.shape[-2:]) if discrete else G


def midpoint(A_delta: Array, discrete: bool) -> Array:
    """M, with which x'Xx changes by A_delta' X M + M' X A_delta in both time bases.

    In discrete time that is A'XA - X, but without the cancellation that fast sampling brings.
    """
    same = identity(*A_delta.shape[-2:])
    return same + 0.5 * A_delta if discrete else same


def growth(poles: np.ndarray, discrete: bool) -> Array:
    """How far each pole lies beyond the stability boundary; negative inside."""
    return np.abs(poles) - 1 if discrete else poles.real


def nearest_marginal(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """The point of the stability boundary that is nearest to each pole."""
    return np.exp(1j * np.angle(poles)) if discrete else 1j * poles.imag
