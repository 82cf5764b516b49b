"""From a call to the bracket of a worst-case gain: the box is proved stable, and then bounded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlDimension

from .. import _deadline as deadline
from .._analysis import block_gain, block_margin
from .._analysis.branch_and_bound.budget import FULL
from .._analysis.norms import H_INFINITY, Norm
from .._analysis.stability_margin import RTOL, Ask, Bracket, verdict
from .._analysis.worst_case_gain import STABILITY_TIME, gain_bracket
from .._arguments.effort import PROOF, working
from .._arguments.parsing import ParsedSystem, parse_uncertain
from .._family.loop import Loop
from .._family.plant_matrix import deviations
from .._family.system import SystemOnBox
from .._lti.block_structure import ComplexBlock
from .._meansquare.stability import require_stable
from .._model.interconnection.wiring import signals
from .._model.results import values_at, with_systems
from .._support.progress import Report, stage
from .._support.time_base import hinting_timebase
from ..errors import UnstableError
from ..statesp import MultNoiseStateSpace
from .block_set import NamedSystems, block_witness, in_radians, named_systems
from .box import (
    easiest_to_prove,
    required_box,
    uncertain_plant,
    uncertain_system,
    with_block_bounds,
)
from .hidden_poles import naming_cancelled_pole
from .witness import Witness, warn_of_rounding, witness


def _unstable(
    parsed: ParsedSystem, worst: Witness, systems: NamedSystems, what: str
) -> UnstableError:
    model = parsed.model
    fault = "a point where the model is not defined" if worst.is_undefined else "an unstable plant"
    values = [model.shown(worst.mu)]
    values += [f"{name} = a system within its bound" for name, S, _ in systems if S.any()]
    return UnstableError(
        f"there is no worst-case {what}, since the ranges contain {fault}: "
        f"{', '.join(filter(None, values))}. robust_margin says for which ranges it is stable",
        worst.mu,
        with_systems(values_at(model, worst.mu), systems, parsed.dt),
    )


def stable_box(
    parsed: ParsedSystem, system: SystemOnBox, report: Report, what: str = "gain"
) -> bool:
    """Whether the box is proved stable; UnstableError if it holds a plant that is not."""
    complaint = f"the nominal system is not stable, so it has no {what}"
    systems: NamedSystems = ()
    stable: Bracket
    with naming_cancelled_pole(parsed), deadline.part(STABILITY_TIME):
        if system.has_blocks:
            found = block_margin.bracket(system, RTOL, Ask.VERDICT, report, complaint=complaint)
            stable, worst = found.bracket, block_witness(parsed.model, found)
            systems = named_systems(parsed.model, stable.block_values)
        else:
            easiest = easiest_to_prove(parsed)
            loop = Loop(uncertain_plant(easiest, system.sides, False), parsed.B.T)
            with hinting_timebase(parsed.A, parsed.dt):
                require_stable(loop.nominal, complaint)
            stable = verdict(loop, report)
            worst = witness(easiest.model, loop, stable)
    if worst is not None and worst.scale <= 1 and not worst.is_borderline:
        raise _unstable(parsed, worst, systems, what)
    warn_of_rounding(stable.rounding_effect, np.inf)
    return stable.proof.scale >= 1


def worst_gain(
    function: str,
    sys: Any,
    norm: Norm = H_INFINITY,
    *,
    performance: Sequence[ComplexBlock] | None = None,
    bounds: Any = None,
    rtol: float = RTOL,
    noise: Any = None,
    **effort: Any,
) -> dict[str, Any]:
    """The keywords of a `WorstCaseGain`. With `performance` blocks, it is about their mu."""
    refused_as = None if norm is H_INFINITY else f"the {norm.name} norm"
    parsed, _ = parse_uncertain(function, sys, noise, inputs=False, refused_as=refused_as)
    if not (sys.ninputs and sys.noutputs):
        raise ControlDimension("a gain needs at least one input and one output")
    parsed, bounds = with_block_bounds(parsed, bounds)
    model, sides = parsed.model, required_box(parsed, bounds).sides
    system = uncertain_system(parsed, sides)
    with working(function, model.n, PROOF, **effort) as report:
        work = FULL if stable_box(parsed, system, stage(report, 0, 0.2)) else 0.0
        report = stage(report, 0.2, 1)
        if system.has_blocks or performance:
            found = block_gain.gain_bracket(system, rtol, work, report, performance=performance)
        else:
            found = gain_bracket(system, norm, rtol, work, report)
        is_out_of_time = deadline.has_run_out()
    return {
        "lower": found.lower,
        "upper": found.upper,
        "nominal": found.nominal,
        "worst_case": deviations(found.point, sides) + 0.0,
        "frequency": in_radians(found.frequency, parsed),
        "p": norm.p,
        "system": MultNoiseStateSpace(model, dt=parsed.dt, **signals(sys)),
        "sides": sides,
        "is_out_of_time": is_out_of_time,
        "worst_dynamics": named_systems(model, found.values),
    }
