"""What a pandas index says about time: which rows follow one another, and the period."""

import re
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._linalg.dense import Array
from .._support.warning import caution
from ..errors import BadValue

# Steps that are typically off by less than this fraction of the period do not matter, as at 60 Hz
# with stamps in whole milliseconds.
JITTER = 0.05
# A step is one period if it is off by at most the first fraction. On a clock that jitters, it may
# be off by so many median errors, or as far as many others are, up to the last fraction: each of
# its stamps by a quarter.
_LATE, _MEDIAN_ERRORS, _LATEST = 0.25, 6, 0.5
# With stamps that are spread over a quarter of the period each way, the median error is 0.15.
_MOST_MEDIAN_ERROR = 0.18
# The search for the period starts at this quantile of the steps, so most rows may be missing. It
# takes the median of the steps near its last value so many times.
_SHORT_STEPS, _ROUNDS = 0.1, 5
# If this share of the steps agree to this fraction, the others are slips that say nothing.
_NEARLY_ALL, _AGREE = 0.9, 1e-3
_TIME_NAME = re.compile(r"^(t|s|ms|sec|seconds|millis)($|[^a-z])|time|^unnamed: 0", re.IGNORECASE)
_CLOCK_NAME = re.compile(r"time|stamp|epoch|elapsed|clock|(^|[^a-z])(t|s|secs?|seconds)($|[^a-z])")
# The seconds in a unit that a name may state. A Unix time in that unit is about 1e9 over it.
_UNITS = {r"ms|msec|milli\w*": 1e-3, r"[uµ]s|usec|micro\w*": 1e-6, r"ns|nano\w*": 1e-9}
_UNITS |= {r"min|mins|minutes?": 60, r"h|hrs?|hours?": 3600, r"days?": (_DAY := 86400)}
# A spreadsheet counts days, and these are the years 1995 to 2064. Its steps are whole seconds.
_SERIAL_DATES = 35_000, 60_000


class Period(NamedTuple):
    """In the index's own units, and in seconds as far as is known."""

    value: float
    seconds: float
    is_firm: bool  # Whether it is an error to contradict it. Most whole numbers may be counts.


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


def _unit(index: Any) -> float:
    """The seconds in one unit of an index of numbers, if its name or size shows that; or 1."""
    for pattern, unit in _UNITS.items():
        is_named = re.search(f"(^|[^a-z])({pattern})($|[^a-z])", str(index.name).lower())
        if is_named or (unit < 1 and 1e9 < float(index.max()) * unit < 1e10):
            return unit
    if _SERIAL_DATES[0] < float(index.max()) < _SERIAL_DATES[1] and index.dtype.kind == "f":
        step = float(np.nanmedian(np.diff(index.to_numpy(float, na_value=np.nan))))
        is_round = np.isclose(step, float(f"{step:.3g}"), 1e-4, 0)
        if not is_round and np.isclose(step * _DAY, np.round(step * _DAY), 1e-3, 0):
            return _DAY
    return 1.0


def _stamps(index: Any) -> tuple[Array, Period | None]:
    """The index as numbers, in seconds if it has dates; and one of those as a time, if it is."""
    pandas = sys.modules["pandas"]
    if is_pandas(index, "PeriodIndex"):
        is_even = np.ptp((index.end_time - index.start_time).to_numpy()) == np.timedelta64(0)
        index = index.start_time if is_even else pandas.Index(index.asi8)
    if index.dtype.kind not in "fiumM" and (index := _parsed(given := index)) is None:
        caution(
            f"the index, which begins with {given[0]!r}, cannot be read as a clock, so the rows "
            "are taken to be in order, equally spaced and complete. Convert it with "
            "pd.to_datetime, or drop it with reset_index(drop=True)"
        )
        return np.arange(len(given), dtype=float), None
    if index.dtype.kind in "mM":  # Whatever stores them, and in whatever unit.
        spans = pandas.TimedeltaIndex(index - index.min())
        return np.asarray(spans / pandas.Timedelta(seconds=1), float), Period(1.0, 1.0, True)
    stamps = (index - index.min()).to_numpy(float, na_value=np.nan)
    name, unit = str(index.name).lower(), _unit(index)
    is_firm = index.dtype.kind == "f" or name in ("t", "time")
    is_time = is_firm or unit < 1 or _CLOCK_NAME.search(name)
    return stamps, Period(1.0, unit, is_firm) if is_time else None


def _runs(index: Any) -> tuple[np.ndarray, Any]:
    """Whether each row is in the same run as the next; and the index within the runs."""
    if not is_pandas(index, "MultiIndex"):
        return np.ones(len(index) - 1, bool), index
    is_time = [x.dtype.kind in "mM" or bool(_TIME_NAME.search(str(x.name))) for x in index.levels]
    if any(is_time) and not is_time[-1]:
        raise BadValue("time must be the last level of a MultiIndex: use swaplevel().sort_index()")
    return ~np.diff(index.codes[:-1]).any(0), index.get_level_values(-1)


def _require_rising(index: Any, steps: Array) -> None:
    if (steps > 0).sum() > 2 / 3 * len(steps):
        return
    if (steps == 0).sum() > (steps < 0).sum():
        raise BadValue(
            f"the index repeats its stamps, such as {index[index.duplicated()][0]}. If the clock "
            "is coarser than the period, drop it with reset_index(drop=True), and pass dt=. If "
            "rows were saved twice, keep log[~log.index.duplicated()]"
        )
    raise BadValue(
        "the index does not rise from row to row: put the rows in order, with sort_index()"
    )


def _median_period(forward: Array) -> tuple[float, float]:
    """The median of the steps that skip no row; and the fraction by which one may be off."""
    period = float(np.quantile(forward, _SHORT_STEPS, method="lower"))
    for _ in range(_ROUNDS):
        period = float(np.median(forward[forward < (1 + _LATEST) * period]))
    periods = forward / period
    errors = np.abs(periods - np.maximum(periods.round(), 1))
    error, common = np.quantile(errors, [0.5, _NEARLY_ALL])
    if error > _MOST_MEDIAN_ERROR:
        raise BadValue(
            f"the time index is uneven: its steps run from {forward.min():.6g} to "
            f"{forward.max():.6g}, around a median of {np.median(forward):.6g}. Samples must be "
            "equally spaced, to a quarter of the period. If only the stamps are off, drop them "
            "with reset_index(drop=True), and pass dt="
        )
    return period, float(np.clip(max(_MEDIAN_ERRORS * error, common + _AGREE), _LATE, _LATEST))


def clock(index: Any, has_dt: bool) -> tuple[np.ndarray, Period | None]:
    """Whether each row is one period before the next; and the period, if it is a time."""
    if len(index) < 2:
        return np.zeros(0, bool), None
    is_same, index = _runs(index)
    stamps, unit = _stamps(index)
    steps = np.diff(stamps)
    is_same &= np.isfinite(steps)  # A blank stamp is a gap, as any blank cell is.
    _require_rising(index, steps[is_same])
    forward = steps[is_same & (steps > 0)]
    if unit is None and forward.min() == 1:  # It counts the samples.
        return is_same & (steps == 1), None
    median, room = _median_period(forward)
    errors = np.abs(steps / median - 1)
    joins = is_same & (errors <= room)
    # Errors of the stamps cancel in a mean, which so refines the median.
    is_exact = joins & (errors <= _AGREE)
    period = steps[is_exact if is_exact.sum() > _NEARLY_ALL * joins.sum() else joins].mean()
    period = float(f"{period:.9g}")
    if (jitter := (steps[joins] / period).std()) > JITTER:
        caution(
            f"the clock jitters: its steps are typically {jitter:.0%} off the period {period:.6g}. "
            "They are read as equal, so if the samples really were uneven, the model's fastest "
            "dynamics are blurred"
        )
    # A step back to the start is a new run.
    is_restart = (stamps[1:] <= JITTER * period) & (steps < -period)
    if (breaks := np.flatnonzero(is_same & ~joins & ~is_restart)).size:
        k = breaks[0]
        where = f"the step from {index[k]} to {index[k + 1]} is {steps[k]:.6g}, not {period:.6g}"
        where = where if steps[k] else f"the stamp {index[k]} is repeated"
        coarse = (
            f", which leaves out {breaks.size} of its {len(steps)} steps. If no rows are missing, "
            "but the stamps are rounded, drop them with reset_index(drop=True), and pass dt="
        ) * bool(breaks.size > (1 - _NEARLY_ALL) * len(steps))
        caution(f"the time index is uneven: {where}. The log is split at each such place{coarse}")
    if unit is not None:
        return joins, Period(period, period * unit.seconds, unit.is_firm)
    if not (has_dt or is_pandas(index, "RangeIndex")):
        caution(
            f"the index rises by {period:.6g} from row to row, as a clock would, but its unit is "
            "not known, so the model has no period. Pass dt="
        )
    return joins, None
