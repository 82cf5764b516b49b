"""Robust performance, or how large a gain can be in a box: worst_case_gain and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlDimension, ControlPlot

from . import _deadline as deadline
from ._analysis.branch_and_bound.budget import FULL
from ._analysis.norms import H2, H_INFINITY, Norm
from ._analysis.stability_margin import verdict
from ._analysis.worst_case_gain import STABILITY_TIME, gain_bracket
from ._arguments.effort import PROOF, working
from ._arguments.parsing import parse_uncertain, with_any_states
from ._family.loop import Loop
from ._family.plant_matrix import deviations
from ._linalg.dense import Array
from ._meansquare.stability import require_stable
from ._model import printout
from ._model.interconnection.wiring import signals
from ._model.results import Result, values_at
from ._model.uncertain_model import UncertainModel
from ._plots import gain_plot
from ._support import checks
from ._support.progress import stage
from ._support.time_base import hinting_timebase
from ._uncertainty.box import easiest_to_prove, required_box, uncertain_plant, uncertain_system
from ._uncertainty.hidden_poles import naming_cancelled_pole
from ._uncertainty.witness import warn_of_rounding, witness
from .errors import UnstableError
from .statesp import MultNoiseStateSpace

__all__ = ["WorstCaseGain", "worst_case_gain"]


@dataclass(frozen=True, eq=False, repr=False)
class WorstCaseGain(Result):
    """The largest norm of a system over a box, bracketed from both sides.

    In an ``if``, it is false where no upper bound is proved.

    Attributes
    ----------
    lower : float
        The norm of the plant at `worst_case`.
    upper : float
        Proved: no plant in the box has a larger norm. It is ``inf`` if nothing could be proved.
    nominal : float
        The norm of the nominal plant.
    worst_case : ndarray
        The deviation of each term, as `MultNoiseStateSpace.perturbed` takes it.
    worst_parameters : dict
        The values there by name, as `MultNoiseStateSpace.at` takes them.
    frequency : float or None
        Where that plant has its H-infinity norm, in radians per unit of time. None for H2.
    gap : float
        ``upper / lower - 1``.
    p : {"inf", 2}
    system : MultNoiseStateSpace
    sides : ndarray
        How far the box reaches below and above the nominal values, as two rows.
    is_out_of_time : bool
        Whether `time_limit` cut the work short.
    """

    lower: float
    upper: float
    nominal: float
    worst_case: Array
    frequency: float | None
    p: Any
    system: MultNoiseStateSpace
    sides: Array
    is_out_of_time: bool = False

    def __bool__(self) -> bool:
        return bool(self.upper < np.inf)

    @property
    def gap(self) -> float:
        if self.upper == self.lower:
            return 0.0
        return self.upper / self.lower - 1 if self.lower else np.inf

    @property
    def worst_parameters(self) -> dict[str, float]:
        return values_at(self.system._model, self.worst_case)

    def plot(self, ax: Any = None, *, title: str | None = None) -> ControlPlot:
        """Plot the gain against frequency: nominal, for some sampled plants, and the worst."""
        return gain_plot.drawn(self, ax, title)

    def __repr__(self) -> str:
        return printout.gain(self, self.system._model)


def _norm(p: Any) -> Norm:
    if isinstance(p, str) and p == "inf":
        return H_INFINITY
    if isinstance(p, (int, float, np.number)) and p in (2, np.inf):
        return H2 if p == 2 else H_INFINITY
    raise checks.BadValue(f'unknown norm p={p!r}; choose 2 or "inf"')


def _unstable(model: UncertainModel, mu: Array, is_undefined: bool) -> UnstableError:
    fault = "a point where the model is not defined" if is_undefined else "an unstable plant"
    return UnstableError(
        f"there is no worst-case gain, since the box holds {fault}: {model.shown(mu)}. "
        "robust_margin says how large a box is stable",
        mu,
        values_at(model, mu),
    )


def worst_case_gain(
    sys: Any,
    p: Any = "inf",
    *,
    bounds: Any = None,
    rtol: float = 0.01,
    noise: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> WorstCaseGain:
    """The largest H-infinity or H2 norm over a box of constant terms, in either time base.

    The lower end is the norm of one plant in the box. The upper end is proved for all of them.

    Parameters
    ----------
    sys : StateSpace or MultNoiseTransferFunction
        Usually a closed loop.
    p : {"inf", 2}
        The norm, as in `control.system_norm`.
    bounds : array_like or dict, optional
        How far each term may deviate, or one number for all. By default the Parameters' ranges,
        and one standard deviation of each NoiseTerm.
    rtol : float
        The gap to aim for. Where the work budget runs out first, both ends still hold.
    noise, time_limit, progress
        As for `robust_margin`.

    Returns
    -------
    WorstCaseGain

    Raises
    ------
    UnstableError
        If the box holds an unstable plant. Its `worst_case` and `worst_parameters` give that plant.

    Examples
    --------
    >>> c = mn.Parameter("c", 0.5, range=(0.2, 1))
    >>> print(mn.worst_case_gain(mn.tf(1, [1, c, 1])))
    Worst H-infinity norm between 5.02518 (attained) and 5.07444 (proved); nominal 2.06559
    Time base: continuous time
      parameter  nominal     range  worst at
      c              0.5  0.2 to 1       0.2
    That plant has its peak at the frequency 0.989949
    """
    norm = _norm(p)
    rtol = checks.fraction(rtol, "rtol")
    sys = with_any_states(sys, noise)
    parsed, model = parse_uncertain("worst_case_gain", sys, noise, inputs=False)
    if not (sys.ninputs and sys.noutputs):
        raise ControlDimension("a gain needs at least one input and one output")
    sides = required_box(parsed, bounds).sides
    system = uncertain_system(parsed, sides)
    easiest = easiest_to_prove(parsed)
    loop = Loop(uncertain_plant(easiest, sides, False), parsed.B.T)
    with working(
        "worst_case_gain", model.n, PROOF, progress=progress, time_limit=time_limit
    ) as report:
        with naming_cancelled_pole(parsed), hinting_timebase(parsed.A, parsed.dt):
            require_stable(loop.nominal, "the nominal system is not stable, so it has no gain")
        with deadline.part(STABILITY_TIME):
            stable = verdict(loop, stage(report, 0, 0.2))
        worst = witness(easiest.model, loop, stable)
        if worst is not None and worst.scale <= 1 and not worst.is_borderline:
            raise _unstable(model, worst.mu, worst.is_undefined)
        warn_of_rounding(stable.rounding_effect, np.inf)
        work = FULL if stable.proof.scale >= 1 else 0.0
        found = gain_bracket(system, norm, rtol, work, stage(report, 0.2, 1))
        is_out_of_time = deadline.has_run_out()
    frequency = found.frequency
    if frequency is not None and parsed.discrete:
        frequency = 2 * float(np.arctan(frequency / 2)) / parsed.period
    return WorstCaseGain(
        lower=found.lower,
        upper=found.upper,
        nominal=found.nominal,
        worst_case=deviations(found.point, sides) + 0.0,
        frequency=frequency,
        p=norm.p,
        system=MultNoiseStateSpace(model, dt=parsed.dt, **signals(sys)),
        sides=sides,
        is_out_of_time=is_out_of_time,
    )
