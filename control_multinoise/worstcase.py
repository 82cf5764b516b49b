"""Robust performance, or how large a gain can be in a box: worst_case_gain and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot

from ._analysis.norms import H2, H_INFINITY, Norm
from ._arguments.parsing import with_any_states
from ._linalg.dense import Array
from ._model import printout
from ._model.results import Result, values_at, with_systems
from ._plots import gain_plot
from ._support import checks
from ._uncertainty.block_set import NamedSystems
from ._uncertainty.performance import worst_gain
from .statesp import MultNoiseStateSpace

__all__ = ["WorstCaseGain", "worst_case_gain"]


@dataclass(frozen=True, eq=False, repr=False)
class WorstCaseGain(Result):
    """Bounds on the largest norm of an uncertain system: the result of `worst_case_gain`.

    The true worst-case gain lies between `lower` and `upper`. In an ``if``, the result is false
    where no upper bound is proved.

    Attributes
    ----------
    lower : float
        The norm of the worst plant that was found.
    upper : float
        A proved bound: no plant within the ranges has a larger norm. It is ``inf`` if no bound
        could be proved.
    nominal : float
        The norm of the nominal plant.
    gap : float
        The relative distance between the two bounds, ``upper / lower - 1``.
    worst_case : ndarray
        The worst plant's deviations from the nominal values, as `MultNoiseStateSpace.perturbed`
        takes them.
    worst_parameters : dict
        Its values by name, as `MultNoiseStateSpace.at` takes them. That of an `UncertainDynamics`
        is a stable system.
    frequency : float or None
        Where that plant has its peak gain, in radians per unit of time. None for the H2 norm.
    p : {'inf', 2}
        Which norm it is: H-infinity or H2.
    system : MultNoiseStateSpace
        The system that the result is about.
    sides : ndarray
        How far the ranges reach below and above the nominal values, as two rows.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    worst_case_gain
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
    worst_dynamics: NamedSystems = ()

    def __bool__(self) -> bool:
        return bool(self.upper < np.inf)

    @property
    def gap(self) -> float:
        if self.upper == self.lower:
            return 0.0
        return self.upper / self.lower - 1 if self.lower else np.inf

    @property
    def worst_parameters(self) -> dict[str, Any]:
        values = values_at(self.system._model, self.worst_case)
        return with_systems(values, self.worst_dynamics, self.system.dt)

    def plot(self, ax: Any = None, *, title: str | None = None) -> ControlPlot:
        """Plot the gain against frequency: of the nominal plant, some random ones, and the worst.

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
        return gain_plot.drawn(self, ax, title)

    def __repr__(self) -> str:
        return printout.gain(self)


def _norm(p: Any) -> Norm:
    if isinstance(p, str) and p == "inf":
        return H_INFINITY
    if isinstance(p, (int, float, np.number)) and p in (2, np.inf):
        return H2 if p == 2 else H_INFINITY
    raise checks.BadValue(f'unknown norm p={p!r}; choose 2 or "inf"')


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
    r"""Compute the worst-case gain: the largest H-infinity or H2 norm of an uncertain system.

    .. math:: \gamma = \max_\mu \|G_\mu\|_p

    Here :math:`G_\mu` is the system whose uncertain elements (`Parameter` or `NoiseTerm`) deviate
    by the constants :math:`\mu`, which run over all combinations within their ranges. The result's
    lower bound is the norm of one such plant, and its upper bound is proved for all of them.

    The system may be discrete-time or continuous-time. The H-infinity norm also covers every
    `UncertainDynamics`, and is about true delays, not their approximations.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        The uncertain system, usually a closed loop.
    p : {'inf', 2}, optional
        The norm: "inf" for H-infinity, which is the peak gain (the default), or 2 for H2.
    bounds : float, array_like or dict, optional
        How far each uncertain element may deviate from its nominal value, to either side: one
        number for all, one for each, or a dict by name. By default the Parameters' ranges, and one
        standard deviation of each `NoiseTerm`. An `UncertainDynamics` keeps its own bound, unless a
        dict names it.
    rtol : float, optional
        The relative distance between the two bounds to aim for, by default 0.01. On a hard problem
        the work may stop before that, and both bounds still hold.
    noise : NoiseTerm or list of NoiseTerm, optional
        The directions of the model's errors. If given, they replace the system's own NoiseTerms and
        Parameters.
    time_limit : float, optional
        Seconds after which to return the best result so far. By default there is no limit.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds of work.

    Returns
    -------
    WorstCaseGain
        The bounds `lower` and `upper`, and the `worst_parameters` that attain the lower one.

    Raises
    ------
    UnstableError
        If a plant within the ranges is unstable. Its `worst_case` and `worst_parameters` give that
        plant.
    ValueError
        If `p` is another norm, or `rtol` is not between 0 and 1.

    See Also
    --------
    control.system_norm : The norm of one plant.
    mean_square_norm : The H2 norm under white noise, in place of constant errors.
    robust_margin, robust_tune, goals.Gain

    Examples
    --------
    >>> c = mn.Parameter("c", 0.5, range=(0.2, 1))
    >>> print(mn.worst_case_gain(mn.tf(1, [1, c, 1])))
    Worst-case H-infinity norm: between 5.02518 (worst plant found) and 5.07444 (proved)
    Nominal H-infinity norm: 2.06559
    Time base: continuous time
      parameter  nominal     range  worst at
      c              0.5  0.2 to 1       0.2
    That plant has its peak at the frequency 0.989949
    """
    norm = _norm(p)
    rtol = checks.fraction(rtol, "rtol")
    fields = worst_gain(
        "worst_case_gain",
        with_any_states(sys, noise),
        norm,
        bounds=bounds,
        rtol=rtol,
        noise=noise,
        time_limit=time_limit,
        progress=progress,
    )
    return WorstCaseGain(**fields)
