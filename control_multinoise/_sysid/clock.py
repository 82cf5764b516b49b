"""What a pandas index says about time: which rows follow one another, and the period."""

import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from .._linalg.dense import Array
from .._support.warning import caution
from ..errors import BadValue

# A step may be off by this fraction of the period, as at 60 Hz with stamps in whole milliseconds.
JITTER = 0.05
# The period is this quantile of the steps. So most rows may be missing, and a few stamps wrong.
_SHORT_STEPS = 0.1
_TIME_NAME = re.compile(r"^(t|s|ms|sec|seconds|millis)($|[^a-z])|time|^unnamed: 0", re.IGNORECASE)


def is_pandas(value: Any, *kinds: str) -> bool:
    """pandas is optional. If a value is one of its own, it has been imported."""
    pandas = sys.modules.get("pandas")
    kinds = kinds or ("DataFrame", "Series")
    return any(isinstance(value, getattr(pandas, kind, ())) for kind in kinds)


def is_clock(label: Any, values: Array) -> bool:
    """Whether a column is named like a time, and rises like one."""
    steps = np.diff(values)
    if not (_TIME_NAME.search(str(label)) and len(steps) > 1 and (steps > 0).all()):
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < JITTER / 10) > 1 - 3 * _SHORT_STEPS)


def _parsed(index: Any) -> Any:
    """An index of text or objects as numbers, dates or durations; None if it is none of those."""
    pandas = sys.modules["pandas"]
    text = index.astype(str)
    for parse in (
        pandas.to_numeric,
        lambda text: pandas.to_datetime(text, format="ISO8601", utc=True),
        pandas.to_timedelta,
    ):
        with suppress(ValueError, TypeError):
            return pandas.Index(parse(text), name=index.name)
    return None


def _stamps(index: Any) -> tuple[Array, bool]:
    """The index as numbers, in seconds if it has dates; and whether it is a time, not a count."""
    if is_pandas(index, "PeriodIndex"):
        is_even = np.ptp((index.end_time - index.start_time).to_numpy()) == np.timedelta64(0)
        index = index.start_time if is_even else sys.modules["pandas"].Index(index.asi8)
    if index.dtype.kind not in "fiumM" and (index := _parsed(given := index)) is None:
        caution(
            f"the index, which begins with {given[0]!r}, cannot be read as a clock, so the rows "
            "are taken to be in order, equally spaced and complete. Convert it with "
            "pd.to_datetime, or drop it with reset_index(drop=True)"
        )
        return np.arange(len(given), dtype=float), False
    if is_pandas(index, "DatetimeIndex", "TimedeltaIndex"):
        return np.asarray((index - index.min()).total_seconds(), float), True
    stamps = (index - index.min()).to_numpy(float, na_value=np.nan)
    return stamps, index.dtype.kind == "f" or bool(re.fullmatch("t|time", str(index.name).lower()))


def _runs(index: Any) -> tuple[np.ndarray, Any]:
    """Whether each row is in the same run as the next; and the index within the runs."""
    if not is_pandas(index, "MultiIndex"):
        return np.ones(len(index) - 1, bool), index
    is_time = [x.dtype.kind in "mM" or bool(_TIME_NAME.search(str(x.name))) for x in index.levels]
    if any(is_time) and not is_time[-1]:
        raise BadValue("time must be the last level of a MultiIndex: use swaplevel().sort_index()")
    return ~np.diff(index.codes[:-1]).any(0), index.get_level_values(-1)


def clock(index: Any) -> tuple[np.ndarray, float | None]:
    """Whether each row is one period before the next; and the period, if it is a time."""
    if len(index) < 2:
        return np.zeros(0, bool), None
    is_same, index = _runs(index)
    stamps, is_time = _stamps(index)
    steps = np.diff(stamps)
    forward = steps[is_same & (steps > 0)]
    if len(forward) <= 2 / 3 * is_same.sum():
        raise BadValue(
            "the index does not rise from row to row: put the rows in order, with sort_index()"
        )
    if not is_time and forward.min() == 1:  # It counts the samples.
        return is_same & (steps == 1), None
    shortest = np.quantile(forward, _SHORT_STEPS, method="lower")
    usual = forward[np.abs(forward / shortest - 1) <= 2 * JITTER].mean()
    joins = is_same & (np.abs(steps / usual - 1) <= JITTER)
    period = float(f"{steps[joins].mean():.9g}") if joins.any() else usual
    breaks = np.flatnonzero(is_same & ~joins)
    periods = steps[breaks] / period
    # Whole periods are missing rows, and a step back to the start is a new run.
    is_gap = (periods > 1) & (np.abs(periods - periods.round()) <= JITTER)
    is_uneven = ~(is_gap | (stamps[breaks + 1] <= JITTER * period) & (periods < -1))
    if breaks.size:
        k = breaks[is_uneven.argmax()]
        where = f"the step from {index[k]} to {index[k + 1]} is {steps[k]:.6g}, not {period:.6g}"
        if is_uneven.any():
            raise BadValue(
                f"the time index is uneven: {where}. Samples must be equally spaced. If only the "
                "stamps are off, drop them with reset_index(drop=True), and pass dt="
            )
        caution(f"the time index is uneven: {where}. The log is split at each such gap")
    return joins, period if is_time else None
