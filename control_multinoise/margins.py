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
    """A box of parameters on which a loop is proved stable. It prints as a table.

    In an ``if``, it is false where a tolerance was asked for and is not proved.

    Attributes
    ----------
    bounds : ndarray
        ``scale * weights``. The loop is stable for every constant ``|mu[k]| < bounds[k]``, or
        ``0 <= mu[k] < bounds[k]`` if `one_sided`. A term of weight zero is held at zero. For
        a Parameter, `mu` is the deviation from its nominal value, and its weight is the nearer
        side of its range.
    ranges : dict
        By name, the lowest and the highest value that is proved. For an `UncertainDynamics`, those
        are peak gains.
    scale : float
        With stated ranges, how many times as far they may reach on each side.
    weights : ndarray
    one_sided : bool
    method : str
        What gave the proof.
    P : ndarray or None
        A Lyapunov matrix common to the whole box. Where there is one, the bound also holds for
        parameters that vary in time.
    worst_case : ndarray or None
        A `mu` at which the loop is not stable, if one was looked for and found. It is one joint
        point: a term by itself may go much further.
    worst_parameters : dict or None
        The values at that point, by name. That of an `UncertainDynamics` is a stable system.
    upper_scale : float
        The scale of the box that `worst_case` lies on, or ``inf``. The true margin lies between
        `scale` and this.
    gap : float
        ``upper_scale / scale - 1``.
    loop : MultNoiseStateSpace
        The closed loop that the margin is about.
    is_tolerance : bool
        Whether the box of scale 1 was asked for, with ``bounds=`` or by the Parameters' ranges.
    met : bool or None
        True if that box is proved, False if it holds `worst_case`, and None if that is undecided
        or no box was asked for. With `one_sided`, a range that reaches below its nominal value is
        never proved whole.
    sides : ndarray or None
        With stated ranges, how far they reach below and above the nominal values, as two rows.
    is_undefined : bool
        Whether the model is not defined at `worst_case`, as past a mass of zero.
    is_first_order : bool
        Whether one of the paper's methods answered for ``sys.first_order``, not for `sys`.
    decay : float
        The rate that was asked for. If it is not zero, "stable" above means faster than that.
    is_time_varying : bool
        Whether errors that vary in time were asked for. `worst_case` is still a constant one.
    region : Ellipsoid or None
        If the margin is about one, it is proved for `scale` times that. `weights` is then a box
        that lies inside it.
    cost_bound : float or None
        From a design for an ellipsoid: no plant in that has a cost matrix with a larger trace.
    is_borderline : bool
        Whether `worst_case` is only known to be within rounding of the stability boundary. It then
        refutes no tolerance.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds, but may be little.
    frequency : float or None
        With an `UncertainDynamics` or a delay: where the unstable plant has its pole.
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
        """Plot stability against one term, or the stable region of a pair, with the proved box.

        With more than two terms, `terms` picks one or two by number or name, and the others are
        held at their nominal values. The picture is sampled; only the box is proved.

        With an `UncertainDynamics` or a delay, it shows the bounds on mu against frequency.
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
    """robust_margin(sys[, K]) or robust_margin(A[, B, K], noise=...)

    Prove how far the model may be wrong. Each term is read as an unknown constant ``mu[k]``, and
    the result is a box of them on which ``A - B K + sum mu[k] (A_k - B_k K)`` is stable. With
    Parameters, or after sampling, it is the exact dependence that counts. The bound of each
    `UncertainDynamics` grows with the box, and a `delay` is the true one. Bare matrices are
    discrete-time unless ``dt=0`` is given.

    Parameters
    ----------
    K : array_like, optional
        The gain of ``u = -K x``. Without it, the margin is that of the system as it stands.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own terms.
    dt : float or True, optional
        The time base of bare matrices.
    weights : array_like or dict, optional
        The shape of the box: one number for each term, or a dict by name, whose missing terms
        stay nominal. By default the Parameters' ranges, and the NoiseTerms' standard deviations.
        An `UncertainDynamics` keeps its own bound, unless a dict names it.
    bounds : array_like or dict, optional
        In place of `weights`, a tolerance for each term, or one for all. The result says whether
        it is `met`. "auto" stops as soon as it knows, so its `scale` is then not the margin.
        Either may be an `Ellipsoid` from `estimate_model`, whose margin is one H-infinity norm.
    one_sided : bool
        Consider only ``mu >= 0``.
    integral_action : array_like, optional
        The matrix C that a gain was designed with. K then covers the integrators of ``C x`` too.
    decay : float
        A rate that every pole must beat: real parts below ``-decay``, or in discrete time sizes
        below ``exp(-decay * dt)``, with ``dt=True`` counting as 1.
    time_varying : bool
        Whether the terms may change in time, as fast as they like. The proof is then one Lyapunov
        matrix for the whole box. The paper's methods always give one.
    method : str
        "auto" brackets the true margin, and is never below the others that need no extra.
        "shared" is the paper's Theorem 3.2, and "shared-zeta", "shared-linear" and "shared-eig"
        are its corollaries (discrete time only). "auxiliary" is Theorem 4.1. "sdp" is the vertex
        program, and needs cvxpy. All but "auto" and "auxiliary" need the loop to be mean-square
        stable at the terms' variances. On a plant that is not affine, they answer for its
        `first_order`, with a `ModelWarning`.
    Q : array_like, optional
        The positive definite weight of Theorem 3.2; by default the identity.
    rtol : float
        The gap that "auto" aims for; a smaller one never proves less. "sdp" bisects to a
        hundredth of it.
    time_limit : float, optional
        Seconds. The call then returns the best that it has proved, and says if the time ran out. A
        long limit also allows more work than usual. Without one, results repeat exactly.
    progress : bool, optional
        By default, work that passes two seconds shows a bar in a terminal or a notebook. True
        shows it at once, or prints lines if standard error is a pipe; False shows nothing.

    Returns
    -------
    RobustMargin

    Raises
    ------
    UnstableError
        If the nominal loop is not stable, or slower than `decay`.

    Examples
    --------
    >>> print(mn.robust_margin(0.6, noise=mn.NoiseTerm(A=1, name="pole")))
    Stable for every constant |mu| < bound (proved by branch-and-bound)
    Time base: discrete time
      term  weight     bound  unstable at
      pole       1  0.399999     0.400001
    Proved scale 0.399999, unstable at 0.400001 (gap 0.0001%)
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
