"""One covariance that shrinks under each of many plants: a matrix inequality.

For a plant's delta form F = [A_delta B], let M = [I 0] + F / 2 in discrete time and [I 0]
otherwise. A joint covariance X of (x, u) shrinks if ``F X M' + M X F'`` is negative definite. The
gain that regresses u on x then makes the states' covariance shrink too, and its inverse is a
Lyapunov matrix. Without inputs, that is quadratic stability. Nothing here is part of a proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg import lmi_barrier
from .._linalg.delta_operator import midpoint
from .._linalg.dense import Array, identity, norm, sym
from .._meansquare.lyapunov import kronecker, packing

# Near the limit the solutions are a thin set, which takes up to this many steps to enter.
_MOST_STEPS = 120
# A solution should be nearly as deep as any, to leave room for the plants in between. The least
# cost is found to one part in the second number.
_DEPTH_FRACTION, _COST_FRACTION = 1.0, 1000.0
# At the least cost the joint covariance is singular, so its own depth counts this much more.
_SINGULAR = 1e6


class _Shrinkage(NamedTuple):
    """The blocks -(L X R' + R X L'), for X packed as `kronecker` packs it."""

    left: Array
    right: Array

    def value(self, x: Array) -> Array:
        half = self.left @ _unpacked(x[0], self.left.shape[2]) @ self.right.swapaxes(1, 2)
        return -2 * sym(half)[None]

    def traces(self, Y: Array) -> Array:
        return -2 * _paired(sym((self.left.swapaxes(1, 2) @ Y[0] @ self.right).sum(0)))

    def curvature(self, white: Array) -> Array:
        L, R = white[0] @ self.left, white[0] @ self.right
        RL, LR, RR, LL = (a.swapaxes(1, 2) @ b for a, b in ((R, L), (L, R), (R, R), (L, L)))
        return (
            2 * kronecker(np.concatenate((LR, RL, RR, LL)), np.concatenate((RL, LR, LL, RR)))[None]
        )

    def of(self, problems: np.ndarray) -> _Shrinkage:
        return self


def _unpacked(x: Array, size: int) -> Array:
    _, unpack, factor = packing(size)
    return x.take(unpack) * factor


def _packed(X: Array) -> Array:
    upper, _, factor = packing(len(X))
    return (X / factor).take(upper)[None]


def _paired(Z: Array) -> Array:
    """The row whose product with a packed X is the trace of Z X."""
    return 2 * Z.take(packing(len(Z))[0])[None]


def shrinkages(F: Array, discrete: bool, X: Array) -> Array:
    """For each plant, the least rate at which X shrinks."""
    return np.linalg.eigvalsh(_Shrinkage(F, midpoint(F, discrete) + 0 * F).value(_packed(X))[0])[
        :, 0
    ]


def _solved(
    plants: _Shrinkage, start: Array, weight: Array, stiffness: float, fraction: float
) -> tuple[Array | None, int]:
    I = identity(len(start))[None]
    constraints = [plants, _Shrinkage(-stiffness / 2 * I, I)]
    outcome = lmi_barrier.solve(constraints, _packed(start), _MOST_STEPS, fraction, _paired(weight))
    return _unpacked(outcome.x[0], len(start)) if outcome.depth[0] > 0 else None, outcome.steps


def common_covariance(F: Array, discrete: bool, start: Array) -> tuple[Array | None, int]:
    """A covariance that shrinks under each plant of a stack, or None; and the steps it took."""
    plants = _Shrinkage(F, midpoint(F, discrete) + 0 * F)
    return _solved(plants, start, identity(len(start)), norm(F[0]), _DEPTH_FRACTION)


def cheapest_covariance(
    F: Array, discrete: bool, start: Array, weight: Array, white: Array
) -> tuple[Array | None, int]:
    """From one that shrinks, the one with the least trace(weight X) for how fast it shrinks.

    That is a bound on the average cost under the additive noise that `white` makes standard.
    """
    plants = _Shrinkage(white @ F, white @ midpoint(F, discrete) + 0 * F)
    depth = abs(lmi_barrier.depth([plants], _packed(start))[0])
    return _solved(plants, start, weight, _SINGULAR * depth, _COST_FRACTION)
