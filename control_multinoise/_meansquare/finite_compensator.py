"""Finite-horizon LQG under multiplicative noise, by the alternating sweeps of Todorov (2005).

With the error e = x - xhat, the cost to go is ``x' S x + e' S_e e`` plus a constant. A backward
sweep gives the best K for given L, and a forward sweep the best L for given K.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.dense import Array, feedback_map, is_finite, quiet, sym
from .compensator import LQGProblem
from .dynamics import Dynamics
from .finite_horizon import best_gain
from .lyapunov import floored

# The sweeps end once no gain changes by more than this fraction of its largest value over time.
_SETTLED, _MOST_SWEEPS = 1e-9, 2000
# A combination of outputs whose variance is below this fraction of theirs holds no news.
_NO_NEWS = 1e-13


class FiniteLQG(NamedTuple):
    """`additive` is the covariance of the noise on (x, y); `mean` and `spread` are about x[0]."""

    plant: LQGProblem
    weights: Sequence[Array]
    last: Array
    additive: Array
    mean: Array
    spread: Array

    def _backward(self, L: Array, *, is_exact: bool = False) -> tuple[Array, float]:
        """The gains and their cost. If the estimate `is_exact`, its error costs nothing."""
        G, C, noise, _ = self.plant
        n, nominal = len(G), Dynamics(G, None, True)
        K = np.empty((len(L), nominal.m, n))
        S, S_e, cost = self.last, np.zeros((n, n)), 0.0
        for t in reversed(range(len(L))):
            to_error = np.hstack((np.eye(n), -L[t]))
            price = to_error.T @ S_e @ to_error  # That of noise on (x, y).
            price[:n, :n] += S
            cost += np.vdot(price, self.additive)
            weight = self.weights[t] + noise(price)
            K[t] = best_gain(nominal, weight, S, t)
            H, feedback, rest = weight + G.T @ S @ G, feedback_map(K[t]), G[:, :n] - L[t] @ C
            S = sym(feedback.T @ H @ feedback)
            S_e = sym(K[t].T @ H[n:, n:] @ K[t] + rest.T @ S_e @ rest) * (not is_exact)
            _require_finite(S + S_e)
        return K, float(cost + self.mean @ S @ self.mean + np.vdot(S + S_e, self.spread))

    def _forward(self, K: Array) -> Array:
        G, C, noise, _ = self.plant
        n, spreading, seen = len(G), noise.transposed(), np.vstack((G[:, : len(G)], C))
        L = np.empty((len(K), n, len(C)))
        estimate, error = np.outer(self.mean, self.mean), self.spread  # Their second moments.
        for t, feedback in enumerate(map(feedback_map, K)):
            moment = feedback @ estimate @ feedback.T
            moment[:n, :n] += error
            unknown = sym(seen @ error @ seen.T + spreading(moment) + self.additive)
            _require_finite(unknown)
            news = unknown[n:, n:]
            units = np.outer(*[np.sqrt(floored(news.diagonal()))] * 2)
            L[t] = unknown[:n, n:] @ (np.linalg.pinv(news / units, _NO_NEWS, True) / units)
            to_error, loop = np.hstack((np.eye(n), -L[t])), G @ feedback
            error = to_error @ unknown @ to_error.T
            estimate = loop @ estimate @ loop.T + L[t] @ news @ L[t].T
        return L

    @quiet
    def solved(self) -> tuple[Array, Array, float]:
        """K and L, with time first, and their cost. It starts from the regulator that sees x."""
        G, C, _, _ = self.plant
        K = self._backward(np.zeros((len(self.weights), len(G), len(C))), is_exact=True)[0]
        for _ in range(_MOST_SWEEPS):
            L, earlier = self._forward(K), K
            K, cost = self._backward(L)
            sizes = np.abs(K).max(0)
            if (np.abs(K - earlier) <= _SETTLED * (sizes + _SETTLED * sizes.max())).all():
                return K, L, cost
        raise LinAlgError(
            f"the gains have not settled after {_MOST_SWEEPS} sweeps, as happens over a long "
            "horizon when the noise is near its limit; shorten the horizon"
        )


def _require_finite(M: Array) -> None:
    if not is_finite(M):
        raise LinAlgError("the cost or the variance of some state overflows; shorten the horizon")
