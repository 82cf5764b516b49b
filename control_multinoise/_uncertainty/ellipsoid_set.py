"""A model's terms read as the entries of an Ellipsoid's matrix, and the loop that results."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np

from .._arguments.parsing import Model
from .._family.norm_bounded import Ball
from .._linalg.dense import EPS, Array, feedback_map
from .._support import checks
from .._support.digits import rounded_down
from ..ellipsoid import Ellipsoid
from ..errors import UnstabilizableError
from ..noise import outer_terms
from ..statesp import MultNoiseStateSpace, mnss
from .box import checked_decay

# A direction may differ from the product of its factors by this share, which is a few roundings.
_ROUNDING = 1e-12


class Region(NamedTuple):
    """An Ellipsoid on a model. `ball` is the true one, and `decay` a rate for each step."""

    ellipsoid: Ellipsoid
    ball: Ball
    sizes: Array  # The deviation of each term for each unit of Z.
    dt: Any
    is_tolerance: bool
    decay: float

    @property
    def sped_up(self) -> Ball:
        factor = np.exp(self.decay) * (1 + EPS) if self.decay else 1.0
        return Ball(self.ball.G * factor, self.ball.U * factor, self.ball.V)

    def with_integrators(self, integral_action: Any) -> "Region":
        (G, U, V), n = self.ball, self.ball.n
        C = checks.matrix(integral_action, "integral_action", None, n)
        places = np.full(len(C), n)
        G = np.vstack(
            (np.insert(G, places, 0, 1), np.hstack((C, np.eye(len(C), len(C) + len(G.T) - n))))
        )
        return self._replace(ball=Ball(G, np.insert(U, places, 0, 0), np.insert(V, places, 0, 1)))

    def loop(self, K: Array) -> MultNoiseStateSpace:
        """As a system with an idle input, whose terms are still the region's."""
        (G, U, V), region, feedback = self.ball, self.ellipsoid, feedback_map(K)
        left, right = _lengths(region)
        noise = outer_terms(
            U / (left * region.radius), V @ feedback / right[:, None], np.outer(left, right) ** 2
        )
        return mnss(G @ feedback, np.zeros((len(G), 1)), dt=self.dt, noise=noise)

    def refusal(self, error: UnstabilizableError) -> UnstabilizableError:
        """With about how much data would do. The region shrinks as the root of that."""
        if not error.limit:
            return error
        factor, steps = error.limit**-2, self.ellipsoid.steps
        return UnstabilizableError(
            f"the region is too large: no gain is proved for more than {rounded_down(error.limit)} "
            f"times it. That takes about {factor:.2g} times as much data of the same kind, so "
            f"{ceil(steps * factor):,} steps in place of {steps:,}; or stronger inputs",
            error.limit,
        )


def _lengths(region: Ellipsoid) -> tuple[Array, Array]:
    return np.linalg.norm(region.left, axis=0), np.linalg.norm(region.right, axis=1)


def _factors(model: Model, rows: int, columns: int) -> tuple[Array, Array] | None:
    """U and V, if term (i, j) has the direction of column i of U times row j of V."""

    def row(i: int) -> Array:
        terms = model.terms[i * columns : (i + 1) * columns]
        found = np.zeros((columns, n, n + m))
        for G, term in zip(found, terms, strict=True):
            G[:, :n] = 0 if term.A is None else term.A
            G[:, n:] = 0 if not m or term.B is None else term.B.reshape(n, m)
        return found

    (n, m), U = model.B.shape, np.zeros((len(model.A), rows))
    j, r, c = np.unravel_index(np.abs(first := row(0)).argmax(), first.shape)
    V = first[:, r] / (first[j, r, c] or 1.0)
    for i in range(rows):
        U[:, i] = (directions := row(i))[j, :, c]
        product = U[:, i, None] * V[:, None]
        if (np.abs(directions - product) > _ROUNDING * np.abs(product).max(0)).any():
            return None
    return U, V


def _ball(model: Model, region: Ellipsoid) -> Ball:
    G, (left, right) = np.hstack((model.A, model.B)), _lengths(region)
    if not model.terms and np.array_equal(G, region.centre):
        return Ball(G, region.left * region.radius, region.right)
    is_plain = model.discrete and (
        model.record is None or not (model.record.exact or model.record.parameters)
    )
    variances = np.outer(left, right).ravel() ** 2
    if (
        is_plain
        and len(model.terms) == region.centre.size
        and np.allclose(model.variances, variances, _ROUNDING, 0)
        and (found := _factors(model, *region.centre.shape))
    ):
        return Ball(G, found[0] * left * region.radius, found[1] * right[:, None])
    raise checks.BadValue(
        f"the region is about the {region.centre.size} terms of the system that estimate_model "
        f"gave with it, but this one has {len(model.terms) or 'no'} terms"
        f"{' from elsewhere' * (len(model.terms) == region.centre.size)}. Pass that system, or a "
        "loop made from it in which nothing else is uncertain and no term meets another"
    )


def region_of(model: Model, weights: Any, bounds: Any, one_sided: Any, decay: Any) -> Region | None:
    """The region of `weights=` or `bounds=`, if one of them is an Ellipsoid."""
    is_tolerance = isinstance(bounds, Ellipsoid)
    if not (is_tolerance or isinstance(weights, Ellipsoid)):
        return None
    ellipsoid, other = (bounds, weights) if is_tolerance else (weights, bounds)
    if other is not None and not (np.isscalar(other) and other == np.inf):
        raise checks.BadValue("give weights or bounds, not both: bounds fix the shape too")
    if checks.flag(one_sided, "one_sided"):
        raise checks.BadValue("an ellipsoid has no sides, so one_sided=True has no meaning for it")
    sizes = ellipsoid.radius * np.outer(*_lengths(ellipsoid)).ravel()
    return Region(
        ellipsoid,
        _ball(model, ellipsoid),
        sizes,
        model.dt,
        is_tolerance,
        checked_decay(model, decay),
    )


def require_method(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise checks.BadValue(
            f'method="{method}" is about boxes. For an ellipsoid, leave method out'
        )
