"""Output feedback for a whole box, with no structure to give: robust_lqg and its result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from control import ControlDimension, StateSpace
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from . import _deadline as deadline
from ._analysis.norms import H2
from ._arguments.costs import cost_of
from ._arguments.effort import DESIGN, working
from ._arguments.parsing import parse_uncertain
from ._linalg.dense import gram_root
from ._model.printout import NOT_PROVED, bound, setting, with_margin
from ._model.results import Result
from ._support import checks
from ._support.progress import stage
from ._support.time_base import hinting_design
from ._support.warning import caution
from ._synthesis.structured import lqg_starts
from ._synthesis.structured.goals import LeastNorm
from ._synthesis.structured.multistart import Multistart
from ._synthesis.structured.structures import CompensatorStructure
from ._synthesis.structured.tune import MOST_STATES, MOST_UNKNOWNS, tune
from ._uncertainty.box import required_box, uncertain_system
from ._uncertainty.box_set import margin_of_design
from .margins import RobustMargin
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["RobustCompensator", "robust_lqg"]


@dataclass(frozen=True, eq=False, repr=False)
class RobustCompensator(Result):
    """An output-feedback controller and its proved cost: the result of `robust_lqg`.

    Attributes
    ----------
    controller : control.StateSpace
        The controller as a system from y to ``-u``. The loop is ``ct.feedback(sys, controller)``.
    cost : float
        A proved bound: no plant within the ranges has a higher average of ``x' Q x + u' R u``. It
        is ``inf`` if no bound could be proved, and the result is then false in an ``if``.
    attained : float
        The cost of the worst plant that was found. The true worst case lies between the two.
    margin : RobustMargin or None
        The robust stability margin of the loop. None if nothing is uncertain.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    robust_lqg
    """

    system: MultNoiseStateSpace  # The controller. A plain StateSpace cannot be pickled.
    cost: float
    attained: float
    margin: RobustMargin | None
    is_out_of_time: bool = False

    def __bool__(self) -> bool:
        return bool(self.cost < np.inf)

    @property
    def controller(self) -> StateSpace:
        return self.system.nominal

    def __repr__(self) -> str:
        lines = [f"Controller of order {self.system.nstates}"]
        lines.append(f"Worst-case average cost: {bound(self.cost, self.attained, is_upper=True)}")
        return with_margin(lines, setting(self.system.dt), self)


def robust_lqg(
    sys: Any,
    Q: ArrayLike,
    R: ArrayLike,
    W: ArrayLike,
    V: ArrayLike,
    *,
    order: int | None = None,
    bounds: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustCompensator:
    r"""Design an output-feedback controller with a low worst-case LQG cost.

    It robustly stabilizes every plant within the ranges, and seeks the least value of

    .. math:: J = \max_\mu \lim_{t \to \infty} E[x^T Q x + u^T R u],

    where :math:`\mu` runs over the constant deviations of the uncertain elements (`Parameter` or
    `NoiseTerm`). The plant may be discrete-time or continuous-time.

    The search starts from `mlqg`, widens the ranges on which the loop is stable, and then lowers
    the cost. The optimum is only **local**. The cost and the margin are proved afterwards. As in
    `mlqg`, the controller has no feedthrough.

    Parameters
    ----------
    sys : control.StateSpace
        The uncertain plant, usually a `MultNoiseStateSpace`. Its outputs are the measurements.
    Q, R : array_like
        The state and input weights of the cost, both positive semidefinite. A scalar stands for
        that multiple of the identity.
    W, V : array_like
        The covariances of additive white noise on the state and on the output (in continuous time,
        their intensities). A scalar stands for that multiple of the identity.
    order : int, optional
        The controller's number of states. By default the plant's.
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
    RobustCompensator
        The `controller`, the proved bound on its `cost`, and its `margin`.

    Raises
    ------
    UnstabilizableError
        If no controller is found that is proved to stabilize every plant. Its `limit` is the
        fraction of the ranges that was reached.
    ValueError
        If a weight or a covariance is not positive semidefinite.

    See Also
    --------
    robust_tune : Tune a controller whose structure you give.
    robust_design : State feedback.
    mlqg : The same for white noise, in place of constant errors.

    Examples
    --------
    >>> a = mn.Parameter("a", 1, range=(0, 3))
    >>> design = mn.robust_lqg(mn.mnss(a, 1, 1, 0, dt=0), 1, 1, 1, 1)
    >>> design.margin.met, round(design.attained)
    (True, 240)
    """
    parsed, model = parse_uncertain("robust_lqg", sys)
    n, m = parsed.B.shape
    p = sys.noutputs
    if not p:
        raise ControlDimension("the system has no outputs, so nothing is measured")
    order = checks.count(n if order is None else order, "order", 1, MOST_UNKNOWNS // (m + p))
    checks.count(n + order, "the number of states in the loop", 1, MOST_STATES)
    cost = cost_of(Q, R, None, n, m).semidefinite()
    box = required_box(parsed, bounds)
    W, V = checks.covariance(W, "W", n), checks.covariance(V, "V", p)
    plant = uncertain_system(parsed, box.sides)
    roots = (cost[:n, :n], cost[n:, n:], W, V)
    structure = CompensatorStructure(plant, [gram_root(X) for X in roots], order)
    work = working("robust_lqg", n + order, DESIGN, progress=progress, time_limit=time_limit)
    with work as report, hinting_design(parsed.dt):
        starts = lqg_starts.starts(structure, cost, block_diag(W, V))
        goal = LeastNorm(H2)
        rng = np.random.default_rng(0)
        with deadline.part(0.9):
            found = tune(
                partial(Multistart, structure, goal, goal), starts, rng, stage(report, 0, 0.9)
            )
        controller = mnss(*structure.matrices(found.x), 0, parsed.dt)
        loop = MultNoiseStateSpace(model, dt=parsed.dt).feedback(controller)
        margin = margin_of_design(loop, box, stage(report, 0.9, 1))
        is_out_of_time = deadline.has_run_out()
    if found.proved == np.inf and not is_out_of_time:
        caution(NOT_PROVED)
    if found.is_at_limits:
        caution("The controller's gains grow without limit, as they may if R or V is singular")
    return RobustCompensator(
        controller,
        float(np.nextafter(found.proved**2, np.inf)),
        found.attained**2,
        RobustMargin(**margin) if margin else None,
        is_out_of_time,
    )
