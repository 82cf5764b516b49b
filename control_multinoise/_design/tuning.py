"""The unknowns of a structure with the best worst case: stabilize, grow, minimize, prove."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any, Literal, NamedTuple

import numpy as np

from .._digits import rounded_down
from .._kernels.dense import Array, norm, quiet
from .._kernels.stability import is_stable
from .._progress import Report, stage
from .._proof.budget import BRIEF, SECOND, Budget
from .._proof.margin import bracket
from .._proof.performance import Performance, performance
from ..errors import BadValue, UnstabilizableError
from .ascent import Ascent
from .measures import Goal
from .optimizer import Candidate, Optimizer, margin_of
from .structures import Structure
from .tuned import Neighbourhood, Tuned

Aim = Literal["hinf", "h2", "decay", "margin"]

# The work of all optimizations. Further starts are tried until this share of it is spent, until
# there have been this many, or until this many have ended within this of the best logarithm.
_WORK, _STARTS_SHARE, _MOST_STARTS, _AGREEING, _SAME_VALUE = 40 * SECOND, 0.15, 16, 3, 1e-3
# Random starts lie these many times the loop's own size away. The first only splits equal poles.
_SCATTER = (1e-3, 1.0, 3.0, 0.3, 10.0)
# To stabilize, the boundary is put this share of the worst pole's size beyond that pole, and pushed
# back in short rounds. A round that gains less than this share of that distance is a stall.
_CLEARANCE, _SHORT_REACH, _STALL, _MOST_STALLS, _MOST_PUSHES = 0.3, 1.0, 0.05, 4, 40
# A loop counts as stabilized once its poles are inside by this share of their size.
_INSIDE = 1e-7
# The box grows until the margin seems this much larger than it.
_CLEAR = 1.02
# Without uncertainty, rounds go on until one gains less than this.
_MOST_ROUNDS, _SETTLED = 30, 1e-6
# Gains have run away once the poles are this many times faster than at first; or once the fastest
# is the second number times the slowest rate, and the third times what it was. Proofs end about
# there.
_FASTEST, _STIFFEST, _STIFFER = 1e9, 1e7, 1e3
# Unknowns that have grown by this factor are pushed on by as much, unless that alone adds the
# second number to the logarithm. They run away if this many pushes in a row gain more than the last
# number.
_FAR, _HOPELESS, _PUSHES_ON, _BETTER = 10.0, 0.01, 2, 1e-6
# Up to this many unknowns that have grown are also tried one by one.
_FEW = 8
# A result is mended this often with a plant that its proof finds worse by more than this share.
_MENDS, _MISSED = 3, 0.003


class Tuning(NamedTuple):
    """The unknowns, what is proved about them, and which of them run away."""

    x: Array
    proved: float
    attained: float
    runaway: np.ndarray
    is_at_limits: bool


class _Trial(NamedTuple):
    """The end of one start. `rank` is lower for better ones, and inf if the box is not served."""

    rank: float
    margin: float
    x: Array
    first: Array  # The first stable point on the way.
    optimizer: Optimizer | None = None


def _abscissa(objective: Tuned, x: Array) -> tuple[float, float]:
    """The growth rate of the worst pole, and a rate that is typical beside it."""
    poles = objective.near(x).poles
    worst, sizes = poles.rates[0].argmin(), np.abs(poles.poles[0])
    typical = max(sizes[worst], _STALL * np.median(sizes)) or 1.0
    return -float(poles.rates[0, worst]), float(
        min(typical, 1) if objective.near(x).discrete else typical
    )


def _stabilized(structure: Structure, x: Array, budget: Budget) -> Array | None:
    """Unknowns that make the nominal loop stable, by minimizing its slowness behind a shift."""
    objective, stalls = Tuned(structure, "slowness", budget, x), 0
    for _ in range(_MOST_PUSHES):
        worst, typical = _abscissa(objective, x)
        if worst < -_INSIDE * typical and is_stable(structure.fixed(x).loop().nominal):
            return x
        if stalls > _MOST_STALLS or budget.left < 0:
            break
        distance = _CLEARANCE ** (1 + stalls) * typical
        objective.shift = worst + distance
        x = objective.improved(x, np.zeros((1, objective.terms)), _SHORT_REACH)[0]
        stalls += _abscissa(objective, x)[0] > worst - _STALL * distance
    return None


def _scattered(objective: Tuned, x: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Random starts near x, and then anywhere within the ranges."""
    low, high = objective.structure.low, objective.structure.high
    near, (worst, typical) = objective.near(x), _abscissa(objective, x)
    basis, is_ranged = (
        near.basis(max(worst + typical, 0)),
        np.isfinite(high - low),
    )
    for k in range(_MOST_STARTS):
        step = _SCATTER[k % len(_SCATTER)] * rng.standard_normal(len(basis)) @ basis
        start: Any = x + np.tensordot(step, near.moves, 1)
        if k % 2:
            start = np.where(
                is_ranged,
                low + rng.random(x.shape) * (high - low),
                start,
            )
        start = start.clip(low, high)
        step = np.linalg.lstsq(near.moves.reshape(len(basis), -1).T, (start - x).ravel())[0]
        if not near.family.is_undefined(near.own(np.zeros((1, near.terms)), step))[0]:
            yield start


class _Tuner:
    """`barrier` is the measure that pushes the margin out."""

    def __init__(self, structure: Structure, aim: Aim, barrier: Goal, report: Report) -> None:
        self.structure, self.aim, self.barrier = structure, aim, barrier
        self.budget, self._usual = Budget(_WORK, report), np.zeros(2)

    def note(self, near: Neighbourhood) -> None:
        """Take the poles of a start, or of a first stable loop, as usual ones."""
        # A chain of integrators has no speed but that of its matrix.
        speed, stiffness = norm(near.nominal[0, : near.n, : near.n]), near.poles.extremes()[0, 1]
        self._usual = np.maximum(
            self._usual, [speed or 1.0, stiffness if near.poles.is_stable[0] else 0]
        )

    @property
    def limits(self) -> Array:
        return np.maximum(self._usual * [_FASTEST, _STIFFER], [0, _STIFFEST])

    def objective(self, goal: Goal, x: Array) -> Tuned:
        objective = Tuned(self.structure, goal, self.budget, x)
        objective.limits = self.limits
        return objective

    def _grown(self, x: Array, enough: float) -> Candidate:
        ascent = Ascent(Optimizer(self.objective(self.barrier, x)), [x])
        best = ascent.starts[0]
        for candidate in () if best.margin > enough else chain(ascent.first(), ascent.rest()):
            if (best := max(best, candidate, key=margin_of)).margin > enough:
                break
        return best

    def trial(self, start: Array) -> _Trial | None:
        self.budget.announce("stabilizing the nominal loop")
        if (first := _stabilized(self.structure, start, self.budget)) is None:
            return None
        self.note(self.objective(self.barrier, first).near(first))
        return self._from(first, first)

    def _from(self, x: Array, first: Array) -> _Trial:
        """The optimum that is reached from a stable loop."""
        if not self.structure.fixed(first).sides.any():
            assert self.aim != "margin"
            objective = self.objective(self.aim, first)
            for _ in range(_MOST_ROUNDS):
                x, gain = objective.improved(x, origin := np.zeros((1, objective.terms)))
                if gain < _SETTLED or self.budget.left < 0:
                    break
            return _Trial(float(objective.values(x, origin)[0]), np.inf, x, first)
        best = self._grown(x, np.inf if self.aim == "margin" else _CLEAR)
        if self.aim == "margin":
            return _Trial(-np.log(best.margin), best.margin, best.K, first)
        if best.margin <= 1:
            return _Trial(np.inf, best.margin, best.K, first)
        optimizer = Optimizer(self.objective(self.aim, first))
        x = optimizer.cheapest(best.K, 1.0)
        return _Trial(optimizer.worst_cost(x, 1.0)[1], best.margin, x, first, optimizer)

    def trials(self, starts: Sequence[Array], rng: np.random.Generator) -> list[_Trial]:
        """The ends of the given starts and of random ones, the best first."""
        objective, found = Tuned(self.structure, "slowness", self.budget, starts[0]), list[_Trial]()
        self.note(objective.near(starts[0]))
        scattered = _scattered(objective, starts[0], rng)
        # The first random start is the given one again, and is needed only if that is not stable.
        holds = bool(objective.near(starts[0]).poles.is_stable[0])
        nudged = list(islice(scattered, 1))
        for start in chain(starts[:1] if holds else nudged, starts[1:], scattered):
            with suppress(BadValue):  # A step may lead to where the model overflows.
                found += filter(None, [self.trial(start)])
            ranks = np.array([each.rank for each in found])
            best = ranks.min(initial=np.inf)
            margins = -np.log([each.margin for each in found])
            ends = ranks if best < np.inf else margins
            agree = np.count_nonzero(ends <= ends.min(initial=np.inf) + _SAME_VALUE)
            if agree >= _AGREEING or self.budget.spent > _WORK * (
                _STARTS_SHARE if best < np.inf else 1
            ):
                break
        return sorted(found, key=lambda each: (each.rank, -each.margin))

    def rank(self, x: Array, trial: _Trial) -> float:
        """That of other unknowns."""
        if self.aim == "margin":
            objective = self.objective(self.barrier, x)
            holds = objective.near(x).poles.is_stable[0]
            return -np.log(Optimizer(objective).search(x).margin) if holds else np.inf
        if trial.optimizer is None:
            objective = self.objective(self.aim, trial.first)
            return float(objective.values(x, np.zeros((1, objective.terms)))[0])
        holds = trial.optimizer.objective.values(x, 0 * trial.optimizer.points[:1])[0] < np.inf
        return trial.optimizer.worst_cost(x, 1.0)[1] if holds else np.inf

    def is_at_limits(self, x: Array) -> bool:
        extremes = self.objective(self.barrier, x).near(x).poles.extremes()
        return bool((extremes > self.limits / _FAR**2).any())

    def _movers(self, trial: _Trial, start: Array) -> Iterator[Array]:
        """Factors that take the unknowns further on the way that they have gone far."""
        x, low, high = trial.x, self.structure.low, self.structure.high
        before = np.where(start, np.abs(start), np.abs(trial.first))
        grown = ~np.isfinite(np.where(x > 0, high, low)) & (np.abs(x) > _FAR * before)
        # A time constant that shrinks to nothing is an infinite gain too. A gain that does is not.
        shrunk = ~np.isfinite(low) & (np.abs(x) < before / _FAR**2)
        singles = np.flatnonzero(grown) if x.size <= _FEW and grown.sum() > 1 else ()
        for some in (grown, *(np.arange(x.size).reshape(x.shape) == k for k in singles)):
            if some.any():
                yield np.where(some, _FAR, 1)
        if shrunk.any() and self.is_at_limits(x / np.where(shrunk, _FAR**2, 1)):
            yield np.where(shrunk, 1 / _FAR, 1)

    def _pushed(self, trial: _Trial, factors: Array) -> tuple[_Trial, bool]:
        """The best that lies further out, and whether it has no end."""
        for push in range(_PUSHES_ON):
            if self.rank(x := trial.x * factors, trial) > trial.rank + _HOPELESS:
                return trial, False
            far, moved = self._from(x, trial.first), factors != 1
            stays_out = (np.log(np.abs(far.x / trial.x)) / np.log(factors) > 0.5)[moved].any()
            if not (stays_out and far.rank < trial.rank - _BETTER):
                # After a push that paid, a tie is the flat end of an asymptote.
                is_flat = push > 0 and stays_out and far.rank < trial.rank + _BETTER
                return min(trial, far, key=lambda each: each.rank), bool(is_flat)
            trial = far
        return trial, True

    def pushed_on(self, trial: _Trial, start: Array) -> tuple[_Trial, np.ndarray]:
        """Where the objective is nearly flat, an optimizer stops early.

        Return the optimum that lies further out, if there is one; and which unknowns run away.
        """
        movers, none = list(self._movers(trial, start)), np.zeros(trial.x.shape, bool)
        if self.is_at_limits(trial.x):
            return trial, np.any([none, *(factors != 1 for factors in movers)], 0)
        for factors in movers:
            with suppress(BadValue):
                far, is_endless = self._pushed(trial, factors)
                if is_endless:
                    return trial, factors != 1
                trial = far
        return trial, none

    def proved(self, trial: _Trial, report: Report) -> tuple[Array, Performance]:
        """An optimizer is drawn to what fools its search, so the proof may send it back."""
        x, found = trial.x, []
        for _ in range(_MENDS):
            found.append((x, proof := performance(self.structure.fixed(x), self.aim, report)))
            if (optimizer := trial.optimizer) is None or proof.point is None:
                break
            if proof.rank(self.aim, proof.attained) <= trial.rank + _MISSED:
                break
            optimizer.add(proof.point[None], x, 1.0)
            x = optimizer.cheapest(
                x if proof.is_stable else self._grown(trial.first, _CLEAR).K, 1.0
            )
            trial = trial._replace(rank=optimizer.worst_cost(x, 1.0)[1])
        return min(found, key=lambda pair: pair[1].rank(self.aim, pair[1].proved))


def _refusal(structure: Structure, trials: list[_Trial], report: Report) -> UnstabilizableError:
    hedge = "The search is local, so another start or another structure may do better"
    if not trials:
        return UnstabilizableError(f"nothing was found that stabilizes the nominal loop. {hedge}")
    best = max(trials, key=lambda each: each.margin)
    limit = bracket(structure.fixed(best.x).loop(), 0.01, report, work=BRIEF).proof.scale
    if limit >= 1:
        return UnstabilizableError(
            "a loop was found that is stable on the whole box, but no bound on its performance "
            "could be proved: there are too many terms, or it is too close to instability",
            1.0,
        )
    return UnstabilizableError(
        "the box is too large: the nominal loop can be made stable, but the best one found "
        f"is proved for only {rounded_down(limit)} times it. {hedge}",
        limit,
    )


@quiet
def tune(
    structure: Structure,
    aim: Aim,
    barrier: Goal,
    starts: Sequence[Array],
    rng: np.random.Generator,
    report: Report,
) -> Tuning:
    """The best that is found and proved. It is no worse than the first start, as proved."""
    tuner, proving = _Tuner(structure, aim, barrier, stage(report, 0, 0.7)), stage(report, 0.7, 1)
    trials, best, lowest = tuner.trials(starts, rng), None, np.inf
    served = [each for each in trials if each.rank < np.inf]
    runaway = np.zeros(starts[0].shape, bool)
    if served and structure.has_meaning:
        served[0], runaway = tuner.pushed_on(served[0], starts[0])
    # A result that has run away may be too stiff to prove, where the first stable loop is not.
    plain = [(starts[0], served[0]), *((each.first, each) for each in served[:1])] if served else []
    others = [each._replace(x=x, rank=tuner.rank(x, each), optimizer=None) for x, each in plain]
    distinct = [
        x for k, x in enumerate(served) if not k or x.rank > served[k - 1].rank + _SAME_VALUE
    ]
    for trial in sorted([*distinct, *others], key=lambda each: each.rank):
        if trial.rank >= lowest:
            break
        x, proof = tuner.proved(trial, proving)
        if (rank := proof.rank(aim, proof.proved)) < lowest:
            best, lowest = (
                Tuning(x, proof.proved, proof.attained, runaway, tuner.is_at_limits(served[0].x)),
                rank,
            )
    if best is None:
        raise _refusal(structure, trials, proving)
    return best
