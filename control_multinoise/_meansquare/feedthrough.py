"""A change of input that removes the large feedthrough of a fast lead.

Behind a lead, the plant and its noise see ``v = C x + D u``, whose two terms cancel to as many
digits as D exceeds the lead's DC gain. Under the feedback transformation ``u = w - K x`` with
``K = inv(D) C``, they see only w, and the lead's slow zeros replace its fast poles. A feedback
transformation changes neither the Riccati solution nor the limit of stabilizability.
"""

import numpy as np

from .._linalg.dense import Array, solve_semidefinite
from .._linalg.extended_precision import closed
from .directions import Noise
from .dynamics import Dynamics
from .units import level, units

# The change is made if it slows the dynamics down by this factor. A lead that is milder costs so
# few digits that the user's own coordinates, with their exact zeros, are the better choice.
_WORTH_CHANGING = 3.0


def _transformed(G: Array, K: Array) -> Array:
    """[A - B K, B], rounded once. G may be a stack."""
    n = K.shape[1]
    return np.concatenate((closed(G[..., :n], G[..., n:], K).high, G[..., n:]), -1)


def without_feedthrough(dynamics: Dynamics) -> tuple[Dynamics, Array | None]:
    """The dynamics under ``u = w - K x``, and K; or as they are, and None, if no lead shows."""
    n = dynamics.n
    squares = dynamics.noise.squares()
    if not (squares[:, :n].any() and squares[:, n:].any()):
        return dynamics, None
    scale = units(dynamics)
    balanced = dynamics.scaled(scale)
    # The gain under which the noise sees as little of the states as it can.
    gram = balanced.noise(np.eye(n))
    K = solve_semidefinite(gram[n:, n:], gram[n:, :n])
    G = _transformed(balanced.A_delta, K)
    if not _WORTH_CHANGING * level(np.abs(G[:, :n])) < level(np.abs(balanced.A_delta[:, :n])):
        return dynamics, None
    feedback = np.block([[np.eye(n), np.zeros(K.T.shape)], [-K, np.eye(len(K))]])
    noise = Noise(
        _transformed(balanced.noise.dense, K), balanced.noise.between(None, feedback).sparse
    )
    changed = Dynamics(_transformed(balanced.G, K), noise, dynamics.discrete)
    return changed.scaled(1 / scale), K * scale[:n] / scale[n:, None]
