"""A loop as a linear fractional transformation (LFT, or M-Delta form), and enclosures of M.

The loop is A_delta + U Delta V, where A_delta is the nominal matrix in delta-operator form. Delta
is diagonal, and repeats each term as often as its rank. It has a pole at a point s of the stability
boundary exactly when I - M(s) Delta is singular, for M(s) = V inv(s I - A_delta) U. Products of
terms add a constant W to M.

The upper half of the boundary is s = num(u) / den(u) for u from 0 to 1, where both are linear in
u. So both time bases, and the infinite frequency, need no special case.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg.delta_operator import step_of
from .._linalg.dense import TINY, Array, Index, adjoint, identity, norm, rounding, split
from .._lti.block_structure import ComplexBlock, channels

# The degree of an enclosure. On a band that reaches a quarter of the way to the nearest pole, it
# leaves an error of 1e-4; a higher one costs more in every test than it saves in bands.
DEGREE = 7
# A response to an input can be far smaller than the states that make it. So with complex
# blocks the series goes this much further, and what is cut off there is bounded entry by entry.
_FURTHER = 24


class Band(NamedTuple):
    """The values of u within `radius` of `centre`. Halving keeps both exact in floating point."""

    centre: float
    radius: float

    def halves(self) -> tuple["Band", "Band"]:
        radius = self.radius / 2
        return Band(self.centre - radius, radius), Band(self.centre + radius, radius)


WHOLE_BOUNDARY = Band(0.5, 0.5)


class Enclosure(NamedTuple):
    """On a band, with t from -1 to 1, M is near the sum of `coefficients[k] * t**k`.

    A change of A_delta with a norm of up to z is covered too, while ``z * resolvent < 1``. Entry
    (i, j) is then off by at most ``rows[i] * (misses[j] + z * columns[j]) / (1 - z * resolvent)``.
    """

    coefficients: np.ndarray
    rows: Array
    misses: Array
    columns: Array
    resolvent: float
    rounding_error: float  # A change of A_delta of this norm would do as much as rounding has.
    complex_channels: int = (
        0  # The last channels are inputs and outputs. The change reaches those too.
    )
    cut: Array | float = 0.0  # A further error of each entry.

    def _through_complex_blocks(self) -> Array:
        """What a unit change of B, C and D adds to the error."""
        is_complex = np.arange(len(self.rows)) >= len(self.rows) - self.complex_channels
        columns = self.columns + self.resolvent * self.misses + is_complex
        return np.outer(is_complex, columns) + np.outer(self.rows, is_complex)

    def floor(self, change: float) -> Array:
        """About the part of the error that a narrower band would keep."""
        return (change + self.rounding_error) * np.outer(
            self.rows, self.columns
        ) + change * self._through_complex_blocks()

    def error(self, change: float) -> Array:
        """The bound on each entry's error, for a change of A_delta of at most that norm."""
        room = 1 - change * self.resolvent
        if not room > 0:
            return np.full((len(self.rows),) * 2, np.inf)
        found = np.outer(self.rows, self.misses + change * self.columns)
        return (
            found + change * self._through_complex_blocks() if self.complex_channels else found
        ) / room + self.cut


def _spectral_bound(N: np.ndarray) -> float:
    """A bound on the largest singular value that is much nearer than the Frobenius norm."""
    return float(np.linalg.norm(adjoint(N) @ N)) ** 0.5 * (1 + rounding(len(N)) * len(N))


class LFT:
    """A_delta + U Delta V, which is off by at most ``errors[0] + |mu| @ errors[1:]`` in norm."""

    blocks: Sequence[ComplexBlock] = ()  # Those of the last channels, which are no term's.

    def __init__(
        self,
        A_delta: Array,
        U: Array,
        V: Array,
        ranks: Index,
        errors: Array,
        discrete: bool,
        W: Array | None = None,
    ) -> None:
        self.A_delta, self.U, self.V, self.ranks, self.errors = A_delta, U, V, ranks, errors
        self.discrete = discrete
        self.W = np.zeros((len(V), len(V))) if W is None else W
        poles = np.linalg.eigvals(A_delta).astype(complex)
        # The middle of the range of u is the geometric mean of the poles, to a power of two.
        self._pivot = float(np.exp2(np.round(np.log2(np.abs(poles) + TINY).mean())))
        upper = poles[poles.imag > 0]
        damping = np.abs(upper.real + step_of(discrete) * np.abs(upper) ** 2 / 2) + TINY
        self.least_damping = float((damping / np.abs(upper)).min(initial=1))
        # How often, over all resonances, a band must be halved to come down to the peak's width.
        self.resonance = float(np.log2(1 + np.abs(upper) / damping / len(upper)).sum())

    @property
    def complex_channels(self) -> int:
        return channels(self.blocks)

    def frequency(self, u: Array) -> Array:
        """That of points of the boundary, as in `system_norms`."""
        return self._pivot * u / (1 - u)

    def place(self, frequency: Array) -> Array:
        """The u of a frequency."""
        return 1 / (1 + self._pivot / frequency)

    def ranges(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """On each cell: the lowest and the highest value in each block of Delta; and the error."""
        return low, high, self.errors[0] + np.maximum(-low, high) @ self.errors[1:]

    @cached_property
    def is_tied(self) -> np.ndarray:
        """Whether each block of Delta shares a term with another, which scalings cannot see."""
        return np.zeros(len(self.ranks), bool)

    def by_term(
        self, branching_scores: Array, worst_position: Array, widths: Array
    ) -> tuple[Array, Array]:
        """The branching score and the place of each term, from those of each block of Delta."""
        return branching_scores, worst_position

    def boundary(self, u: float) -> tuple[complex, complex]:
        """num(u) and den(u). In discrete time, 1 + s is on the unit circle."""
        num = 1j * self._pivot * u
        return num, 1 - u - step_of(self.discrete) * num / 2

    @cached_property
    def real_ends(self) -> list[Array]:
        """M at u = 0 and at u = 1, where it is real. No bound on their error comes with them."""
        points = (self.boundary(u) for u in (0.0, 1.0))
        I = identity(len(self.A_delta))
        return [
            self.W
            + (
                den * self.V @ np.linalg.lstsq(num * I - den * self.A_delta, self.U, rcond=0)[0]
            ).real
            for num, den in points
        ]

    def enclosure(self, band: Band) -> Enclosure | None:
        """M on a band; None if a pole is too near for a power series to cover all of it."""
        n = len(self.A_delta)
        I = identity(len(self.A_delta))
        num, den = self.boundary(band.centre)
        ends = zip(self.boundary(band.centre + band.radius), (num, den), strict=True)
        num_slope, den_slope = (end - middle for end, middle in ends)
        # M = den(t) V inv(T0 + t T1) U.
        T0, T1 = num * I - den * self.A_delta, num_slope * I - den_slope * self.A_delta
        try:
            R = np.linalg.inv(T0)
        except np.linalg.LinAlgError:
            return None
        # Forming T0 and T1, a product with them, and the one with V round by this in all.
        den_size = abs(den) + abs(den_slope)
        rounding_error = (
            3 * rounding(n) * ((abs(num) + abs(num_slope)) * n**0.5 + den_size * norm(self.A_delta))
        )
        N = T1 @ R
        size = float(np.linalg.norm(R))
        # (T0 + t T1) R differs from I by at most this.
        ratio = _spectral_bound(N) + float(np.linalg.norm(T0 @ R - I)) + rounding_error * size
        if not ratio < 1:
            return None
        # The series Y(t) for the states, and what it leaves of U - (T0 + t T1) Y(t).
        sides = [self.U.astype(complex)]
        series = []
        for _ in range(DEGREE + (_FURTHER if self.complex_channels else 0)):
            series.append(R @ sides[-1])
            sides.append(-T1 @ series[-1])
        Y = np.array(series)
        columns = np.linalg.norm(Y, axis=1).sum(0)
        misses = np.linalg.norm(sides[:-1] - T0 @ Y, axis=1).sum(0) + rounding_error * columns
        misses += np.linalg.norm(sides[-1], axis=0)
        seen = self.V @ Y
        coefficients = np.zeros((len(seen) + 1, *seen.shape[1:]), complex)
        coefficients[:-1] = den * seen
        coefficients[1:] += den_slope * seen
        coefficients[0] += self.W
        lengths = np.linalg.norm(self.V, axis=1)
        rows = np.linalg.norm(self.V @ R, axis=1) + rounding(n) * lengths * size
        gain = den_size / (1 - ratio)
        bounds = gain * rows, misses, den_size * columns, gain * size, rounding_error / den_size
        cut = np.abs(coefficients[DEGREE + 1 :]).sum(0) * (1 + rounding(_FURTHER))
        return Enclosure(coefficients[: DEGREE + 1], *bounds, self.complex_channels, cut)


class CertainLFT(LFT):
    """A matrix on which no term acts."""

    def __init__(self, A_delta: Array, error: float, discrete: bool) -> None:
        none = np.zeros((0, len(A_delta)))
        super().__init__(A_delta, none.T, none, np.zeros(0, np.intp), np.array([error]), discrete)

    def ranges(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        return super().ranges(low[:, :0], high[:, :0])


class BlockLFT(LFT):
    """A system whose whole square matrix [A_delta B; C D] is an LFT, with n states.

    Its first inputs and outputs are further channels, which the complex `blocks` close. In `ranks`,
    a block stands once for each of its rows.
    """

    def __init__(self, whole: LFT, n: int, blocks: Sequence[ComplexBlock]) -> None:
        self.whole, self.blocks = whole, blocks
        self._sizes = [block.size for block in blocks]
        end = n + channels(blocks)
        A_delta, B, C, D = split(whole.A_delta[:end, :end], n)
        U, V = whole.U[:end], whole.V[:, :end]
        super().__init__(
            A_delta,
            np.hstack((U[:n], B)),
            np.vstack((V[:, :n], C)),
            np.append(whole.ranks, np.repeat([block.copies for block in blocks], self._sizes)),
            np.empty(0),
            whole.discrete,
            np.block([[whole.W, V[:, n:]], [U[n:], D]]),
        )

    def with_disks(self, low: Array, high: Array, radii: Array) -> tuple[Array, Array, Array]:
        """The `ranges`, where the blocks have these radii on each cell."""
        low, high, changes = self.whole.ranges(low, high)
        reach = np.repeat(radii, self._sizes, 1)
        return np.hstack((low, -reach)), np.hstack((high, reach)), changes

    @cached_property
    def is_tied(self) -> np.ndarray:
        return np.append(self.whole.is_tied, [False] * sum(self._sizes))

    def by_term(
        self, branching_scores: Array, worst_position: Array, widths: Array
    ) -> tuple[Array, Array]:
        real = np.s_[:, : len(self.whole.ranks)]
        return self.whole.by_term(branching_scores[real], worst_position[real], widths)


class PerformanceLFT(BlockLFT):
    """A gain is below the `level` exactly if no complex matrix of norm 1 / level, closed around
    the inputs and outputs, puts a pole on the boundary."""

    def __init__(self, whole: LFT, n: int, level: Callable[[], float]) -> None:
        super().__init__(whole, n, [ComplexBlock(len(whole.A_delta) - n)])
        self._level = level

    def ranges(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        radius = np.nextafter(1 / self._level(), np.inf)
        return self.with_disks(low, high, np.full((len(low), 1), radius))
