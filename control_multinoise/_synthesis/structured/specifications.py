"""Goals with limits on the poles and on the step response. Each is 1 where it is just met."""

from collections.abc import Sequence

import numpy as np

from ..._analysis.branch_and_bound.budget import FULL
from ..._analysis.structured_norm import zoomed
from ..._analysis.worst_case_poles import pole_bracket
from ..._analysis.worst_case_step import step_bracket
from ..._family.loop import Loop
from ..._family.system import SystemOnBox
from ..._linalg.dense import TINY, Array
from ..._lti import system_norms
from ..._lti.pole_regions import Measure
from ..._lti.step_response import SETTLED, Modal
from ..._lti.system_norms import Measured
from ..._support.progress import Report
from ...errors import BadValue
from .goals import Goal, Scenarios, WorstCase

# A response's peaks are looked for at this many times, half of them evenly spaced.
_TIMES = 200
# An error falls to 2% in about four time constants. So near its limit, the logarithm of a settling
# time is a quarter of that of the error which is left at the limit.
_TIME_CONSTANTS = 4.0
# Below this fraction of its limit, an overshoot counts linearly, so that it may reach zero.
_LITTLE = 0.5
# A proof for a step response costs more for each digit than others do, so its gap is this wider.
_STEP_GAP = 2.0


def _together(parts: Sequence[Measured]) -> Measured:
    return Measured(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


def _worst(parts: Sequence[tuple[float, float, Array]], limits: Sequence[float]) -> WorstCase:
    """From what is proved and attained for each limit, and where."""
    details = tuple((x / limit, y / limit) for (x, y, _), limit in zip(parts, limits, strict=True))
    proved, attained = np.transpose(details)
    return WorstCase(proved.max(), attained.max(), parts[attained.argmax()][2], details=details)


class PoleLimits(Goal):
    """Each measure of every pole is at most its limit."""

    is_upper_bound = True

    def __init__(self, limits: Sequence[tuple[Measure, float]]) -> None:
        self._limits = limits

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        return _together([plants.modes.worst(*each) for each in self._limits])

    def _on_stable_box(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        parts = [pole_bracket(system, loop, measure, rtol, report) for measure, _ in self._limits]
        return _worst(parts, [limit for _, limit in self._limits])


class StepLimits(Goal):
    """The overshoot in percent and the settling time are at most these. Either may be None."""

    is_upper_bound = sees_gain = True
    work = 4.0

    def __init__(self, overshoot: float | None, settling_time: float | None) -> None:
        self._overshoot, self._settling_time = overshoot, settling_time

    def _peaks(self, modal: Modal, start: float, *, is_signed: bool) -> Array:
        """The times of each response's highest peaks, from `start` on."""
        rates = -modal.s.real
        first = np.maximum(0.01 / np.abs(modal.s).max(1), start)
        ringing = np.take_along_axis(rates, (np.abs(modal.s.imag) / rates).argmax(1)[:, None], 1)
        spread = np.geomspace(
            first, first + 4 * _TIME_CONSTANTS / rates.min(1), _TIMES // 2, axis=1
        )
        even = first[:, None] + np.linspace(0, _TIME_CONSTANTS, _TIMES // 2 + 1)[1:] / ringing

        def heights(times: Array) -> Array:
            errors = np.nan_to_num(modal.errors(times))
            return np.exp(np.minimum(errors, 100)) if is_signed else np.abs(errors)

        times = np.hstack((spread, even))
        return zoomed(heights, times, heights(times))

    def measured(self, plants: Scenarios, watched: Array | None) -> Measured:
        S = system_norms.stable_part(plants.S, plants.n, plants.discrete)[0]
        modal, parts = Modal(S, plants.n, plants.discrete), []
        if self._overshoot is not None:
            errors, gradients = modal.measured(self._peaks(modal, 0.0, is_signed=True))
            ratios = 100 * errors / self._overshoot
            kept = np.maximum(ratios, _LITTLE)
            slopes = 100 / self._overshoot / kept
            parts.append(
                Measured(
                    np.log(kept) + (ratios - kept) / _LITTLE, gradients * slopes[..., None, None]
                )
            )
        if (limit := self._settling_time) is not None:
            start = np.floor(limit + 1e-9) + 0.5 if plants.discrete else limit
            times = self._peaks(modal, start, is_signed=False)
            errors, gradients = modal.measured(np.hstack((times, 0 * times[:, :1] + start)))
            errors = errors + np.copysign(TINY**0.5, errors)
            logs = np.log(np.abs(errors) / SETTLED) / _TIME_CONSTANTS
            parts.append(Measured(logs, gradients / (_TIME_CONSTANTS * errors[..., None, None])))
        return _together(parts)

    def _on_stable_box(
        self, system: SystemOnBox, loop: Loop, rtol: float, report: Report
    ) -> WorstCase:
        found = step_bracket(system, _STEP_GAP * rtol, FULL, report, needs_band=False)
        if found.overshoot is None or found.settling_time is None:
            raise BadValue(
                "the final value of this step response can be zero, so it has no overshoot and no "
                "settling time. For the response to a disturbance, limit its gain with goals.Gain"
            )
        both = zip((found.overshoot, found.settling_time), found.points, strict=True)
        parts = [(proved, attained, point) for (attained, proved), point in both]
        limits = self._overshoot, self._settling_time
        given = [(part, limit) for part, limit in zip(parts, limits, strict=True) if limit]
        return _worst([part for part, _ in given], [limit for _, limit in given])
