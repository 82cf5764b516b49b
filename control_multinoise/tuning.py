"""The best values for a controller of a given structure: robust_tune and its result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension

from . import _deadline as deadline
from ._analysis.norms import H2, H_INFINITY
from ._analysis.structured_norm import StructuredNorm
from ._arguments.effort import DESIGN, working
from ._arguments.parsing import parse_own, parse_uncertain, with_any_states
from ._expressions.varying import pattern
from ._family.system import SystemOnBox
from ._model.interconnection.wiring import io_names, signals
from ._model.plain_systems import LOST_NOISE
from ._model.printout import NOT_PROVED, bound, setting, with_margin
from ._model.results import Result
from ._model.uncertain_model import UncertainModel, with_values
from ._support import checks
from ._support.progress import stage
from ._support.time_base import hinting_design
from ._support.warning import caution
from ._synthesis.structured.goals import FastestDecay, Goal, LargestMargin, LeastNorm, TimeConstants
from ._synthesis.structured.structures import TunableStructure
from ._synthesis.structured.tune import MOST_STATES, MOST_UNKNOWNS, tune
from ._uncertainty.box import required_box, uncertain_system, with_block_bounds
from ._uncertainty.box_set import margin_of_design
from ._uncertainty.hidden_poles import cancelled_pole
from .errors import UnstabilizableError
from .margins import RobustMargin
from .parameters import Parameter
from .statesp import MultNoiseStateSpace

__all__ = ["RobustTuning", "robust_tune"]

_GOALS: dict[str, Goal] = {
    "hinf": LeastNorm(H_INFINITY),
    "h2": LeastNorm(H2),
    "decay": FastestDecay(),
    "margin": LargestMargin(),
}


@dataclass(frozen=True, eq=False, repr=False)
class RobustTuning(Result):
    """The result of `robust_tune`. In an ``if``, it is false where its objective is not proved.

    Attributes
    ----------
    values : dict
        The tuned values, by name.
    loop : MultNoiseStateSpace
        The loop with those values in place of the tunable Parameters.
    objective : float
        Proved for the whole box: the most that the norm can be, or the least that the decay rate or
        the margin can be.
    attained : float
        What one plant of the box reaches. The true worst case lies between the two.
    margin : RobustMargin or None
        That of `loop`. None if nothing is uncertain.
    goal : str
        The `objective` argument.
    runaway : tuple of str
        The Parameters that seem to be best at infinity, so that their values mean little.
    is_out_of_time : bool
        Whether `time_limit` cut the work short.
    """

    tuned: tuple[tuple[str, float], ...]
    loop: MultNoiseStateSpace
    objective: float
    attained: float
    margin: RobustMargin | None
    goal: str
    runaway: tuple[str, ...]
    is_out_of_time: bool = False

    def __bool__(self) -> bool:
        is_upper = _GOALS[self.goal].is_upper_bound
        return bool(self.objective < np.inf if is_upper else self.objective > 0)

    @property
    def values(self) -> dict[str, float]:
        return dict(self.tuned)

    def __repr__(self) -> str:
        lines = [f"{name} = {value:.6g}" for name, value in self.tuned]
        goal = _GOALS[self.goal]
        figures = bound(self.objective, self.attained, is_upper=goal.is_upper_bound)
        lines.append(f"{goal.title}: {figures}")
        if self.runaway:
            lines.append(_runaway(self.runaway))
        return with_margin(lines, setting(self.loop.dt, self.loop._model), self)


def _runaway(names: tuple[str, ...]) -> str:
    return (
        f"The gains run away: the objective keeps improving as {', '.join(names)} go further, so "
        "there is no best value. Give them a range, or make the objective count the input too"
    )


def _chosen(model: UncertainModel, tunable: Any) -> list[Parameter]:
    known = {each.name: each for each in model.parameters}
    is_many = isinstance(tunable, Iterable) and not isinstance(tunable, str)
    items = list(tunable) if is_many else [tunable]
    chosen = {}
    for item in (x for each in items for x in np.asarray(each, object).flat):
        if not isinstance(item, (str, Parameter)):
            raise ControlArgument(f"tunable must hold Parameters or their names, not {item!r}")
        if (own := known.get(str(item))) is None and str(item) in model.every_name:
            raise checks.BadValue(f"{item} is no Parameter, and only Parameters can be tuned")
        if own is None:
            raise checks.BadValue(
                f"{item!r} is not in the loop, whose Parameters are: {', '.join(known) or 'none'}. "
                f"If it should be: {LOST_NOISE}"
            )
        if isinstance(item, Parameter) and item != own:
            raise checks.BadValue(
                f"{item!r} is not in the loop, which holds a different Parameter of the same name: "
                f"{own!r}. If it was redefined after the loop was built, build the loop again; or "
                f"pass the name {own.name!r} to tune the old one"
            )
        chosen[own.name] = own
    checks.count(len(chosen), "the number of tunable Parameters", 1, MOST_UNKNOWNS)
    return sorted(chosen.values(), key=str) if isinstance(tunable, set) else list(chosen.values())


def _require_sense(goal: Goal, system: SystemOnBox) -> None:
    """Refuse a goal that this loop cannot have."""
    if goal.grows_the_box and not (system.sides.any() or system.blocks):
        raise checks.BadValue('objective="margin" needs something uncertain that is not tunable')
    if isinstance(goal, LeastNorm):
        feedthrough = pattern(system.S)[system.n :, system.n :]
        if not feedthrough.size:
            raise ControlDimension("a gain needs at least one input and one output")
        if goal.norm.is_infinite(feedthrough.any(), system.discrete):
            raise checks.BadValue(
                "the loop has a feedthrough D, which makes its H2 norm infinite in continuous "
                'time. Filter that input, or use objective="hinf"'
            )


def robust_tune(
    loop: Any,
    tunable: Any,
    *,
    objective: str = "hinf",
    bounds: Any = None,
    rng: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustTuning:
    """Choose some Parameters of a loop for the best worst case over its other terms.

    Write the controller with Parameters, close the loop, and name them. They start from their
    nominal values, which need not stabilize, and stay within their ranges if they have any.

    The optimum is only **local**: the best of a few starts. The objective is proved afterwards, and
    is never worse than what is proved for the nominal values. Gains that run away to infinity get a
    `ModelWarning`. For "hinf" and "margin", the loop may hold an `UncertainDynamics` or a `delay`.

    Parameters
    ----------
    loop : StateSpace or MultNoiseTransferFunction
        The closed loop, from the inputs to the outputs whose gain counts.
    tunable : Parameter, str, or a sequence or array of those
    objective : {"hinf", "h2", "decay", "margin"}
        The least H-infinity or H2 norm, the fastest decay of the slowest pole for each unit of
        time, or the largest multiple of the box that is stable.
    bounds : array_like or dict, optional
        How far the other terms may deviate. By default the Parameters' ranges, and one standard
        deviation of each NoiseTerm. There need not be any.
    rng : numpy.random.Generator or int, optional
        The source of the random starts. By default a fixed seed, so that results repeat.
    time_limit, progress
        As for `robust_margin`.

    Returns
    -------
    RobustTuning

    Raises
    ------
    UnstabilizableError
        If no values are found that are proved stable on the box. Its `limit` is the fraction of the
        box that was reached.

    Examples
    --------
    The damping that lets the least noise into the position and the input together:

    >>> k = mn.Parameter("k", 0)
    >>> loop = mn.mnss([[0, 1], [-1, -k]], np.eye(2), [[1, 0], [0, k]], 0, dt=0)
    >>> tuned = mn.robust_tune(loop, k, objective="h2")
    >>> round(tuned.values["k"], 2), round(tuned.objective, 4)
    (0.82, 1.5651)
    """
    goal = _GOALS[checks.choice(objective, "objective", _GOALS)]
    loop = with_any_states(loop)
    refused_as = None if objective in ("hinf", "margin") else f'objective="{objective}"'
    parsed, _ = parse_uncertain("robust_tune", loop, refused_as=refused_as)
    parsed, bounds = with_block_bounds(parsed, bounds)
    model = parsed.model
    chosen = _chosen(model, tunable)
    checks.count(model.n, "the number of states", 1, MOST_STATES)

    def fixed(x: Any) -> MultNoiseStateSpace:
        values = dict(zip(chosen, x.tolist(), strict=True))
        result = with_values(model, values)
        names = signals(loop) if result.n == model.n else io_names(loop)
        return MultNoiseStateSpace(result, dt=parsed.dt, **names)

    start = np.array([each.nominal for each in chosen])
    rest = parse_own(fixed(start), inputs=True)
    box = required_box(rest, bounds)
    system = uncertain_system(parsed, box.sides, rest.model.labels)
    if hidden := cancelled_pole(parsed, must_stay=True):
        raise UnstabilizableError(f"no values of the Parameters make this loop stable{hidden}")
    _require_sense(goal, system)
    if objective == "hinf" and system.blocks:
        goal = LeastNorm(StructuredNorm(system.blocks, is_guarded=True))
    low, high = np.array([each.range or (-np.inf, np.inf) for each in chosen]).T
    structure = TunableStructure(system, list(chosen), low, high)
    rng = np.random.default_rng(0 if rng is None else rng)
    with working(
        "robust_tune", model.n, DESIGN, progress=progress, time_limit=time_limit
    ) as report:
        with hinting_design(parsed.dt), deadline.part(0.9):
            found = tune(structure, goal, TimeConstants(), [start], rng, stage(report, 0, 0.9))
        tuned = fixed(found.x)
        fields = margin_of_design(tuned, box, stage(report, 0.9, 1))
        is_out_of_time = deadline.has_run_out()
    margin = RobustMargin(**fields) if fields else None
    proved, attained = found.proved, found.attained
    if isinstance(goal, FastestDecay):
        proved, attained = proved / parsed.period, attained / parsed.period
    if goal.grows_the_box and margin is not None and (margin.scale or not is_out_of_time):
        proved, attained = margin.scale, margin.upper_scale
    runaway = tuple(each.name for each, runs in zip(chosen, found.runaway, strict=True) if runs)
    if runaway:
        caution(_runaway(runaway))
    if not (0 < proved < np.inf or attained in (0, np.inf) or is_out_of_time):
        caution(NOT_PROVED)
    return RobustTuning(
        tuned=tuple(zip((each.name for each in chosen), found.x.tolist(), strict=True)),
        loop=tuned,
        objective=proved,
        attained=attained,
        margin=margin,
        goal=objective,
        runaway=runaway,
        is_out_of_time=is_out_of_time,
    )
