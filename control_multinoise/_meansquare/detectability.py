"""What a singular cost does not see: states that can be left out, and modes that spoil it."""

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.delta_operator import growth, nearest_marginal, step_of
from .._linalg.dense import TINY, Array, Index, feedback_map, is_regular, norm
from .._linalg.graphs import components, upstream
from .dynamics import Dynamics
from .stability import is_stable, moment_rate
from .stabilizability import show_pole
from .units import coupling

# A mode is called unseen only if a change of the data by this fraction, a few hundred roundings,
# would make it so. Two modes that nearly cancel in the cost are merely hard to tell apart.
_UNSEEN = 1e-13
# Each refinement of a pole about squares its error.
_REFINEMENTS = 3
# Growth rates are computed to about a tenth of this.
_MARGINAL_RATE = 1e-7
# A pole is examined if it is within this fraction of the boundary, and either seen by less than the
# second fraction or within the third of another pole. At most so many are.
_NEAR, _SEEN, _REPEATED, _MOST_SUSPECTS = 1e-4, 1e-3, 1e-6, 20


def costly_states(dynamics: Dynamics, weight: Array) -> Index:
    """The states that lead to a cost or to instability. The solution is zero on the others."""
    n = dynamics.n
    seen = weight.diagonal()[:n] != 0
    if seen.all():
        return np.arange(n)
    pattern = coupling(dynamics)[:, :n]
    seen = upstream(pattern, seen)
    unseen = np.flatnonzero(~seen)
    for block in components(pattern[np.ix_(unseen, unseen)]) if unseen.size else []:
        seen[unseen[block]] = not is_stable(dynamics.part(unseen[block], inputs=False))
    return np.flatnonzero(upstream(pattern, seen))


def _unit_rows(M: Array) -> Array:
    sizes = np.linalg.norm(M, axis=1)
    return M[sizes > 0] / sizes[sizes > 0, None]


def _is_free(dynamics: Dynamics, blind: Array, pole: complex) -> bool:
    """Whether a motion at a point of the boundary near `pole` is unseen, to rounding."""
    n = dynamics.n
    G = dynamics.G
    size = norm(dynamics.A_delta) or 1.0
    if n + len(blind) < G.shape[1]:
        return True
    for _ in range(_REFINEMENTS):
        pencil = np.vstack(((G - pole * np.eye(*G.shape)) / size, blind))
        _, values, vectors = np.linalg.svd(pencil, full_matrices=False)
        if values[-1] < _UNSEEN:
            return True
        # The pole that this motion fits best is far more accurate than the closed loop's.
        motion = vectors[-1].conj()
        fit = np.vdot(motion[:n], G @ motion) / (np.vdot(motion[:n], motion[:n]) + TINY)
        pole = nearest_marginal(np.array([fit]), dynamics.discrete)[0]
    return False


def require_no_free_marginal_mode(dynamics: Dynamics, weight: Array, K: Array) -> None:
    """Raise if a mode of A - B K can sit on the stability boundary, free of cost and of noise."""
    n, discrete = dynamics.n, dynamics.discrete
    size = norm(dynamics.A_delta) or 1.0
    feedback = feedback_map(K)
    blind = _unit_rows(np.vstack((weight, dynamics.noise(np.eye(n)))))
    poles, vectors = np.linalg.eig(dynamics.G @ feedback)
    motions = feedback @ vectors
    seen = np.linalg.norm(blind @ motions, axis=0) > _SEEN * np.linalg.norm(motions, axis=0)
    # A repeated pole can hide an unseen combination of its eigenvectors.
    repeated = (np.abs(poles[:, None] - poles) < _REPEATED * size).sum(1) > 1
    near = (np.abs(growth(poles, discrete)) < _NEAR * size) & (poles.imag >= 0)
    for pole in np.unique(nearest_marginal(poles[near & (repeated | ~seen)], discrete))[
        :_MOST_SUSPECTS
    ]:
        if _is_free(dynamics, blind, pole):
            shown = show_pole(complex(np.round(pole, 6)))
            if not is_regular(weight[n:, n:]):
                raise LinAlgError(
                    f"there is no stabilizing solution: R is singular, and the cheapest loop has "
                    f"a pole at {shown}, on the stability boundary. Make R positive definite"
                )
            raise _undetectable(f"the mode at {shown} lies on the stability boundary")


def _unseen_states(dynamics: Dynamics, weight: Array) -> Array:
    """A basis of the states from which, whatever the noise, some input keeps the cost at zero."""
    n = dynamics.n
    size = norm(dynamics.A_delta) or 1.0
    blind = _unit_rows(weight)
    strength = norm(dynamics.noise(np.eye(n))) or 1.0
    states = np.eye(n)
    while states.size:
        outside = np.eye(n) - states @ states.T
        escapes = outside @ dynamics.A_delta / size, dynamics.noise(outside) / strength
        rows = np.vstack((blind, outside @ np.eye(*dynamics.G.shape), *escapes))
        _, values, motions = np.linalg.svd(rows, full_matrices=False)
        kept, fractions, _ = np.linalg.svd(motions[values < _UNSEEN, :n].T, full_matrices=False)
        if (kept := kept[:, fractions > _UNSEEN**0.5]).shape == states.shape:
            break
        states = kept
    return states


def require_no_free_marginal_moment(dynamics: Dynamics, weight: Array, K: Array) -> None:
    """Raise if the states that the cost never sees are on the boundary of mean-square stability."""
    if dynamics.noise.squares().any() and (states := _unseen_states(dynamics, weight)).size:
        rate = moment_rate(dynamics.closed(K).between(states.T, states)) - step_of(
            dynamics.discrete
        )
        if abs(rate) < _MARGINAL_RATE * norm(dynamics.A_delta):
            raise _undetectable("a mode lies on the boundary of mean-square stability")


def _undetectable(what: str) -> LinAlgError:
    """The error for a cost that admits no stabilizing solution."""
    return LinAlgError(
        f"there is no stabilizing solution: {what} and the cost does not see it (it is "
        "undetectable), so ever weaker feedback is ever cheaper. Give it weight in Q"
    )
