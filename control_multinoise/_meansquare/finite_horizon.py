"""The Riccati recursion over a finite horizon, in discrete time."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.dense import (
    EPS,
    TINY,
    Array,
    feedback_map,
    is_definite,
    is_finite,
    quiet,
    solve_definite,
    sym,
)
from .dynamics import Dynamics
from .stability import ACCURACY


def best_gain(dynamics: Dynamics, weight: Array, S: Array, t: int) -> Array:
    """For step t, after which the cost to go is ``x' S x``."""
    n, G = dynamics.n, dynamics.G
    H = (weight + G.T @ S @ G + dynamics.noise(S))[n:]
    sizes = np.abs(S).max(1) if (S.diagonal() <= 0).any() else S.diagonal()
    # What rounding can leave of the input block: its terms, before any of them cancel.
    terms = sizes @ (G**2 + dynamics.noise.squares())[:, n:] + np.abs(weight.diagonal()[n:])
    rounding = np.diag(n * EPS * terms)
    if (
        is_definite(H[:, n:] - rounding / ACCURACY)
        and (K := solve_definite(H[:, n:], H[:, :n])) is not None
    ):
        return K
    if is_definite(H[:, n:] - rounding):
        raise LinAlgError(
            f"the gain at step {t} cannot be computed accurately in double precision: some input "
            "costs next to nothing, beside the others"
        )
    raise LinAlgError(
        f"at step {t}, R plus what the inputs cost later is not positive definite, so the cost has "
        "no minimum, or no single one. Make R positive definite, or give weight to Qf"
    )


@quiet
def backward_sweep(
    dynamics: Dynamics, weights: Sequence[Array], last: Array
) -> tuple[Array, Array]:
    """The gains and the cost matrices, with time first."""
    K = np.empty((len(weights), dynamics.m, dynamics.n))
    S = np.empty((len(weights) + 1, *last.shape))
    S[-1] = last
    for t in reversed(range(len(weights))):
        K[t] = best_gain(dynamics, weights[t], S[t + 1], t)
        # As the cost of this gain, which is a sum of squares, and so cancels less.
        loop = dynamics.closed(K[t])
        feedback = feedback_map(K[t])
        later = loop.G.T @ S[t + 1] @ loop.G + loop.noise(S[t + 1])
        S[t] = sym(later + feedback.T @ weights[t] @ feedback)
        if not is_finite(S[t]) or (0 < np.abs(S[t]).max() < TINY and not weights[t].any()):
            raise LinAlgError(
                f"the cost leaves the range of floating point at step {t}; shorten the horizon"
            )
    return K, S
