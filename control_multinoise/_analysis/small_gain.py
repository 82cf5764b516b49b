"""The small-gain theorem: the margin of norm-bounded uncertainty is 1 over an H-infinity norm.

If ``x'Px`` grows by less than ``|w|^2 - scale^2 |V x|^2`` under ``x+ = F x + U w``, it falls for
every ``w = Z V x`` with Z in the set of that scale, however Z varies in time.
"""

from typing import NamedTuple

import numpy as np

from .. import _deadline as deadline
from .._family.loop import NOTHING, Proof, best_of
from .._family.norm_bounded import NormBounded
from .._linalg.dense import (
    TINY,
    Array,
    adjoint,
    feedback_map,
    is_definite,
    quiet,
    rounding,
    split,
    sym,
)
from .._lti import system_norms
from .._lti.riccati_game import solve_games

NAME = "small-gain"
# The scale is proved within the first of these fractions of the norm's inverse that rounding
# allows.
_GAPS = (1e-5, 3e-3, 0.3, 0.99, 0.99999)
# A real Z is looked for at this many of the highest frequencies on a grid. It is then made larger
# by the first of these fractions that makes the loop clearly unstable.
_FREQUENCIES, _NUDGES = 4, (1e-7, 1e-5, 1e-3)
# A part of a vector below this fraction of it is only rounding.
_NEGLIGIBLE = 1e-9


class SmallGainBracket(NamedTuple):
    """A proof, and a constant Z that is not stable, if one was found."""

    proof: Proof
    worst: Array | None = None


def is_proved(
    norm_bounded: NormBounded, K: Array, P: Array, scale: float, cost: Array | None = None
) -> bool:
    """Whether P proves that scale, and falls by more than a `cost`. This alone is the proof."""
    n = norm_bounded.n
    feedback = feedback_map(K)
    size = np.abs(feedback)
    M = np.hstack((norm_bounded.G @ feedback, norm_bounded.U))
    V = scale * norm_bounded.V @ feedback
    M_size = np.hstack((np.abs(norm_bounded.G) @ size, np.abs(norm_bounded.U)))
    V_size = scale * np.abs(norm_bounded.V) @ size
    # An entry's rounding counts beside the entry as computed, which may be far below its parts.
    rounding_error = rounding(len(size))
    M_most, V_most = np.abs(M) + rounding_error * M_size, np.abs(V) + rounding_error * V_size
    form, bound = np.eye(len(M.T)), np.eye(len(M.T))
    form[:n, :n], bound[:n, :n] = P - V.T @ V, np.abs(P) + sym(V_most.T @ V_size)
    if cost is not None:
        form[:n, :n] -= feedback.T @ cost @ feedback
        bound[:n, :n] += size.T @ np.abs(cost) @ size
    form, bound = form - M.T @ P @ M, bound + sym(M_most.T @ np.abs(P) @ M_size)
    # Gershgorin's bound on the rounding, in the units that give the form a unit diagonal.
    root = np.sqrt(np.abs(form.diagonal()) + TINY)
    room = 3 * rounding(len(form)) * (bound @ (1 / root) + root) * root
    return is_definite(P, n * rounding(n)) and is_definite(form - np.diag(room))


def _unstable(S: Array, n: int, responses: np.ndarray) -> Array | None:
    """The smallest real Z that puts a pole where one of these responses is."""
    v = adjoint(np.linalg.svd(responses)[2])[..., :1]
    inputs, outputs = (np.concatenate((x.real, x.imag), 2) for x in (v, responses @ v))
    trials = inputs @ np.linalg.pinv(outputs, rcond=_NEGLIGIBLE)
    # With one output, no real Z fits a complex response.
    fits = np.abs(trials @ outputs - inputs).max((1, 2)) < _NEGLIGIBLE**0.5
    A_delta, U, V, _ = split(S, n)
    for Z in sorted(trials[fits], key=lambda Z: np.linalg.norm(Z, 2)):
        for nudge in _NUDGES:
            if (
                np.abs(1 + np.linalg.eigvals(A_delta + (1 + nudge) * U @ Z @ V)).max()
                > 1 + _NEGLIGIBLE * nudge
            ):
                return (1 + nudge) * Z
    return None


@quiet
def small_gain_bracket(
    norm_bounded: NormBounded, K: Array, known: Proof = NOTHING
) -> SmallGainBracket:
    """The margin of a gain that stabilizes the centre. `known` is a proof already in hand."""
    if deadline.is_up():
        return SmallGainBracket(known)
    n = norm_bounded.n
    units = norm_bounded.units()
    norm_bounded = norm_bounded.scaled(units)
    K = K * units[n:, None] / units[:n]
    S = norm_bounded.system(K)[None]
    (peak,), where = system_norms.peaks(S, n, True)
    if not peak:
        return SmallGainBracket(Proof(np.inf, "structure"))
    X, M = (
        x[0]
        for x in system_norms.responses(
            S, n, True, np.append(where, system_norms.grid(S, n, True))[None]
        )
    )
    F = S[0, :n, :n] + np.eye(n)
    V = S[0, n:, :n] / peak
    proof = NOTHING
    with deadline.optional():
        for gap in _GAPS:
            # A weight on all the states takes up part of the gap, and makes the decay strict.
            weight = (1 - gap) ** 2 * V.T @ V + np.eye(n) * gap / 2 / (np.abs(X) ** 2).sum(
                (1, 2)
            ).max()
            (P,), _, (is_solved,) = solve_games(
                F, norm_bounded.U[None], (1 + gap / 2) * weight[None]
            )
            if is_solved and is_proved(norm_bounded, K, P / (1 + gap / 4), (1 - gap) / peak):
                proof = Proof((1 - gap) / peak, NAME, P * np.outer(units[:n], units[:n]))
                break
    # The response is real at both ends of the grid, so those are tried too.
    highest = np.argsort(-system_norms.largest(M))[:_FREQUENCIES]
    return SmallGainBracket(best_of(proof, known), _unstable(S[0], n, M[[*highest, 1, -1]]))
