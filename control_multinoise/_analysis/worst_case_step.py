"""The envelope of the step responses on a box, with the worst overshoot and settling time.

Simulations of single plants give what is attained. Branch and bound proves a band just outside.
"""

from typing import NamedTuple

import numpy as np

from .._family.corners import some_corners
from .._family.diagonal_blocks import DiagonalBlock
from .._family.input_output import BalancedSystem, balanced_system
from .._family.system import SystemOnBox
from .._linalg.dense import Array, quiet
from .._lti.step_response import SETTLED, Grid, Modal, simulated
from .._support.progress import Report, silent
from .branch_and_bound.budget import FULL, Budget
from .branch_and_bound.driver import Driver
from .certificates.step_enclosure import StepEnclosure

# The search begins with this many corners, and as many plants inside.
_PLANTS = 64
# For a gap of 1%: how far the band may be outside the envelope, as a fraction of the final value,
# and the same for the overshoot and for the error that decides the settling time.
_BAND, _OVERSHOOT, _SETTLING = 0.008, 0.001, 0.0005
# A final value below this fraction of the peak is zero. One below the second sets no tolerance.
_NO_FINAL, _SMALL_FINAL = 1e-9, 0.05
# After this fraction of the budget, the gap doubles with each further one of the second number.
_SHARP_FRACTION, _DOUBLING_FRACTION = 0.3, 0.05
# The settling time of one plant is placed on this many points between two of the grid's.
_FINE = 64


class StepBracket(NamedTuple):
    """Times are in steps in discrete time. Each pair is (attained, proved), and each point is that
    of the plant that attains it. Without a final value, the two pairs are None."""

    times: Array
    lower: Array
    upper: Array
    overshoot: tuple[float, float] | None
    settling_time: tuple[float, float] | None
    points: tuple[Array, Array]
    gap: float  # How far the band may be outside the envelope, in the output's units.
    responses: Array  # The nominal one, and that of the first of those plants.


class _Envelope:
    """The incumbent. Its arrays are laid out as a certificate's bounds."""

    size = np.inf

    def __init__(
        self, balanced: BalancedSystem, rtol: float, budget: Budget, *, needs_band: bool
    ) -> None:
        self._rtol, self._budget = rtol, budget
        self.family, self.n, self._needs_band = balanced.block.family, balanced.n, needs_band
        terms, rng = self.family.terms, np.random.default_rng(0)
        inside = rng.uniform(-1, 1, (_PLANTS, terms))
        points = np.vstack((np.zeros(terms), some_corners(terms, _PLANTS, rng), inside))
        S = self.family.at(points)
        self.grid = Grid.of(S, self.n, self.family.discrete)
        self.times = self.grid.times
        finals, errors = simulated(S, self.n, self.family.discrete, self.grid)
        peak = np.abs(finals[:, None] + errors).max() or 1.0
        self.has_final_value = bool((finals * np.sign(finals[0]) > _NO_FINAL * peak).all())
        self.scale = max(abs(finals[0]), _SMALL_FINAL * peak) if self.has_final_value else peak
        self.attained: Array = np.full((2, 2, len(self.times)), -np.inf)
        self.overshoot, self.settling_time = -np.inf, -1.0
        self.points = [points[0], points[0]]
        self.learn(points)

    def responses(self, points: Array) -> Array:
        """As an array (plant, response or relative error, time)."""
        finals, errors = simulated(self.family.at(points), self.n, self.family.discrete, self.grid)
        relative = errors / finals[:, None] if self.has_final_value else errors
        return np.stack((finals[:, None] + errors, relative), 1)

    def learn(self, points: Array) -> None:
        if not len(points):
            return
        found = self.responses(points)
        self.attained = np.fmax(self.attained, np.stack((found.max(0), -found.min(0)), 1))
        self.attained[..., -1] = np.fmax(self.attained[..., -1], self.attained[..., -2])
        peaks = found[:, 1].max(1) if self.has_final_value else np.abs(found[:, 0]).max(1)
        if peaks.max() > self.overshoot:
            self.overshoot, self.points[0] = float(peaks.max()), points[peaks.argmax()]
        ends = last_time_above(self.times, np.abs(found[:, 1]), SETTLED)
        if ends.max() > self.settling_time:
            self.settling_time, self.points[1] = float(ends.max()), points[ends.argmax()]

    @property
    def gap(self) -> float:
        late = self._budget.spent / self._budget.total - _SHARP_FRACTION
        if late > 0:
            self._budget.note_shortage()
        return self._rtol * float(np.exp2(max(late, 0) / _DOUBLING_FRACTION))

    def allowed(self) -> Array:
        found, share = np.full(self.attained.shape, np.inf), self.gap / 0.01
        if self._needs_band:
            found[0] = self.attained[0] + _BAND * share * self.scale
        if self.has_final_value:
            overshoot = max(self.overshoot, 0)
            found[1, 0] = overshoot + max(_OVERSHOOT * share, overshoot * self.gap / 2)
            is_late = self.times > self.settling_time * (1 + self.gap)
            late = np.maximum(self.attained[1] + _SETTLING * share, SETTLED)
            found[1] = np.where(is_late, np.minimum(found[1], late), found[1])
        return found

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        return False  # The certificate needs its suspects simulated before it gives a verdict.

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        pass

    def settling_of_the_worst(self) -> float:
        """A time at which that plant has not yet settled."""
        k = int(np.searchsorted(self.times, self.settling_time))
        if not 0 < k < len(self.times):
            return max(self.settling_time, 0.0)
        times = np.linspace(self.times[k - 1], self.times[k], _FINE + 1)
        times = np.floor(times) if self.family.discrete else times
        plant = Modal(self.family.at(self.points[1][None]), self.n, self.family.discrete)
        is_outside = np.abs(plant.errors(times[None])[0]) > SETTLED
        return float(times[is_outside].max(initial=times[0])) + self.family.discrete


def last_time_above(times: Array, curves: Array, level: float) -> Array:
    """For each row of a piecewise linear curve; 0 if it never is, and inf if it ends there."""
    is_above = ~(curves <= level)
    k = np.minimum(len(times) - 1 - is_above[:, ::-1].argmax(1), len(times) - 2)
    before, after = (np.take_along_axis(curves, k[:, None] + j, 1)[:, 0] for j in (0, 1))
    fraction = np.nan_to_num((before - level) / (before - after), nan=1.0).clip(0, 1)
    found = np.where(is_above.any(1), times[k] + fraction * (times[k + 1] - times[k]), 0.0)
    return np.where(is_above[:, -1], np.inf, found)


@quiet
def step_bracket(
    system: SystemOnBox,
    rtol: float,
    work: float = FULL,
    report: Report = silent,
    *,
    needs_band: bool = True,
) -> StepBracket:
    """For one input and one output. The caller has proved the box stable, or gives no `work`."""
    balanced = balanced_system(system)
    report("simulating some plants", 0.0)
    budget = Budget(work, report)
    envelope = _Envelope(balanced, rtol, budget, needs_band=needs_band)
    bounds: Array = np.full(envelope.attained.shape, np.inf)
    certificate = StepEnclosure(balanced, envelope)
    driver = Driver([(balanced.block, [certificate])], envelope, budget)
    if work and driver.attempt(1.0, 0.0, budget.left):
        bounds = certificate.bounds
    overshoot = settling = None
    if envelope.has_final_value:
        overshoot = 100 * max(envelope.overshoot, 0.0), 100 * max(float(bounds[1, 0].max()), 0.0)
        latest = float(last_time_above(envelope.times, bounds[1], SETTLED).max())
        latest = float(np.ceil(latest)) if system.discrete else latest
        settling = min(envelope.settling_of_the_worst(), latest), latest
    terms, unit = len(system.labels), balanced.unit
    shown = np.array([0 * envelope.points[0], envelope.points[0]])
    return StepBracket(
        times=envelope.times,
        lower=-unit * bounds[0, 1],
        upper=unit * bounds[0, 0],
        overshoot=overshoot,
        settling_time=settling,
        points=(
            balanced.whole(envelope.points[0], terms),
            balanced.whole(envelope.points[1], terms),
        ),
        gap=unit * float((bounds[0] - envelope.attained[0]).max()),
        responses=unit * envelope.responses(shown)[:, 0],
    )
