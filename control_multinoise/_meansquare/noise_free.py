"""The noise-free equations, which precondition and start the noisy ones. Slycot enters only here.

Nothing in this module is trusted: its callers check what comes back.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._linalg.delta_operator import growth
from .._linalg.dense import HUGE, Array, inverse, norm, solve_definite, sym
from .._linalg.doubling import doubled
from .dynamics import Dynamics

Inverse = Callable[[Array], Array]

# The Krylov iteration mends what a truncated Smith series leaves, for less than more steps cost.
_SMITH_TAIL = 0.3
# After this many squarings, a matrix that has not decayed is stable only within rounding.
_MOST_SQUARINGS = 56
# Doubling ends once this much of the loop is left, since Newton's method follows.
_ROUGH = 1e-2
# Its Cayley shift is this many times the norm of A, and so clear of every pole.
_CLEAR = 1.1


def slycot_module() -> Any:
    """Slycot, or None if it cannot be imported."""
    try:
        import slycot
    except (ImportError, OSError):
        return None
    return slycot


class Smith(NamedTuple):
    """The solver of `smith_inverse`: repeated squares of a stable matrix, after a Cayley map."""

    powers: list[Array]
    cayley: Array | None

    def __call__(self, C: Array) -> Array:
        X = -C if self.cayley is None else -(self.cayley.T @ C @ self.cayley)
        for power in self.powers:
            X += power.T @ (X @ power)
        return sym(X)

    def transposed(self, C: Array) -> Array:
        """The solution for the adjoint operator."""
        cayley = None if self.cayley is None else self.cayley.T
        return Smith([power.T for power in self.powers], cayley)(C)


def smith_inverse(operator: Dynamics, tail: float = _SMITH_TAIL) -> Smith | None:
    """Solve the noise-free operator(X) = C to about tail**2 by squared Smith steps.

    C may be a stack. None if the operator is not stable.
    """
    power, cayley = operator.G, None
    if not operator.discrete:
        # The geometric mean of the poles maps the fast and the slow ones equally far inside.
        shift = float(np.exp(np.linalg.slogdet(power)[1] / operator.n))
        try:
            cayley = inverse(power - shift * np.eye(operator.n))
        except np.linalg.LinAlgError:
            return None
        power = np.eye(operator.n) + 2 * shift * cayley
        cayley *= (2 * shift) ** 0.5
    powers: list[Array] = []
    while not (size := norm(power)) <= tail:
        if len(powers) == _MOST_SQUARINGS or not size < HUGE:
            return None
        powers.append(power)
        power = power @ power
    return Smith(powers, cayley)


def schur_inverse(operator: Dynamics) -> Inverse | None:
    """Solve the noise-free operator(X) = C with Slycot on one Schur form; None if unstable."""
    slycot = slycot_module()
    if slycot is None or not np.isfinite(operator.G).all():
        return None
    T, U = scipy.linalg.schur(operator.G)
    if growth(np.linalg.eigvals(T), operator.discrete).max() >= 0:
        return None
    dico = "D" if operator.discrete else "C"

    def solve(C: Array) -> Array:
        try:
            result = slycot.sb03md57(T, U, C.copy(order="F"), dico, fact="F")
        except slycot.exceptions.SlycotError:
            return np.full_like(C, np.nan)
        return sym(result[2]) / result[3]

    return solve


def _doubling(A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> Array:
    """The structure-preserving doubling algorithm, stopped once the gain is roughly right."""
    n = len(A)
    identity = np.eye(n)
    solved = np.linalg.solve(R, np.concatenate((B, N)).T)
    A, G, X = A - B @ solved[:, n:], B @ solved[:, :n], Q - N @ solved[:, n:]
    if not discrete:
        shift = _CLEAR * norm(A) + (norm(G) * norm(X)) ** 0.5
        resolvent = np.linalg.inv(A - shift * identity)
        core = 2 * shift * np.linalg.inv(A.T - shift * identity + X @ resolvent @ G)
        A, G, X = identity + core.T, resolvent @ G @ core, core @ X @ resolvent
    return doubled(A[None], G[None], X[None], _ROUGH)[0][0]


def _slycot_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> Array:
    slycot = slycot_module()
    if slycot is None:
        raise np.linalg.LinAlgError
    try:
        return slycot.sb02od(*B.shape, A, B, Q, R, "D" if discrete else "C", L=N)[0]
    except slycot.exceptions.SlycotError:
        raise np.linalg.LinAlgError from None


def _scipy_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> Array:
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    return solve(A, B, Q, R, s=N)


_RICCATI = {
    None: (_doubling, _slycot_riccati, _scipy_riccati),
    "slycot": (_slycot_riccati, _doubling),
    "scipy": (_scipy_riccati, _doubling),
}


def candidate_gains(
    dynamics: Dynamics, weight: Array, method: str | None
) -> Iterator[tuple[Array, Array]]:
    """Yield (K, X) for the noise-free problem from each back end in turn; R must be definite."""
    n, nominal = dynamics.n, dynamics.nominal
    size = weight.diagonal()[n:].max()
    weight = weight / size
    matrices = nominal.G[:, :n], nominal.G[:, n:], weight[:n, :n], weight[n:, n:], weight[:n, n:]
    for solve in _RICCATI[method]:
        K = None
        with suppress(ValueError):  # LinAlgError is a ValueError.
            A, B, Q, R, N = (M.copy() for M in matrices)
            X = sym(solve(A, B, Q, R, N, nominal.discrete))
            H = nominal(X) + weight
            K = solve_definite(H[n:, n:], H[n:, :n])
        if K is not None and np.isfinite(K).all():
            yield K, X * size
