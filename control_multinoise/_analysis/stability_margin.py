"""The robust stability margin: the largest multiple of a box on which a loop is stable.

A search for an unstable plant gives its upper end, and branch and bound proves its lower end.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .. import _deadline as deadline
from .._family.diagonal_blocks import DiagonalBlock, rounding_effect, uncertain_blocks
from .._family.loop import NOTHING, Loop, Proof, best_of
from .._linalg.dense import Array, quiet
from .._meansquare.stability import require_stable
from .._support.progress import Report, silent
from .branch_and_bound.budget import BRIEF, FULL, PROBE, SECOND, Budget
from .branch_and_bound.certificate import Certificate
from .branch_and_bound.destabilizing_search import cost, is_nominally_unstable
from .branch_and_bound.driver import Driver
from .branch_and_bound.incumbent import Incumbent
from .certificates import theorem_3_2, theorem_4_1, vertex_sdp
from .certificates.affine_lyapunov import AffineLyapunov
from .certificates.characteristic_polynomial import CharacteristicPolynomial
from .certificates.lft_lyapunov import LFTLyapunov
from .certificates.mu_upper_bound import MuUpperBound
from .certificates.paper_theorems import PaperTheorems, as_printed
from .certificates.polynomial_lyapunov import PolynomialLyapunov
from .certificates.quadratic_stability import QuadraticStability
from .certificates.vertex_working_set import usual_work

# The gap to which the margins of designs are bracketed.
RTOL = 0.01
METHODS = ("auto", "shared", *theorem_3_2.COROLLARIES, "auxiliary", "sdp")
NOTHING_PROVED = (
    "no margin can be proved in double precision: the loop is too close to instability, or too "
    "ill-conditioned"
)

# A probe stays this far inside the incumbent, where cells are still large.
_PROBE_GAP = 0.02
# A tolerance is searched to this scale, so that a margin right at it is bracketed from both sides.
JUST_PAST = 1.02
# Of a box that holds an unstable plant, only this fraction is proved.
_TOKEN_FRACTION = 0.125
# Under a time limit: the fractions of what is left for the search, and then for the driver.
SEARCH_TIME, DRIVER_TIME = 0.4, 0.9
# Choosing the coordinates takes as long as finding the poles this often, and cannot be cut short.
_PLACING = 8


class Ask(Enum):
    """What is wanted."""

    MARGIN = auto()
    VERDICT = auto()  # Whether the box of scale 1 is stable, as quickly as can be.
    BOTH = auto()


class Bracket(NamedTuple):
    """A proof, and an unstable point (in units of the weights) if one was found.

    `is_borderline` and `sure` are as in `Incumbent`, and `rounding_effect` as in its function.
    """

    proof: Proof
    worst: Array | None = None
    is_borderline: bool = False
    sure: Array | None = None
    rounding_effect: float = 0.0
    block_scale: float = 0.0  # How large the dynamic blocks of that plant are.
    block_values: Sequence[tuple[Array, int]] = ()  # The systems in them.

    @staticmethod
    def of(proof: Proof, incumbent: Incumbent) -> "Bracket":
        effect = rounding_effect(incumbent.loop, incumbent.blocks)
        return Bracket(proof, incumbent.point, incumbent.is_borderline, incumbent.sure, effect)

    @property
    def upper(self) -> float:
        if self.worst is None:
            return np.inf
        return float(np.abs(self.worst).max(initial=self.block_scale))


_BY_STRUCTURE = Bracket(Proof(np.inf, "structure"))


def _is_too_late(loop: Loop) -> bool:
    return deadline.is_up(_PLACING * cost(loop.n) / SECOND)


def certificates(block: DiagonalBlock) -> list[Certificate]:
    """Every certificate that applies to a block by itself."""
    family = block.family
    found: list[Certificate] = [PolynomialLyapunov(family), AffineLyapunov(family)]
    if family.lft is not None:
        found += [MuUpperBound(family.lft), LFTLyapunov(family.lft)]
    if block.exact is not None:
        found.append(CharacteristicPolynomial(block.exact))
    return found


def _driver(incumbent: Incumbent, theorems: PaperTheorems, work: float, report: Report) -> Driver:
    if any(is_nominally_unstable(block.family) for block in incumbent.blocks):
        work = 0.0  # A - B K is stable only as rounded, and every cover starts from its stability.
    parts = []
    is_varying = incumbent.loop.plant.is_time_varying
    for block in (
        uncertain_blocks(incumbent.loop, is_whole=True) if is_varying else incumbent.blocks
    ):
        broad = theorems.for_block(block.family)
        if not is_varying or block.coordinates is None:  # Without states, it watches the domain.
            parts.append((block, [*certificates(block), broad]))
        else:
            # The theorems prove less, and are worth their work only where the best matrix is not.
            fits = usual_work(block.family.states, block.family.terms) < BRIEF
            parts.append((block, [QuadraticStability(block) if fits else broad]))
    return Driver(parts, incumbent, Budget(work, report, DRIVER_TIME))


def narrow(driver: Driver, rtol: float, *, must_decide: bool) -> bool:
    """Work until the gap is `rtol`, and say whether it is."""

    def is_closed() -> bool:
        return driver.incumbent.size <= driver.proof.scale * (1 + rtol)

    for _ in driver.steps():
        if is_closed():
            break
    if must_decide and driver.proof.scale < 1 < driver.incumbent.size:
        for _ in driver.steps(1.0):
            pass
    return is_closed()


def decide(driver: Driver) -> bool:
    """Work until the box of scale 1 is proved or ruled out, and say whether it is."""
    for _ in driver.steps(1.0):
        pass
    if driver.proof.scale < 1 < driver.incumbent.size:
        return False
    # A result always holds a proved box. One this small takes a single test, as a rule.
    for _ in driver.steps(min(driver.incumbent.size, 1.0) * _TOKEN_FRACTION):
        if driver.proof.scale:
            break
    return True


@quiet
def searched(loop: Loop, safe: float = 0.0, known: float = np.inf) -> Bracket:
    """Only the upper end, looked for between the scales `safe` and `known`."""
    if _is_too_late(loop):
        return Bracket(NOTHING)
    incumbent = Incumbent(loop)
    incumbent.search(safe, known)
    return Bracket(NOTHING, incumbent.point)


@quiet
def probed(loop: Loop, worst: Array) -> Bracket:
    """A short attempt at the box inside an unstable point. It finds islands that searches miss."""
    incumbent = Incumbent(loop, worst)
    driver = _driver(incumbent, PaperTheorems(loop), PROBE, silent)
    driver.attempt(incumbent.size / (1 + _PROBE_GAP), _PROBE_GAP, PROBE)
    return Bracket(driver.proof, incumbent.point)


@quiet
def decided(loop: Loop, goal: float, work: float, report: Report = silent) -> Bracket:
    """One attempt at the box of scale `goal`, with no search. It may find an unstable point."""
    if _is_too_late(loop):
        return Bracket(NOTHING)
    incumbent = Incumbent(loop)
    if not incumbent.blocks:
        return _BY_STRUCTURE
    driver = _driver(incumbent, PaperTheorems(loop), work, report)
    driver.attempt(goal, 0.0, work, goal)
    return Bracket(driver.proof, incumbent.point)


@quiet
def bracket(
    loop: Loop,
    rtol: float,
    report: Report = silent,
    known: Proof = NOTHING,
    work: float = FULL,
    *,
    must_decide: bool = False,
) -> Bracket:
    """Bracket the margin of a nominally stable loop. `known` is a proof already in hand.

    If it `must_decide`, the bracket is also narrowed until the scale 1 is outside it.
    """
    if _is_too_late(loop):
        return Bracket(known)
    incumbent = Incumbent(loop)
    if not incumbent.blocks:
        return _BY_STRUCTURE
    report("searching for an unstable plant", 0.0)
    with deadline.part(SEARCH_TIME):
        incumbent.search()
    driver = _driver(incumbent, theorems := PaperTheorems(loop), work, report)
    is_closed = narrow(driver, rtol, must_decide=must_decide)
    # On the largest loops no certificate fits the budget, and the theorem is all there is.
    last_resort = NOTHING if is_closed else theorems.proof
    return Bracket.of(best_of(driver.proof, known, last_resort), incumbent)


@quiet
def verdict(loop: Loop, report: Report) -> Bracket:
    """As much of the bracket as it takes to tell whether the box of scale 1 is stable."""
    if _is_too_late(loop):
        return Bracket(NOTHING)
    incumbent = Incumbent(loop)
    if not incumbent.blocks:
        return _BY_STRUCTURE
    report("searching for an unstable plant", 0.0)
    with deadline.part(SEARCH_TIME):
        incumbent.search(known=JUST_PAST)
    driver = _driver(incumbent, theorems := PaperTheorems(loop), FULL, report)
    last_resort = NOTHING if decide(driver) else theorems.proof
    return Bracket.of(best_of(driver.proof, last_resort), incumbent)


def _by_the_paper(loop: Loop, method: str, Q: Array, rtol: float, report: Report) -> Proof:
    if method == "auxiliary":
        return theorem_4_1.theorem(loop)
    if method != "sdp":
        theorem_3_2.require_affordable(loop.plant)
    complaint = (
        f'method="{method}" needs mean-square stability at the terms\' variances (use smaller '
        'ones, or method="auto"), and the loop does not have it'
    )
    require_stable(loop.noisy(loop.plant.variances), complaint)
    if method == "sdp":
        return vertex_sdp.vertex_program(loop, rtol, report)
    return (
        theorem_3_2.theorem(loop, Q)
        if method == "shared"
        else theorem_3_2.corollary(loop, Q, method)
    )


@quiet
def margin(loop: Loop, method: str, Q: Array, rtol: float, ask: Ask, report: Report) -> Bracket:
    """The margin of a nominally stable loop, by one of the `METHODS`. Only "auto" is about an
    exact plant."""
    if method != "auto":
        found = Bracket(NOTHING)
        with deadline.optional():
            found = Bracket(_by_the_paper(loop, method, Q, rtol, report))
    else:
        if ask is Ask.VERDICT:
            found = verdict(loop, report)
        else:
            found = bracket(loop, rtol, report, work=FULL, must_decide=ask is Ask.BOTH)
        is_decided = ask is Ask.VERDICT and not 0 < found.proof.scale < 1 < found.upper
        is_done = found.proof.scale == np.inf or (is_decided and found.proof.scale)
        if not is_done:
            with deadline.optional():
                found = found._replace(proof=as_printed(loop, Q, found.proof))
    if not found.proof.scale and deadline.has_run_out():
        return found
    if not found.proof.scale and method in ("auto", "auxiliary"):
        raise LinAlgError(NOTHING_PROVED)
    return found
