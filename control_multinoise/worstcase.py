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
        The values there by name, as `MultNoiseStateSpace.at` takes them. That of an
        `UncertainDynamics` is a stable system.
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
        """Plot the gain against frequency: nominal, for some sampled plants, and the worst."""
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
    """The largest H-infinity or H2 norm over a box of constant terms, in either time base.

    The lower end is the norm of one plant in the box. The upper end is proved for all of them.
    The H-infinity norm also covers every `UncertainDynamics`, and is about true delays.

    Parameters
    ----------
    sys : StateSpace or MultNoiseTransferFunction
        Usually a closed loop.
    p : {"inf", 2}
        The norm, as in `control.system_norm`.
    bounds : array_like or dict, optional
        How far each term may deviate, or one number for all. By default the Parameters' ranges,
        and one standard deviation of each NoiseTerm. An `UncertainDynamics` keeps its own bound,
        unless a dict names it.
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
