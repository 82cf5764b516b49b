"""The inequality of the mu upper bound, checked on whole bands of frequencies.

Close the LFT's loop z = M w by w = Delta z, for a Delta in the cell [low, high]. Then
``a w = (high - Delta) z`` and ``b w = (low - Delta) z``, for a = high M - I and b = low M - I. So
``Re (a w)* X (b w)`` is not positive for any X = D + jG that commutes with Delta and has D > 0. If
the Hermitian part of a* X b is positive definite, w must be zero: no pole is at that frequency.
The same holds for a complex block of norm at most `high` = -`low`, on which X is Hermitian;
and for an arc of a circle between complex ends, once a is multiplied by a `turn`.

Across a band that is a polynomial. It is definite everywhere if every Bernstein coefficient is,
with room for the error of M and for rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._linalg.dense import EPS, Array, adjoint, choleskys, hermitian, identity, rounding
from .bernstein import bernstein


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two polynomials, as arrays (problem, power, row, column)."""
    count, powers, size, _ = left.shape
    result = np.zeros((count, powers + right.shape[1] - 1, size, size), complex)
    # Stacked, the powers of the left one take a single long product.
    stacked = left.reshape(count, -1, size)
    for k in range(right.shape[1]):
        result[:, k : k + powers] += (stacked @ right[:, k]).reshape(left.shape)
    return result


def _is_definite(stack: np.ndarray, error_bound: Array) -> np.ndarray:
    """Whether all of each row of a stack is definite, whatever its entries' errors are."""
    channels = stack.shape[-1]
    root = np.sqrt(np.abs(np.einsum("...ii->...i", stack)))
    # Gershgorin's bound, in the units that give a unit diagonal; and the factorization's rounding.
    room = root * ((1 / root) @ hermitian(error_bound) + channels * rounding(channels) * root)
    return np.isfinite(choleskys(stack - room[..., None] * identity(channels))).all((1, 2, 3))


class BandProblems(NamedTuple):
    """Cells on bands.

    M is a polynomial in t, an array (problem, power, row, column), that is off by up to `error`.
    `low`, `high` and `turn` are columns, with a row for each channel.
    """

    M: np.ndarray
    error: Array
    low: np.ndarray
    high: np.ndarray
    turn: np.ndarray

    def sides(self, M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a and b, for one value of M in each problem."""
        I = identity(M.shape[-1])
        return self.turn * (self.high * M - I), self.low * M - I

    def _side(self, end: np.ndarray, Z: np.ndarray, turn: Any) -> tuple[np.ndarray, Array, Array]:
        """turn (end M - I) Z as a polynomial; a bound on its entries; and one on their rounding."""
        I = identity(self.M.shape[-1])
        side = end[:, None] * self.M
        # The ends of an arc, and its turn, have been rounded too.
        factor = 2 * rounding(len(I)) + (16 * EPS if np.iscomplexobj(end) else 0)
        lost = factor * (np.abs(side).sum(1) + I) @ np.abs(Z)
        side[:, 0] -= I
        side = (turn * side) @ Z[:, None]
        return side, np.abs(side).sum(1) + lost, lost

    def hold(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """Whether the inequality holds for every t in [-1, 1]. This alone is the proof.

        X is linear in t. The inequality is multiplied by Z* and Z, which may be any matrices.
        """
        a, size_of_a, lost_in_a = self._side(self.high, Z, self.turn[:, None])
        b, size_of_b, lost_in_b = self._side(self.low, Z, 1.0)
        Xb = _product(X, b)
        D = hermitian(X)
        size_of_X = np.abs(X).sum(1)
        product = _product(adjoint(a), Xb)
        count, powers, channels, _ = product.shape
        flat = product.reshape(count, powers, -1).view(float)
        coefficients = (bernstein(powers - 1) @ flat).view(complex).reshape(product.shape)

        # No Bernstein coefficient of a power of t is above 1, so sums of sizes bound them all.
        rounding_error = 2 * rounding(channels + 2 * powers)
        lost_in_Xb = size_of_X @ (lost_in_b + rounding_error * size_of_b)
        lost_in_Xa = size_of_X.swapaxes(1, 2) @ (lost_in_a + rounding_error * size_of_a)
        error_bound = size_of_a.swapaxes(1, 2) @ lost_in_Xb + lost_in_Xa.swapaxes(1, 2) @ size_of_b
        # An error e of M adds e* (high X b + low X* a) + e* high low D e. Most of G cancels there.
        # On an arc, the ends are conjugated, and the second part has all of X.
        high, low = (self.turn * self.high).conj(), self.low.conj()
        gain = high[:, None] * Xb + low[:, None] * _product(adjoint(X), a)
        gain = np.abs(gain).sum(1) + np.abs(self.high) * lost_in_Xb + np.abs(self.low) * lost_in_Xa
        error = self.error @ np.abs(Z)
        size_of_D = np.abs(D).sum(1)
        squared = np.where((high * self.low).imag == 0, size_of_D, size_of_X)
        error_bound += error.swapaxes(1, 2) @ (gain + np.abs(high * low) * squared @ error)

        ends = np.stack((D[:, 0] - D[:, 1], D[:, 0] + D[:, 1]), 1)
        is_scaling = _is_definite(ends, rounding(1) * size_of_D)
        return is_scaling & _is_definite(hermitian(coefficients), error_bound)
