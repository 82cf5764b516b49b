"""Matrix products to about 30 digits, each with a bound on its error.

A factor is cut into slices of so few bits that BLAS multiplies them without rounding (Ozaki,
Ogita, Oishi and Rump, 2012), and the exact products are summed into a pair of floats.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .dense import EPS, Array, Index

_FLOAT_BITS = 53
# A stack of this many numbers outweighs its calls, and its temporaries take some 30 MB.
_CHUNK_NUMBERS = 200_000


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what the rounding lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _slices(M: Array, axis: int, bits: int) -> tuple[Array, Array, Array, Array]:
    """M as two slices of `bits` bits and a rest; and the power of two above each row or column."""
    largest = np.abs(M).max(axis, keepdims=True)
    ceiling = np.ldexp(np.sign(largest), np.frexp(largest)[1])
    # Adding a large number rounds away all below its last bit.
    shift = ceiling * (1.5 * 2.0 ** (_FLOAT_BITS - 1 - bits))
    first = (M + shift) - shift
    rest, shift = M - first, shift * 2.0**-bits
    second = (rest + shift) - shift
    return first, second, rest - second, ceiling


class Precise(NamedTuple):
    """A matrix, or a stack, that lies within `error` of `high + low`, entry by entry."""

    high: Array
    low: Array
    error: Array

    @staticmethod
    def of(M: Array) -> Precise:
        return Precise(M, np.zeros_like(M), np.zeros_like(M))

    def rounded(self) -> tuple[Array, Array]:
        """The nearest floats, and a bound on their errors."""
        return self.high, self.error + np.abs(self.low)

    def transposed(self) -> Precise:
        return Precise(*(part.swapaxes(-1, -2) for part in self))

    def scaled(self, powers_of_two: Array) -> Precise:
        """The entries times powers of two, which is exact."""
        return Precise(*(part * powers_of_two for part in self))

    def multiplied(self, factor: float) -> Precise:
        """The entries times any number."""
        if factor == 1:
            return self
        column = Precise(*(part.reshape(-1, 1) for part in self)).times(np.array([[factor]]))
        return Precise(*(part.reshape(self.high.shape) for part in column))

    def plus(self, M: Array, error: Array | float = 0.0) -> Precise:
        """The sum with floats that are themselves off by up to `error`."""
        high, lost = _two_sum(self.high, M)
        low = lost + self.low
        return Precise(*_two_sum(high, low), self.error + error + EPS * np.abs(low))

    def times(self, M: Array) -> Precise:
        """The product with M on the right. Both should be balanced, or the error bound is wide."""
        inner = M.shape[-2]
        bits = (_FLOAT_BITS - inner.bit_length()) // 2
        a1, a2, a3, rows = _slices(self.high, -1, bits)
        b1, b2, b3, columns = _slices(M, -2, bits)
        high, lost = _two_sum(a1 @ b1, a1 @ b2)
        high, lost_too = _two_sum(high, a2 @ b1)
        # Only these products round, and they are 2 * bits bits down.
        low = a1 @ b3 + a2 @ (b2 + b3) + (a3 + self.low) @ M + (lost + lost_too)
        rounding = 3 * inner * (inner + 4) * EPS * 4.0**-bits
        return Precise(*_two_sum(high, low), self.error @ np.abs(M) + rounding * rows * columns)


def closed(A: Array, B: Array, K: Array) -> Precise:
    """A - B K, for matrices or stacks A and B."""
    if not (K.any() and B.any()):
        return Precise.of(A)
    # The inputs' units would otherwise decide how many digits each of them keeps.
    unit = np.ldexp(1.0, np.frexp(np.abs(K).max(1))[1])
    return Precise.of(B * unit).times(-K / unit[:, None]).plus(A)


def between(left: Array, X: Array, right: Array) -> Array:
    """left @ X @ right, rounded once. X may be a stack."""
    if X.ndim > 2 and len(chunks := in_chunks(np.arange(len(X)), X.size // (len(X) or 1))) > 1:
        return np.concatenate([between(left, X[chunk], right) for chunk in chunks])
    return Precise.of(X).times(right).transposed().times(left.T).transposed().high


def in_chunks(terms: Index, numbers_each: int) -> list[Index]:
    """The terms in groups that are small enough for the many temporaries of a product."""
    return np.array_split(terms, min(len(terms), len(terms) * numbers_each // _CHUNK_NUMBERS) or 1)
