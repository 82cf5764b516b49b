"""The gain with the largest margin: climb from the classical gains, then prove what was reached."""

from typing import NamedTuple

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.budget import BRIEF, FULL
from ..._analysis.stability_margin import RTOL, Bracket, bracket, searched
from ..._family.loop import NOTHING, Loop, Proof, UncertainPlant
from ..._linalg.dense import Array, eigenvalues, quiet
from ..._support.progress import Report, stage
from ..minimax.active_scenarios import Candidate, margin_of
from . import riccati_designs
from .lq_cost import ascent_of_gains

# Of the gains on a climb, at most this many are proved, each with a margin this fraction of the
# last one's at most, and only if it may gain this much.
_MOST_PROOFS, _NEXT_PROOF, _LEAST_GAIN = 4, 0.97, 1e-3
# A gain that tolerates more when it is multiplied by this has no best size. The margins of the two
# must differ by more than a search's accuracy.
_MUCH_MORE, _SAME_MARGIN = 100.0, 1e-6


class Proved(NamedTuple):
    """A gain, as the loop that it closes, and the bracket of its margin."""

    loop: Loop
    found: Bracket

    @property
    def scale(self) -> float:
        return self.found.proof.scale


def _require_finite_gain(plant: UncertainPlant, best: Candidate) -> None:
    stronger = Loop(plant, _MUCH_MORE * best.K)
    if plant.discrete or best.worst is None or deadline.is_up():
        return
    if eigenvalues(stronger.F).real.max() >= 0:
        return
    if searched(stronger).upper > best.margin * (1 + _SAME_MARGIN):
        raise riccati_designs.endless_margin(
            "the largest margin is only approached by ever larger gains"
        )


def _better(best: Proved, K: Array, known: Proof, report: Report) -> tuple[Proved, float]:
    """The one with the larger proved box, of `best` and a gain; and that gain's upper end."""
    loop = Loop(best.loop.plant, K)
    # Where a proof has fallen short, the gains that are left have less to gain from a long one.
    is_open = best.found.upper > best.scale * (1 + RTOL) > 0
    found = bracket(loop, RTOL, report, known, BRIEF if is_open else FULL)
    return max(best, Proved(loop, found), key=lambda each: each.scale), found.upper


def _improved(best: Proved, climbed: list[Candidate], report: Report) -> Proved:
    """The best that can be proved of `best` and of the gains that seem to beat it."""
    for _ in range(_MOST_PROOFS):
        candidate = max(climbed, key=margin_of, default=None)
        if (
            candidate is None
            or deadline.is_up()
            or candidate.margin <= best.scale * (1 + _LEAST_GAIN)
        ):
            break
        best, upper = _better(best, candidate.K, NOTHING, report)
        if upper >= _NEXT_PROOF * candidate.margin:
            break  # Its margin was real. If the proof fell short, it would for the next gain too.
        climbed = [each for each in climbed if each.margin < _NEXT_PROOF * candidate.margin]
    return best


@quiet
def most_robust(
    plant: UncertainPlant,
    weight: Array,
    backoff: float,
    report: Report,
    *,
    is_exhaustive: bool = False,
    must_be_maximum: bool = True,
) -> tuple[Proved, list[Candidate]]:
    """The most robust gain that is found, and the gains on the way to it.

    An exhaustive design goes on from where the other ends, so it is never worse. If it
    `must_be_maximum`, a margin that ever larger gains would raise is an error.
    """
    designs, of_the_paper = riccati_designs.classical_designs(plant, weight, backoff)
    ascent = ascent_of_gains(
        plant, weight, [design.loop.K for design in designs], stage(report, 0, 0.5)
    )
    if must_be_maximum and of_the_paper and not is_exhaustive:
        _require_finite_gain(plant, max(ascent.starts[:of_the_paper], key=margin_of))
    climbed = list(ascent.first())
    proving = stage(report, 0.1, 0.5 if is_exhaustive else 1)
    # A classical gain is kept unless another is better by more than a bracket can blur.
    first = max(ascent.starts, key=margin_of)
    rivals = [each for each in climbed if each.margin > first.margin * (1 + RTOL)]
    best = _improved(Proved(designs[0].loop, Bracket(NOTHING)), rivals, proving)
    pairs = sorted(zip(ascent.starts, designs, strict=True), key=lambda pair: -pair[0].margin)
    for start, (loop, proof) in pairs:
        if deadline.is_up():
            best = max(best, Proved(loop, Bracket(proof, start.worst)), key=lambda x: x.scale)
        elif start.margin > best.scale:
            best = _better(best, loop.K, proof, proving)[0]
    if is_exhaustive:
        climbed += ascent.rest()
        others = [each for each in climbed if each.K is not best.loop.K]
        best = _improved(best, others, stage(report, 0.5, 1))
        _require_finite_gain(plant, Candidate(best.loop.K, best.found.worst))
    return best, climbed
