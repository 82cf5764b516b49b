"""One recorded table, as people have it: numbers with gaps, names, and perhaps a clock."""

import re
from typing import Any, NamedTuple

import numpy as np
from control import ControlArgument, ControlDimension

from .._linalg.dense import Array
from .._support import checks
from .clock import is_clock, is_pandas


class Log(NamedTuple):
    """`values` is (signal, time), with NaN where one is missing. `index` is that of pandas."""

    values: Array
    names: list[str] | None = None
    index: Any = None
    is_transposed: bool = False  # It had time in columns, which tell of gaps but give no period.


def _is_missing(cell: Any) -> bool:
    is_blank = isinstance(cell, str) and not cell.strip()
    return cell is None or is_blank or type(cell).__name__ in ("NAType", "NaTType")


def _numbers(cells: np.ndarray, name: str, place: Any) -> Array:
    """`place` names a cell by its position."""
    if cells.dtype.kind in "fiub":
        values = cells.astype(float)
    else:
        values = np.full(cells.shape, np.nan)
        cells = cells.astype(str if cells.dtype.kind in "mM" else object)
        for where, cell in np.ndenumerate(cells):
            try:
                values[where] = np.nan if _is_missing(cell) else _real(cell)
            except (TypeError, ValueError, OverflowError):
                advice = "To treat such cells as missing, read the file with na_values=[...]"
                if isinstance(cell, str) and re.fullmatch(r"[-+ ]*\d*,\d+(e[-+]?\d+)?", cell):
                    advice = 'For decimal commas, read the file with decimal=","'
                elif not isinstance(cell, str) or re.search(r"\d[-:/]\d", cell):
                    advice = "If it is the time, make it the index, with set_index"
                raise checks.BadValue(
                    f"{name} must hold real numbers, but has {cell!r} {place(where)}. {advice}"
                ) from None
    if (endless := np.argwhere(np.isinf(values))).size:
        raise checks.BadValue(f"{name} must be finite, but has inf {place(tuple(endless[0]))}")
    return values


def _real(cell: Any) -> float:
    if isinstance(cell, (complex, np.complexfloating)):
        if cell.imag:
            raise TypeError
        return float(cell.real)
    return float(cell)


def array_of(value: Any, name: str) -> Array:
    """Numbers of any shape, with NaN for what is missing."""
    if (
        isinstance(value, (str, bytes, dict, range))
        or not np.iterable(value)
        or hasattr(value, "nnz")
    ):
        return checks.real_array(value, name)
    try:
        cells = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} has rows of different lengths") from None
    if not cells.ndim:
        raise ControlArgument(f"{name} must be an array of numbers, not a {type(value).__name__}")
    if np.ma.is_masked(value):
        cells = np.ma.filled(np.ma.asarray(value).astype(object), np.nan)
    return _numbers(cells, name, lambda where: f"at {list(map(int, where))}")


def _is_named(labels: Any) -> bool:
    return len(labels) > 0 and all(isinstance(label, str) for label in labels)


def has_time_in_rows(frame: Any, partner: Any) -> bool:
    """Tables have time in rows. One that was transposed to suit python-control works too."""
    if _is_named(frame.columns) != _is_named(frame.index):
        return _is_named(frame.columns)
    if is_pandas(partner, "DataFrame"):
        rows, columns = np.abs(np.subtract(frame.shape, partner.shape)) <= 1
        if rows != columns:
            return bool(rows)
    return bool(frame.shape[0] > frame.shape[1])


def _names(labels: Any) -> list[str] | None:
    """python-control takes no dot in a name, and none twice."""
    names = [str(label).replace(".", "_") for label in labels]
    return names if _is_named(labels) and len(set(names)) == len(names) else None


def of_pandas(table: Any, name: str, partner: Any) -> Log:
    """A DataFrame or a Series. `partner` is the table of the other signals, if there is one."""
    frame = table.to_frame() if is_pandas(table, "Series") else table

    def place(where: tuple[int, ...]) -> str:
        return f"in row {frame.index[where[0]]} and column {frame.columns[where[1]]!r}"

    values = _numbers(frame.to_numpy(), name, place)
    if table is frame and not has_time_in_rows(frame, partner):
        return Log(values, _names(frame.index), frame.columns, is_transposed=True)
    for label, column in zip(frame.columns, values.T, strict=True):
        if table is frame and is_clock(label, column):
            raise checks.BadValue(
                f"the column {label!r} of {name} is a clock, not a signal: make it the index, with "
                f"set_index({label!r})"
            )
    return Log(values.T, _names(frame.columns), frame.index)
