"""Guaranteed-cost control for norm-bounded uncertainty (Petersen and McFarlane).

For a multiplier m, the error counts as a player who pays ``m |w|^2`` and earns ``m |V (x, u)|^2``.
The value of that game bounds the cost on the set, and its trace has one minimum in m. Some m has
a value exactly when one gain and one Lyapunov matrix hold for the whole set.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ..._analysis.branch_and_bound.refinement import ProofOutcome, optimize_and_prove
from ..._analysis.small_gain import NAME, is_proved
from ..._family.loop import NOTHING, Proof
from ..._family.norm_bounded import NormBounded
from ..._linalg.dense import Array, feedback_map, largest_eigenvalue, quiet
from ..._lti.riccati_game import Games, solve_games
from ..._meansquare.dynamics import Dynamics
from ..._meansquare.riccati import padded, solve_riccati
from ...errors import UnstabilizableError
from .riccati_designs import endless_margin

# A search solves this many games at once, and narrows in until their logarithms are this near: for
# the multiplier, on which the cost is flat, and for the largest scale.
_GAMES, _MULTIPLIER_STEP, _SCALE_STEP = 12, 0.003, 0.001
# A region this much smaller than the largest one is refused only for lack of precision.
_CLEARLY = 0.01
# The multiplier goes up to where the cost is this fraction of the error's earnings, and rounding.
_DROWNED = 1e-9
# Weights are raised by the first of these fractions that pays for the rounding in the proof. Their
# diagonals are raised by that times the second number, since a large gain magnifies those.
_SURPLUSES, _ON_DIAGONAL = (1e-7, 1e-5, 1e-3), 1e-4
# The largest scale is first looked for within this factor of that at which the error is as large as
# the plant. Beyond the upper end, it counts as infinite.
_BELOW, _ABOVE = 1e-9, 1e3


class Guarantee(NamedTuple):
    """A gain and its proof. No plant of the set has a cost matrix with a trace above `cost`."""

    K: Array
    proof: Proof
    cost: float | None


def _raised(weights: Array, surplus: float) -> Array:
    sizes = np.einsum("kii->ki", weights)
    sizes = np.where(sizes > 0, sizes, sizes.max(1, keepdims=True))
    return weights + surplus * (weights + _ON_DIAGONAL * sizes[..., None] * np.eye(sizes.shape[1]))


class GuaranteedCost:
    """Designs for multiples of one set. It raises if the centre cannot be stabilized."""

    def __init__(self, norm_bounded: NormBounded, weight: Array) -> None:
        n = norm_bounded.n
        units = norm_bounded.units()
        # In a log under feedback the inputs nearly repeat the states. The games are solved for what
        # is left of the inputs, or squaring V would lose the digits that tell the two apart.
        repeats = (
            np.linalg.lstsq(norm_bounded.V[:, n:] / units[n:], norm_bounded.V[:, :n])[0]
            / units[n:, None]
        )
        change = np.hstack((feedback_map(repeats), np.eye(len(units))[:, n:]))
        self._units = units = NormBounded(
            norm_bounded.G @ change, norm_bounded.U, norm_bounded.V @ change
        ).units()
        self._norm_bounded = norm_bounded.scaled(units)
        self._weight = weight / np.outer(units, units)
        self._gain_units = units[n:, None] / units[:n]
        self._change = change * units[:, None] / units
        self._earning = (V := self._norm_bounded.V @ self._change).T @ V
        self._cost = self._change.T @ self._weight @ self._change
        self._S, self._K = solve_riccati(
            Dynamics(self._norm_bounded.G, None, True), padded(self._weight, _SURPLUSES[0])
        )

    def regulator(self) -> Guarantee:
        return Guarantee(self._K / self._gain_units, NOTHING, None)

    def _games(self, scales: Array, cost_fractions: Array, surplus: float = _SURPLUSES[0]) -> Games:
        """With everything divided by the multiplier, of which `cost_fractions` are the inverses."""
        weights = (
            scales[:, None, None] ** 2 * self._earning + cost_fractions[:, None, None] * self._cost
        )
        G, U, _ = self._norm_bounded
        n = self._norm_bounded.n
        U = np.broadcast_to(U, (len(weights), *U.shape))
        found = solve_games(G @ self._change, U, _raised(weights, surplus))
        return found._replace(K=found.K - self._change[n:, :n])

    @quiet
    def limit(self) -> float:
        """The largest multiple of the set that some gain is proved for."""
        natural = 1 / (np.linalg.norm(self._norm_bounded.U) * self._earning.trace() ** 0.5)
        low, high = np.log(natural * _BELOW), np.log(natural * _ABOVE)
        while high - low > _SCALE_STEP:
            logs = np.linspace(low, high, _GAMES + 2)
            count = np.append(
                self._games(np.exp(logs[1:-1]), np.zeros(_GAMES)).is_solved, False
            ).argmin()
            low, high = logs[count : count + 2]
        if low > np.log(natural * _ABOVE) - 2 * _SCALE_STEP:
            return np.inf
        return float(np.exp(low)) if low > np.log(natural * _BELOW) else 0.0

    @quiet
    def cheapest(self, scale: float) -> Guarantee | None:
        """For that multiple of the set; None if no gain is proved for it."""
        norm_bounded = self._norm_bounded
        units = self._units[: self._norm_bounded.n]
        # Even against the plain regulator, a smaller multiplier would let the error win.
        high = -np.log(largest_eigenvalue(norm_bounded.U.T @ self._S @ norm_bounded.U))
        low = min(
            np.log(_DROWNED * scale**2 * self._earning.trace() / self._S.trace()),
            high + np.log(_DROWNED),
        )
        found: list[tuple[float, float]] = []
        while high - low > 2 * _MULTIPLIER_STEP:
            logs = np.linspace(low, high, _GAMES + 2)
            games = self._games(np.full(_GAMES, scale), fractions := np.exp(logs[1:-1]))
            costs = np.where(
                games.is_solved, np.einsum("kii,i->k", games.P, units**2) / fractions, np.inf
            )
            if costs.min() == np.inf:
                break
            found += zip(costs[games.is_solved], fractions[games.is_solved], strict=True)
            low, _, high = logs[costs.argmin() :][:3]

        def optimize(backoff: tuple[float, float]) -> tuple[Games, float, float]:
            fraction, surplus = backoff
            return self._games(np.array([scale]), np.array([fraction]), surplus), fraction, surplus

        def prove(candidate: tuple[Games, float, float]) -> ProofOutcome:
            ((P,), (K,), (is_solved,)), fraction, surplus = candidate
            P = P / (1 + surplus / 2)  # This leaves the error's own block some room too.
            if not (is_solved and is_proved(norm_bounded, K, P, scale, fraction * self._weight)):
                return ProofOutcome()
            P = P / fraction * np.outer(units, units)
            cost = P.trace() * (1 + surplus)
            return ProofOutcome(Guarantee(K / self._gain_units, Proof(scale, NAME, P), cost))

        best = [fraction for _, fraction in sorted(found)[:: _GAMES // 2]]
        return optimize_and_prove(optimize, prove, backoffs=product(best, _SURPLUSES))

    def stabilizing(self, scale: float) -> Guarantee:
        """As `cheapest`. The error's limit is the fraction of that scale that can be had."""
        if (found := self.cheapest(scale)) is not None:
            return found
        if (limit := self.limit() / scale) > 1 + _CLEARLY:
            raise LinAlgError(
                "a gain exists for this region, but cannot be proved in double precision"
            )
        raise UnstabilizableError("the region is too large", min(limit, 1 - _SCALE_STEP))

    def largest_scale(self, backoff: float) -> float:
        if (limit := self.limit()) == np.inf:
            raise endless_margin("some gain tolerates any multiple of this region")
        if not limit:
            raise LinAlgError("no multiple of this region can be proved in double precision")
        return (1 - backoff) * limit
