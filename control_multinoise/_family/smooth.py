"""The family of a loop that depends on its terms in any smooth way."""

from collections.abc import Sequence
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np

from .._expressions.monomials import affordable_order
from .._expressions.node import Node
from .._expressions.taylor_enclosure import enclosed, moving_part, remainder_scores
from .._expressions.taylor_models import Taylor
from .._expressions.varying import Varying
from .._linalg.dense import EPS, Array, identity, norm, norms, quiet
from ..errors import BadValue
from .family import TaylorModel
from .lft import LFT, CertainLFT
from .lft_realization import realized
from .plant_matrix import ExpressionMatrix, deviations
from .sampled_lft import sampled_lft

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


class ErrorBounds(NamedTuple):
    """Bounds on the errors in a matrix's constants: in norm, but entry by entry for its blocks."""

    constant: float
    directions: Array
    blocks: Sequence[tuple[Array, Array]]


class SmoothFamily:
    """A_delta on a box with these `sides`. Beyond its domain it counts as unstable."""

    def __init__(
        self,
        A_delta: Varying,
        error_bounds: ErrorBounds,
        labels: Sequence[Any],
        sides: Array,
        discrete: bool,
    ) -> None:
        self.A_delta = A_delta
        self._error_bounds = error_bounds
        self._matrix = ExpressionMatrix(A_delta, (), labels, sides)
        self.states = len(A_delta)
        self.terms = len(labels)
        self.discrete = discrete
        self.degree = int(min(A_delta.node.degree, affordable_order(self.terms)))
        self._labels = labels
        self._size = norm(A_delta.nominal)

    @cached_property
    def work(self) -> tuple[float, float]:
        pairs = comb(2 * self.terms + self.degree, self.degree)
        calls = 0.0
        each = 0.0
        for node in self._matrix.program.nodes:
            count = _PRODUCTS.get(node.op, self.degree)
            size = max(node.nominal.shape, default=0)
            calls += count * _CALLS_A_PRODUCT * _CALL
            each += count * (pairs + 10) * (2 * size**3 + 40 * size**2 + 100)
        return calls, each

    @cached_property
    def natural(self) -> float:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.terms)
        changes = np.zeros(len(_SCALES))
        for ray in (signs, -signs):
            changes = np.fmax(
                changes, norms(self.at(_SCALES[:, None] * ray) - self.A_delta.nominal)
            )
        # A bounded function never changes A_delta by its own size.
        enough = min(self._size, changes.max() / 2)
        return float(_SCALES[(changes >= enough).argmax()]) if enough else 1.0

    @cached_property
    def lft(self) -> LFT | None:
        if any(node.moves is not None for node in self._matrix.program.nodes[:-1]):
            sides = self._matrix.sides
            return sampled_lft(self.A_delta, self._error_bounds, sides, self._labels, self.discrete)
        errors = self._error_bounds.constant, self._error_bounds.directions
        return realized(
            self.A_delta, errors, self._matrix.sides, self._labels, self.natural, self.discrete
        )

    def any_lft(self) -> LFT:
        """One that tends to the family as cells shrink, however many channels that takes.

        Each entry of a matrix-valued node, such as an exponential, is an atom of its own.
        """
        M, bounds = self.A_delta, self._error_bounds
        if not (M.directions.any() or M.blocks):
            return CertainLFT(M.constant, bounds.constant, self.discrete)
        features, directions, sizes = list(M.features), list(M.directions), list(bounds.directions)
        for (L, node, R), (in_L, in_R) in zip(M.blocks, bounds.blocks, strict=True):
            for i, j in np.argwhere(node.moves & np.outer(L.any(0), R.any(1))).tolist():
                features.append(Node("entry", [node], (i, j)))
                directions.append(np.outer(L[:, i], R[j]))
                left, right = norm(L[:, i]), norm(R[j])
                sizes.append(
                    (left + norm(in_L[:, i])) * (right + norm(in_R[j])) * (1 + 4 * EPS)
                    - left * right
                )
        flat = Varying(M.constant, features, np.array(directions), ())
        errors = bounds.constant, np.array(sizes)
        sides = self._matrix.sides
        found = realized(flat, errors, sides, self._labels, self.natural, self.discrete)
        if found is None:
            raise BadValue(
                "with a delay or an UncertainDynamics, a proof needs the loop as an LFT, and this "
                "one would have too many channels. Fix the Parameters that matter least"
            )
        return found

    def at(self, points: Array) -> Array:
        A_delta, is_undefined = self._matrix.at(points)
        return np.where(is_undefined[:, None, None], self._size * identity(self.states), A_delta)

    def is_undefined(self, points: Array) -> np.ndarray:
        return self._matrix.at(points)[1]

    @cached_property
    def _error_at_zero(self) -> float:
        return float(self.taylor(*np.zeros((2, 1, self.terms))).remainder[0])

    def error(self, points: Array) -> Array:
        return self._error_at_zero * (1 + np.abs(points).max(1) / self.natural)

    def gradient(self, points: Array, adjoints: Array) -> Array:
        return self._matrix.gradient(points, adjoints)

    def _error_of_constants(self, models: list[Taylor]) -> Array:
        """What the errors in the constants add to the remainder."""
        A_delta, error_bounds, program = self.A_delta, self._error_bounds, self._matrix.program
        places = zip(A_delta.roots, program.args[self._matrix.root], strict=True)
        sizes = [moving_part(node, models[k]).bound() for node, k in places]
        total: Any = error_bounds.constant + sum(map(np.multiply, sizes, error_bounds.directions))
        blocks = zip(
            sizes[len(A_delta.features) :], A_delta.blocks, error_bounds.blocks, strict=True
        )
        for size, (L, _, R), (in_L, in_R) in blocks:
            total = total + norms(in_L @ size @ (np.abs(R) + in_R) + np.abs(L) @ size @ in_R)
        return total

    @quiet
    def taylor(self, centres: Array, radii: Array) -> TaylorModel:
        matrix, program = self._matrix, self._matrix.program
        low = deviations(centres - radii, matrix.sides)
        high = deviations(centres + radii, matrix.sides)
        # A little wider, for the rounding of the sides.
        radii = (high - low) / 2 + 8 * np.spacing(np.maximum(-low, high))
        models = enclosed(program, (low + high) / 2, radii, self.degree)
        space, coefficients, entries = models[matrix.root]
        rounding_error = self._error_of_constants(models)
        remainder = norms(entries) + rounding_error
        is_bounded = np.isfinite(remainder)
        for node, model in zip(program.nodes, models, strict=True):
            if node.is_partial:
                is_bounded &= np.isfinite(model.remainder.reshape(len(centres), -1)).all(1)
        if not is_bounded.all():
            coefficients[:, ~is_bounded] = 0
            coefficients[0, ~is_bounded] = self.at(centres[~is_bounded])
        parts = np.split(coefficients, space.starts[1:-1])
        entries = np.where(is_bounded[:, None, None], (entries.T + rounding_error).T, np.inf)
        remainder = np.where(is_bounded, remainder, np.inf)
        return TaylorModel(parts, remainder, remainder_scores(program, models), entries)
