"""From each start of a tuning to a local optimum: stabilize, grow the box, and minimize."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ... import _deadline as deadline
from ..._analysis import block_margin
from ..._analysis.branch_and_bound.budget import SECOND, Budget
from ..._analysis.branch_and_bound.refinement import ProofOutcome, optimize_and_prove
from ..._family.ports import SHORTEST
from ..._linalg.dense import Array, norm
from ..._support.progress import Report
from ...errors import BadValue
from ..minimax.active_scenarios import Candidate, Optimizer, margin_of
from ..minimax.margin_ascent import OPTIMIZER_TIME, Ascent
from .goals import SAFE_MU, Goal, LeastMu, TimeConstants, WorstCase
from .nominal_stabilization import scattered, stabilized
from .scenario_objective import Neighbourhood, ScenarioObjective
from .structures import Structure

# The work of all optimizations. Further starts are tried until this fraction of it is spent, or
# until this many have ended within the last number of the best logarithm.
_WORK, _STARTS_FRACTION, _AGREEING, SAME_VALUE = 40 * SECOND, 0.15, 3, 1e-3
# The box grows until the margin seems this much larger than it.
CLEAR = 1.02
# With dynamic blocks, the box comes this near to the margin.
_LEAST_ROOM = 1e-3
# Without uncertain terms, an optimization takes at most this many rounds.
_MOST_ROUNDS = 30
# Gains have run away once the poles are this many times faster than at first; or once the fastest
# is the second number times the slowest rate, and the third times what it was. Proofs end about
# there.
_FASTEST, _STIFFEST, _STIFFER = 1e9, 1e7, 1e3
# An optimizer stalls within this factor of those limits.
_NEAR_LIMITS = 100.0
# A result is mended this often with a plant that its proof finds worse by more than this fraction.
_MENDS, MISSED = 3, 0.003


class Trial(NamedTuple):
    """The end of one start. `rank` is lower for better ones, and inf if the box is not stable."""

    rank: float
    margin: float
    x: Array
    first: Array  # The first stable point on the way.
    optimizer: Optimizer | None = None


class Multistart:
    """`barrier` is the measure that pushes the margin out."""

    def __init__(self, structure: Structure, goal: Goal, barrier: Goal, report: Report) -> None:
        self.structure, self.goal, self.barrier = structure, goal, barrier
        self.budget = Budget(_WORK, report, OPTIMIZER_TIME)
        self._usual = np.zeros(2)
        self._leeway = 1.0

    def note(self, near: Neighbourhood) -> None:
        """Take the poles of a start, or of a first stable loop, as usual ones."""
        if near.system.delayed is not None:  # A delay near zero has a very fast Pade model.
            self._leeway = 1 / SHORTEST
        # A chain of integrators has no speed but that of its matrix.
        speed = norm(near.nominal[0, : near.n, : near.n])
        stiffness = near.poles.extremes()[0, 1]
        self._usual = np.maximum(
            self._usual, [speed or 1.0, stiffness if near.poles.is_stable[0] else 0]
        )

    @property
    def limits(self) -> Array:
        return np.maximum(self._usual * [_FASTEST, _STIFFER], [0, _STIFFEST]) * self._leeway

    def objective(
        self, goal: Goal, x: Array, structure: Structure | None = None
    ) -> ScenarioObjective:
        objective = ScenarioObjective(structure or self.structure, goal, self.budget, x)
        objective.limits = self.limits
        return objective

    def grown(self, x: Array, enough: float) -> Candidate:
        ascent = Ascent(Optimizer(self.objective(self.barrier, x)), [x])
        best = ascent.starts[0]
        for candidate in () if best.margin > enough else chain(ascent.first(), ascent.rest()):
            if (best := max(best, candidate, key=margin_of)).margin > enough:
                break
        return best

    def trial(self, start: Array) -> Trial | None:
        self.budget.announce("stabilizing the nominal loop")
        if (first := stabilized(self.structure, start, self.budget)) is None:
            return None
        self.note(self.objective(self.barrier, first).near(first))
        return self.optimum(first, first)

    def optimum(self, x: Array, first: Array) -> Trial:
        """The optimum that is reached from a stable loop."""
        if deadline.is_up() and not self.goal.grows_the_box:
            objective = self.objective(self.goal, x)
            nominal = objective.values(x, np.zeros((1, objective.terms)))
            return Trial(float(nominal[0]), np.inf, x, first)
        system, margin = self.structure.fixed(first), np.inf
        if system.sides.any():
            is_endless = self.goal.grows_the_box and not system.blocks
            x, margin = (best := self.grown(x, np.inf if is_endless else CLEAR)).K, best.margin
            if is_endless:
                return Trial(-np.log(margin), margin, x, first)
        if self.goal.grows_the_box:
            return self._largest_block_margin(x, first)
        if margin > 1 and system.blocks:
            x, rank, _ = self._minimized(LeastMu(system.blocks, SAFE_MU), x, first)
            margin = min(margin, float(np.exp(-rank)))
        if margin <= 1:
            return Trial(np.inf, margin, x, first)
        x, rank, optimizer = self._minimized(self.goal, x, first)
        return Trial(rank, margin, x, first, optimizer)

    def _minimized(
        self, goal: Goal, x: Array, first: Array, scale: float = 1.0
    ) -> tuple[Array, float, Optimizer | None]:
        """The unknowns with the least worst value on a box that is stable, and its logarithm."""
        objective = self.objective(goal, first)
        if not self.structure.fixed(first).sides.any():
            origin, ends = np.zeros((1, objective.terms)), []
            for _ in range(_MOST_ROUNDS):
                x, gain = objective.improved(x, origin)
                # A round that watches only some frequencies may have hidden a peak between them.
                ends.append((float(objective.values(x, origin)[0]), x))
                if gain < goal.settled or self.budget.is_spent:
                    break
            rank, x = min(reversed(ends), key=lambda end: end[0])
            return x, rank, None
        optimizer = Optimizer(objective)
        x = x if self.budget.is_out_of_time else optimizer.cheapest(x, scale)
        return x, optimizer.worst_cost(x, scale)[1], optimizer

    def _largest_block_margin(self, x: Array, first: Array) -> Trial:
        """Lowering mu on the box of the margin pushes that margin out, round by round."""
        system = self.structure.fixed(x)
        margin, room = block_margin.searched(system), CLEAR - 1
        for _ in range(_MOST_ROUNDS if system.sides.any() else 1):
            if not 0 < margin < np.inf or self.budget.is_spent:
                break
            trial = self._minimized(LeastMu(system.blocks), x, first, margin / (1 + room))[0]
            before, found = margin, block_margin.searched(self.structure.fixed(trial))
            if found > margin:
                x, margin = trial, found
            # Beside a small block, mu is a barrier only very near the margin.
            if found < before * (1 + room / 4) and (room := room / 4) < _LEAST_ROOM:
                break
        return Trial(-np.log(margin), margin, x, first)

    def trials(self, starts: Sequence[Array], rng: np.random.Generator) -> list[Trial]:
        """The ends of the given starts and of random ones, the best first."""
        objective = ScenarioObjective(self.structure, TimeConstants(), self.budget, starts[0])
        found = list[Trial]()
        self.note(objective.near(starts[0]))
        randoms = scattered(objective, starts[0], rng)
        # The first random start is the given one again, and is needed only if that is not stable.
        holds = bool(objective.near(starts[0]).poles.is_stable[0])
        nudged = [] if holds and deadline.is_up() else list(islice(randoms, 1))
        for start in chain(starts[:1] if holds else nudged, starts[1:], randoms):
            with suppress(BadValue):  # A step may lead to where the model overflows.
                found += filter(None, [self.trial(start)])
            ranks = np.array([each.rank for each in found])
            best = ranks.min(initial=np.inf)
            margins = -np.log([each.margin for each in found])
            ends = ranks if best < np.inf else margins
            agree = np.count_nonzero(ends <= ends.min(initial=np.inf) + SAME_VALUE)
            is_enough = best < np.inf and self.budget.spent > _STARTS_FRACTION * self.budget.total
            if agree >= _AGREEING or is_enough or self.budget.is_spent:
                break
        return sorted(found, key=lambda each: (each.rank, -each.margin))

    def rank(self, x: Array, trial: Trial) -> float:
        """That of other unknowns."""
        if self.goal.grows_the_box and (system := self.structure.fixed(x)).blocks:
            return -np.log(block_margin.searched(system))
        if self.goal.grows_the_box:
            objective = self.objective(self.barrier, x)
            holds = objective.near(x).poles.is_stable[0]
            return -np.log(Optimizer(objective).search(x).margin) if holds else np.inf
        if trial.optimizer is None:
            objective = self.objective(self.goal, trial.first)
            return float(objective.values(x, np.zeros((1, objective.terms)))[0])
        holds = trial.optimizer.objective.values(x, 0 * trial.optimizer.points[:1])[0] < np.inf
        return trial.optimizer.worst_cost(x, 1.0)[1] if holds else np.inf

    def is_at_limits(self, x: Array) -> bool:
        extremes = self.objective(self.barrier, x).near(x).poles.extremes()
        return bool((extremes > self.limits / _NEAR_LIMITS).any())

    def proved(self, trial: Trial, report: Report) -> tuple[Array, WorstCase]:
        """An optimizer is drawn to what fools its search, so the proof may send it back."""
        optimizer, rank = trial.optimizer, trial.rank
        found: list[tuple[Array, WorstCase]] = []

        def optimize(_: None) -> Array:
            nonlocal rank
            if optimizer is None or not found:
                return trial.x
            x, last = found[-1]
            x = optimizer.cheapest(x if last.is_stable else self.grown(trial.first, CLEAR).K, 1.0)
            rank = optimizer.worst_cost(x, 1.0)[1]
            return x

        def prove(x: Array) -> ProofOutcome:
            proof = self.goal.proved(self.structure.fixed(x), report)
            found.append((x, proof))
            is_expected = self.goal.rank(proof.attained) <= rank + MISSED
            if proof.point is None or is_expected or deadline.is_up():
                return ProofOutcome(proof)
            return ProofOutcome(None, proof.point[None])

        def learn(points: Array, _: None) -> None:
            assert optimizer is not None
            optimizer.add(points, found[-1][0], 1.0)

        optimize_and_prove(optimize, prove, None if optimizer is None else learn, tries=_MENDS)
        return min(found, key=lambda pair: self.goal.rank(pair[1].proved))
