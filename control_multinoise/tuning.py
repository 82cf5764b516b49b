"""The best values for a controller of a given structure: robust_tune and its result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension

from . import _deadline as deadline
from ._analysis.norms import H2, H_INFINITY
from ._arguments.effort import DESIGN, working
from ._arguments.parsing import parse_uncertain, with_any_states
from ._family.system import SystemOnBox
from ._model import printout
from ._model.interconnection.state_space import model_of
from ._model.interconnection.wiring import io_names, signals
from ._model.plain_systems import LOST_NOISE
from ._model.results import Result
from ._model.substitution import with_values
from ._model.uncertain_model import UncertainModel
from ._support import checks
from ._support.progress import stage
from ._support.time_base import hinting_design
from ._support.warning import caution
from ._synthesis.structured.goals import FastestDecay, Goal, LargestMargin, LeastNorm, TimeConstants
from ._synthesis.structured.joint import JointMultistart
from ._synthesis.structured.multistart import Multistart
from ._synthesis.structured.tune import MOST_STATES, MOST_UNKNOWNS, tune
from ._uncertainty.box_set import margin_of_design
from ._uncertainty.hidden_poles import cancelled_pole
from ._uncertainty.requirements import Problem, Requirement
from .errors import UnstabilizableError
from .goals import GoalCheck
from .margins import RobustMargin
from .parameters import Parameter, by_name
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["RobustTuning", "robust_tune"]

_GOALS: dict[str, Goal] = {
    "hinf": LeastNorm(H_INFINITY),
    "h2": LeastNorm(H2),
    "decay": FastestDecay(),
    "margin": LargestMargin(),
}


@dataclass(frozen=True, eq=False, repr=False)
class RobustTuning(Result):
    """Tuned values and what is proved about them: the result of `robust_tune`.

    In an ``if``, it is false where no bound on the objective is proved.

    Attributes
    ----------
    values : dict
        The tuned values, by name.
    loop : MultNoiseStateSpace
        The loop with those values in place of the tunable Parameters. With a list of goals, it is
        the system of the first goal.
    objective : float
        A bound that is proved for every plant within the ranges: the most that the norm can be, or
        the least that the decay rate or the margin can be. With a list of goals, it bounds the
        largest ratio of a value to its limit among them (see `goals.GoalCheck`), so they are met if
        it is at most 1.
    attained : float
        The objective of the worst plant that was found. The true worst case lies between the two.
    margin : RobustMargin or None
        The robust stability margin of `loop`. None if nothing is uncertain, or with a list of
        goals.
    checks : tuple of goals.GoalCheck
        What is proved about each goal: first those in the list, and then those in `require`.
    goal : str
        What was tuned for: the `objective` argument, or "goals".
    runaway : tuple of str
        The names of Parameters that seem to be best at infinity, so that their values mean little.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    robust_tune
    """

    tuned: tuple[tuple[str, float], ...]
    loop: MultNoiseStateSpace
    objective: float
    attained: float
    margin: RobustMargin | None
    goal: str
    runaway: tuple[str, ...]
    is_out_of_time: bool = False
    checks: tuple[GoalCheck, ...] = ()
    required: int = 0  # How many of those, at their end, are hard.

    def __bool__(self) -> bool:
        is_upper = self.goal == "goals" or _GOALS[self.goal].is_upper_bound
        return bool(self.objective < np.inf if is_upper else self.objective > 0)

    @property
    def values(self) -> dict[str, float]:
        return dict(self.tuned)

    def __repr__(self) -> str:
        lines = [f"{name} = {value:.6g}" for name, value in self.tuned]
        if goal := _GOALS.get(self.goal):
            figures = printout.bound(self.objective, self.attained, is_upper=goal.is_upper_bound)
            lines.append(f"{goal.title}: {figures}")
        if self.checks:
            lines += printout.goal_table(self.checks, self.required)
        if self.runaway:
            lines.append(_runaway(self.runaway))
        about = printout.settings(self.checks) or printout.setting(self.loop.dt, self.loop._model)
        return printout.with_margin(lines, about, self)


def _runaway(names: tuple[str, ...]) -> str:
    return (
        f"The gains run away: the objective keeps improving as {', '.join(names)} grow, so "
        "there is no best value. Give them a range, or add the control input to the loop's outputs"
    )


def _chosen(models: Sequence[UncertainModel], tunable: Any) -> list[Parameter]:
    known = {each.name: each for each in by_name(x for model in models for x in model.parameters)}
    is_many = isinstance(tunable, Iterable) and not isinstance(tunable, str)
    items = list(tunable) if is_many else [tunable]
    chosen = {}
    for item in (x for each in items for x in np.asarray(each, object).flat):
        if not isinstance(item, (str, Parameter)):
            raise ControlArgument(f"tunable must hold Parameters or their names, not {item!r}")
        if (own := known.get(str(item))) is None and any(str(item) in x.every_name for x in models):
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


def _listed(given: Any, name: str) -> list[Any]:
    """One goal or a sequence of them."""
    items = list(given) if isinstance(given, (list, tuple)) else [given]
    for item in items:
        if not hasattr(item, "_requirement"):
            raise ControlArgument(
                f"{name} must hold goals, such as mn.goals.Gain(S, 1.4), but it holds a "
                f"{type(item).__name__}"
            )
    return items


def _of_objective(loop: Any, objective: str) -> Requirement:
    """A loop with one of the named objectives, as a requirement without limits."""
    refused_as = None if objective in ("hinf", "margin") else f'objective="{objective}"'
    parsed, _ = parse_uncertain("robust_tune", loop, refused_as=refused_as)
    goal = _GOALS[objective]
    if isinstance(goal, LeastNorm) and not (loop.ninputs and loop.noutputs):
        raise ControlDimension("a gain needs at least one input and one output")

    def for_system(system: SystemOnBox) -> Goal:
        if goal.grows_the_box and not (system.sides.any() or system.blocks):
            raise checks.BadValue(
                'objective="margin" needs something uncertain that is not tunable'
            )
        return LeastNorm.of_system(system, goal.norm) if isinstance(goal, LeastNorm) else goal

    return Requirement(parsed, for_system, ())


def _require_met(values: dict[str, float], found: Sequence[GoalCheck], hard: int) -> None:
    """Raise unless the last so many goals are proved."""
    failed = [(k, each) for k, each in enumerate(found) if k >= len(found) - hard and not each.met]
    if not failed:
        return
    misses = "; ".join(f"goal {k + 1} {printout.miss(each)}" for k, each in failed)
    shown = ", ".join(f"{name} = {x:.6g}" for name, x in values.items())
    error = UnstabilizableError(
        f"no values were found that are proved to meet the required goals: {misses}. The best "
        f"that were seen are {shown}:\n" + "\n".join(printout.goal_table(found, hard)) + "\nThe "
        "search is local, so another start or structure may do better. Otherwise, relax a limit"
    )
    error.values, error.checks = values, tuple(found)
    raise error


def robust_tune(
    loop: Any,
    tunable: Any,
    *,
    require: Any = (),
    objective: str = "hinf",
    bounds: Any = None,
    rng: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustTuning:
    r"""Tune a controller of a given structure, such as a PID, for the best worst case.

    Write the controller with Parameters, close the loop, and name them in `tunable`. For the
    default objective, their values :math:`\theta` then solve

    .. math:: \min_\theta \max_\mu \|T_{\theta, \mu}\|_\infty,

    where T is the loop and :math:`\mu` runs over the ranges of its other uncertain elements. The
    tunable Parameters start from their nominal values, which need not stabilize the loop, and stay
    within their ranges if they have any.

    The optimum is only **local**: the best of a few starts. The objective is proved afterwards, and
    is never worse than what is proved for the starting values. Gains that grow without limit get a
    `ModelWarning`. For "hinf" and "margin", the loop may hold an `UncertainDynamics` or a `delay`.

    Parameters
    ----------
    loop : control.StateSpace, MultNoiseTransferFunction or list
        The closed loop, from the inputs to the outputs whose gain counts. Or a list of soft goals,
        such as `goals.Gain`: the worst of them, relative to its limit, is made as good as can be,
        but may end up not met. Goals may be about different loops.
    tunable : Parameter, str or list
        The Parameters to tune, or their names. An array of them works too.
    require : list, optional
        Hard goals, by default none. They are proved to be met, or else there is an error. If `loop`
        is an empty list, they are met with as much room as can be.
    objective : {'hinf', 'h2', 'decay', 'margin'}, optional
        What to tune a loop for. Leave it out with a list of goals.

        * "hinf" (the default): the least worst-case H-infinity norm.
        * "h2": the least worst-case H2 norm.
        * "decay": the fastest decay of the slowest pole, as a rate for each unit of time.
        * "margin": the largest robust stability margin.
    bounds : float, array_like or dict, optional
        How far each uncertain element may deviate from its nominal value, to either side: one
        number for all, one for each, or a dict by name. By default the Parameters' ranges, and one
        standard deviation of each `NoiseTerm`. It does not apply to the tunable Parameters, and
        nothing else need be uncertain.
    rng : numpy.random.Generator or int, optional
        The source of the random starts, or a seed. By default a fixed seed, so that results repeat.
    time_limit : float, optional
        Seconds after which to return the best result so far. By default there is no limit.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds of work.

    Returns
    -------
    RobustTuning
        The tuned `values`, the `loop` that has them, and the proved `objective`.

    Raises
    ------
    UnstabilizableError
        If no values are found that are proved to stabilize every plant. Its `limit` is the fraction
        of the ranges that was reached. Also if none are found that meet the goals in `require`: its
        `values` and `checks` are then the best that were seen.
    ValueError
        If `tunable` names something that is not a Parameter of the loop.

    See Also
    --------
    robust_lqg, robust_design : Designs that need no structure.
    goals.Gain, goals.H2Norm, goals.Poles, goals.DiskMargins, goals.Step
    worst_case_gain, robust_margin

    Examples
    --------
    The damping that lets the least noise into the position and the input together:

    >>> k = mn.Parameter("k", 0)
    >>> loop = mn.mnss([[0, 1], [-1, -k]], np.eye(2), [[1, 0], [0, k]], 0, dt=0)
    >>> tuned = mn.robust_tune(loop, k, objective="h2")
    >>> round(tuned.values["k"], 2), round(tuned.objective, 4)
    (0.82, 1.5651)
    """
    checks.choice(objective, "objective", _GOALS)
    hard = _listed(require or (), "require")
    has_goals = isinstance(loop, (list, tuple)) or hasattr(loop, "_requirement")
    if has_goals:
        if not (goals := _listed(loop, "the list of goals") + hard):
            raise checks.BadValue("give at least one goal")
        if objective != "hinf":
            raise checks.BadValue("the goals say what to tune for, so leave out objective=")
        requirements = [each._requirement for each in goals]
        loop, objective = mnss(goals[0].system), "goals"
    else:
        requirements = [_of_objective(loop := with_any_states(loop), objective)]
        requirements += [each._requirement for each in hard]
    # Hard goals alone are met with as much room as can be.
    soft_count = len(requirements) - len(hard) or len(hard)
    models = [each.parsed.model for each in requirements]
    chosen = _chosen(models, tunable)
    for each in requirements:
        checks.count(each.parsed.model.n, "the number of states", 1, MOST_STATES)
        if hidden := cancelled_pole(each.parsed, must_stay=True):
            raise UnstabilizableError(f"no values of the Parameters make this loop stable{hidden}")
    problem = Problem(requirements, chosen, bounds)
    parts, parsed = problem.parts(soft_count), problem.requirements[0].parsed
    goal, is_joint = parts[0].goal, has_goals or bool(hard)
    make: Any = partial(Multistart, parts[0].structure, goal, TimeConstants())
    if is_joint:
        make = partial(JointMultistart, problem.stability(), parts)
    rng = np.random.default_rng(0 if rng is None else rng)
    states = max(model.n for model in models)
    with working("robust_tune", states, DESIGN, progress=progress, time_limit=time_limit) as report:
        with hinting_design(parsed.dt), deadline.part(1.0 if has_goals else 0.9):
            found = tune(make, [problem.start], rng, stage(report, 0, 0.9))
        values = dict(zip(chosen, found.x.tolist(), strict=True))
        named = {each.name: x for each, x in values.items()}
        fields = problem.checks(found.x, found.details) if is_joint else []
        proofs = tuple(GoalCheck(**each) for each in fields if each)
        _require_met(named, proofs, len(hard))
        model = with_values(model_of(loop) if has_goals else parsed.model, values)
        names = signals(loop) if model.n == loop.nstates else io_names(loop)
        tuned = MultNoiseStateSpace(model, dt=parsed.dt, **names)
        margin_fields = (
            None if has_goals else margin_of_design(tuned, problem.boxes[0], stage(report, 0.9, 1))
        )
        is_out_of_time = deadline.has_run_out()
    margin = RobustMargin(**margin_fields) if margin_fields else None
    proved, attained = found.proved, found.attained
    if isinstance(goal, FastestDecay):
        proved, attained = proved / parsed.period, attained / parsed.period
    if goal.grows_the_box and margin is not None and (margin.scale or not is_out_of_time):
        proved, attained = margin.scale, margin.upper_scale
    runaway = tuple(each.name for each, runs in zip(chosen, found.runaway, strict=True) if runs)
    if runaway:
        caution(_runaway(runaway))
    if not (0 < proved < np.inf or attained in (0, np.inf) or is_out_of_time):
        caution(printout.NOT_PROVED)
    return RobustTuning(
        tuned=tuple(named.items()),
        loop=tuned,
        objective=float(proved),
        attained=float(attained),
        margin=margin,
        goal=objective,
        runaway=runaway,
        is_out_of_time=is_out_of_time,
        checks=proofs,
        required=len(hard),
    )
