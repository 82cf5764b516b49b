"""The true margin between two bounds: the theorems, then branch and bound against a search."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._kernels.dense import Array, norm, quiet
from .._kernels.dynamics import growth
from .._progress import Report, silent
from . import affine, auxiliary, cells, search, shared
from .blocks import Block, uncertain_blocks
from .loop import Loop, Proof

# Work is counted in operations, so that results repeat. Blocks of the size for which `rtol` is
# promised get the larger budget; it is rarely used.
_BUDGET, _SMALL_BUDGET = 1.2e11, 6e11
_SMALL_STATES, _SMALL_TERMS = 10, 4
# The share of the budget for questions that do not ask for the sharpest margin.
BRIEF = 0.15
_BATCH_NUMBERS, _MAX_CELL_NUMBERS = 300_000, 5_000_000


class Bracket(NamedTuple):
    """A proof, and an unstable point (in units of the weights) if one was found."""

    proof: Proof
    worst: Array | None = None

    @property
    def upper(self) -> float:
        return np.inf if self.worst is None else float(np.abs(self.worst).max())


class Worst:
    """The smallest unstable point seen so far, over all the blocks of a loop."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self.size = loop, np.inf
        self.point: Array | None = None

    def offer(self, block: Block, point: Array | None) -> None:
        """Keep a block's point if it is smaller, and unstable in the loop's own coordinates too."""
        if point is None:
            return
        loop, full = self.loop, np.zeros(len(self.loop.weights))
        full[block.terms] = search.sharpened(block, point)
        for nudge in (0, 1e-7, 1e-5, 1e-3):
            point = full * (1 + nudge)
            size = float(np.abs(point).max())
            poles = np.linalg.eigvals(loop.F + np.tensordot(point, loop.H, 1))
            if size < self.size and growth(poles, loop.discrete).max() > 0:
                self.point, self.size = point, size
                return

    def offer_touch(self, block: Block, points: Array) -> None:
        """Keep a point where a pole reaches the boundary, to rounding, without crossing it."""
        rates = block.growth(np.vstack((points, 0 * points[:1])))
        point, rate = points[rates[:-1].argmax()], rates[:-1].max()
        if rate > max(-1e-12 * norm(block.E), 1e-8 * rates[-1]) and np.abs(point).max() < self.size:
            self.point, self.size = np.zeros(len(self.loop.weights)), float(np.abs(point).max())
            self.point[block.terms] = point

    def search(self, blocks: list[Block], safe: float, known: float = np.inf) -> None:
        """Look in each block, between a scale taken for safe (or 0) and the scale `known`."""
        for block in blocks:
            self.offer(block, search.worst_point(block, safe, min(known, self.size)))


class _Prover:
    """Branch and bound on one block, within a budget."""

    def __init__(self, block: Block, worst: Worst, budget: float, report: Report) -> None:
        self.block, self.worst, self.report = block, worst, report
        self.order = cells.best_order(len(block.H))
        size = cells.cell_size(block, self.order)
        self.batch = max(1, _BATCH_NUMBERS // size)
        cost = cells.cell_cost(block, self.order)
        self.cells_left = int(budget / cost)
        self.affine_cells = max(affine.cost(block) / cost / 3, 300)
        if len(block.H) > 12:  # Halving a few sides of such a box gains next to nothing.
            self.cells_left = min(self.cells_left, 250)
        if size > _MAX_CELL_NUMBERS:
            self.cells_left = 0

    def cover(self, scale: float, rtol: float, allowance: int) -> float:
        """Prove the box of this scale, or a smaller one within `rtol` of an unstable point.

        Returns the scale proved, or 0 if that takes more than `allowance` cells.
        """
        block, shape = self.block, (1, len(self.block.H))
        low, high = np.full(shape, 0.0 if block.one_sided else -scale), np.full(shape, scale)
        # The affine test is worth a try once cells have cost as much as it will.
        turning_point, hopeless = allowance - self.affine_cells, False
        while len(low):
            if len(low) > allowance:
                return 0.0
            stuck = hopeless and turning_point > 0
            if stuck or self.affine_cells < allowance - len(low) < turning_point:
                turning_point, self.cells_left = 0, self.cells_left - int(self.affine_cells)
                if affine.proves(block, scale):
                    return scale
            if hopeless:
                return 0.0
            count = min(len(low), self.batch)
            centres, radii = (high + low)[:count] / 2, (high - low)[:count] / 2
            verdicts = cells.examine(block, centres, radii * (1 + 1e-12), self.order)
            allowance, self.cells_left = allowance - count, self.cells_left - count
            failed = ~(verdicts.excess < 1) | verdicts.suspect
            suspects = centres[verdicts.suspect]
            if len(suspects) and len(suspects := suspects[search.is_unstable(block, suspects)]):
                self.worst.offer(block, search.descend(block, suspects[:32]))
                scale = min(scale, self.worst.size / (1 + rtol))
            elif (stuck_at := failed & (verdicts.hopeless | (radii.max(1) < 1e-9 * scale))).any():
                self.worst.offer_touch(block, centres[stuck_at])
                hopeless = self.worst.size > scale
                scale = min(scale, self.worst.size / (1 + rtol)) if not hopeless else scale
            rows = np.flatnonzero(failed)
            cut = np.arange(len(rows)), verdicts.axis[rows]
            middle_low, middle_high = low[rows], high[rows]
            middle_low[cut] = middle_high[cut] = centres[rows][cut]
            low = np.maximum(np.concatenate((low[count:], low[rows], middle_low)), -scale)
            high = np.minimum(np.concatenate((high[count:], middle_high, high[rows])), scale)
            inside = (low < high).all(1)
            low, high = low[inside], high[inside]
            self.report(f"proving scale {scale:.6g}, {len(low)} cells open")
        return scale

    def _leap(self, ceiling: float) -> float:
        """A very large scale that the affine test proves, as it can for passive systems; or 0."""
        if 2 * self.affine_cells > self.cells_left:
            return 0.0
        scales = (min(factor * self.block.natural, ceiling) for factor in (1e3, 30))
        return next((scale for scale in scales if affine.proves(self.block, scale)), 0.0)

    def prove(self, proved: float, rtol: float, enough: float) -> float:
        """Raise `proved` to within `rtol` of the worst point.

        Nothing above `enough` is of use. If the budget does not last, settle for less.
        """
        natural, failures = self.block.natural, 0
        failed, ceiling = np.inf, min(enough, search.FARTHEST * natural)
        while self.cells_left > 0 and failures < 16:
            goal = min(self.worst.size / (1 + rtol), ceiling)
            if proved >= goal or failed < proved * (1 + max(rtol, 1e-3)):
                break
            allowance = (self.cells_left + 1) // 2
            is_far = natural <= proved < self.worst.size / 100
            if is_far:
                # Nothing unstable is near and the box is large already: go on only while cheap.
                allowance = min(allowance, 3000)
            if failed <= goal:
                floor = max(proved, natural if failures == 1 else 0)
                is_wide = failed > 4 * floor > 0
                goal = (floor * failed) ** 0.5 if is_wide else (proved + failed) / 2
                goal = goal if proved or is_wide or failures < 3 else failed / 8
            elif self.worst.size == np.inf:
                goal = min(max(8 * proved, natural), ceiling)
            elif not proved and self.cells_left < 4 ** min(len(self.block.H), 6):
                goal /= 2  # So few cells will hardly close the gap; secure a part first.
            if reached := self.cover(goal, rtol, allowance):
                proved = max(proved, reached)
            else:
                failed, failures = goal, failures + 1
                if is_far and failures == 1 and (leap := self._leap(ceiling)) > proved:
                    return leap
                failures += 3 * is_far
        return proved


def _best(*proofs: Proof) -> Proof:
    return max(proofs, key=lambda proof: proof.scale)


def _shared_bounds(loop: Loop, Q: Array, best: Proof) -> Proof:
    """The better of `best` and Theorem 3.2, whose corollaries can only win for one term."""
    if shared.is_affordable(loop.plant):
        with suppress(LinAlgError):  # The loop need not be stable at the terms' own variances.
            best = _best(best, shared.theorem(loop, Q, best.scale))
            if len(loop.weights) == 1 and loop.discrete:
                best = _best(best, shared.corollary(loop, Q, "shared-zeta"))
    return best


def _provers(blocks: list[Block], worst: Worst, effort: float, report: Report) -> list[_Prover]:
    costs = np.array([cells.cell_cost(block, 1) for block in blocks])
    return [
        _Prover(
            block, worst, effort * (_SMALL_BUDGET if _is_small(block) else _BUDGET * share), report
        )
        for block, share in zip(blocks, costs / costs.sum(), strict=True)
    ]


def _is_small(block: Block) -> bool:
    return len(block.E) <= _SMALL_STATES and len(block.H) <= _SMALL_TERMS


@quiet
def searched(
    loop: Loop, safe: float = 0.0, known: float = np.inf, thorough: bool = False
) -> Bracket:
    """Only the upper end, looked for between the scales `safe` and `known`.

    A `thorough` search also covers the box with a few cells, which finds narrow islands.
    """
    worst, blocks = Worst(loop), uncertain_blocks(loop)
    worst.search(blocks, safe, known)
    for prover in _provers(blocks, worst, 0.01, silent) if thorough else []:
        if (scale := min(worst.size / 1.02, known)) < np.inf:
            prover.cover(scale, 0.02, prover.cells_left)
    return Bracket(Proof(0.0, ""), worst.point)


@quiet
def unit_box(loop: Loop) -> Bracket:
    """A modest attempt to prove the scale 1, and no more."""
    worst, scale = Worst(loop), 1.0
    blocks = uncertain_blocks(loop)
    for prover in _provers(blocks, worst, BRIEF, silent):
        scale = min(scale, prover.cover(1.0, 0.5, prover.cells_left))
        if scale < 1:
            proof = auxiliary.weighted(loop) if worst.size > 1 else Proof(0.0, "")
            return Bracket(proof, worst.point)
    return Bracket(Proof(1.0, "branch-and-bound"))


@quiet
def bracket(
    loop: Loop,
    rtol: float,
    report: Report = silent,
    *,
    Q: Array | None = None,
    known: Proof | None = None,
    effort: float = 1.0,
) -> Bracket:
    """Bracket the margin of a nominally stable loop. `known` is a proof already in hand."""
    blocks = uncertain_blocks(loop)
    if not blocks:
        return Bracket(Proof(np.inf, "structure"))
    report("applying the theorems")
    best = _best(auxiliary.theorem(loop), known or Proof(0.0, ""))
    report(f"proved scale {best.scale:.6g}; searching for an unstable plant")
    worst = Worst(loop)
    worst.search(blocks, 0.0)

    rtol *= 0.98  # So that the gap is within rtol after rounding, too.
    scale = np.inf
    # The cells do not build on the theorem, whose bound depends on the directions' units.
    for prover in _provers(blocks, worst, effort, report):
        proved = prover.prove(0.0, rtol, scale)
        if len(prover.block.H) == 1 and proved >= worst.size / (1 + rtol):
            # On a line, each further digit costs only a few cells.
            small = _is_small(prover.block)
            prover.cells_left = min(prover.cells_left, 400 if small else 40)
            proved = prover.prove(proved, min(rtol, 1e-6 if small else 1e-3), scale)
        scale = min(scale, proved)
    best = _best(best, Proof(scale, "branch-and-bound"))
    if best.scale < worst.size / (1 + rtol):
        report(f"proved scale {best.scale:.6g}; trying Theorem 4.1 with free weights")
        best = _best(best, auxiliary.weighted(loop))
    return Bracket(_shared_bounds(loop, np.eye(loop.n) if Q is None else Q, best), worst.point)
