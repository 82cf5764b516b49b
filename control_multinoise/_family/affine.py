"""The simplest family: a loop that is affine in its terms."""

from functools import cached_property

import numpy as np

from .._linalg.dense import Array, norm, rounding
from .family import TaylorModel
from .lft import LFT

# What is left of a direction below this fraction of it counts as an error, not as more rank. Stiff
# loops magnify the rounding of a stored direction of rank one to about this.
_NEGLIGIBLE = 1e-9
# An LFT with more channels than this is too large for any use to be made of it.
MOST_CHANNELS = 400


def _size(M: Array) -> float:
    """The Frobenius norm, even of entries whose squares underflow."""
    peak = float(np.abs(M).max())
    return peak and peak * norm(M / peak)


def factors(H: Array, most: int) -> tuple[Array, Array] | None:
    """U and V with H near U @ V, by pivoted Gram-Schmidt; None if the rank is above `most`."""
    peak = np.abs(H).max()
    H = H / peak
    rest = H.copy()
    columns = list[Array]()
    rows = list[Array]()
    while norm(rest) > _NEGLIGIBLE * norm(H) and len(columns) < len(H):
        if len(columns) == most:
            return None
        column = rest[:, np.einsum("ij,ij->j", rest, rest).argmax()]
        column = column / norm(column)
        row = column @ rest
        rest -= np.outer(column, row)
        columns.append(column * norm(row) ** 0.5)
        rows.append(row / norm(row) ** 0.5)
    return np.array(columns).T * peak**0.5, np.array(rows) * peak**0.5


class AffineFamily:
    """A_delta + sum mu_k H_k. `errors` bounds the norm of the error in each of those matrices."""

    degree, work = 1, (0.0, 0.0)

    def __init__(self, A_delta: Array, H: Array, errors: Array, discrete: bool) -> None:
        self.A_delta, self.H, self.discrete = A_delta, H, discrete
        self.states, self.terms = len(A_delta), len(H)
        sizes = np.array([_size(each) for each in H])
        self.natural = norm(A_delta) / _size(sizes)
        # With the rounding of the sum over the terms, which every use begins with.
        self._errors = errors + rounding(self.terms) * np.append(norm(A_delta), sizes)

    def at(self, points: Array) -> Array:
        return self.A_delta + (points @ self.H.reshape(self.terms, -1)).reshape(
            -1, *self.A_delta.shape
        )

    def is_undefined(self, points: Array) -> np.ndarray:
        return np.zeros(len(points), bool)

    def error(self, points: Array) -> Array:
        return self._errors[0] + np.abs(points) @ self._errors[1:]

    def gradient(self, points: Array, adjoints: Array) -> Array:
        return adjoints.reshape(*adjoints.shape[:2], -1) @ self.H.reshape(self.terms, -1).T

    def taylor(self, centres: Array, radii: Array) -> TaylorModel:
        linear = radii.T[:, :, None, None] * self.H[:, None]
        return TaylorModel([self.at(centres)[None], linear], self.error(np.abs(centres) + radii))

    @cached_property
    def lft(self) -> LFT | None:
        pairs = []
        errors = self._errors.copy()
        room = MOST_CHANNELS
        for k, H in enumerate(self.H):
            if not H.any() or (pair := factors(H, room)) is None:
                return None
            U, V = pair
            errors[1 + k] += _size(H - U @ V) + rounding(len(V)) * norm(U) * norm(V)
            pairs.append(pair)
            room -= len(V)
        Us, Vs = zip(*pairs, strict=True)
        ranks = np.array([len(V) for V in Vs])
        return LFT(self.A_delta, np.hstack(Us), np.vstack(Vs), ranks, errors, self.discrete)
