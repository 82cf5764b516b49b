"""Robust stability, or how far a model may be wrong: robust_margin and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension, ControlPlot, TransferFunction
from numpy.typing import ArrayLike

from ._analysis.certificates.theorem_3_2 import COROLLARIES
from ._analysis.stability_margin import METHODS
from ._arguments.effort import PROOF, working
from ._arguments.parsing import parse, with_any_states
from ._linalg.dense import Array, is_definite
from ._model import printout
from ._model.blocks import zeros_of_delays
from ._model.results import Result, values_at, with_systems
from ._plots import margin_plot, mu_plot
from ._support import checks
from ._support.warning import caution
from ._uncertainty.block_set import NamedSystems
from ._uncertainty.box_or_ellipsoid import uncertainty_set
from ._uncertainty.uncertainty_set import Options
from .ellipsoid import Ellipsoid
from .statesp import MultNoiseStateSpace

__all__ = ["RobustMargin", "robust_margin"]


@dataclass(frozen=True, eq=False, repr=False)
class RobustMargin(Result):
    """A proved robust stability margin: the result of `robust_margin`.

    The margin is a *box*, that is, a range for each uncertain element such that the loop is stable
    for all combinations of values within those ranges. Its size is a `scale`: a multiple of the
    ranges that were stated. The true margin lies between `scale` and `upper_scale`. Below,
    ``mu[k]`` is the deviation of the k-th element from its nominal value. The NoiseTerms come
    first, and then the Parameters in order of name.

    It prints as a table. In an ``if``, it is false where ranges were required, with ``bounds=`` or
    by the Parameters, and are not proved stable.

    Attributes
    ----------
    scale : float
        The margin that is proved: how many times as far as `weights` the elements may deviate. With
        stated ranges, how many times as far those may reach on each side.
    upper_scale : float
        The scale at which the unstable plant `worst_case` lies, or ``inf`` if none is known.
    gap : float
        How much larger than the proved margin the true one can be: ``upper_scale / scale - 1``.
    met : bool or None
        True if the required ranges are proved stable, False if they hold `worst_case`, and None if
        that is undecided or none were required. With `one_sided`, a range that reaches below its
        nominal value is never proved whole.
    ranges : dict
        By name, the lowest and the highest value that is proved stable. For an `UncertainDynamics`,
        those are peak gains.
    bounds : ndarray
        ``scale * weights``. The loop is stable for every constant ``|mu[k]| < bounds[k]``, or
        ``0 <= mu[k] < bounds[k]`` if `one_sided`. An element of weight zero stays nominal.
    weights : ndarray
        Each element's deviation at scale 1. For a Parameter with a range, it is the distance from
        the nominal value to the nearer end.
    sides : ndarray or None
        With stated ranges, how far they reach below and above the nominal values, as two rows.
    worst_case : ndarray or None
        Deviations `mu` at which the loop is not stable, if they were looked for and found. They act
        together: one element by itself may go much further.
    worst_parameters : dict or None
        The values of that plant by name, as `MultNoiseStateSpace.at` takes them. That of an
        `UncertainDynamics` is a stable system.
    frequency : float or None
        With an `UncertainDynamics` or a delay, the frequency of that plant's unstable pole.
    loop : MultNoiseStateSpace
        The closed loop that the margin is about.
    method : str
        The name of the method that gave the proof.
    P : ndarray or None
        A Lyapunov matrix common to all plants within the proved ranges (quadratic stability). Where
        there is one, the margin also holds for parameters that vary in time.
    one_sided : bool
        Whether only the deviations ``mu >= 0`` were considered.
    decay : float
        The decay rate that was asked for. If it is not zero, "stable" means faster than that.
    region : Ellipsoid or None
        The confidence region, if the margin is about one. Stability is then proved for `scale`
        times that region, and `weights` is a box that lies inside it.
    cost_bound : float or None
        From a design for an `Ellipsoid`: no plant in it has a cost matrix with a larger trace.
    is_tolerance : bool
        Whether the ranges of scale 1 were required, with ``bounds=`` or by the Parameters' ranges.
    is_time_varying : bool
        Whether errors that vary in time were asked for. `worst_case` is still a constant one.
    is_undefined : bool
        Whether the model is not defined at `worst_case`, as past a mass of zero.
    is_first_order : bool
        Whether the method answered for ``sys.first_order``, the model that is linearized in its
        parameters, and not for `sys`.
    is_borderline : bool
        Whether `worst_case` is only known to be within rounding error of the stability boundary. It
        then does not make `met` False.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds, but may be little.

    See Also
    --------
    robust_margin, robust_design
    """

    scale: float
    weights: Array
    one_sided: bool
    method: str
    P: Array | None
    worst_case: Array | None
    upper_scale: float
    loop: MultNoiseStateSpace
    is_tolerance: bool = False
    sides: Array | None = None
    is_undefined: bool = False
    is_first_order: bool = False
    decay: float = 0.0
    is_time_varying: bool = False
    region: Ellipsoid | None = None
    cost_bound: float | None = None
    is_borderline: bool = False
    is_out_of_time: bool = False
    worst_dynamics: NamedSystems = ()
    frequency: float | None = None

    @property
    def met(self) -> bool | None:
        """Whether the loop is stable on the whole box that was asked for, if that is known."""
        if not self.is_tolerance or self.is_first_order or self.scale < 1 < self.upper_scale:
            return None
        if self.scale < 1:
            return None if self.is_borderline else False
        return None if self._is_half_covered else True

    def __bool__(self) -> bool:
        return bool(self.met) or not self.is_tolerance

    @property
    def _stated(self) -> Array:
        """How far the box that was asked for reaches. `one_sided` does not shorten a range."""
        model = self.loop._model
        reach = self._reach.copy()
        if self.sides is not None:
            reach[0, model.own :] = model.sides()[0, model.own :]
        return reach

    @property
    def _is_half_covered(self) -> bool:
        return self.one_sided and bool(self._stated[0].any())

    @property
    def bounds(self) -> Array:
        return np.where(self.weights > 0, self.scale, 0.0) * self.weights

    @property
    def gap(self) -> float:
        """How much larger than the proved box the true one can be, as a fraction of it."""
        if self.scale == np.inf:
            return 0.0
        return self.upper_scale / self.scale - 1 if self.scale else np.inf

    @property
    def _reach(self) -> Array:
        """How far the box of scale 1 reaches below and above the nominal values."""
        sides = np.array([self.weights] * 2) if self.sides is None else self.sides
        return sides * [[0], [1]] if self.one_sided else sides

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value that is proved for each term, by name."""
        model, reach = self.loop._model, self._reach
        moves = np.where(reach > 0, self.scale, 0.0) * reach * [[-1], [1]]
        ends = model.centres + moves
        # Beside a large nominal value, an end could round outward.
        is_outside = np.abs(ends - model.centres) > np.abs(moves)
        low, high = np.where(is_outside, np.nextafter(ends, model.centres), ends)
        for parameter, zero, slope in zeros_of_delays(model.blocks):
            k = model.labels.index(parameter)
            low[k], high[k] = (
                (max(low[k], zero), high[k]) if slope > 0 else (low[k], min(high[k], zero))
            )
        found = dict(zip(model.names, zip(low.tolist(), high.tolist(), strict=True), strict=True))
        return found | {each.name: (0.0, self.scale * each.bound) for each in model.dynamic_blocks}

    @property
    def worst_parameters(self) -> dict[str, Any] | None:
        """The values at `worst_case` by name, as `MultNoiseStateSpace.at` takes them."""
        if self.worst_case is None:
            return None
        values = values_at(self.loop._model, self.worst_case)
        return with_systems(values, self.worst_dynamics, self.loop.dt)

    def plot(self, ax: Any = None, *, terms: Any = None, title: str | None = None) -> ControlPlot:
        """Plot where the loop is stable, together with the ranges that are proved.

        For one uncertain element, it shows how near the poles are to instability, against that
        element's value. For two, it shows the stable region in their plane. The picture is computed
        on a grid; only the ranges are proved.

        With an `UncertainDynamics` or a delay, it shows the bounds on the structured singular
        value, mu, against frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default the current axes if they are empty, or else a new
            figure.
        terms : int, str or list, optional
            One or two uncertain elements to show, by number or name. The others are held at their
            nominal values. It is needed if there are more than two.
        title : str, optional
            The title of the plot.

        Returns
        -------
        control.ControlPlot
            The lines, the axes and the figure.
        """
        model = self.loop._model
        if model.opened and terms is None:
            return mu_plot.drawn(self, ax, title)
        model.without_blocks("a plot of the stable region")
        return margin_plot.drawn(self, ax, terms, title)

    def __repr__(self) -> str:
        return printout.margin(self, self.loop._model)


def robust_margin(
    *args: Any,
    K: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: Any = None,
    bounds: Any = None,
    one_sided: bool = False,
    integral_action: ArrayLike | None = None,
    decay: float = 0.0,
    time_varying: bool = False,
    method: str = "auto",
    Q: ArrayLike | None = None,
    rtol: float = 0.01,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustMargin:
    r"""robust_margin(sys[, K]) or robust_margin(A[, B, K], noise=...)

    Compute the robust stability margin: how far the model may be wrong with the loop still stable.

    Each uncertain element, that is, each `Parameter` or `NoiseTerm`, deviates from its nominal
    value by an unknown constant :math:`\mu_k`. With the `weights` :math:`w_k`, the margin is the
    largest scale s for which

    .. math::

        \begin{aligned}
        &A - B K + \sum_k \mu_k (A_k - B_k K) \\
        &\text{is stable for all } |\mu_k| < s w_k.
        \end{aligned}

    With Parameters, or after sampling, the exact dependence on :math:`\mu` takes the place of that
    sum, and each side of a range is stretched by s. So a margin above 1 means that every plant
    within the stated ranges is stable. The bound of each `UncertainDynamics` is multiplied by s
    too, and a `delay` is the true one, not an approximation.

    The result is *proved*: it holds for all those plants, and not only for samples of them.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        The uncertain closed loop; or with K, the plant in state space. Give either this, or A.
    A, B : array_like
        The dynamics and input matrices, in place of `sys`. B is given only together with K. They
        are **discrete-time** unless ``dt=0`` is given.
    K : array_like, optional
        The gain of ``u = -K x``. Without it, the margin is that of the system as it stands.
    noise : NoiseTerm or list of NoiseTerm, optional
        The directions of the model's errors. If given, they replace the system's own NoiseTerms and
        Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.
    weights : array_like, dict or Ellipsoid, optional
        Each element's deviation at scale 1: one number for each (the NoiseTerms first, then the
        Parameters in order of name), or a dict by name, whose missing elements stay nominal. By
        default the Parameters' ranges, and the NoiseTerms' standard deviations. An
        `UncertainDynamics` keeps its own bound, unless a dict names it. For an `Ellipsoid` from
        `estimate_model`, the margin is a multiple of that region, found from one H-infinity norm.
    bounds : float, array_like, dict or Ellipsoid, optional
        In place of `weights`, the deviations that the loop must tolerate, in the same forms or as
        one number for all. The result's `met` says whether it does. The default method stops as
        soon as it knows, so the result's `scale` is then not the full margin.
    one_sided : bool, optional
        If True, consider only the deviations ``mu >= 0``. The default is False.
    integral_action : array_like, optional
        For a gain that was designed with ``integral_action=C``, the same matrix C. K then covers
        the integrators of ``C x`` too.
    decay : float, optional
        A decay rate that every pole must beat, by default 0. Real parts must be below ``-decay``,
        or in discrete time magnitudes below ``exp(-decay * dt)``, with ``dt=True`` counting as 1.
    time_varying : bool, optional
        If True, the elements may change in time, as fast as they like. The proof is then one
        Lyapunov matrix for all plants (quadratic stability), as it always is with the methods other
        than "auto". The default is False.
    method : str, optional
        How to prove the margin. The theorems are those of Gravell, Mohajerin Esfahani and Summers
        (2020), arXiv:2004.08019.

        * "auto" (the default) bounds the true margin from both sides. It never proves less than the
          other methods, except possibly "sdp".
        * "shared" is Theorem 3.2. "shared-zeta", "shared-linear" and "shared-eig" are its
          corollaries, for discrete time only.
        * "auxiliary" is Theorem 4.1.
        * "sdp" is a semidefinite program over the corners of the ranges. It needs cvxpy.

        All but "auto" and "auxiliary" need the loop to be mean-square stable when the elements are
        white noise of their variances. If the matrices are not affine in the elements, all but
        "auto" answer for the linearized ``sys.first_order``, with a `ModelWarning`.
    Q : array_like, optional
        The positive definite weight in the Lyapunov equation of Theorem 3.2; by default the
        identity.
    rtol : float, optional
        The relative distance between the lower and the upper bound that "auto" aims for, by default
        0.01. A smaller one never proves less. "sdp" bisects to a hundredth of it.
    time_limit : float, optional
        Seconds after which to return the best result so far, which then says that the time ran out.
        A long limit also allows more work than usual. Without one, results repeat exactly.
    progress : bool, optional
        By default, work that passes two seconds shows a bar in a terminal or a notebook. True shows
        it at once, or prints lines if standard error is a pipe; False shows nothing.

    Returns
    -------
    RobustMargin
        The proved margin `scale`, the `ranges` that it stands for, whether the stated ones are
        `met`, and the `worst_parameters` of an unstable plant.

    Raises
    ------
    UnstableError
        If the nominal loop is not stable, or is slower than `decay`.
    ValueError
        If a value makes no sense, such as a negative weight, or the method does not suit the
        system.

    See Also
    --------
    robust_design : Design a gain for a large margin.
    worst_case_gain, worst_disk_margins : Robust performance, and gain and phase margins.
    stability_limit : The margin for white noise, in place of constant errors.
    control.stability_margins : The classical margins of one plant.

    Examples
    --------
    >>> print(mn.robust_margin(0.6, noise=mn.NoiseTerm(A=1, name="pole")))
    Stable for every constant error mu with |mu| < bound (proved by branch-and-bound)
    Time base: discrete time
      term  weight     bound  unstable at
      pole       1  0.399999     0.400001
    Robust stability margin: at least 0.399999, at most 0.400001 (gap 0.0001%)
    >>> mn.robust_margin(0.6, noise=mn.NoiseTerm(A=1), bounds=0.3).met
    True
    """
    is_closed = K is not None or len(args) > 1
    gain = {"K": K} if is_closed else {}
    if len(args) == 1 and isinstance(args[0], TransferFunction):
        args = (with_any_states(args[0], K, noise, Q),)
        if checks.flag(time_varying, "time_varying"):
            caution(
                "a transfer function says nothing of coefficients that vary in time, so this "
                "margin is that of one realization, mn.ss(sys). Write the model in the states "
                "that you mean, with mn.ss(A, B, C, D)"
            )
    # What is proved only for matrices, and so not for dynamic blocks or true delays.
    in_states = {
        "state feedback": is_closed,
        "decay=": checks.number(decay, "decay"),
        "time_varying=True": checks.flag(time_varying, "time_varying"),
        f'method="{method}"': checks.choice(method, "method", METHODS) != "auto",
        "an ellipsoid": isinstance(weights, Ellipsoid) or isinstance(bounds, Ellipsoid),
    }
    parsed, rest = parse(
        "robust_margin",
        args,
        noise,
        dt,
        inputs=is_closed,
        optional=gain,
        reading="uncertainty",
        refused_as=next((what for what, is_asked in in_states.items() if is_asked), None),
    )
    if integral_action is not None and not is_closed:
        raise ControlArgument("integral_action needs the gain K that was designed with it")
    options = Options(
        weights=weights,
        bounds=bounds,
        one_sided=one_sided,
        integral_action=integral_action,
        decay=decay,
        time_varying=time_varying,
    )
    plants = uncertainty_set(parsed, options)
    n, m = plants.shape
    if is_closed and rest[0] is None and not hasattr(args[0], "dt"):
        raise ControlDimension("with A and B, robust_margin needs K too: robust_margin(A, B, K)")
    K = np.zeros((m, n)) if not rest or rest[0] is None else checks.gain(rest[0], m, n)
    if method in COROLLARIES and not parsed.discrete:
        raise checks.BadValue(f'method="{method}" has no continuous-time form; use "shared"')
    Q = np.eye(n) if Q is None else checks.symmetric(Q, "Q", n)
    if not is_definite(Q):
        raise checks.BadValue("Q must be positive definite")
    rtol = checks.fraction(rtol, "rtol")
    with working("robust_margin", n, PROOF, progress=progress, time_limit=time_limit) as report:
        return RobustMargin(**plants.margin(K, method, Q, rtol, report))
