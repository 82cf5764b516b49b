"""Zero exclusion on the characteristic polynomial, by its Bernstein coefficients.

On a cell times a band of frequencies, ``p(jw, q)`` is a weighted mean of its Bernstein
coefficients. If they all lie in one open half-plane, no pole is on the boundary there.

A gain ``N / p`` is below 1 wherever ``|N| < Re(p exp(-j theta))``, for any angle theta and the
largest singular value ``|N|``. That set is a convex cone. So it is enough that the Bernstein
coefficients of N and p, pair by pair, lie in it. Stability is the case N = 0.

None of this depends on the realization. The work grows as the product of the degrees.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..._expressions.node import ordered
from ..._family.exact_transfer_function import ExactTransferFunction
from ..._family.polynomial_family import PolynomialFamily
from ..._linalg.dense import EPS, TINY, Array
from ..._lti.system_norms import largest
from ...errors import BadValue
from ..branch_and_bound.budget import BATCH_NUMBERS, CALL
from ..branch_and_bound.certificate import STUCK, WHOLE, Cells, Verdicts

# As measured: the work for each Bernstein coefficient, that for a singular value of a matrix, and
# the calls of a test, and those for each atom.
_COEFFICIENT, _SINGULAR_VALUE, _CALLS, _CALLS_AN_ATOM = 700.0, 4e4, 60, 25
# For the forecast: the tests, one after another, of a whole cover; and its cells for each state
# and term.
_USUAL_TESTS, _USUAL_CELLS = 15, 2.0
# Room in an angle, and in a ratio of two sizes, for the rounding of the functions that give it.
_ROOM = 32 * EPS
# A band is not halved below this fraction of its frequency, nor below this width.
_NARROWEST, _LEAST_WIDTH = 1e-13, 1e-30


class _Band(NamedTuple):
    """The frequencies from `low` to `high`, within [0, 1]; or their inverses, if it `is_upper`."""

    is_upper: bool
    low: float
    high: float

    def halves(self) -> tuple[_Band, _Band]:
        middle = (self.low + self.high) / 2
        return self._replace(high=middle), self._replace(low=middle)


_ALL_FREQUENCIES = _Band(False, 0.0, 1.0), _Band(True, 0.0, 1.0)


@cache
def _blossom_weights(degree: int) -> Array:
    """Entry (k, m, i) is the chance that i of k draws from `degree` things are among m of them."""
    span = range(degree + 1)
    return np.array(
        [
            [
                [
                    comb(m, i) * comb(degree - m, k - i) / comb(degree, k) if i <= k else 0
                    for i in span
                ]
                for m in span
            ]
            for k in span
        ]
    )


def _to_bernstein(degree: int, low: Array, high: Array) -> Array:
    """For each interval, the Bernstein coefficients of the powers of x, one in each column."""
    span = np.arange(degree + 1)
    lows, highs = low[:, None] ** span, high[:, None] ** span
    terms = lows[:, np.maximum(span[:, None] - span, 0)] * highs[:, None]
    return (_blossom_weights(degree) @ terms.transpose(1, 2, 0)).transpose(2, 1, 0)


def _on_bands(degree: int, bands: list[_Band]) -> np.ndarray:
    """The same for the powers of jw. On an upper band they are all divided by ``w**degree``."""
    is_upper, low, high = map(np.array, zip(*bands, strict=True))
    found = _to_bernstein(degree, low, high)
    found[is_upper] = found[is_upper, :, ::-1]
    return found * np.array([1, 1j, -1, -1j])[np.arange(degree + 1) % 4]


class _Cone(NamedTuple):
    """For each cell and Bernstein coefficient: the angle of p, and how far theta may be from it.

    A negative `reach` means that no theta will do.
    """

    angle: Array
    reach: Array
    is_blurred: np.ndarray  # For each cell: p is smaller than its error all over it.


class CharacteristicPolynomial:
    """With a `level`, which may rise, it bounds the gain in multiples of `unit`."""

    name = "branch-and-bound"
    # The worst plant is usually a corner, where the coefficients are exact.
    sharpness = 1e-5

    def __init__(
        self,
        exact: ExactTransferFunction,
        level: Callable[[], float] | None = None,
        unit: float = 1.0,
    ) -> None:
        self._exact, self._level, self._unit = exact, level, unit
        self._family: PolynomialFamily | None = None
        self._is_too_large = any(node.moves is not None for node in ordered(exact.M.roots))
        self._tests = 0

    @property
    def _count(self) -> int:
        """How many Bernstein coefficients a cell has."""
        if self._family is None:
            return prod(degree + 1 for degree in self._exact.degrees) * (self._exact.n + 1)
        return prod(self._family.coefficients.shape[:-1])

    @property
    def batch(self) -> int:
        return max(1, BATCH_NUMBERS // (self._count * (1 + prod(self._exact.shape))))

    @property
    def _each(self) -> float:
        each = _COEFFICIENT * (1 + prod(self._exact.shape))
        return self._count * (each + (_SINGULAR_VALUE if min(self._exact.shape) > 1 else 0)) + CALL

    @property
    def _overhead(self) -> float:
        return (_CALLS + _CALLS_AN_ATOM * len(self._exact.labels)) * CALL

    def cost(self, cells: Cells) -> float:
        exact = self._exact
        if self._is_too_large or exact.work_left == np.inf:
            return np.inf
        ahead = max(_USUAL_TESTS - self._tests, 1)
        usual = _USUAL_CELLS * exact.n * (1 + len(exact.labels)) * (ahead - 1) / _USUAL_TESTS
        tests = max(cells.expected_tests, usual)
        return exact.work_left + tests * self._each + ahead * self._overhead

    def _prepare(self) -> float:
        """Take a step towards the polynomial. It is one at a time, so that others may win first."""
        if self._exact.polynomials is None:
            return self._exact.advance()
        try:
            self._family = PolynomialFamily(self._exact, self._unit)
        except (OverflowError, BadValue):  # The second is an overflow in a divisor's terms.
            self._is_too_large = True
        return (len(self._exact.polynomials) * len(self._exact.atoms) + _CALLS) * CALL

    def test(self, cells: Cells) -> Verdicts:
        if self._family is None:
            return Verdicts.of(cells, np.arange(cells.size), WHOLE, self._prepare())
        pairs = [
            (row, band)
            for row, note in enumerate(cells.notes)
            for band in (_ALL_FREQUENCIES if note is None else [note])
        ]
        rows, bands = map(list, zip(*pairs, strict=True))
        cells = Cells(cells.low[rows], cells.high[rows], bands)
        self._tests += 1
        return self._examine(self._family, cells)

    def _cone(self, family: PolynomialFamily, ends: Array, bands: list[_Band]) -> _Cone:
        count, shape = len(bands), family.coefficients.shape
        # Each product moves the axis that it has done to the end.
        found: Array = family.coefficients.reshape(1, -1)
        for atom, size in zip(family.axes, shape, strict=False):
            change = _to_bernstein(size - 1, *ends[:, :, atom])
            found = found.reshape(len(found), size, -1).swapaxes(1, 2) @ change.swapaxes(1, 2)
        found = found.reshape(len(found), shape[-2], -1)
        change = _on_bands(shape[-2] - 1, bands)
        values = np.empty((count, *found.shape[1:]), complex)
        values.real, values.imag = change.real @ found, change.imag @ found
        values = values.reshape(count, *shape[-2:], -1)
        errors = (np.abs(change) @ family.errors(ends))[..., None]
        sizes = np.abs(values[:, :, 0])
        needed = errors[:, :, 0]
        if self._level is not None:
            numerators = values[:, :, 1:].swapaxes(2, 3).reshape(*sizes.shape, *self._exact.shape)
            gains = largest(numerators) + errors[:, :, 1:].sum(2)
            needed = needed + gains / self._level()
        ratio = needed / sizes * (1 + _ROOM)
        reach = np.where(ratio < 1, np.arccos(ratio), 1 - np.fmin(ratio, 2)) - _ROOM
        # Angles are measured from that of the mean direction, so a half-plane does not wrap.
        mean = (values[:, :, 0] / (sizes + TINY)).sum((1, 2), keepdims=True)
        angle = np.angle(values[:, :, 0] * (mean.conj() / np.abs(mean)))
        is_blurred = np.logical_not((sizes > errors[:, :, 0]).any((1, 2)))
        return _Cone(angle.reshape(count, -1), reach.reshape(count, -1), is_blurred)

    def _examine(self, family: PolynomialFamily, cells: Cells) -> Verdicts:
        ends, is_undefined = family.ranges(cells.low, cells.high)
        angle, reach, is_blurred = self._cone(family, ends, cells.notes)
        is_proved = (angle - reach).max(1) < (angle + reach).min(1)
        is_defined = np.count_nonzero(is_undefined, axis=1) == 0
        failed = np.flatnonzero(~(is_proved & is_defined))

        # The axes are those of s and of the atoms.
        shape = family.coefficients.shape[-2], *family.coefficients.shape[:-2]
        cone = _Cone(angle[failed], reach[failed], is_blurred[failed])
        scores = _branching_scores(cone, shape)
        widths = (cells.high - cells.low)[failed]
        links = family.holds[family.axes] * widths[:, None]
        links /= links.sum(2, keepdims=True) + TINY
        by_term = np.einsum("ca,cat->ct", scores[:, 1:], links)
        axis = np.where(scores[:, 0] >= by_term.max(1), WHOLE, by_term.argmax(1))
        axis[cone.is_blurred] = STUCK
        towards_domain = (is_undefined[failed] @ family.holds * widths).argmax(1)
        axis = np.where(is_defined[failed], axis, towards_domain)

        places, notes, axes = [], [], []
        for row, own in zip(failed.tolist(), axis.tolist(), strict=True):
            band = cells.notes[row]
            is_narrow = band.high - band.low < max(_NARROWEST * band.high, _LEAST_WIDTH)
            for half in band.halves() if own == WHOLE and not is_narrow else (band,):
                places.append(row)
                notes.append(half)
                axes.append(STUCK if own == WHOLE and is_narrow else own)
        left = Cells(cells.low[places], cells.high[places], notes)
        suspects = self._suspects(family, cells.take(failed), cone, shape)
        work = cells.size * self._each + self._overhead
        middles = family.middles(left.low, left.high)
        proved = cells.size - len(failed)
        return Verdicts(proved, left, np.array(axes, np.intp), suspects, work, middles=middles)

    def _suspects(
        self, family: PolynomialFamily, cells: Cells, cone: _Cone, shape: tuple[int, ...]
    ) -> Array:
        """The centres; or for a gain, the places of the coefficients that are too high."""
        if self._level is None:
            return np.unique((cells.low + cells.high) / 2, axis=0)
        worst = cone.reach.min(1)
        order = np.argsort(worst)[: np.count_nonzero(worst < 0)]
        indices = np.array(np.unravel_index(cone.reach[order].argmin(1), shape))[1:].T
        holds = family.holds[family.axes]
        leaning = (indices / np.subtract(shape[1:], 1) - 0.5) @ holds / holds.sum(0).clip(min=1)
        return cells.low[order] + (0.5 + leaning) * (cells.high - cells.low)[order]


def _branching_scores(cone: _Cone, shape: tuple[int, ...]) -> Array:
    """For each cell and axis: its part in the conflict between the two extreme coefficients.

    That is how the angle turns along the axis, through each of the two. Where a coefficient is
    outside every cone, it is also how much worse that is than the ends of its line.
    """
    rows = np.arange(len(cone.angle))[:, None]
    first, second = (cone.angle - cone.reach).argmax(1), (cone.angle + cone.reach).argmin(1)
    scores = np.zeros((len(rows), len(shape)))
    stride = prod(shape)
    for axis, size in enumerate(shape):
        stride //= size
        for place in (first, second):
            line = place[:, None] + (np.arange(size) - place[:, None] // stride % size) * stride
            turns = np.diff(cone.angle[rows, line])
            scores[:, axis] += np.abs((turns + np.pi) % (2 * np.pi) - np.pi).sum(1)
            reach = cone.reach[rows, line]
            scores[:, axis] += np.maximum(reach[:, [0, -1]].min(1) - reach.min(1), 0)
    return np.nan_to_num(scores)
