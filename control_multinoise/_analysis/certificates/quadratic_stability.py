"""Quadratic stability: one P with ``A'P + PA < 0`` on a whole box, so terms may vary in time.

The decay of x'Px is concave in the loop's matrix. So on a cell, the corners decide for the affine
part of a Taylor model, and the least decay there must exceed what the rest can take away.
"""

import numpy as np

from ... import _deadline as deadline
from ..._expressions.taylor_models import constant
from ..._family.corners import vertices
from ..._family.diagonal_blocks import DiagonalBlock
from ..._family.family import Family
from ..._family.loop import Proof
from ..._linalg.delta_operator import midpoint
from ..._linalg.dense import Array, inverse, is_definite, norms, rounding, sym, whiteners
from ..branch_and_bound.budget import BATCH_NUMBERS, CALL, SECOND
from ..branch_and_bound.certificate import STUCK, Cells, Verdicts
from ..branch_and_bound.cover import Cover
from ..branch_and_bound.refinement import ProofOutcome, optimize_and_prove
from .bernstein import ceiling
from .vertex_working_set import WorkingSet, usual_work

_NAME = "quadratic"
# The work that checking one matrix may take; and how many matrices are tried, as the checks run
# into plants that the working set lacked.
_CHECK_WORK, _TRIES = 2 * SECOND, 6
# The forecast of the work is often this many times too high.
_BOLDNESS = 4.0


def _decays(A_delta: Array, P: Array, discrete: bool) -> Array:
    return -2 * sym(A_delta.swapaxes(-1, -2) @ P @ midpoint(A_delta, discrete))


class GivenMatrix:
    """The certificate that a given P decays on a cell."""

    name = _NAME
    sharpness = 1.0

    def __init__(self, family: Family, P: Array) -> None:
        self.family = family
        self.P = P
        self._corners = vertices(family.terms, False)
        n = family.states
        count = len(self._corners)
        self._each = count * (40 * n**3 + CALL) + 2 * family.work[1]
        self.batch = max(1, BATCH_NUMBERS // ((count + 100) * n**2))

    def cost(self, cells: Cells) -> float:
        return cells.expected_tests * self._each + 200 * CALL + self.family.work[0]

    def test(self, cells: Cells) -> Verdicts:
        family = self.family
        P = self.P
        centres, radii = cells.centres_and_radii()
        n, discrete, terms = family.states, family.discrete, family.terms
        A_delta = (model := family.taylor(centres, radii)).arithmetic(family.degree)
        centre, jacobian = A_delta.coefficients[0], A_delta.coefficients[1 : 1 + terms]
        Zt = np.nan_to_num(whiteners(_decays(centre, P, discrete)))
        Z = Zt.swapaxes(1, 2)
        corners = centre + np.tensordot(self._corners, jacobian, 1)
        rates = np.linalg.eigvalsh(np.nan_to_num(Zt @ _decays(corners, P, discrete) @ Z))[..., 0]

        rest = A_delta._replace(coefficients=A_delta.coefficients.copy())
        rest.coefficients[: 1 + terms] = 0
        middle = A_delta.plus(rest.scaled(-0.5)).scaled(float(discrete)).shifted(np.eye(n))
        right = middle.between(P, np.eye(n)).times(constant(A_delta.space, Z))
        taken, branching_scores = ceiling(
            rest.times(constant(A_delta.space, Z)).transposed().times(right).scaled(2.0)
        )
        size = A_delta.bound()
        sizes = np.abs(Zt) @ size.swapaxes(1, 2) @ np.abs(P) @ midpoint(size, discrete) @ np.abs(Z)
        room = taken + 4 * (rounding(n) + rounding(terms)) * norms(sizes)

        failed = np.flatnonzero(~(rates.min(0) > room))
        branching_scores = branching_scores + (
            0
            if model.remainder_scores is None
            else np.fmin(taken, 1)[:, None] * model.remainder_scores
        )
        axis = np.where(branching_scores.max(1) > 0, branching_scores.argmax(1), radii.argmax(1))[
            failed
        ]
        worst = np.clip(centres + self._corners[rates.argmin(0)] * radii, cells.low, cells.high)
        suspects = worst[failed[np.argsort(rates.min(0)[failed])]]
        work = self.cost(cells) - (cells.expected_tests - cells.size) * self._each
        return Verdicts.of(cells, failed, axis, work, suspects)


class _Violations:
    """It collects the points at which P does not decay."""

    size = np.inf

    def __init__(self, P: Array) -> None:
        self._P, self.points = P, list[Array]()

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        decays = _decays(block.family.at(suspects), self._P, block.family.discrete)
        self.points += list(suspects[np.linalg.eigvalsh(decays)[:, 0] <= 0])
        return False

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        self.examine(block, points)


class QuadraticStability:
    """The certificate, for a block that has all the states. It tries a whole box, or nothing."""

    name = _NAME
    batch = 1
    sharpness = 1.0

    def __init__(self, block: DiagonalBlock) -> None:
        self.block = block
        family = block.family
        self._work = usual_work(family.states, family.terms)
        shape = family.terms, block.one_sided, family.degree == 1, family.discrete
        self._plants = WorkingSet(family.at, *shape)

    def cost(self, cells: Cells) -> float:
        # The forecast is cautious. Under a time limit the solver stops by itself, so it may try.
        return cells.size * self._work / (_BOLDNESS if deadline.limit() < np.inf else 1)

    def _optimized(self, scale: float) -> Array | None:
        """The best P for the working set of plants."""
        if (X := self._plants.covariance(scale)) is None:
            return None
        P = sym(inverse(X))
        return P if is_definite(P, len(P) * rounding(len(P))) else None

    def _proved(self, P: Array, scale: float) -> ProofOutcome:
        found = _Violations(P)
        cover = Cover(self.block, GivenMatrix(self.block.family, P), found, scale, 0.0)
        while cover.open.size and not (found.points or cover.is_stuck or cover.spent > _CHECK_WORK):
            cover.advance()
        self._plants.work += cover.spent
        if cover.open.size:
            return ProofOutcome(None, np.array(found.points) if found.points else None)
        assert self.block.coordinates is not None
        rows = self.block.coordinates.basis().rows
        return ProofOutcome(Proof(scale, _NAME, sym(rows.T @ P @ rows)))

    def test(self, cells: Cells) -> Verdicts:
        scale = float(cells.high.max())
        before = self._plants.work
        proof = optimize_and_prove(
            lambda _: self._optimized(scale),
            lambda P: self._proved(P, scale),
            lambda points, _: self._plants.add(points / scale),
            tries=_TRIES,
        )
        failed = np.arange(0 if proof else cells.size)
        return Verdicts.of(cells, failed, STUCK, self._plants.work - before)._replace(proof=proof)
