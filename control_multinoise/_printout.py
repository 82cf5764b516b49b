"""The table that a margin prints as."""

from collections.abc import Sequence
from typing import Any

from ._digits import rounded_down, rounded_up

# A table of more terms than the first number shows only as many as the second.
_MOST_ROWS, _SHORTENED_ROWS = 20, 15


def _table(result: Any, names: Sequence[str]) -> list[str]:
    columns = [["term", *names]]
    asked = "tolerance" if result.is_tolerance else "weight"
    columns.append([asked, *(f"{weight:.6g}" for weight in result.weights)])
    columns.append(["bound", *map(rounded_down, result.bounds)])
    if result.worst_case is not None:
        heading = "unstable at" if len(names) == 1 else "unstable point"
        columns.append([heading, *map(rounded_up, result.worst_case)])
    widths = [max(map(len, column)) for column in columns]
    rows = [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*columns, strict=True)
    ]
    if len(names) > _MOST_ROWS:
        rows[1 + _SHORTENED_ROWS :] = [f"  ... and {len(names) - _SHORTENED_ROWS} more terms"]
    if result.worst_case is not None and len(names) > 1:
        rows.append("The unstable point is one plant, with all those values together.")
        rows[-1] += " It is not a limit for each term."
    return rows


def _bracket(result: Any) -> str:
    summary = f"Proved scale {rounded_down(result.scale)}"
    if result.worst_case is not None:
        percent = f"{100 * result.gap:.2g}" if result.gap < 0.1 else f"{100 * result.gap:.0f}"
        return f"{summary}, unstable at {rounded_up(result.upper_scale)} (gap {percent}%)"
    if result.scale < float("inf"):
        return f"{summary}; no unstable plant is known, so the gap to the true margin is open"
    return summary


def _verdict(result: Any) -> str:
    if result.met is None:
        return "The tolerance is undecided: it is not proved, and no plant in it is known to fail"
    if result.met:
        return "The tolerance is met: every plant in it is stable"
    return "The tolerance is not met: it holds an unstable plant. Use weights= for the exact margin"


def margin(result: Any, names: Sequence[str]) -> str:
    """The text of a RobustMargin whose terms have these names."""
    box = "0 <= mu < bound" if result.one_sided else "|mu| < bound"
    holds = "constant or time-varying" if result.P is not None else "constant"
    lines = [f"Stable for every {holds} {box} (proved by {result.method})"]
    lines += [*_table(result, names), _bracket(result)]
    return "\n".join([*lines, _verdict(result)] if result.is_tolerance else lines)
