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
    """Designs in order of rising cost and rising margin. It prints as a table.

    Attributes
    ----------
    designs : tuple of RobustDesign
    costs : ndarray
        The trace of each design's nominal cost matrix.
    scales : ndarray
        The scale of each design's proved box.
    bounds : ndarray
        The boxes themselves, as an array (design, term).
    gains : ndarray
        An array (design, input, state).
    is_out_of_time : bool
        Whether `time_limit` cut the work short.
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
        rows = (f"{k:6}  {rounded_down(scale):>12}  {cost:12.6g}" for k, (scale, cost) in pairs)
        timebase = timebase_name(self.designs[0].margin.loop.dt)
        lines = [f"design  proved scale  nominal cost  ({timebase})", *rows]
        return "\n".join([*lines, OUT_OF_TIME] if self.is_out_of_time else lines)

    def plot(self, *fmt: str, ax: Any = None, title: str | None = None, **line: Any) -> ControlPlot:
        """Plot the nominal cost against the proved margin. Other arguments style the line."""
        first = self.designs[0].margin
        if first.sides is not None:
            margins, label = self.scales, "Proved multiple of the stated ranges"
        elif len(first.weights) == 1:
            margins = self.bounds[:, 0]
            label = f"Proved bound on {next(iter(first.ranges))}"
        else:
            margins, label = self.scales, "Proved scale of the box"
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

    Gains from the noise-free regulator to that of `robust_design`, each with its nominal cost and
    its proved margin. Those between come from the paper's two algorithms, stopped short of their
    limits, and from the design's own steps. A gain that another beats on both counts is left out.

    Parameters
    ----------
    Q, R, N, noise, dt, weights, one_sided, integral_action, decay, time_limit, progress
        As for `robust_design`.
    bounds : array_like or dict, optional
        Use direct designs for ever larger fractions of this box instead. Their proved margins are
        usually larger than their boxes. It is needed wherever `robust_design` needs it. The
        Parameters' ranges are the default, and ``np.inf`` asks for the largest margin.
    points : int
        The most designs on the curve; at most 1,000.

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
