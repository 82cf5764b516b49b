"""The unknowns of a structure with the best worst case that can be proved."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ... import _deadline as deadline
from ..._analysis.block_margin import of_system
from ..._analysis.branch_and_bound.budget import BRIEF
from ..._analysis.stability_margin import RTOL, Ask
from ..._linalg.dense import Array, quiet
from ..._support.digits import rounded_down
from ..._support.progress import Report, stage
from ...errors import UnstabilizableError, UnstableError
from .multistart import SAME_VALUE, Multistart, Trial
from .runaway import pushed_on
from .structures import Structure

# Each step of the optimizer takes the cube of the unknowns, and of a loop's states for each plant.
MOST_UNKNOWNS, MOST_STATES = 400, 200


class Tuning(NamedTuple):
    """The unknowns, what is proved about them, and which of them run away."""

    x: Array
    proved: float
    attained: float
    runaway: np.ndarray
    is_at_limits: bool
    details: tuple[Any, ...]  # As in `WorstCase`.


def _refusal(structure: Structure, trials: list[Trial], report: Report) -> UnstabilizableError:
    hedge = "The search is local, so another structure, order or start may do better"
    if not trials:
        return UnstabilizableError(f"nothing was found that stabilizes the nominal loop. {hedge}")
    best = max(trials, key=lambda each: each.margin)
    system, limit = structure.fixed(best.x), 0.0
    with suppress(UnstableError):  # It may be stable only with a Pade model.
        limit = of_system(system, system.loop(), RTOL, Ask.MARGIN, report, BRIEF).proof.scale
    return UnstabilizableError(
        "the uncertainty box is too large: the nominal loop can be made stable, but the best one "
        f"found is proved for only {rounded_down(limit)} times it. {hedge}",
        min(limit, 1.0),
    )


@quiet
def tune(
    make: Callable[[Report], Multistart],
    starts: Sequence[Array],
    rng: np.random.Generator,
    report: Report,
) -> Tuning:
    """The best that is found and proved. It is no worse than the first start, as proved."""
    multistart = make(stage(report, 0, 0.7))
    structure, goal = multistart.structure, multistart.goal
    proving = stage(report, 0.7, 1)
    with multistart.budget.time():
        trials = multistart.trials(starts, rng)
    if not (stabilizing := [each for each in trials if each.rank < np.inf]):
        raise _refusal(structure, trials, proving)
    top = stabilizing[0]
    runaway = np.zeros(starts[0].shape, bool)
    if structure.has_meaning and not multistart.budget.is_out_of_time:
        with multistart.budget.time():
            top, runaway = pushed_on(multistart, top, starts[0])
    rivals = [top, *(b for a, b in pairwise(stabilizing) if b.rank > a.rank + SAME_VALUE)]
    # A result that has run away may be too stiff to prove, where the first stable loop is not.
    rivals += [
        top._replace(x=x, rank=multistart.rank(x, top), optimizer=None)
        for x in (() if deadline.is_up() else (starts[0], top.first))
    ]
    best, lowest = None, np.inf
    for trial in sorted(rivals, key=lambda each: each.rank):
        if trial.rank >= lowest or (best and deadline.is_up()):
            break
        x, proof = multistart.proved(trial, proving)
        # Values are never lost to a slow proof: until one succeeds, the best unrefuted ones stand.
        if (rank := goal.rank(proof.proved)) < lowest or not (best or proof.is_refuted):
            attained = proof.attained if proof.is_stable else goal.value(trial.rank)
            best, lowest, details = (x, proof.proved, attained), rank, proof.details
    if best is None:
        raise _refusal(structure, trials, proving)
    return Tuning(*best, runaway, not deadline.is_up() and multistart.is_at_limits(top.x), details)
