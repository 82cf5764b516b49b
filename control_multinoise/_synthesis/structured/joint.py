"""Several goals at once: the least worst of the soft ones, subject to the hard ones.

A hard goal is an exact penalty, so a start need not meet it. It is aimed at with a little room,
which grows for as long as its proof fails.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _deadline as deadline
from ..._analysis import block_margin
from ..._analysis.branch_and_bound.refinement import ProofOutcome, optimize_and_prove
from ..._linalg.dense import Array
from ..._support.progress import Report, stage
from ..minimax.active_scenarios import Optimizer
from .goals import SAFE_MU, Goal, LeastMu, TimeConstants, WorstCase
from .multistart import CLEAR, MISSED, Multistart, Trial
from .scenario_objective import Penalty, improved_together
from .structures import Structure

# The weights of the penalty. The second is for a start from which the first ends in violation.
_PENALTIES = 10.0, 1000.0
# Among results, a violation counts this many times.
_VIOLATION = 100.0
# The first room of a hard goal, as a logarithm. It is just more than the gap of its proof, and
# grows by the second factor, in at most so many tries.
_ROOM, _ROOM_GROWTH, _TRIES = 0.003, 2.5, 6
# An optimization ends after so many rounds, or once one promises less than this.
_ROUNDS, _SETTLED = 30, 5e-4
# It also ends once a round has in fact changed the merit by less than this.
_NO_PROGRESS = 5e-5
# A goal's working set holds this many plants.
_CAPACITY = 10


class Part(NamedTuple):
    """One goal about one loop, on the box of some scale. All loops have the same terms."""

    structure: Structure
    goal: Goal
    is_hard: bool = False
    scale: float = 1.0


class JointMultistart(Multistart):
    """Its own structure is stable exactly where those of all the parts are."""

    def __init__(self, stability: Structure, parts: Sequence[Part], report: Report) -> None:
        super().__init__(stability, parts[0].goal, TimeConstants(), report)
        self._soft = [part for part in parts if not part.is_hard]
        self._hard = [part for part in parts if part.is_hard]
        self._rooms = np.full(len(self._hard), _ROOM)
        self._learned: list[Array] = []
        self._has_proved = False

    def _working_set(self, part: Part, x: Array) -> Optimizer:
        objective = self.objective(part.goal, x, part.structure)
        objective.limits = objective.limits * [1, np.inf]  # A weight may have very slow poles.
        optimizer = Optimizer(objective)
        optimizer.capacity = _CAPACITY
        optimizer.points = np.vstack([np.zeros((1, objective.terms)), *self._learned])
        return optimizer

    def _worst(
        self, sets: Sequence[Optimizer], parts: Sequence[Part], x: Array, old: Array
    ) -> Array:
        """Each part's worst logarithm. The plants that have it join the working sets."""
        if not sets[0].objective.terms:
            return np.array([each.objective.values(x, each.points).max() for each in sets])
        scale = max(part.scale for part in parts)
        unstable = Optimizer(self.objective(self.barrier, x)).search(x, scale, scale).worst
        found = np.full(len(parts), np.inf)
        for k, (each, part) in enumerate(zip(sets, parts, strict=True)):
            if unstable is None:
                points, found[k] = each.peaks(x, part.scale)
            else:
                points = (unstable[None] / part.scale).clip(-1, 1)
            each.add(points, x if found[k] < np.inf else old, part.scale)
        return found

    def _descended(
        self, x: Array, soft: Sequence[Part], hard: Sequence[Part], weight: float = _PENALTIES[0]
    ) -> tuple[Array, Array]:
        """A local optimum of the penalty function, and each part's worst logarithm there."""
        parts = [*soft, *hard]
        penalty = Penalty(self._rooms[: len(hard)], weight)
        sets = [self._working_set(part, x) for part in parts]
        objectives: list[Any] = [each.objective for each in sets]
        best = x, self._worst(sets, parts, x, x)
        for _ in range(_ROUNDS if np.isfinite(best[1]).all() else 0):
            if self.budget.is_spent:
                break
            self.budget.announce(f"worst goal about {np.exp(best[1].max()):.4g}")
            plants = [each.points * part.scale for each, part in zip(sets, parts, strict=True)]
            trial, gain = improved_together(objectives, x, plants, penalty)
            if not gain:
                break
            if np.isfinite(worst := self._worst(sets, parts, trial, x)).all():
                x, before = trial, penalty.merit(best[1])
                best = (x, worst) if penalty.merit(worst) < before else best
                if gain < _SETTLED or abs(before - penalty.merit(worst)) < _NO_PROGRESS:
                    break
        return best

    def _rank_of(self, soft: float, hard: Array) -> float:
        return float(soft + _VIOLATION * (hard + self._rooms / 2).max(initial=0))

    def _constrained(self, x: Array, soft: Sequence[Part]) -> tuple[Array, float, Array]:
        """The unknowns, the worst logarithm of the soft goals, and that of each hard one."""
        for weight in _PENALTIES:
            x, worst = self._descended(x, soft, self._hard, weight)
            if not self._rank_of(0.0, hard := worst[len(soft) :]):
                break
        return x, float(worst[: len(soft)].max()), hard

    def _largest_margin(self, x: Array) -> tuple[Array, float, Array]:
        """The same where the margin is the goal. A barrier on a box just inside pushes it out."""
        structure = self._soft[0].structure
        blocks = structure.fixed(x).blocks
        barrier = Part(structure, LeastMu(blocks) if blocks else self.barrier)
        x, _, hard = self._constrained(x, [barrier])
        margin = block_margin.searched(structure.fixed(x))
        for _ in range(_ROUNDS):
            if not CLEAR < margin < np.inf or self.budget.is_spent:
                break
            trial, _, others = self._constrained(x, [barrier._replace(scale=margin / CLEAR)])
            found = block_margin.searched(structure.fixed(trial))
            if (
                not self._rank_of(-np.log(found), others)
                < self._rank_of(-np.log(margin), hard) - _SETTLED
            ):
                break
            x, margin, hard = trial, found, others
        return x, -np.log(margin), hard

    def _best_from(self, x: Array) -> tuple[Array, float]:
        is_margin = self.goal.grows_the_box
        x, soft, hard = self._largest_margin(x) if is_margin else self._constrained(x, self._soft)
        return x, self._rank_of(soft, hard)

    def optimum(self, x: Array, first: Array) -> Trial:
        margin = np.inf
        if self.structure.fixed(first).sides.any() and not deadline.is_up():
            x, margin = (best := self.grown(x, CLEAR)).K, best.margin
        structures = {
            part.structure: part.structure.fixed(x).blocks for part in self._soft + self._hard
        }
        safe = [
            Part(each, LeastMu(blocks, SAFE_MU)) for each, blocks in structures.items() if blocks
        ]
        if margin > 1 and safe:
            x, worst = self._descended(x, safe, [])
            margin = min(margin, float(np.exp(-worst.max())))
        if margin <= 1:
            return Trial(np.inf, margin, x, first)
        x, rank = self._best_from(x)
        return Trial(rank, margin, x, first)

    def _logs(self, x: Array, parts: Sequence[Part]) -> Array:
        if not self.objective(self.barrier, x).near(x).poles.is_stable[0]:
            return np.full(len(parts), np.inf)
        return self._worst([self._working_set(part, x) for part in parts], parts, x, x)

    def rank(self, x: Array, trial: Trial) -> float:
        if self.goal.grows_the_box:
            margin = block_margin.searched(self._soft[0].structure.fixed(x))
            return self._rank_of(-np.log(margin), self._logs(x, self._hard))
        soft, hard = np.split(self._logs(x, self._soft + self._hard), [len(self._soft)])
        return self._rank_of(soft.max(), hard)

    def proved(self, trial: Trial, report: Report) -> tuple[Array, WorstCase]:
        """Its `details` are the proofs of the parts. Where a hard one fails, nothing is proved."""
        parts, soft = self._soft + self._hard, len(self._soft)
        seems_met = not self._hard or self._logs(trial.x, self._hard).max() < 0
        if self._has_proved and not seems_met:
            return trial.x, self.goal.failure()
        self._has_proved, found = True, list[tuple[Array, list[WorstCase]]]()

        def optimize(_: None) -> Array | None:
            if not found:
                return trial.x
            x = found[-1][0] if all(each.is_stable for each in found[-1][1]) else trial.first
            again = self.optimum(x, trial.first)
            return again.x if again.rank < np.inf else None

        def prove(x: Array) -> ProofOutcome:
            proofs = [
                part.goal.proved(
                    part.structure.fixed(x), stage(report, k / len(parts), (k + 1) / len(parts))
                )
                for k, part in enumerate(parts)
            ]
            found.append((x, proofs))
            first = int(self.goal.grows_the_box)
            expected = self._logs(x, parts[first:])
            # A plant that the optimizer has missed is added. Otherwise the goal needs more room.
            missed = [
                proof.point
                for part, proof, log in zip(parts[first:], proofs[first:], expected, strict=True)
                if proof.point is not None
                and part.goal.rank(proof.attained)
                > max(log, -_ROOM if part.is_hard else expected[: soft - first].max(initial=log))
                + MISSED
            ]
            is_failing = np.array([proof.proved > 1 for proof in proofs[soft:]], bool)
            is_new = any(not any(np.allclose(x, old) for old in self._learned) for x in missed)
            if not (is_failing.any() or is_new) or not seems_met or deadline.is_up():
                return ProofOutcome(True)
            self._rooms[is_failing & (not is_new)] *= _ROOM_GROWTH
            return ProofOutcome(
                None, np.reshape(missed, (len(missed), len(self.structure.fixed(x).labels)))
            )

        def learn(points: Array, _: None) -> None:
            self._learned += [point[None] for point in points]
            self.budget.renew()

        optimize_and_prove(optimize, prove, learn, tries=_TRIES)
        self._rooms[:] = _ROOM
        summaries = [(x, self._summary(proofs)) for x, proofs in found]
        return min(reversed(summaries), key=lambda pair: self.goal.rank(pair[1].proved))

    def _summary(self, proofs: Sequence[WorstCase]) -> WorstCase:
        soft, hard = proofs[: len(self._soft)], proofs[len(self._soft) :]
        proved = max((each.proved for each in soft), key=self.goal.rank)
        if any(each.proved > 1 for each in hard):
            proved = self.goal.failure().proved
        return WorstCase(
            proved=proved,
            attained=max((each.attained for each in soft), key=self.goal.rank),
            point=None,
            is_stable=all(each.is_stable for each in proofs),
            is_refuted=any(each.is_refuted for each in proofs),
            details=tuple(proofs),
        )
