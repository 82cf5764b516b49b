"""What robustness costs: the curve of nominal cost against proved margin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from numpy.typing import ArrayLike

from ._arguments.effort import DESIGN, working
from ._linalg.dense import Array
from ._model.printout import OUT_OF_TIME
from ._model.results import Result
from ._plots import drawing
from ._support import checks
from ._support.digits import rounded_down
from ._support.time_base import timebase_name
from ._uncertainty.box_or_ellipsoid import design_problem
from ._uncertainty.uncertainty_set import Options
from .design import RobustDesign, packaged

__all__ = ["RobustTradeoff", "robust_tradeoff"]

# Each point is a design and a proof, and a plot cannot tell more of them apart.
_MOST_POINTS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class RobustTradeoff(Result):
    """Designs in order of rising cost and rising margin: the result of `robust_tradeoff`.

    It prints as a table.

    Attributes
    ----------
    designs : tuple of RobustDesign
        The designs, each with its gain and its margin.
    costs : ndarray
        The trace of each design's nominal cost matrix.
    scales : ndarray
        Each design's proved robust stability margin, as a multiple of the stated ranges or weights.
    bounds : ndarray
        How far each uncertain element may deviate under each design, of shape (design, element).
    gains : ndarray
        The gains, of shape (design, input, state).
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    robust_tradeoff
    """

    designs: tuple[RobustDesign, ...]

    @property
    def costs(self) -> Array:
        return np.array([np.trace(design.S) for design in self.designs])

    @property
    def scales(self) -> Array:
        return np.array([design.margin.scale for design in self.designs])

    @property
    def bounds(self) -> Array:
        return np.array([design.margin.bounds for design in self.designs])

    @property
    def gains(self) -> Array:
        return np.array([design.K for design in self.designs])

    @property
    def is_out_of_time(self) -> bool:
        return any(design.is_out_of_time for design in self.designs)

    def __repr__(self) -> str:
        pairs = enumerate(zip(self.scales, self.costs, strict=True))
        rows = (f"{k:6}  {rounded_down(scale):>13}  {cost:12.6g}" for k, (scale, cost) in pairs)
        timebase = timebase_name(self.designs[0].margin.loop.dt)
        lines = [f"design  proved margin  nominal cost  ({timebase})", *rows]
        return "\n".join([*lines, OUT_OF_TIME] if self.is_out_of_time else lines)

    def plot(self, *fmt: str, ax: Any = None, title: str | None = None, **line: Any) -> ControlPlot:
        """Plot the nominal cost against the proved margin.

        Parameters
        ----------
        *fmt : str, optional
            A Matplotlib format string for the curve, such as ``"r--"``.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default the current axes if they are empty, or else a new
            figure.
        title : str, optional
            The title of the plot.
        **line : dict, optional
            Matplotlib's line properties for the curve, such as `color` and `label`.

        Returns
        -------
        control.ControlPlot
            The lines, the axes and the figure.
        """
        first = self.designs[0].margin
        if first.sides is not None:
            margins, label = self.scales, "Proved multiple of the stated ranges"
        elif len(first.weights) == 1:
            margins = self.bounds[:, 0]
            label = f"Proved bound on {next(iter(first.ranges))}"
        else:
            margins, label = self.scales, "Proved robust stability margin"
        return drawing.tradeoff(ax, title, margins, self.costs, label, drawing.Style(fmt, line))


def robust_tradeoff(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: Any = None,
    bounds: Any = None,
    one_sided: bool = False,
    integral_action: ArrayLike | None = None,
    decay: float = 0.0,
    points: int = 12,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustTradeoff:
    """robust_tradeoff(sys, Q, R[, N]) or robust_tradeoff(A, B, Q, R[, N], noise=...)

    Compute the trade-off between nominal cost and robust stability margin.

    The gains run from the ordinary LQR gain to that of `robust_design`. Those between come from the
    steps of that design, and from its methods "shared" and "auxiliary" stopped short of their
    limits. A gain that another beats in both cost and margin is left out.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, usually a `MultNoiseStateSpace`. Give either this, or A and B.
    A, B : array_like
        The dynamics and input matrices, in place of `sys`. They are **discrete-time** unless
        ``dt=0`` is given.
    Q, R : array_like
        The state and input weights of the cost. A scalar stands for that multiple of the identity.
    N : array_like, optional
        The cross weight, by default zero. ``[[Q, N], [N', R]]`` must be positive semidefinite.
    noise : NoiseTerm or list of NoiseTerm, optional
        The directions of the model's errors. If given, they replace the system's own NoiseTerms and
        Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.
    weights : array_like, dict or Ellipsoid, optional
        The deviations of which each margin is a multiple: one number for each uncertain element
        (`Parameter` or `NoiseTerm`), or a dict by name. By default the Parameters' ranges, and the
        NoiseTerms' standard deviations. See `robust_margin`.
    bounds : float, array_like, dict or Ellipsoid, optional
        In place of `weights`, how far each element may deviate from its nominal value. The gains
        are then designed directly for ever larger fractions of these deviations, and their proved
        margins are usually larger than those fractions. The default is the Parameters' ranges, and
        ``np.inf`` asks for the largest margin. It is needed where the margin has no maximum.
    one_sided : bool, optional
        If True, consider only deviations above the nominal values. The default is False.
    integral_action : array_like, optional
        A matrix C. Integrators of ``C x`` are appended to the state, and Q, N and K cover them too.
    decay : float, optional
        A decay rate that every pole of every plant must beat, by default 0; see `robust_margin`.
    points : int, optional
        The largest number of designs on the curve, from 2 to 1000. The default is 12.
    time_limit : float, optional
        Seconds after which to return the best result so far. By default there is no limit.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds of work.

    Returns
    -------
    RobustTradeoff
        The `designs` with their `costs` and margins (`scales`), and a `plot` method.

    Raises
    ------
    UnstabilizableError
        If (A, B) is not stabilizable.
    ValueError
        If there are no `bounds` or ranges and the margin has no maximum, as is usual in continuous
        time.

    See Also
    --------
    robust_design, robust_margin

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]])
    >>> curve = mn.robust_tradeoff([[1, 0.1], [0.5, 1]], [0, 0.1], 1, 1, noise=mass)
    >>> curve.scales[[0, -1]].round(2), curve.costs[[0, -1]].round()
    (array([0.41, 9.94]), array([  313., 20248.]))
    """
    options = Options(
        weights=weights,
        bounds=bounds,
        one_sided=one_sided,
        integral_action=integral_action,
        decay=decay,
    )
    plants, weight = design_problem(
        "robust_tradeoff", args, options, noise=noise, dt=dt, Q=Q, R=R, N=N
    )
    points = checks.count(points, "points", 2, _MOST_POINTS)
    with working(
        "robust_tradeoff", plants.shape[0], DESIGN, progress=progress, time_limit=time_limit
    ) as report:
        return RobustTradeoff(tuple(map(packaged, plants.tradeoff(weight, points, report))))
