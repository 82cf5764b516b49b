"""The text that a system's terms and a margin print as."""

from collections.abc import Sequence
from textwrap import indent
from typing import Any

import numpy as np

from .._support.digits import rounded_about, rounded_down, rounded_up
from .._support.time_base import timebase_name
from .._support.warning import listed
from .blocks import delays
from .uncertain_model import UncertainModel

# A table of more terms than the first number shows only as many as the second.
_MOST_ROWS, _SHORTENED_ROWS = 20, 15
# A system shows the directions of this many terms.
_SHOWN_TERMS = 12
# A gap below this needs no explaining.
_CLOSED_GAP = 0.02

# The usual names of the methods whose own name says too little.
_PROOFS = {
    "quadratic": "quadratic stability",
    "small-gain": "the small-gain theorem",
    "structure": "structure: no term can move a pole",
    "shared": 'Theorem 3.2, "shared"',
    "auxiliary": 'Theorem 4.1, "auxiliary"',
    "auxiliary-weighted": 'Theorem 4.1, "auxiliary-weighted"',
    "sdp": 'a semidefinite program, "sdp"',
}

OUT_OF_TIME = (
    "The time ran out. The proved bounds still hold, but a longer time_limit may improve them."
)
NOT_PROVED = (
    "a controller was found, but no bound on its worst case could be proved: there are too many "
    "uncertain terms, or it is too close to instability. A long time_limit= gives the proof "
    "more work"
)


def with_lists(value: Any) -> Any:
    """Stored data with lists for its arrays, so that its repr evaluates back."""
    if isinstance(value, dict):
        return {key: with_lists(each) for key, each in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(with_lists, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def aligned(columns: list[list[str]], what: str) -> list[str]:
    widths = [max(map(len, column)) for column in columns]
    count = len(columns[0]) - 1
    rows = [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*columns, strict=True)
    ]
    if count > _MOST_ROWS:
        rows[1 + _SHORTENED_ROWS :] = [f"  ... and {count - _SHORTENED_ROWS} more {what}"]
    return rows


def _span(low: float, high: float) -> str:
    if low == high:
        return "fixed"
    # Enough digits to tell the two ends apart, and a few more.
    digits = int(np.clip(np.log10(max(-low, high) / (high - low)) + 4, 8, 15))
    return f"{low:.{digits}g} to {high:.{digits}g}"


def setting(dt: Any, model: Any = None) -> str:
    """The lines that say which model a printout is about."""
    lines = [f"Time base: {timebase_name(dt)}"]
    if model is not None and model.frozen:
        lines.append(f"Held at the nominal value by at(), so not covered: {listed(model.frozen)}")
    if model is not None and model.approximated:
        lines.append(f"This is about a Pade approximation of {listed(model.approximated)}")
    return "\n".join(lines)


def bound(proved: float, attained: float, *, is_upper: bool) -> str:
    """The two ends of a design's worst case."""
    if proved == (np.inf if is_upper else 0):
        return f"{attained:.6g} for the worst plant found, and no bound is proved"
    end = f"at most {rounded_up(proved)}" if is_upper else f"at least {rounded_down(proved)}"
    return f"{end} (proved), {attained:.6g} for the worst plant found"


def with_margin(lines: list[str], about: str, design: Any) -> str:
    """A design's lines, followed by its margin, or else by what it is `about`."""
    if design.margin is not None:
        return "\n".join([*lines, str(design.margin)])
    return "\n".join([*lines, about, *_timing(design)])


def _timing(result: Any) -> list[str]:
    return [OUT_OF_TIME] if result.is_out_of_time else []


def system(model: UncertainModel, dt: Any) -> str:
    """A system's time base, Parameters and NoiseTerms."""
    own, parameters = model.own, model.parameters
    lines = [setting(dt, model)] if model.n or dt is not None else []
    if parameters:
        columns = [
            ["name", *(x.name for x in parameters)],
            ["nominal", *(f"{x.nominal:.8g}" for x in parameters)],
        ]
        columns.append(["range", *(_span(*x.range or (0, 0)) for x in parameters)])
        lines += [f"Parameters ({len(parameters)}):", *aligned(columns, "parameters")]
    for block in model.dynamic_blocks:
        size = "" if block.shape == (1, 1) else f", {block.shape[0]} by {block.shape[1]}"
        lines.append(f"Uncertain dynamics {block.name}{size}, of peak gain at most {block.bound:g}")
    for each in delays(model.blocks):
        lines.append(
            f"Exact {each.name}, shown above as a Pade approximation of order {each.order}"
        )
    if own or not (parameters or model.opened):
        lines.append(f"Noise terms ({own}){'' if model.is_affine else ', to first order'}:")
    for name, term in zip(model.names, model.terms[: min(own, _SHOWN_TERMS)], strict=False):
        lines.append(f"{name}: variance {term.variance:.6g}")
        for key in "ABCD":
            if (M := getattr(term, key)).any():
                lines.append(indent(f"{key} = {np.array2string(M, prefix='A = ')}", "  "))
    if own > _SHOWN_TERMS:
        lines.append(f"... and {own - _SHOWN_TERMS} more")
    return "\n".join(lines)


def _in_deviations(result: Any, model: UncertainModel) -> list[list[str]]:
    asked = "tolerance" if result.is_tolerance else "weight"
    columns = [["term", *model.names], [asked, *map(rounded_down, result.weights)]]
    return [*columns, ["bound", *map(rounded_down, result.bounds)]]


def _in_values(result: Any, model: UncertainModel) -> list[list[str]]:
    centres = model.centres
    below, above = result._stated
    asked = "stated" if result.sides is not None else "asked" if result.is_tolerance else "unit"
    proved = [
        ("fixed" if result.scale else "none")
        if ends[0] == ends[1]
        else " to ".join(rounded_about(centre, end, is_outward=False) for end in ends)
        for centre, ends in zip(centres, result.ranges.values(), strict=False)
    ]
    columns = [["parameter", *model.names], ["nominal", *(f"{x:.8g}" for x in centres)]]
    columns.append([f"{asked} range", *map(_span, centres - below, centres + above)])
    columns.append(["proved range", *proved])
    for name, _, bound in model.dynamic_blocks:
        row = name, "0", f"gain <= {bound:g}", f"gain <= {rounded_down(result.scale * bound)}"
        for column, cell in zip(columns, row, strict=True):
            column.append(cell)
    return columns


def _table(result: Any, model: UncertainModel) -> list[str]:
    columns = (_in_values if model.parameters or model.opened else _in_deviations)(result, model)
    is_one = len(columns[0]) == 2
    if result.worst_case is None:
        return aligned(columns, "terms")
    pairs = zip(model.centres, result.worst_parameters.values(), strict=False)
    fault = _fault(result)
    values = [rounded_about(centre, value, is_outward=True) for centre, value in pairs]
    for block, (_, S, _) in zip(model.dynamic_blocks, result.worst_dynamics, strict=True):
        values.append(f"gain <= {rounded_up(result.upper_scale * block.bound)}" if S.any() else "0")
    rows = aligned([*columns, [f"{fault} at", *values]], "terms")
    if not is_one:
        rows.append("The last column is one plant, which has all those values at the same time.")
    if result.frequency is not None:
        rows.append(f"That plant has its unstable pole at the frequency {result.frequency:.6g}")
    if result.is_borderline:
        rows.append("That plant is within rounding of the stability boundary, and may be stable.")
    elif result.is_undefined:
        rows.append("The margin ends where the model is not defined, as where a divisor is zero.")
    return rows


def _proof(result: Any) -> str:
    return _PROOFS.get(result.method, result.method)


def _fault(result: Any) -> str:
    if result.is_borderline:
        return "borderline"
    return "undefined" if result.is_undefined else "too slow" if result.decay else "unstable"


def _faulty_plant(result: Any) -> str:
    is_slow = result.decay and not result.is_undefined
    return "a plant that decays too slowly" if is_slow else f"an {_fault(result)} plant"


def _bracket(result: Any) -> str:
    name = "Margin for that decay rate" if result.decay else "Robust stability margin"
    summary = f"{name}: at least {rounded_down(result.scale)}"
    if result.worst_case is not None:
        percent = f"{100 * result.gap:.2g}" if result.gap < 0.1 else f"{100 * result.gap:.0f}"
        end = "borderline at" if result.is_borderline else "at most"
        return f"{summary}, {end} {rounded_up(result.upper_scale)} (gap {percent}%)"
    if result.scale < float("inf"):
        return f"{summary}. No plant is known to fail, so it may be much larger"
    return summary


def _verdict(result: Any) -> str:
    is_stated = result.sides is not None
    subject, it = ("The stated ranges are", "them") if is_stated else ("The tolerance is", "it")
    if result.region is not None:
        it = "the ellipsoid"
    if result.met is None and result.scale >= 1 and result._is_half_covered:
        return f"{subject} undecided: one_sided=True leaves out all values below the nominal ones"
    if result.met is None:
        return f"{subject} undecided: there is no proof, but no plant in {it} is known to fail"
    if result.met:
        return (
            f"{subject} met: every plant in {it} is {'fast enough' if result.decay else 'stable'}"
        )
    if is_stated:
        return f"{subject} not met: they contain {_faulty_plant(result)}"
    advice = (
        ".\nFor the exact margin, pass weights= in place of bounds="
        if result.region is None
        else ""
    )
    return f"{subject} not met: {it} contains {_faulty_plant(result)}{advice}"


def _in_ellipsoid(result: Any) -> str:
    quality = f"Decays faster than exp(-{result.decay:g} t)" if result.decay else "Stable"
    lines = [
        f"{quality} for {rounded_down(result.scale)} times the ellipsoid, with constant or "
        f"time-varying errors (proved by {_proof(result)})",
        setting(result.loop.dt),
        _bracket(result),
    ]
    if result.is_tolerance:
        lines.append(_verdict(result))
    if result.cost_bound is not None:
        lines.append(
            f"For every plant in it, the cost trace(S) is at most {rounded_up(result.cost_bound)}"
        )
    return "\n".join(lines + _timing(result))


def margin(result: Any, model: UncertainModel) -> str:
    """The text of a RobustMargin whose loop has this model."""
    if result.region is not None:
        return _in_ellipsoid(result)
    holds = (
        "constant or time-varying" if result.P is not None or result.is_time_varying else "constant"
    )
    box = "error mu with " + ("0 <= mu < bound" if result.one_sided else "|mu| < bound")
    claim = (
        f"every {holds} {'value in the proved ranges' if model.parameters or model.opened else box}"
    )
    if result.sides is not None:
        ranges = "upper side of the stated ranges" if result._is_half_covered else "stated ranges"
        claim = f"{rounded_down(result.scale)} times the {ranges}"
        claim += f", with {holds} values" if model.terms else ""
    quality = f"Decays faster than exp(-{result.decay:g} t)" if result.decay else "Stable"
    lines = [f"{quality} for {claim} (proved by {_proof(result)})"]
    lines.append(setting(result.loop.dt, model))
    if result.is_first_order:
        lines.append("That is about the first-order model, sys.first_order, not the exact plant.")
    lines += [*_table(result, model), _bracket(result)]
    if result.is_time_varying and result.worst_case is not None and result.gap > _CLOSED_GAP:
        lines.append("That plant is constant. Errors that vary in time may destabilize it sooner.")
    if result.is_tolerance:
        lines.append(_verdict(result))
    return "\n".join(lines + _timing(result))


def gain(result: Any) -> str:
    """The text of a WorstCaseGain."""
    lower = rounded_down(result.lower)
    upper = rounded_up(result.upper)
    bracket = f"between {lower} (worst plant found) and {upper} (proved)"
    if result.upper == np.inf:
        bracket = f"at least {lower} (worst plant found), and no upper bound could be proved"
    if result.lower == np.inf:
        bracket = "infinite, as it is with a feedthrough in continuous time"
    name = "H2" if result.p == 2 else "H-infinity"
    head = f"Worst-case {name} norm: {bracket}\nNominal {name} norm: {result.nominal:.6g}"
    return "\n".join([head, *worst_plant(result, "peak")])


def worst_plant(result: Any, extreme: str) -> list[str]:
    """The lines about the plant of a WorstCaseGain, which has that `extreme`."""
    model = result.system._model
    lines = [setting(result.system.dt, model)]
    centres, blocks = model.centres, model.dynamic_blocks
    below, above = result.sides
    if model.terms or blocks:
        values = list(result.worst_parameters.values())[: len(centres)]
        columns = [
            ["parameter" if model.parameters or blocks else "term", *model.names],
            ["nominal", *(f"{x:.8g}" for x in centres)],
            ["range", *map(_span, centres - below, centres + above)],
            ["worst at", *(f"{x:.6g}" for x in values)],
        ]
        for name, _, bound in blocks:
            row = name, "0", f"gain <= {bound:g}", "a system"
            for column, cell in zip(columns, row, strict=True):
                column.append(cell)
        lines += aligned(columns, "terms")
    if result.frequency is not None:
        lines.append(f"That plant has its {extreme} at the frequency {result.frequency:.6g}")
    return lines + _timing(result)


def _at(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} = {x:.6g}" if isinstance(x, float) else f"{name} = a system"
        for name, x in values.items()
    )


def step(result: Any) -> str:
    """The text of a WorstCaseStep."""
    head = f"Every step response lies in a proved band, within {result.gap:.2g} of the extreme ones"
    lines = [head if result else "No band could be proved around the step responses"]
    lines.append(setting(result.system.dt, result.system._model))
    if result.overshoot is None:
        lines.append("The final value can be zero, so there is no overshoot or settling time")
    else:
        attained, proved = zip(result.overshoot, result.settling_time, strict=True)
        columns = [
            ["", "overshoot (%)", "settling time (2%)"],
            ["worst found", *map(rounded_down, attained)],
            ["at most (proved)", *map(rounded_up, proved)],
        ]
        lines += aligned(columns, "")
    if result.worst_parameters:
        extreme = "highest peak" if result.overshoot is None else "most overshoot"
        lines.append(f"The plant with the {extreme} has {_at(result.worst_parameters)}")
    return "\n".join(lines + _timing(result))


def limit(value: float, is_most: bool) -> str:
    return f"{'<=' if is_most else '>='} {value:g}"


def goal_table(checks: Sequence[Any], required: int | None = None) -> list[str]:
    """One row for each limit of some GoalChecks, of which the last so many may be `required`."""
    table = [["goal", "limit", "proved", "worst found", "verdict"]]
    for k, check in enumerate(checks):
        kind = "" if required is None else " (soft)" if k < len(checks) - required else " (hard)"
        for label, most, is_most, upper, lower, proved, attained in check.rows:
            bound = f"<= {rounded_up(proved)}" if is_most else f">= {rounded_down(proved)}"
            table.append(
                [
                    label if required is None else f"{k + 1}. {label}{kind}",
                    limit(most, is_most),
                    bound if upper < np.inf else "none",
                    "unstable"
                    if check.is_unstable
                    else f"{attained:.6g}"
                    if check.worst_values is not None
                    else "unknown",
                    "met" if upper <= 1 else "not met" if lower > 1 else "undecided",
                ]
            )
    return aligned(list(map(list, zip(*table, strict=True))), "goals")


def settings(checks: Sequence[Any]) -> str:
    """The `setting` of each of some GoalChecks, with no line twice."""
    lines = (line for each in checks for line in setting(each.dt, each).splitlines())
    return "\n".join(dict.fromkeys(lines))


def goal_check(check: Any) -> str:
    lines = [*goal_table([check]), settings([check])]
    if values := check.worst_parameters:
        plant = "A plant that is not stable" if check.is_unstable else "The worst plant"
        lines.append(f"{plant} has {_at(values)}")
    elif check.worst_values is None:
        lines.append("It could not be decided whether every plant is stable: see robust_margin")
    return "\n".join(lines + [check.cause] * bool(check.cause) + _timing(check))


def miss(check: Any) -> str:
    """How a goal fails."""
    label, most, is_most, _, lower, _, attained = max(
        check.rows, key=lambda row: (row[4] > 1, row[3])
    )
    asked = f"asks for {label} {limit(most, is_most)}"
    if lower <= 1:
        return f"{asked}, which no plant is known to break, but which could not be proved"
    return f"{asked}, but one plant has {attained:.4g}, which is {abs(attained / most - 1):.1%} off"
