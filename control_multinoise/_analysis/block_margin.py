"""The robust stability margin of a loop with dynamic blocks and delays.

The driver is that of `stability_margin`. Its certificate is the mu upper bound alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .. import _deadline as deadline
from .._family.block_system import BlockSystem
from .._family.delays import NO_ROLL_OFF
from .._family.loop import Loop, Proof
from .._family.system import SystemOnBox
from .._linalg.delta_operator import step_of
from .._linalg.dense import TINY, Array, quiet
from .._lti.pade import HIGHEST_ORDER
from .._meansquare.stability import is_stable, require_stable
from .._support.progress import Report, silent
from ..errors import UnstableError
from . import stability_margin
from .block_search import BlockIncumbent, is_unstable
from .branch_and_bound.budget import FULL, Budget
from .branch_and_bound.driver import Driver
from .certificates import mu_with_blocks
from .stability_margin import DRIVER_TIME, JUST_PAST, SEARCH_TIME, Ask, Bracket

_TRULY = ": with the true delay, it has a pole in the right half-plane"


class BlockBracket(NamedTuple):
    """A bracket, and the search that has found its worst plant."""

    bracket: Bracket
    incumbent: BlockIncumbent

    @property
    def frequency(self) -> float | None:
        """Where the worst plant has its pole next to the boundary, as in `system_norms`."""
        incumbent, point = self.incumbent, self.bracket.worst
        if incumbent.worst is not None and not incumbent.is_real:
            return incumbent.worst.frequency
        if point is None or incumbent.real.loop.plant.is_undefined(point):
            return None
        poles, discrete = incumbent.system.poles(point), incumbent.real.loop.discrete
        poles = poles / (1 + step_of(discrete) * poles / 2)
        return abs(float(np.nan_to_num(poles[np.argmax(poles.real / (np.abs(poles) + TINY))].imag)))


def stable_at_nominal(system: SystemOnBox, complaint: str) -> BlockSystem:
    """The system, ready for a proof; or UnstableError with that complaint."""
    if system.delayed is not None and (gain := system.delayed.gain_at_infinity) >= 1:
        raise UnstableError(f"{complaint}: {NO_ROLL_OFF.format(gain)}")
    whole = BlockSystem(system)
    nominal = whole.shifted.loop().nominal
    if system.delayed is None:
        require_stable(nominal, complaint)
    elif is_unstable(whole, np.zeros(len(system.labels))):
        raise UnstableError(complaint + _TRULY)
    elif not is_stable(nominal):
        if whole.delayed is not None and whole.delayed.order() < HIGHEST_ORDER:
            require_stable(nominal, complaint)
        raise LinAlgError(
            "it cannot be decided whether the nominal loop is stable: its loop gain is still "
            f"large where the delay's phase lag is more than {HIGHEST_ORDER} radians"
        )
    return whole


def _packed(proof: Proof, incumbent: BlockIncumbent) -> BlockBracket:
    found = Bracket.of(proof, incumbent.real)
    if not incumbent.is_real:
        assert incumbent.worst is not None
        point: Array = incumbent.worst.point
        found = Bracket(
            proof, point, False, point, found.rounding_effect, incumbent.size, incumbent.values
        )
    return BlockBracket(found, incumbent)


@quiet
def searched(system: SystemOnBox) -> float:
    """Only the upper end; 0 if the nominal loop is not stable."""
    try:
        incumbent = BlockIncumbent(stable_at_nominal(system.without_own_signals(), ""))
    except LinAlgError:
        return 0.0
    incumbent.search()
    return incumbent.size


@quiet
def bracket(
    system: SystemOnBox,
    rtol: float,
    ask: Ask,
    report: Report = silent,
    *,
    complaint: str = "the nominal system is not stable",
    work: float = FULL,
    one_sided: bool = False,
) -> BlockBracket:
    """As much of the bracket as is asked for. The dynamic blocks grow with the box."""
    whole = stable_at_nominal(system.without_own_signals(), complaint)
    incumbent = BlockIncumbent(whole, one_sided=one_sided)
    report("searching for an unstable plant", 0.0)
    with deadline.part(SEARCH_TIME):
        incumbent.search(JUST_PAST if ask is Ask.VERDICT else np.inf)
    # Blocks without states watch the divisors that are no part of the loop.
    guards = [each for each in incumbent.real.blocks if each.coordinates is None]
    parts = mu_with_blocks.parts(whole, one_sided=one_sided)
    parts += [(each, stability_margin.certificates(each)) for each in guards]
    driver = Driver(parts, incumbent, Budget(work, report, DRIVER_TIME))
    if ask is Ask.VERDICT:
        stability_margin.decide(driver)
    else:
        stability_margin.narrow(driver, rtol, must_decide=ask is Ask.BOTH)
    if not incumbent.size:
        raise UnstableError(complaint + _TRULY)
    return _packed(driver.proof, incumbent)


def of_system(
    system: SystemOnBox, loop: Loop, rtol: float, ask: Ask, report: Report, work: float = FULL
) -> Bracket:
    """The bracket of any nominally stable system, with or without blocks. `loop` is its own."""
    if system.has_blocks:
        return bracket(system, rtol, ask, report, work=work).bracket
    if ask is Ask.VERDICT:
        return stability_margin.verdict(loop, report)
    return stability_margin.bracket(loop, rtol, report, work=work)
