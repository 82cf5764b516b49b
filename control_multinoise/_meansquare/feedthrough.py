"""A change of input that removes the large feedthrough of a fast lead.

Behind a lead, the plant and its noise see ``v = C x + D u``, whose two terms cancel to as many
digits as D exceeds the lead's DC gain. Under the feedback transformation ``u = w - K x`` with
``K = inv(D) C``, they see only w, and the lead's slow zeros replace its fast poles. A feedback
transformation changes neither the Riccati solution nor the limit of stabilizability.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.dense import EPS, Array, solve_semidefinite
from .._linalg.extended_precision import closed
from ..errors import UnstabilizableError
from .directions import Noise
from .dynamics import Dynamics
from .units import level, units

_Answer = TypeVar("_Answer")

# The change is worth a try if it slows the dynamics down by the first factor. Below the second, the
# lead costs so few digits that the user's own input, with its exact zeros, is the first choice.
_WORTH_TRYING, _PREFERRED = 3.0, 30.0
# An entry that cancels to this many roundings of its terms is a zero.
_ROUNDINGS = 8


def feedback_transformation(K: Array) -> Array:
    """The matrix that takes (x, w) to (x, u)."""
    m, n = K.shape
    return np.block([[np.eye(n), np.zeros((n, m))], [-K, np.eye(m)]])


def _transformed(G: Array, K: Array) -> Array:
    """[A - B K, B], rounded once. G may be a stack."""
    A, B = np.split(G, [K.shape[1]], -1)
    changed = closed(A, B, K).high
    is_zero = np.abs(changed) < _ROUNDINGS * EPS * np.abs(A)
    return np.concatenate((np.where(is_zero, 0.0, changed), B), -1)


def _without_feedthrough(dynamics: Dynamics) -> tuple[Dynamics, Array, bool] | None:
    """The changed dynamics, K, and whether they are the first choice; None if no lead shows."""
    n = dynamics.n
    squares = dynamics.noise.squares()
    if not (squares[:, :n].any() and squares[:, n:].any()):
        return None
    scale = units(dynamics)
    balanced = dynamics.scaled(scale)
    # The gain under which the noise sees as little of the states as it can. The second solve
    # removes what the ridge of the first has left.
    gram = balanced.noise(np.eye(n))
    K = solve_semidefinite(gram[n:, n:], gram[n:, :n])
    K = K + solve_semidefinite(gram[n:, n:], gram[n:, :n] - gram[n:, n:] @ K)
    before, after = (
        level(np.abs(G[:, :n])) for G in (balanced.A_delta, _transformed(balanced.A_delta, K))
    )
    if not _WORTH_TRYING * after < before:
        return None
    sparse = balanced.noise.between(None, feedback_transformation(K)).sparse
    noise = Noise(_transformed(balanced.noise.dense, K), sparse)
    changed = Dynamics(_transformed(balanced.G, K), noise, dynamics.discrete)
    return changed.scaled(1 / scale), K * scale[:n] / scale[n:, None], _PREFERRED * after < before


def with_either_input(
    dynamics: Dynamics, solve: Callable[[Dynamics, Array | None], _Answer]
) -> _Answer:
    """``solve(dynamics, None)`` or ``solve(changed dynamics, K)``, whichever is accurate."""
    if (found := _without_feedthrough(dynamics)) is None:
        return solve(dynamics, None)
    changed, K, is_preferred = found
    own = dynamics, None
    first, second = ((changed, K), own) if is_preferred else (own, (changed, K))
    try:
        return solve(*first)
    except UnstabilizableError:
        raise
    except LinAlgError as error:
        try:
            return solve(*second)
        except UnstabilizableError:
            raise
        except LinAlgError as other:
            raise (other if is_preferred else error) from None  # The one about the user's input.
