"""The LFT of a sampled affine plant, through a Pade approximation of the matrix exponential.

With ``D = I - X / 2 + X^2 / 12``, the matrix ``X inv(D)`` stands in for ``exp(X) - I``. It passes
through X twice, so each term has twice its rank. Entry by entry it is off by at most
``|X^5| inv(I - |X|)^2 / 720``, and that counts as an error of the loop.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._expressions.node import Node
from .._expressions.taylor_series import geometric_tail
from .._expressions.varying import Varying, of_node
from .._linalg.dense import Array, Index, inverse, norm, norms, rounding
from .affine import MOST_CHANNELS, factors
from .lft import LFT
from .plant_matrix import deviations


class _Factored(NamedTuple):
    """``nominal + U diag(mu[owner]) V``, off by at most ``[1, |mu|] @ lost`` entry by entry."""

    nominal: Array
    U: Array
    V: Array
    owner: Index
    lost: Array

    @staticmethod
    def of(M: Varying, labels: Sequence[Any], reach: Array) -> "_Factored | None":
        Us, Vs, owner = [np.zeros((len(M), 0))], [np.zeros((0, len(M)))], list[int]()
        lost = np.zeros((1 + len(labels), *M.shape))
        lost[0] = rounding(len(M.features)) * M.sizes()
        for feature, direction in zip(M.features, M.directions, strict=True):
            if feature.op != "variable":
                return None
            if feature.data[0] not in labels or not direction.any():
                continue
            H = direction * reach[k := labels.index(feature.data[0])]
            if (pair := factors(H, MOST_CHANNELS // 2)) is None:
                return None
            U, V = pair
            lost[1 + k] = np.abs(H - U @ V) + rounding(len(V)) * np.abs(U) @ np.abs(V)
            Us, Vs, owner = [*Us, U], [*Vs, V], owner + [k] * len(V)
        return _Factored(M.nominal, np.hstack(Us), np.vstack(Vs), np.array(owner, np.intp), lost)

    def sizes(self, mu: Array) -> tuple[Array, Array]:
        """For rows of sizes of the terms, bounds on the entries and on their errors."""
        lost = self.lost[0] + np.tensordot(mu, self.lost[1:], 1)
        changes = np.abs(self.U) * mu[:, None, self.owner] @ np.abs(self.V)
        return np.abs(self.nominal) + changes + lost, lost


class _Hold(NamedTuple):
    """``L (exp(X) - I) R``, as the map from (x, w) to (its value, z)."""

    X: _Factored
    whole: Array
    left: Array
    right: Array
    residual: Array  # What rounding has left of inv(D) D - I.

    @staticmethod
    def of(L: Array, X: _Factored, R: Array) -> "_Hold":
        X0, U, V, I = X.nominal, X.U, X.V, np.eye(len(X.nominal))
        D = I - X0 / 2 + X0 @ X0 / 12
        back = inverse(D)
        solved = back @ np.hstack((R, (I / 2 - X0 / 12) @ U, -U / 12))
        value = X0 @ solved + np.hstack((0 * R, U, 0 * U))
        whole = np.vstack((L @ value, V @ solved, V @ value))
        return _Hold(X, whole, np.abs(L), np.abs(R), np.abs(D @ back - I))

    def _fifth_power(self, size: Array) -> Array:
        """A bound on the entries of X^5. The nominal powers are far smaller than those of |X|."""
        change = size - np.abs(self.X.nominal)
        nominal = [np.abs(np.linalg.matrix_power(self.X.nominal, k)) for k in range(6)]
        bounds = nominal[:1]
        for k in range(1, 6):
            bounds.append(
                nominal[k] + sum(bounds[i] @ change @ nominal[k - 1 - i] for i in range(k))
            )
        return bounds[5]

    def errors(self, mu: Array, in_L: Array, in_R: Array) -> Array:
        size, lost = self.X.sizes(mu)
        series = geometric_tail(size, 0)
        # Every signal above is a product of at most three such series.
        gain = series @ series @ series
        rounded = lost + self.residual + 8 * rounding(len(self.residual)) * (series @ series)
        inner = self._fifth_power(size) @ series @ series / 720 + gain @ rounded @ gain
        left, right = self.left + in_L, self.right + in_R
        return norms(left @ inner @ right + in_L @ series @ right + left @ series @ in_R)


class SampledLFT(LFT):
    """The terms are in multiples of their longer sides."""

    def __init__(
        self,
        A_delta: Array,
        direct: _Factored,
        holds: Sequence[_Hold],
        error_bounds: Any,
        sides: Array,
        discrete: bool,
    ) -> None:
        n = len(A_delta)
        U = np.hstack([direct.U, *(each.whole[:n, n:] for each in holds)])
        V = np.vstack([direct.V, *(each.whole[n:, :n] for each in holds)])
        W = block_diag(np.zeros((len(direct.V),) * 2), *(each.whole[n:, n:] for each in holds))
        owner = np.concatenate([direct.owner, *(np.tile(each.X.owner, 2) for each in holds)])
        order, ranks = np.argsort(owner, kind="stable"), np.bincount(owner)
        A_delta = A_delta + sum(each.whole[:n, :n] for each in holds)
        W = W[np.ix_(order, order)]
        super().__init__(A_delta, U[:, order], V[order], ranks, np.empty(0), discrete, W)
        self._direct, self._holds, self._error_bounds = direct, holds, error_bounds
        self._sides = sides / sides.max(0)

    def ranges(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        ends = deviations(np.array([low, high]), self._sides)
        low, high = ends + np.array([-4, 4])[:, None, None] * np.spacing(np.abs(ends))
        mu, (constant, in_holds) = np.maximum(-low, high), self._error_bounds
        changes = constant[0] + mu @ constant[1:] + norms(self._direct.sizes(mu)[1])
        for hold, pair in zip(self._holds, in_holds, strict=True):
            changes = changes + hold.errors(mu, *pair)
        return low, high, np.nan_to_num(changes, nan=np.inf, posinf=np.inf)


def _exponent(node: Node) -> Varying | None:
    X = of_node(node.args[0]) if node.op == "expm1" else None
    return X if isinstance(X, Varying) and not X.blocks else None


def sampled_lft(
    A_delta: Varying, error_bounds: Any, sides: Array, labels: Sequence[Any], discrete: bool
) -> LFT | None:
    """The LFT of a matrix that is affine but for exponentials of affine matrices; else None."""
    reach, labels = sides.max(0), list(labels)
    outside = Varying(A_delta.constant, A_delta.features, A_delta.directions, ())
    if (direct := _Factored.of(outside, labels, reach)) is None:
        return None
    holds, constant = [], outside.nominal
    size = norm(outside.sizes())
    for L, node, R in A_delta.blocks:
        if not (X := _exponent(node)) or not (inner := _Factored.of(X, labels, reach)):
            return None
        if not np.abs(np.linalg.eigvals(X.sizes())).max() < 1:
            return None
        holds.append(_Hold.of(L, inner, R))
        # The entries that do not move are in the constant already.
        constant = constant - L @ (node.nominal * ~node.moves) @ R
        size += norm(np.abs(L) @ np.abs(node.nominal) @ np.abs(R))
    owners = np.concatenate([direct.owner, *(np.tile(each.X.owner, 2) for each in holds)])
    if len(owners) > MOST_CHANNELS or len(set(owners)) < len(labels):
        return None
    errors = np.append(error_bounds.constant + 4 * rounding(len(constant)) * size, 0 * reach)
    for feature, error in zip(A_delta.features, error_bounds.directions, strict=True):
        errors[0] += abs(feature.nominal) * error
        if feature.data[0] in labels:
            errors[1 + labels.index(feature.data[0])] += (
                error * reach[labels.index(feature.data[0])]
            )
    return SampledLFT(constant, direct, holds, (errors, error_bounds.blocks), sides, discrete)
