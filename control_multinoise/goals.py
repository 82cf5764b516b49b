"""Specifications for every plant. A goal checks itself, and `robust_tune` tunes for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from control import ControlDimension, InputOutputSystem

from . import _deadline as deadline
from ._analysis.norms import H2, H_INFINITY, Norm
from ._analysis.stability_margin import RTOL
from ._arguments.effort import PROOF, working
from ._arguments.parsing import own_system, parse_uncertain, require_one_channel
from ._family.plant_matrix import deviations
from ._lti import disk_margins, pole_regions
from ._model import printout
from ._model.interconnection.feedback import skewed_sensitivity
from ._model.interconnection.operators import operand
from ._model.results import Result, with_systems
from ._model.weighting import over_limit
from ._support import checks
from ._synthesis.structured.goals import LeastNorm
from ._synthesis.structured.specifications import PoleLimits, StepLimits
from ._uncertainty.block_set import NamedSystems
from ._uncertainty.box import required_box, uncertain_system
from ._uncertainty.hidden_poles import cancelled_pole
from ._uncertainty.requirements import Requirement, Row, check_fields
from .statesp import mnss

__all__ = ["DiskMargins", "Gain", "GoalCheck", "H2Norm", "Poles", "Step"]

# A goal that lies within its proof's gap is proved again, with a gap down to this.
_LEAST_GAP = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class GoalCheck(Result):
    """What is proved about one goal: the result of a goal's `check`.

    It prints in the goal's own units. In an ``if``, it is true if the goal is met.

    Goals are compared by a *measure*: the value divided by its upper limit, or the lower limit
    divided by the value. So the measure is 1 where the goal is just met, and lower is better.

    Attributes
    ----------
    met : bool or None
        True if every plant within the ranges is proved to meet the goal, False if one is known not
        to, and None if that is undecided. An unstable plant meets no goal.
    lower, upper : float
        Bounds on the worst plant's measure. One plant attains `lower`, and none passes `upper`.
    worst_parameters : dict or None
        The values of a plant that has the measure `lower`, as `MultNoiseStateSpace.at` takes them.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    robust_tune
    """

    # For each limit: its label, itself, and whether it is an upper one; what is proved and attained
    # as a measure; and the same two in its own units.
    rows: tuple[tuple[str, float, bool, float, float, float, float], ...]
    worst_values: tuple[tuple[str, float], ...] | None
    worst_dynamics: NamedSystems
    is_unstable: bool
    dt: Any
    frozen: tuple[str, ...]
    approximated: tuple[str, ...]
    is_out_of_time: bool
    cause: str = ""  # About a pole that is not stable, but cancels.

    @property
    def upper(self) -> float:
        return max(row[3] for row in self.rows)

    @property
    def lower(self) -> float:
        return max(row[4] for row in self.rows)

    @property
    def met(self) -> bool | None:
        return True if self.upper <= 1 else False if self.lower > 1 else None

    def __bool__(self) -> bool:
        return bool(self.met)

    @property
    def worst_parameters(self) -> dict[str, Any] | None:
        if self.worst_values is None:
            return None
        return with_systems(dict(self.worst_values), self.worst_dynamics, self.dt)

    def __repr__(self) -> str:
        return printout.goal_check(self)


def _positive(value: Any, name: str, most: float = np.inf) -> float:
    if not 0 < (number := checks.number(value, name)) < most:
        span = "positive" if most == np.inf else f"between 0 and {most:g}"
        raise checks.BadValue(f"{name} must be {span}, but is {number:g}")
    return number


def _given(function: str, **limits: tuple[Any, float]) -> dict[str, float]:
    """Those that are not None, each checked against the most that it can be."""
    found = {key: _positive(x, key, most) for key, (x, most) in limits.items() if x is not None}
    if not found:
        raise checks.BadValue(f"{function} needs at least one of {', '.join(limits)}")
    return found


def _at_most(label: str, limit: float, detail: int = 0) -> Row:
    return Row(label, limit, True, lambda measure: float(limit * measure), detail)


def _at_least(label: str, limit: float, detail: int = 0) -> Row:
    return Row(label, limit, False, lambda x: float(limit / x) if x else np.inf, detail)


class _Goal:
    """A subclass gives its requirement. It is immutable."""

    def __init__(self, system: Any, *args: Any, **limits: Any) -> None:
        self._function = f"goals.{type(self).__name__}"
        self.system, self._args = own_system(self._function, system), args
        self._limits = {key: x for key, x in limits.items() if x is not None}

    def _require(
        self, system: Any, goal: Any, rows: Sequence[Row], *, takes_blocks: bool = False
    ) -> None:
        refused_as = None if takes_blocks else self._function
        parsed, _ = parse_uncertain(
            self._function, mnss(system), inputs=False, refused_as=refused_as
        )
        self._requirement = Requirement(parsed, goal, rows)

    def _require_norm(self, system: Any, norm: Norm, rows: Sequence[Row], **options: Any) -> None:
        if not (system.ninputs and system.noutputs):
            raise ControlDimension("a gain needs at least one input and one output")
        goal = partial(LeastNorm.of_system, norm=norm, **options)
        self._require(system, goal, rows, takes_blocks=norm is H_INFINITY)

    def check(self, *, time_limit: float | None = None, progress: bool | None = None) -> GoalCheck:
        """Prove that every plant within the ranges meets the goal, or find one that does not.

        The ranges are those of the Parameters, and one standard deviation of each `NoiseTerm`.

        Parameters
        ----------
        time_limit : float, optional
            Seconds after which to return the best result so far. By default there is no limit.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds of work.

        Returns
        -------
        GoalCheck
            The verdict `met`, and the `worst_parameters` that were found.
        """
        parsed, make, rows = self._requirement
        sides = required_box(parsed, None).sides
        goal = make(system := uncertain_system(parsed, sides))
        effort: Any = {"progress": progress, "time_limit": time_limit}
        with working(self._function, parsed.model.n, PROOF, **effort) as report:
            proof = goal.proved(system, report, RTOL)
            if proof.attained < 1 < proof.proved < 1 + 10 * RTOL and not deadline.is_up():
                gap = max((1 / proof.attained - 1) / 4, _LEAST_GAP)
                proof = min(proof, goal.proved(system, report, gap), key=lambda each: each.proved)
            point = np.zeros(len(system.labels)) if proof.point is None else proof.point
            mu = deviations(point, sides) + 0.0
            fields = check_fields(rows, parsed.model, parsed.dt, mu, proof)
        cause = cancelled_pole(parsed).lstrip(". ") if proof.is_refuted else ""
        return GoalCheck(**fields, cause=cause)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._limits), (self.system, *self._args)

    def __repr__(self) -> str:
        rows = (printout.limit(row.limit, row.is_most) for row in self._requirement.rows)
        limits = (f"{row.label} {x}" for row, x in zip(self._requirement.rows, rows, strict=True))
        return f"<{self._function}: {', '.join(limits)}>"


class Gain(_Goal):
    r"""The goal that a system's gain is at most a limit, at every frequency.

    Every plant G within the ranges must be stable, and have

    .. math:: |G(j \omega)| \le |\mathrm{limit}(j \omega)|.

    With several inputs and outputs, the gain is the largest singular value. Use `check` to prove or
    refute the goal, or pass it to `robust_tune`.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The uncertain closed loop.
    limit : float or control.TransferFunction
        The largest gain. Of a transfer function, only the magnitude counts. It may be improper, and
        have poles and zeros anywhere: ``10 / s`` asks for a roll-off, and ``0.5 * s`` on the
        sensitivity asks for integral action.

    Raises
    ------
    ValueError
        If `limit` is a number that is not positive.

    See Also
    --------
    worst_case_gain, robust_tune

    Examples
    --------
    >>> s, k = mn.tf("s"), mn.Parameter("k", 1, percent=20)
    >>> print(mn.goals.Gain(1 / (1 + k / (s * (s + 1))), 1.6).check())
      goal   limit      proved  worst found  verdict
      gain  <= 1.6  <= 1.55...      1.53...      met
    Time base: continuous time
    The worst plant has k = 1.2
    """

    def __init__(self, sys: Any, limit: Any) -> None:
        super().__init__(sys, limit)
        if isinstance(limit, InputOutputSystem):
            weighted, row = over_limit(operand(sys), limit), _at_most("gain over its limit", 1)
        else:
            limit = _positive(limit, "limit")
            weighted, row = operand(sys) * (1 / limit), _at_most("gain", limit)
        self._require_norm(weighted, H_INFINITY, [row])


class H2Norm(_Goal):
    r"""The goal that a system's H2 norm is at most a limit.

    The H2 norm is the root mean square of the output when the input is unit white noise. Every
    plant G within the ranges must be stable, and have

    .. math:: \|G\|_2 \le \mathrm{limit}.

    Use `check` to prove or refute the goal, or pass it to `robust_tune`.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The uncertain closed loop.
    limit : float
        The largest H2 norm.

    Raises
    ------
    ValueError
        If `limit` is not positive.

    See Also
    --------
    worst_case_gain, robust_tune, control.system_norm

    Examples
    --------
    >>> a = mn.Parameter("a", 1, percent=50)
    >>> mn.goals.H2Norm(mn.tf(1, [1, a]), 1.1).check().met
    True
    """

    def __init__(self, sys: Any, limit: float) -> None:
        super().__init__(sys, limit)
        limit = _positive(limit, "limit")
        self._require_norm(operand(sys) * (1 / limit), H2, [_at_most("H2 norm", limit)])


class Poles(_Goal):
    r"""The goal that the closed-loop poles are fast enough, well damped, or not too fast.

    Every pole s of every plant within the ranges must be stable, and meet the limits that are
    given:

    .. math::

        \begin{aligned}
        -\mathrm{Re}(s)       &\ge \mathrm{decay} \\
        -\mathrm{Re}(s) / |s| &\ge \mathrm{damping} \\
        |s|                   &\le \mathrm{frequency}
        \end{aligned}

    A discrete-time pole z counts as ``s = log(z) / dt``. Use `check` to prove or refute the goal,
    or pass it to `robust_tune`.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The uncertain closed loop.
    decay : float, optional
        The least decay rate. By default there is no such limit.
    damping : float, optional
        The least damping ratio, below 1. By default there is no such limit.
    frequency : float, optional
        The largest natural frequency, in radians per unit of time. By default there is no such
        limit.

    Raises
    ------
    ValueError
        If no limit is given, one is not positive, or `damping` is not below 1.

    See Also
    --------
    robust_margin, robust_tune, control.damp

    Examples
    --------
    >>> c = mn.Parameter("c", 1.5, percent=20)
    >>> mn.goals.Poles(mn.tf(1, [1, c, 1]), damping=0.7).check().met
    False
    """

    def __init__(
        self,
        sys: Any,
        *,
        decay: float | None = None,
        damping: float | None = None,
        frequency: float | None = None,
    ) -> None:
        super().__init__(sys, decay=decay, damping=damping, frequency=frequency)
        given = _given(
            self._function,
            decay=(decay, np.inf),
            damping=(damping, 1),
            frequency=(frequency, np.inf),
        )
        period, limits, rows = float(sys.dt or 1), [], []
        for k, (key, x) in enumerate(given.items()):
            if key == "decay":
                limits.append((pole_regions.time_constant, 1 / (x * period)))
                rows.append(_at_least("decay rate", x, k))
            elif key == "damping":
                limits.append((pole_regions.inverse_damping, 1 / x))
                rows.append(_at_least("damping ratio", x, k))
            else:
                limits.append((pole_regions.frequency, x * period))
                rows.append(_at_most("natural frequency", x, k))
        self._require(sys, lambda _: PoleLimits(limits), rows)


class DiskMargins(_Goal):
    """The goal that a loop has at least these gain and phase margins.

    They are the disk margins that `worst_disk_margins` defines, with no skew, and every plant
    within the ranges must have them. Use `check` to prove or refute the goal, or pass it to
    `robust_tune`.

    Parameters
    ----------
    L : control.StateSpace or control.TransferFunction
        The uncertain loop gain, for negative feedback.
    gain_db : float, optional
        How far the gain must be able to rise or fall, in decibels. By default there is no such
        limit.
    phase_deg : float, optional
        How far the phase must be able to change, in degrees. By default there is no such limit.

    Raises
    ------
    ValueError
        If neither margin is given, one is not positive, or `phase_deg` is not below 180.

    See Also
    --------
    worst_disk_margins, robust_tune, control.disk_margins

    Examples
    --------
    >>> s, k = mn.tf("s"), mn.Parameter("k", 1, percent=50)
    >>> mn.goals.DiskMargins(k / (s * (s + 1)), gain_db=6, phase_deg=30).check().met
    True
    """

    def __init__(
        self, L: Any, *, gain_db: float | None = None, phase_deg: float | None = None
    ) -> None:
        super().__init__(L, gain_db=gain_db, phase_deg=phase_deg)
        given = _given(self._function, gain_db=(gain_db, np.inf), phase_deg=(phase_deg, 180))
        size = disk_margins.size_for(given.get("gain_db", 0.0), given.get("phase_deg", 0.0))
        rows = []
        for key, x in given.items():
            is_gain = key == "gain_db"
            margin = disk_margins.gain_margin if is_gain else disk_margins.phase_margin
            own = disk_margins.size_for(*((x, 0) if is_gain else (0, x)))
            label = "gain margin (dB)" if is_gain else "phase margin (degrees)"
            rows.append(Row(label, x, False, partial(_margin_at, margin, size), share=own / size))
        skewed, channels = skewed_sensitivity(L, 0.0)
        self._require_norm(skewed * size, H_INFINITY, rows, performance=channels)


def _margin_at(margin: Any, size: float, measure: float) -> float:
    return margin(size / measure if measure else np.inf, 0.0)


class Step(_Goal):
    """The goal that the step response has at most this overshoot and settling time.

    Every plant within the ranges must be stable and meet the limits. Use `check` to prove or refute
    the goal, or pass it to `robust_tune`.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        An uncertain closed loop with one input and one output, whose final value is not zero.
    overshoot : float, optional
        The largest overshoot, in percent of the final value. By default there is no such limit.
    settling_time : float, optional
        The time from which the response must stay within 2% of its final value. By default there is
        no such limit.

    Raises
    ------
    ValueError
        If neither limit is given, or one is not positive. For no overshoot, give a small limit.

    See Also
    --------
    worst_case_step, robust_tune, control.step_info

    Examples
    --------
    >>> zeta = mn.Parameter("zeta", 0.5, percent=20)
    >>> mn.goals.Step(mn.tf(1, [1, 2 * zeta, 1]), overshoot=20).check().met
    False
    """

    def __init__(
        self, sys: Any, *, overshoot: float | None = None, settling_time: float | None = None
    ) -> None:
        super().__init__(sys, overshoot=overshoot, settling_time=settling_time)
        require_one_channel(sys)
        if overshoot is not None and checks.number(overshoot, "overshoot") == 0:
            raise checks.BadValue(
                "an overshoot of exactly 0 cannot be proved, so give a small limit in percent, "
                "such as overshoot=0.5"
            )
        given = _given(
            self._function, overshoot=(overshoot, np.inf), settling_time=(settling_time, np.inf)
        )
        labels = {"overshoot": "overshoot (%)", "settling_time": "settling time"}
        rows = [_at_most(labels[key], x, k) for k, (key, x) in enumerate(given.items())]
        steps = given["settling_time"] / float(sys.dt or 1) if "settling_time" in given else None
        self._require(sys, lambda _: StepLimits(given.get("overshoot"), steps), rows)
