"""The search for one covariance that shrinks on a whole box, by a working set of its plants."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from ... import _deadline as deadline
from ..._family.corners import lower_end, vertices
from ..._linalg.dense import Array, cholesky, inverse
from ..._lti import covariance_lmi
from ..branch_and_bound.budget import CALL, MOST_NUMBERS

# Up to this many terms every corner is looked at, and beyond only as many as that.
MOST_TERMS = 14
# A plant that is not affine is also looked at in this many points, half of them on faces.
_INNER_POINTS = 200
# The working set starts with this many plants, and gains at most as many in each of its rounds.
_BATCH, _ROUNDS = 16, 20
# A plant joins it if the covariance shrinks there by less than this fraction of what it does in the
# set.
_SHORT = 0.5
# The usual number of Newton steps for one box.
_USUAL_STEPS = 30


def _step_work(size: int, plants: int) -> float:
    unknowns = size * (size + 1) // 2
    return unknowns**3 + size**4 * (10 * plants + 150) + 300 * plants * size**3 + 200 * CALL


def usual_work(size: int, terms: int) -> float:
    """The work of one box for that many states and inputs together; inf if it does not fit."""
    if size**4 > 3 * MOST_NUMBERS or terms > MOST_TERMS:
        return np.inf
    rounds = 1 + max(terms - 4, 0) / 2
    return rounds * (_USUAL_STEPS * _step_work(size, _BATCH) + 2**terms * (30 * size**3 + CALL))


class WorkingSet:
    """`at` gives [A_delta B] at some points. Each solution is the next one's basis."""

    def __init__(
        self,
        at: Callable[[Array], Array],
        terms: int,
        one_sided: bool,
        is_affine: bool,
        discrete: bool,
    ) -> None:
        self._at, self._discrete, self.work = at, discrete, 0.0
        rng = np.random.default_rng(0)
        low = lower_end(one_sided)
        self._pool = rng.permutation(vertices(terms, one_sided))
        if not is_affine:
            inner = rng.uniform(low, 1, (_INNER_POINTS, terms))
            inner[::2] = np.clip(2 * inner[::2] - (low + 1) / 2, low, 1)
            self._pool = np.vstack((self._pool, inner))
        self._active = np.arange(min(2**terms, _BATCH))
        self.n, size = at(self._pool[:1]).shape[1:]
        self._basis, self._start = np.eye(size), np.eye(size)

    def add(self, points: Array) -> None:
        """Points of the unit box that the last solution did not hold for."""
        self._active = np.append(self._active, len(self._pool) + np.arange(len(points)))
        self._pool = np.vstack((self._pool, points))

    def _settled(
        self, F: Array, solve: Callable[[Array, Array], tuple[Array | None, int]], X: Array
    ) -> Array | None:
        for _ in range(_ROUNDS):
            found, steps = solve(F[self._active], X)
            self.work += steps * _step_work(len(X), len(self._active)) + 30 * F.size * len(X)
            if found is None or deadline.is_up():
                break
            X = found
            rates = covariance_lmi.shrinkages(F, self._discrete, found)
            short = np.flatnonzero(rates < _SHORT * rates[self._active].min())
            if not short.size:
                return X
            self._active = np.append(self._active, short[np.argsort(rates[short])[:_BATCH]])
        return None

    def covariance(self, scale: float, cost: tuple[Array, Array] | None = None) -> Array | None:
        """One for the box of this scale. A `cost` is a joint weight, and the noise's whitener."""
        n, T, discrete = self.n, self._basis, self._discrete
        F = inverse(T[:n, :n]) @ self._at(scale * self._pool) @ T
        if not np.isfinite(F).all():
            return None
        X = self._settled(
            F, lambda F, X: covariance_lmi.common_covariance(F, discrete, X), self._start
        )
        if X is None:
            return None
        roots = [cholesky(part) if part.size else part for part in (X[:n, :n], X[n:, n:])]
        if all(root is not None for root in roots):
            back = inverse(root := block_diag(*roots))
            self._basis, self._start = T @ root, back @ X @ back.T
        if cost is not None:
            prices = T.T @ cost[0] @ T, cost[1] @ T[:n, :n]
            least = self._settled(
                F, lambda F, X: covariance_lmi.cheapest_covariance(F, discrete, X, *prices), X
            )
            X = X if least is None else least
        return T @ X @ T.T
