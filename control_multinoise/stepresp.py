"""Proved bounds on the step response: worst_case_step and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlDimension, ControlPlot
from numpy.typing import ArrayLike

from . import _deadline as deadline
from ._analysis.branch_and_bound.budget import FULL
from ._analysis.stability_margin import RTOL
from ._analysis.worst_case_step import StepBracket, step_bracket
from ._arguments.effort import PROOF, working
from ._arguments.parsing import ParsedSystem, parse_uncertain, require_one_channel, with_any_states
from ._family.plant_matrix import deviations
from ._linalg.dense import Array
from ._model import printout
from ._model.interconnection.wiring import signals
from ._model.results import Result, values_at
from ._plots import drawing
from ._support import checks
from ._support.progress import stage
from ._uncertainty.box import required_box, uncertain_system
from ._uncertainty.performance import stable_box
from .statesp import MultNoiseStateSpace

__all__ = ["WorstCaseStep", "worst_case_step"]

# By default the times end once no bound moves by more than this fraction of the response's size.
_STILL = 0.003
# In discrete time every sample is listed, unless there would be more than this many.
_MOST_SAMPLES = 100_000
# A time within this fraction of a period from a sample is that sample, but for rounding.
_ON_A_SAMPLE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class WorstCaseStep(Result):
    """A band that holds every plant's step response: the result of `worst_case_step`.

    In an ``if``, it is false where no band is proved.

    Attributes
    ----------
    time : ndarray
        The time points.
    lower, upper : ndarray
        The proved band: the response of every plant within the ranges lies between them. With the
        default time points, it also lies between the straight lines that join them, and the last
        two values hold for all later times.
    overshoot : tuple of float or None
        The overshoot that one plant attains, and a proved bound that none passes, in percent of
        each plant's own final value. None if a final value can be zero.
    settling_time : tuple of float or None
        The same pair for the time from which a response stays within 2% of its final value.
    worst_parameters : dict
        The values of the plant that attains that overshoot; or if `overshoot` is None, of the plant
        with the highest peak.
    nominal, worst : ndarray
        The step responses of the nominal plant and of that worst one.
    gap : float
        The most by which the band is wider than the true responses on a side, in the output's
        units.
    system : MultNoiseStateSpace
        The system that the result is about.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    worst_case_step
    """

    time: Array
    lower: Array
    upper: Array
    overshoot: tuple[float, float] | None
    settling_time: tuple[float, float] | None
    worst_case: Array
    nominal: Array
    worst: Array
    gap: float
    system: MultNoiseStateSpace
    is_out_of_time: bool = False

    def __bool__(self) -> bool:
        return bool(self.gap < np.inf)

    @property
    def worst_parameters(self) -> dict[str, float]:
        return values_at(self.system._model, self.worst_case)

    def plot(self, ax: Any = None, *, title: str | None = None) -> ControlPlot:
        """Plot the band, with the nominal and the worst response.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default the current axes if they are empty, or else a new
            figure.
        title : str, optional
            The title of the plot.

        Returns
        -------
        control.ControlPlot
            The lines, the axes and the figure.
        """
        return drawing.step_band(
            ax,
            title,
            time=self.time,
            band=drawing.Shading(self.lower, self.upper, "Proved for every plant"),
            nominal=self.nominal,
            worst=self.worst,
            worst_label="Highest peak" if self.overshoot is None else "Most overshoot",
            discrete=checks.is_discrete(self.system.dt),
        )

    def __repr__(self) -> str:
        return printout.step(self)


def _asked(timepts: ArrayLike, parsed: ParsedSystem) -> Array:
    """The user's times, in steps in discrete time."""
    times = checks.real_array(timepts, "timepts")
    if not times.size or times.squeeze().ndim > 1:
        raise ControlDimension(f"timepts must be a final time or a list of times: {times.shape}")
    if times.min() < 0 or (np.diff(times.ravel()) <= 0).any():
        raise checks.BadValue("timepts must rise, from 0 or later")
    steps = times / parsed.period
    if parsed.discrete and times.ndim and np.abs(steps - steps.round()).max() > _ON_A_SAMPLE:
        raise checks.BadValue(f"timepts must be multiples of the sampling period {parsed.period:g}")
    return steps.round() if parsed.discrete and times.ndim else steps


def _default_end(found: StepBracket) -> float:
    curves = np.array([found.lower, found.upper]) if found.gap < np.inf else found.responses
    size = np.abs(found.responses).max()
    tails = curves[:, ::-1]
    moves = np.maximum.accumulate(tails, 1) - np.minimum.accumulate(tails, 1)
    is_moving = (moves > _STILL * size).any(0)[::-1]
    is_moving |= found.times < (found.settling_time or [0])[0]
    return float(found.times[min(int(is_moving.sum()) + 1, len(found.times) - 1)])


def worst_case_step(
    sys: Any,
    timepts: ArrayLike | None = None,
    *,
    bounds: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> WorstCaseStep:
    r"""Bound the step response, the overshoot and the settling time of an uncertain system.

    The result is a band that is proved to hold the response y of every plant within the ranges:

    .. math:: \mathrm{lower}(t) \le y(t) \le \mathrm{upper}(t)

    The proof covers all times, whichever are listed. For up to about four Parameters, the band lies
    outside the true responses by at most 1% of the final value.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        A stable system with one input and one output, usually a closed loop.
    timepts : float or array_like, optional
        A final time, or the times at which to give the band. By default they run until the
        responses have settled.
    bounds : float, array_like or dict, optional
        How far each uncertain element may deviate from its nominal value, to either side: one
        number for all, one for each, or a dict by name. By default the Parameters' ranges, and one
        standard deviation of each `NoiseTerm`.
    time_limit : float, optional
        Seconds after which to return the best result so far. By default there is no limit.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds of work.

    Returns
    -------
    WorstCaseStep
        The band from `lower` to `upper`, the `overshoot` and the `settling_time`, and a `plot`
        method.

    Raises
    ------
    UnstableError
        If a plant within the ranges is unstable.
    ValueError
        If the times do not rise from 0 or later, or are not multiples of the sampling period.

    See Also
    --------
    control.step_response, control.step_info : The same for one plant.
    worst_case_gain, goals.Step

    Examples
    --------
    The damping ratio is at least 0.4, which gives an overshoot of 25.4%:

    >>> zeta = mn.Parameter("zeta", 0.5, percent=20)
    >>> attained, proved = mn.worst_case_step(mn.tf(1, [1, 2 * zeta, 1])).overshoot
    >>> round(attained, 1), proved < 25.6
    (25.4, True)
    """
    sys = with_any_states(sys)
    parsed, model = parse_uncertain("worst_case_step", sys, inputs=False)
    require_one_channel(sys)
    asked = None if timepts is None else _asked(timepts, parsed)
    sides = required_box(parsed, bounds).sides
    system = uncertain_system(parsed, sides)
    effort: Any = {"progress": progress, "time_limit": time_limit}
    with working("worst_case_step", model.n, PROOF, **effort) as report:
        work = FULL if stable_box(parsed, system, stage(report, 0, 0.1), "step response") else 0.0
        found = step_bracket(system, RTOL, work, stage(report, 0.1, 1))
        is_out_of_time = deadline.has_run_out()
    if asked is not None and asked.ndim:
        times = asked.ravel()
    else:
        end = _default_end(found) if asked is None else float(asked)
        times = np.append(found.times[found.times < end], end)
        if parsed.discrete and end < _MOST_SAMPLES:
            times = np.arange(np.floor(end + 1e-9) + 1)
    curves = found.lower, found.upper, *found.responses
    lower, upper, nominal, worst = (np.interp(times, found.times, each) for each in curves)
    if asked is None:
        is_later = found.times >= times[-1]
        lower[-1], upper[-1] = found.lower[is_later].min(), found.upper[is_later].max()
    settling: Any = found.settling_time and tuple(x * parsed.period for x in found.settling_time)
    return WorstCaseStep(
        time=times * parsed.period,
        lower=lower,
        upper=upper,
        overshoot=found.overshoot,
        settling_time=settling,
        worst_case=deviations(found.points[0], sides) + 0.0,
        nominal=nominal,
        worst=worst,
        gap=found.gap,
        system=MultNoiseStateSpace(model, dt=parsed.dt, **signals(sys)),
        is_out_of_time=is_out_of_time,
    )
