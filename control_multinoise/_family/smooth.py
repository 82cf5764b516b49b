"""The family of a loop that depends on its terms in any smooth way."""

from collections.abc import Sequence
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np

from .._expressions.monomials import affordable_order
from .._expressions.taylor_enclosure import enclosed, moving_part, strain
from .._expressions.taylor_models import Taylor
from .._expressions.varying import Varying
from .._linalg.dense import Array, identity, norm, norms, quiet
from .family import TaylorModel
from .lft import Fraction
from .lft_realization import realized
from .plant_matrix import ExpressionMatrix, deviations

# The natural scale is looked for on these multiples of the weights.
_SCALES = 4.0 ** np.arange(-20, 21)
# The work of one call into NumPy, and the calls in a product of Taylor models; as measured.
_CALL, _CALLS_A_PRODUCT = 1e5, 6
# The products that a node of each kind takes. Other kinds take about one for each order.
_PRODUCTS = {
    "variable": 0.3,
    "entry": 0.1,
    "sum": 0.5,
    "product": 1.5,
    "matrix": 2,
    "expm1": 30,
    "inverse": 10,
}


class Doubts(NamedTuple):
    """Bounds on the errors in a matrix's constants: in norm, but entry by entry for its blocks."""

    constant: float
    directions: Array
    blocks: Sequence[tuple[Array, Array]]


class SmoothFamily:
    """The increment E, on a box with these `sides`. Beyond its domain it counts as unstable."""

    def __init__(
        self, E: Varying, doubts: Doubts, labels: Sequence[Any], sides: Array, discrete: bool
    ) -> None:
        self.E, self._doubts, self._matrix = E, doubts, ExpressionMatrix(E, (), labels, sides)
        self.states, self.terms, self.discrete = len(E), len(labels), discrete
        self.degree = int(min(E.node.degree, affordable_order(self.terms)))
        self._labels, self._size = labels, norm(E.nominal)

    @cached_property
    def work(self) -> tuple[float, float]:
        pairs, calls, each = comb(2 * self.terms + self.degree, self.degree), 0.0, 0.0
        for node in self._matrix.program.nodes:
            count, size = _PRODUCTS.get(node.op, self.degree), max(node.nominal.shape, default=0)
            calls += count * _CALLS_A_PRODUCT * _CALL
            each += count * (pairs + 10) * (2 * size**3 + 40 * size**2 + 100)
        return calls, each

    @cached_property
    def natural(self) -> float:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.terms)
        changes = np.zeros(len(_SCALES))
        for ray in (signs, -signs):
            changes = np.fmax(changes, norms(self.at(_SCALES[:, None] * ray) - self.E.nominal))
        # A bounded function never changes E by its own size.
        enough = min(self._size, changes.max() / 2)
        return float(_SCALES[(changes >= enough).argmax()]) if enough else 1.0

    @cached_property
    def fraction(self) -> Fraction | None:
        if any(node.moves is not None for node in self._matrix.program.nodes[:-1]):
            return None
        errors = self._doubts.constant, self._doubts.directions
        return realized(
            self.E, errors, self._matrix.sides, self._labels, self.natural, self.discrete
        )

    def at(self, points: Array) -> Array:
        E, is_undefined = self._matrix.at(points)
        return np.where(is_undefined[:, None, None], self._size * identity(self.states), E)

    def is_undefined(self, points: Array) -> np.ndarray:
        return self._matrix.at(points)[1]

    @cached_property
    def _error_at_zero(self) -> float:
        return float(self.taylor(*np.zeros((2, 1, self.terms))).remainder[0])

    def error(self, points: Array) -> Array:
        return self._error_at_zero * (1 + np.abs(points).max(1) / self.natural)

    def slopes(self, points: Array, weights: Array) -> Array:
        return self._matrix.slopes(points, weights)

    def _slip(self, models: list[Taylor]) -> Array:
        """What the errors in the constants add to the remainder."""
        E, doubts, program = self.E, self._doubts, self._matrix.program
        places = zip(E.roots, program.args[self._matrix.root], strict=True)
        sizes = [moving_part(node, models[k]).bound() for node, k in places]
        total: Any = doubts.constant + sum(map(np.multiply, sizes, doubts.directions))
        blocks = zip(sizes[len(E.features) :], E.blocks, doubts.blocks, strict=True)
        for size, (L, _, R), (in_L, in_R) in blocks:
            total = total + norms(in_L @ size @ (np.abs(R) + in_R) + np.abs(L) @ size @ in_R)
        return total

    @quiet
    def taylor(self, centres: Array, radii: Array) -> TaylorModel:
        matrix, program = self._matrix, self._matrix.program
        low, high = (
            deviations(centres - radii, matrix.sides),
            deviations(centres + radii, matrix.sides),
        )
        # A little wider, for the rounding of the sides.
        radii = (high - low) / 2 + 8 * np.spacing(np.maximum(-low, high))
        models = enclosed(program, (low + high) / 2, radii, self.degree)
        (space, coefficients, entries), slip = models[matrix.root], self._slip(models)
        remainder = norms(entries) + slip
        is_bounded = np.isfinite(remainder)
        for node, model in zip(program.nodes, models, strict=True):
            if node.is_partial:
                is_bounded &= np.isfinite(model.remainder.reshape(len(centres), -1)).all(1)
        if not is_bounded.all():
            coefficients[:, ~is_bounded] = 0
            coefficients[0, ~is_bounded] = self.at(centres[~is_bounded])
        parts = np.split(coefficients, space.starts[1:-1])
        entries = np.where(is_bounded[:, None, None], (entries.T + slip).T, np.inf)
        remainder = np.where(is_bounded, remainder, np.inf)
        return TaylorModel(parts, remainder, strain(program, models), entries)
