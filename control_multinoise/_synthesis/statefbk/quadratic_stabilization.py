"""Quadratic stabilization: a gain with one Lyapunov matrix for a whole box.

Then ``(A - B K)' P + P (A - B K) < 0`` for every plant, so the terms may vary in time.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.budget import BRIEF, FULL
from ..._analysis.branch_and_bound.refinement import optimize_and_prove
from ..._analysis.certificates.vertex_working_set import WorkingSet, usual_work
from ..._analysis.stability_margin import RTOL, bracket
from ..._family.loop import NOTHING, Loop, UncertainPlant
from ..._linalg.delta_operator import delta_form
from ..._linalg.dense import Array, norm, quiet
from ..._meansquare.riccati import padded
from ..._meansquare.units import units
from ..._support.progress import Report, stage
from ...errors import BadValue, UnstabilizableError
from . import riccati_designs
from .max_margin import Proved
from .riccati_designs import Design

# The cheapest gain for a box has nothing in hand for its proof. So it is found for the first of
# these multiples of the box that lets it be proved.
_INFLATIONS = (1.002, 1.02, 1.1)
# Until the limit is bracketed, boxes grow or shrink by this factor, at most this often. It is then
# bisected to this gap.
_LEAP, _MOST_LEAPS, _LIMIT_RTOL = 4.0, 20, 0.002
# Errors this many times as large as the plant are tolerated only by gains that grow with them.
_ENDLESS = 1e3
# A singular cost would leave the covariance unbounded, so it is made definite by this fraction.
_PADDING = 1e-6
# Under a time limit, each of the two limits may take this fraction of what is left.
_LIMIT_TIME = 0.5


class _Gains:
    """Gains from covariances that shrink on a box, in balanced units."""

    def __init__(self, plant: UncertainPlant, weight: Array) -> None:
        n = len(plant.G)
        self._terms = np.flatnonzero(plant.weights)
        self._plant = plant
        self._matrix = plant.matrix()
        scale = units(plant.dynamics(plant.weights**2))
        self._change, self._gain_units = scale[:n, None] / scale, scale[n:, None] / scale[:n]
        directions = plant.directions.toarray() * plant.weights[:, None, None]
        self._cost = padded(weight / np.outer(scale, scale), _PADDING), np.diag(1 / scale[:n])
        shape = len(self._terms), plant.one_sided, plant.is_affine, plant.discrete
        self._set = WorkingSet(self._at, *shape)
        changes = norm(directions * self._change)
        self.natural = norm(self._at(np.zeros((1, len(self._terms))))) / (changes or 1.0)

    def _at(self, points: Array) -> Array:
        plant = self._plant
        whole = np.zeros((len(points), len(self._plant.weights)))
        whole[:, self._terms] = points
        G, is_undefined = self._matrix.at(whole)
        G[is_undefined] = np.nan
        return delta_form(plant.alpha_shifted(G), plant.discrete) * self._change

    def exists(self, scale: float) -> bool:
        return self._set.covariance(scale) is not None

    def cheapest(self, scale: float) -> Loop | None:
        if (X := self._set.covariance(scale, self._cost)) is None:
            return None
        n = self._set.n
        return Loop(self._plant, -np.linalg.solve(X[:n, :n], X[:n, n:]).T / self._gain_units)

    def limit(self, report: Report) -> float:
        """About the largest box that has a gain; inf if there seems to be no end."""
        low = 0.0
        high = np.inf
        scale = self.natural / _LEAP
        for _ in range(_MOST_LEAPS):
            low, high = (scale, high) if self.exists(scale) else (low, scale)
            if low > _ENDLESS * self.natural:
                return np.inf
            if (low and high < np.inf) or deadline.is_up():
                break
            scale = low * _LEAP if low else high / _LEAP
        while high > low * (1 + _LIMIT_RTOL) > 0 and not deadline.is_up():
            report(
                f"one Lyapunov matrix holds at the scale {low:.4g}, but not {high:.4g}", low / high
            )
            scale = (low * high) ** 0.5
            low, high = (scale, high) if self.exists(scale) else (low, scale)
        return low


def _for_box(plant: UncertainPlant, weight: Array, gains: _Gains | None) -> Design | None:
    prove = partial(riccati_designs.proved_for_box, work=FULL)
    found = gains and optimize_and_prove(gains.cheapest, prove, backoffs=_INFLATIONS)
    return found or riccati_designs.auxiliary_if_it_proves(plant, weight)


def _for_limit(
    plant: UncertainPlant, weight: Array, gains: _Gains | None, backoff: float, report: Report
) -> list[Design]:
    """Gains just short of the limits of the matrix inequality and of Algorithm 2."""
    designs = []
    if gains is not None:
        with deadline.part(_LIMIT_TIME):
            limit = gains.limit(report)
        if limit == np.inf:
            raise riccati_designs.endless_margin("ever larger gains tolerate ever larger errors")
        if limit and (loop := gains.cheapest((1 - backoff) * limit)):
            designs.append(Design(loop, NOTHING))
    with suppress(*((LinAlgError, BadValue) if designs else ())), deadline.optional(_LIMIT_TIME):
        designs.append(riccati_designs.most_robust(plant, weight, "auxiliary", backoff))
    return designs or [riccati_designs.fallback(plant, weight)]


@quiet
def time_varying(
    plant: UncertainPlant, weight: Array, backoff: float, has_box: bool, report: Report
) -> Proved:
    """The gain with the least bound on its cost for the box of scale 1, or for the largest box."""
    riccati_designs.regulator(
        plant, padded(weight, _PADDING)
    )  # Raises if the nominal pair is at fault.
    fits = usual_work(len(weight), int(np.count_nonzero(plant.weights))) < BRIEF
    gains = _Gains(plant, weight) if fits else None
    proving = stage(report, 0.6, 1)
    if has_box and (stabilizing := _for_box(plant, weight, gains)):
        return Proved(
            stabilizing.loop, bracket(stabilizing.loop, RTOL, proving, stabilizing.proof, BRIEF)
        )
    try:
        designs = _for_limit(plant, weight, gains, backoff, stage(report, 0, 0.6))
    except BadValue as error:
        if not has_box:
            raise
        raise UnstabilizableError(
            "the uncertainty box is too large: it needs a gain too large to be proved in "
            "double precision"
        ) from error
    best = Proved(designs[0].loop, bracket(designs[0].loop, RTOL, proving, designs[0].proof))
    for loop, proof in designs[1:]:
        if proof.scale > best.scale:
            best = Proved(loop, bracket(loop, RTOL, proving, proof, BRIEF))
    if has_box and best.scale < 1 and not deadline.has_run_out():
        raise riccati_designs.out_of_reach(
            plant, best.scale, "the best gain with one Lyapunov matrix"
        )
    return best
