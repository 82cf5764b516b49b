"""What a tuning aims at. A goal gives the optimizer its values and gradients, and proves itself.

Values are logarithms, and lower is better. A goal may have several for one plant, of which the
largest counts: an optimizer that sees the runners-up does not stall where two of them meet.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _deadline as deadline
from ..._analysis import block_gain, block_margin
from ..._analysis.branch_and_bound.budget import FULL
from ..._analysis.norms import H_INFINITY, Norm
from ..._analysis.stability_margin import Ask
from ..._analysis.structured_norm import StructuredNorm
from ..._analysis.worst_case_gain import STABILITY_TIME, gain_bracket
from ..._analysis.worst_case_poles import pole_bracket
from ..._expressions.varying import pattern
from ..._family.loop import Loop
from ..._family.system import SystemOnBox
from ..._linalg.dense import TINY, Array, quiet
from ..._lti import pole_regions, system_norms
from ..._lti.block_structure import ComplexBlock
from ..._lti.system_norms import Measured
from ..._meansquare.stability import is_stable
from ..._support.progress import Report
from ...errors import BadValue, UnstableError
from .modes import Modes

# The gap that a proof aims for, and that for a loop without uncertainty, where digits are cheap.
_RTOL, _CERTAIN_RTOL = 0.002, 1e-6
# Without a bound on the gain a tuning has no result, so that gets much work. A better one does not.
_GAIN_WORK, _POLISH = 6 * FULL, FULL / 4
# A norm may be blind to a mode, and let it drift to the boundary. So this fraction of the sum of
# the time constants, relative to what that was at first, is added to its logarithm.
_BLIND_FRACTION = 1e-6
# A loop counts as robustly stable, with room to move, once mu of its dynamic blocks is below this.
SAFE_MU = 0.9


class WorstCase(NamedTuple):
    """`attained` is the value at `point`. Where nothing is proved, `proved` is as bad as can be."""

    proved: float
    attained: float
    point: Array | None
    is_stable: bool = True  # Whether the box is proved stable.
    is_refuted: bool = False  # Whether a plant of the box is known not to be.
    is_borderline: bool = False  # Whether rounding may be all that puts that plant on the boundary.
    values: Sequence[tuple[Array, int]] = ()  # The systems in the dynamic blocks of that plant.
    details: tuple[Any, ...] = ()  # For a goal with several limits: (proved, attained) for each.


class Scenarios(NamedTuple):
    """Some plants of the box, as matrices [A_delta B; C D] with n states and gains in `unit`.

    `usual` is the logarithm of the sum of the time constants at the start.
    """

    S: Array
    n: int
    discrete: bool
    modes: Modes
    unit: float
    usual: float


class Goal:
    """By default, more is better, and only the poles count."""

    title = ""
    is_upper_bound = False
    sees_gain = False
    # Whether it is reached by making the box larger, and not by minimizing on the box.
    grows_the_box = False
    work = 1.0
    # Rounds go on until one lowers the logarithm by less than this. Each is solved to the second
    # number: under cheap control, a gain ten times too small costs only 1e-3.
    settled, accuracy = 1e-6, 1e-8

    def watched(self, S: Array, n: int, discrete: bool, unit: float) -> Array | None:
        """For each plant, the frequencies that one round of the optimizer keeps an eye on."""
        return None

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        raise NotImplementedError

    def rank(self, value: float) -> float:
        """The logarithm that is lower for better values."""
        return float(np.log(value)) * (1 if self.is_upper_bound else -1)

    def value(self, rank: float) -> float:
        return float(np.exp(rank if self.is_upper_bound else -rank))

    def _on_stable_box(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        raise NotImplementedError

    def failure(self, point: Array | None = None, *, is_refuted: bool = True) -> WorstCase:
        worst = np.inf if self.is_upper_bound else 0.0
        return WorstCase(worst, worst, point, is_stable=False, is_refuted=is_refuted)

    def _from_stable_centre(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        with deadline.part(STABILITY_TIME):
            stable = block_margin.of_system(system, loop, rtol, Ask.VERDICT, report)
        if stable.proof.scale < 1:
            if stable.upper > 1:
                return self.failure(is_refuted=False)
            is_sure = stable.sure is not None and np.abs(stable.sure).max(initial=0) <= 1
            found = self.failure(stable.sure if is_sure else stable.worst)
            return found._replace(is_borderline=not is_sure, values=stable.block_values)
        return self._on_stable_box(system, loop, rtol, report)

    @quiet
    def proved(self, system: SystemOnBox, report: Report, rtol: float = _RTOL) -> WorstCase:
        """Its worst case on the box of scale 1, which is first proved stable."""
        loop = system.loop()
        if not is_stable(loop.nominal):
            return self.failure()
        rtol = rtol if system.sides.any() or system.has_blocks else _CERTAIN_RTOL
        try:
            return self._from_stable_centre(system, loop, rtol, report)
        except UnstableError:  # Only the Pade model was stable.
            return self.failure()


class LeastNorm(Goal):
    is_upper_bound = sees_gain = True

    @staticmethod
    def of_system(
        system: SystemOnBox, norm: Norm, performance: Sequence[ComplexBlock] | None = None
    ) -> "LeastNorm":
        """With its dynamic blocks; and with `performance` blocks, their mu in place of the gain."""
        if norm.is_infinite(pattern(system.S)[system.n :, system.n :].any(), system.discrete):
            raise BadValue(
                "the loop has a feedthrough D, which makes its H2 norm infinite in continuous "
                "time. Filter that input, or ask for the H-infinity norm"
            )
        if norm is H_INFINITY and (system.blocks or performance):
            norm = StructuredNorm(system.blocks, performance, is_guarded=bool(system.blocks))
        return LeastNorm(norm, performance)

    def __init__(self, norm: Norm, performance: Sequence[ComplexBlock] | None = None) -> None:
        self.norm, self._performance = norm, performance
        self.work = norm.work
        if isinstance(norm, StructuredNorm):  # Its grid leaves about three digits.
            self.settled, self.accuracy = 1e-3, 1e-5
        self.title = f"Worst {norm.name} norm"

    def watched(self, S: Array, n: int, discrete: bool, unit: float) -> Array | None:
        return self.norm.in_units(unit).other_peaks(S, n, discrete)

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        S = system_norms.stable_part(plants.S, plants.n, plants.discrete)[0]
        norm = self.norm.in_units(plants.unit)
        values, gradients = norm.measured(S, plants.n, plants.discrete, watched)
        slowness = plants.modes.slowness()
        blind = _BLIND_FRACTION * np.exp(slowness.values - plants.usual)
        gradients = (
            gradients / values[..., None, None] + blind[..., None, None] * slowness.gradients
        )
        return Measured(np.log(values + TINY) + blind + np.log(plants.unit), gradients)

    def _on_stable_box(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        if system.has_blocks or self._performance:
            gain = block_gain.gain_bracket(
                system, rtol, _GAIN_WORK, report, _POLISH, self._performance
            )
        else:
            gain = gain_bracket(system, self.norm, rtol, _GAIN_WORK, report, _POLISH)
        return WorstCase(gain.upper, gain.lower, gain.point, values=gain.values)


class LeastMu(LeastNorm):
    """The peak of mu for some dynamic blocks, which counts as no lower than a `floor`."""

    def __init__(self, blocks: Sequence[ComplexBlock], floor: float = TINY) -> None:
        super().__init__(StructuredNorm((), blocks))
        self._floor = np.log(floor)

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        values, gradients = super().measured(plants, watched)
        more = [(0, 0), (0, 1), (0, 0), (0, 0)]
        return Measured(
            np.pad(values, more[:2], constant_values=self._floor), np.pad(gradients, more)
        )


class FastestDecay(Goal):
    title = "Slowest decay rate"

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        return plants.modes.worst(pole_regions.time_constant)

    def _on_stable_box(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        proved, attained, point = pole_bracket(
            system, loop, pole_regions.time_constant, rtol, report
        )
        return WorstCase(1 / proved, 1 / attained, point)


class LargestMargin(Goal):
    title = "Margin"
    grows_the_box = True

    def _from_stable_centre(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        found = block_margin.of_system(system, loop, rtol, Ask.MARGIN, report)
        return WorstCase(found.proof.scale, found.upper, None)


class TimeConstants(Goal):
    """Their sum grows without bound towards instability, so it is a barrier. It is never proved."""

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        return plants.modes.slowness()
