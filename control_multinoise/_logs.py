"""One recorded table, as people have it: numbers with gaps, names, and perhaps a clock."""

import sys
from typing import Any, NamedTuple

import numpy as np
from control import ControlArgument, ControlDimension

from . import _checks
from ._kernels.dense import Array
from ._systems import caution

# A time stamp may be off by this share of the period, as clocks and printed digits are.
JITTER = 0.02
_TIME_NAMES = ("t", "time", "times", "timestamp", "seconds")


class Log(NamedTuple):
    """`values` is (signal, time), with NaN where one is missing. `index` is that of pandas."""

    values: Array
    names: list[str] | None = None
    index: Any = None


def is_pandas(value: Any, *kinds: str) -> bool:
    """pandas is optional. If a value is one of its tables, it has been imported."""
    pandas = sys.modules.get("pandas")
    return any(
        isinstance(value, getattr(pandas, kind, ())) for kind in kinds or ("DataFrame", "Series")
    )


def _is_missing(cell: Any) -> bool:
    is_blank = isinstance(cell, str) and not cell.strip()
    return cell is None or is_blank or type(cell).__name__ in ("NAType", "NaTType")


def _numbers(cells: np.ndarray, name: str, place: Any) -> Array:
    """`place` names a cell by its position."""
    if cells.dtype.kind in "fiub":
        values = cells.astype(float)
    else:
        values, cells = (
            np.full(cells.shape, np.nan),
            cells.astype(str if cells.dtype.kind in "mM" else object),
        )
        for where, cell in np.ndenumerate(cells):
            try:
                values[where] = np.nan if _is_missing(cell) else _real(cell)
            except (TypeError, ValueError, OverflowError):
                advice = "To treat such cells as missing, read the file with na_values=[...]"
                if not isinstance(cell, str) or cell[:4].isdigit():
                    advice = "If it is the time, make it the index, with set_index"
                raise _checks.BadValue(
                    f"{name} must hold real numbers, but has {cell!r} {place(where)}. {advice}"
                ) from None
    if (endless := np.argwhere(np.isinf(values))).size:
        raise _checks.BadValue(f"{name} must be finite, but has inf {place(tuple(endless[0]))}")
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
        return _checks.real_array(value, name)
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
        return Log(values, _names(frame.index))
    for label, steps in zip(frame.columns, np.diff(values, axis=0).T, strict=True):
        if (
            table is frame
            and str(label).lower() in _TIME_NAMES
            and len(steps) > 1
            and np.ptp(steps) < JITTER * steps[0]
        ):
            raise _checks.BadValue(
                f"the column {label!r} of {name} is a clock, not a signal: make it the index, with "
                f"set_index({label!r})"
            )
    return Log(values.T, _names(frame.columns), frame.index)


def _stamps(index: Any) -> tuple[Array, bool]:
    """The index as numbers, in seconds if it has dates; and whether it is a time, not a count."""
    pandas, count = sys.modules["pandas"], np.arange(len(index), dtype=float)
    if is_pandas(index, "PeriodIndex"):
        index = index.to_timestamp()
    if _is_named(index):
        try:
            index = pandas.to_datetime(index, format="ISO8601")
        except (ValueError, TypeError):
            return count, False
    if is_pandas(index, "DatetimeIndex", "TimedeltaIndex"):
        return np.asarray((index - index.min()).total_seconds(), float), True
    if index.dtype.kind not in "fiu":
        return count, False
    stamps = index.to_numpy(na_value=np.nan) if index.hasnans else index.to_numpy()
    is_time = index.dtype.kind == "f" or str(index.name).lower() in _TIME_NAMES
    return np.asarray(stamps - np.nanmin(stamps), float), is_time


def clock(index: Any) -> tuple[np.ndarray, float | None]:
    """Whether each row is followed by the next one a period later; and the period, if it is a time.

    The outer levels of a MultiIndex tell runs apart.
    """
    is_same = np.ones(max(len(index) - 1, 0), bool)
    if not is_same.size:
        return is_same, None
    if is_pandas(index, "MultiIndex"):
        is_same, index = ~np.diff(index.codes[:-1]).any(0), index.get_level_values(-1)
    stamps, is_time = _stamps(index)
    steps = np.diff(stamps)
    if not (forward := steps[is_same & (steps > 0)]).size:
        raise _checks.BadValue(
            "the index never rises, so the rows are not in order of time: sort them"
        )
    usual = float(np.quantile(forward, 0.5, method="lower"))
    joins = is_same & (np.abs(steps / usual - 1) <= JITTER * is_time)
    if not is_time:
        return joins, None
    period, breaks = float(f"{steps[joins].mean():.9g}"), np.flatnonzero(is_same & ~joins)
    periods = steps[breaks] / period
    # Whole periods are missing rows, and a step back to the start is a new run.
    is_gap = (periods > 1) & (np.abs(periods - periods.round()) <= 2 * JITTER)
    is_uneven = ~(is_gap | (stamps[breaks + 1] <= JITTER * period) & (periods < -1))
    if breaks.size:
        k = breaks[is_uneven.argmax()]
        where = f"the step from {index[k]} to {index[k + 1]} is {steps[k]:.6g}, not {period:.6g}"
        if is_uneven.any():
            raise _checks.BadValue(
                f"the time index is uneven: {where}. Samples must be equally spaced. If only the "
                "stamps are off, drop them with reset_index(drop=True), and pass dt="
            )
        caution(f"the time index is uneven: {where}. The log is split at each such gap")
    return joins, period
