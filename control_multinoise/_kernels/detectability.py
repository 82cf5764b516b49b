"""What a singular cost does not see: states that can be left out, and modes that spoil it."""

import numpy as np
from numpy.linalg import LinAlgError

from .balance import components, coupling, upstream
from .dense import Array, Index, is_regular, norm
from .dynamics import Dynamics, feedback_map, growth, nearest_marginal
from .stability import is_stable
from .stabilizability import show_pole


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


def require_no_free_marginal_mode(dynamics: Dynamics, weight: Array, K: Array, rtol: float) -> None:
    """Raise if a mode of A - B K can sit on the stability boundary, free of cost and of noise."""
    n, discrete = dynamics.n, dynamics.discrete
    size = norm(dynamics.E) or 1.0
    feedback = feedback_map(K)
    blind = _unit_rows(np.vstack((weight, dynamics.noise(np.eye(n)))))
    poles, vectors = np.linalg.eig(dynamics.G @ feedback)
    motions = feedback @ vectors
    seen = np.linalg.norm(blind @ motions, axis=0) > 1e-3 * np.linalg.norm(motions, axis=0)
    # A repeated pole can hide an unseen combination of its eigenvectors.
    repeated = (np.abs(poles[:, None] - poles) < 1e-6 * size).sum(1) > 1
    near = (np.abs(growth(poles, discrete)) < 1e-4 * size) & (poles.imag >= 0)
    for pole in np.unique(nearest_marginal(poles[near & (repeated | ~seen)], discrete))[:20]:
        pencil = np.vstack(((dynamics.G - pole * np.eye(*dynamics.G.shape)) / size, blind))
        if len(pencil) < len(weight) or np.linalg.svd(pencil, compute_uv=False)[-1] < rtol:
            shown = show_pole(complex(np.round(pole, 6)))
            if not is_regular(weight[n:, n:]):
                raise LinAlgError(
                    f"there is no stabilizing solution: R is singular, and the cheapest loop has "
                    f"a pole at {shown}, on the stability boundary. Make R positive definite"
                )
            raise undetectable(f"the mode at {shown} lies on the stability boundary")


def undetectable(what: str) -> LinAlgError:
    """The error for a cost that admits no stabilizing solution."""
    return LinAlgError(
        f"there is no stabilizing solution: {what} and the cost does not see it (it is "
        "undetectable), so ever weaker feedback is ever cheaper. Give it weight in Q"
    )
