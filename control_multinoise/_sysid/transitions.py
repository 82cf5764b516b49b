"""From recorded runs, in any of the forms people have them, to a table of transitions."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from control import ControlArgument, ControlDimension, TimeResponseData

from .._linalg.dense import Array
from .._support import checks
from .._support.time_base import agreed_timebase
from .._support.warning import caution
from .clock import JITTER, Period, clock, is_pandas
from .logs import Log, array_of, of_pandas

_LAYOUT = "arrays are (signal, time) as in python-control, so this looks transposed"


class Transitions(NamedTuple):
    """One column for each step: (x, u) before it, and x after it.

    `follows` says whether each step comes right after the one in the column before.
    """

    before: Array
    after: Array
    follows: np.ndarray
    dt: Any
    labels: dict[str, list[str]]
    letter: str = "x"  # That of the first signals, if they have no names.

    @property
    def names(self) -> list[str]:
        n, m = len(self.after), len(self.before) - len(self.after)
        first = self.labels.get("states", [f"{self.letter}[{k}]" for k in range(n)])
        return first + self.labels.get("inputs", [f"u[{k}]" for k in range(m)])


def _is_list_of_runs(value: Any) -> bool:
    """Whether this is a list of matrices, or of 1-D arrays too uneven to be a matrix's rows."""
    if not isinstance(value, (list, tuple)) or not value:
        return False
    try:
        return np.ndim(value[0]) > 1 or len({np.shape(item) for item in value}) > 1
    except ValueError:
        return False


def _log(value: Any, name: str, partner: Any = None) -> list[Log]:
    if is_pandas(value):
        return [of_pandas(value, name, partner)]
    if isinstance(value, (list, tuple)) and value and all(is_pandas(x, "Series") for x in value):
        rows = [of_pandas(x, name, None) for x in value]
        names = [row.names[0] for row in rows if row.names]
        if len({row.values.shape for row in rows}) == 1:
            names = names if len(set(names)) == len(rows) else []
            return [Log(np.vstack([row.values for row in rows]), names or None, rows[0].index)]
    array = array_of(value, name)
    runs = list(array.swapaxes(0, 1)) if array.ndim == 3 else [array]
    if array.ndim not in (1, 2, 3):
        raise ControlDimension(f"{name} must have shape (signal, time), but has {array.shape}")
    return [Log(np.atleast_2d(run)) for run in runs]


def _runs(value: Any, name: str, listed: bool, partner: Any = None) -> list[Log]:
    if not (listed and isinstance(value, (list, tuple))):
        return _log(value, name, partner)
    partners = cycle(partner if isinstance(partner, (list, tuple)) and partner else [None])
    return [log for k, run in enumerate(value) for log in _log(run, f"{name}[{k}]", next(partners))]


def _require_held_inputs(states: list[Array], inputs: list[Array]) -> None:
    """Refuse a response in which the next input explains nearly all that the model cannot."""
    if len({(len(x), len(u)) for x, u in zip(states, inputs, strict=True)}) > 1:
        return
    pairs = zip(states, inputs, strict=True)
    data = np.hstack([np.vstack((x[:, 1:], x[:, :-1], u[:, :-1], u[:, 1:])) for x, u in pairs])
    n = len(states[0])
    m = len(inputs[0])
    sizes = np.linalg.norm(data, axis=1)
    if data.shape[1] < len(data) + 2:
        return
    after, known = np.hsplit((data / np.where(sizes > 0, sizes, 1)[:, None]).T, [n])
    held, block_matrix = (
        np.linalg.norm(after - Z @ np.linalg.lstsq(Z, after, rcond=None)[0])
        for Z in (known[:, : n + m], known)
    )
    if held > max(3 * block_matrix, 1e-9):
        raise checks.BadValue(
            "the inputs of this response were not held between its time points: python-control "
            "joins them by straight lines, which would bias B. Simulate a discrete-time system, "
            "such as ct.c2d(sys, Ts), at every step (or pass the arrays, if they really were held)"
        )


def _no_inputs(states: list[Log]) -> list[Log]:
    return [Log(x.values[:0]) for x in states]


def _from_responses(responses: list[Any], name: str) -> tuple[list[Log], list[Log], float | None]:
    states, inputs = list[Log](), list[Log]()
    for response in responses:
        if name == "outputs":
            values, labels = response.y, response.output_labels
        elif response.x is None:
            raise checks.BadValue(
                'the response holds no states. To fit its outputs, pass order="auto"'
            )
        else:
            values, labels = response.x, response.state_labels
        states += (xs := [x._replace(names=labels) for x in _log(values, name)])
        us = _no_inputs(xs) if response.u is None else _log(response.u, "inputs")
        inputs += [u._replace(names=response.input_labels) if len(u.values) else u for u in us]
    # The states show best whether the inputs were held.
    has_states = all(response.x is not None and len(response.x) for response in responses)
    shown = [x for each in responses for x in _log(each.x, "states")] if has_states else states
    if all(np.isfinite(log.values).all() for log in shown + inputs):
        _require_held_inputs(*([log.values for log in logs] for logs in (shown, inputs)))
    steps = np.concatenate([np.diff(response.t) for response in responses])
    if steps.size and np.ptp(steps) > 1e-6 * steps[0]:
        raise checks.BadValue("the response's time points must be equally spaced")
    return states, inputs, float(f"{steps.mean():.12g}") if steps.size else None


def _in_one_order(logs: list[Log], name: str) -> list[Log]:
    """Runs whose signals have the same names, all in the first one's order."""
    first = next((log.names for log in logs if log.names), None)
    found = []
    for log in logs:
        if first and log.names and log.names != first:
            if set(log.names) != set(first):
                raise ControlDimension(
                    f"one run of {name} has {first}, but another has {log.names}"
                )
            log = log._replace(values=log.values[list(map(log.names.index, first))])
        found.append(log._replace(names=first))
    return found


def _require_shapes(xs: list[Log], us: list[Log], name: str) -> None:
    if len(xs) != len(us):
        raise ControlDimension(f"{name} has {len(xs)} runs, but inputs has {len(us)}")
    n, m = len(xs[0].values), len(us[0].values)
    for (x, *_), (u, *_) in zip(xs, us, strict=True):
        shapes = f"{name} has shape {x.shape} and inputs {u.shape}"
        hint = f"; {_LAYOUT}" if len(x) > x.shape[1] or len(u) > u.shape[1] else ""
        if (len(x), len(u)) != (n, m):
            raise ControlDimension(
                f"the first run has {n} {name} and {m} inputs, but {shapes}{hint}"
            )
        if x.shape[1] - u.shape[1] not in (0, 1):
            raise ControlDimension(
                f"{shapes}, but inputs must have as many time points as {name}, or one fewer{hint}"
            )
    if (
        n > max(max(x.values.shape[1] for x in xs), 4)
        and sum(x.values.shape[1] - 1 for x in xs) < 2 * n + m
    ):
        raise ControlDimension(f"{name} has shape {xs[0].values.shape}, far too short; {_LAYOUT}")


def _joins(x: Log, u: Log, has_dt: bool) -> tuple[np.ndarray, Period | None]:
    """Whether each time point of a run is followed by the next, and the period if it has one."""
    steps = max(x.values.shape[1] - 1, 0)
    is_paired = all(log.index is not None and not log.is_transposed for log in (x, u))
    if is_paired and not x.index[: len(u.index)].equals(u.index):
        k = next((k for k, (a, b) in enumerate(zip(x.index, u.index, strict=False)) if a != b), 0)
        raise checks.BadValue(
            f"the two tables must have the same index, but row {k} is {x.index[k]} in one and "
            f"{u.index[k]} in the other"
        )
    if (index := u.index if x.index is None else x.index) is None:
        return np.ones(steps, bool), None
    joins, period = clock(index, has_dt)
    return np.append(joins, True)[:steps], None if x.is_transposed or u.is_transposed else period


def _timebase(periods: list[Period], dt: Any, is_strict: bool) -> Any:
    """That of the logs' own clocks and the argument. Clocks agree only to their jitter."""
    if not periods:
        return agreed_timebase(None, dt)
    values, (period, seconds, is_firm) = [each.value for each in periods], periods[0]
    if np.ptp(values) > JITTER * period:
        raise checks.BadValue(
            f"the runs have different periods: {min(values):g} and {max(values):g}"
        )
    if dt is True or dt is None:
        if seconds != period:
            caution(
                f"the index does not count seconds, so the period dt={period:g} is in its own "
                f"units. For seconds, pass dt={seconds:g}"
            )
        return period
    if min(abs(dt / period - 1), abs(dt / seconds - 1)) > JITTER:
        clash = f"dt={dt} contradicts the log's own period, {period:g}"
        if is_strict and is_firm:
            raise checks.BadValue(f"{clash}. To count time in other units, drop the index")
        caution(f"{clash}, and is used in its place")
    return dt


def transitions(states: Any, inputs: Any, dt: Any, name: str = "states") -> Transitions:
    """Check the data of `estimate_model`, and put its runs side by side.

    A step with a missing value is left out, which splits its run. The `name` may be "outputs".
    """
    items = list(states) if isinstance(states, (list, tuple)) else [states]
    if items and all(isinstance(item, TimeResponseData) for item in items):
        if inputs is not None:
            raise ControlArgument("a TimeResponseData holds its own inputs; pass no others")
        xs, us, period = _from_responses(items, name)
        dt = agreed_timebase(period, dt)
    else:
        xs = _runs(states, name, listed := _is_list_of_runs(states), inputs)
        us = _no_inputs(xs) if inputs is None else _runs(inputs, "inputs", listed, states)
    _require_shapes(xs, us, name)
    xs, us = _in_one_order(xs, name), _in_one_order(us, "inputs")
    pairs = list(zip(xs, us, strict=True))
    joins, periods = zip(*(_joins(x, u, dt is not True) for x, u in pairs), strict=True)
    before = np.hstack(
        [np.vstack((x[:, :-1], u[:, : x.shape[1] - 1])) for (x, *_), (u, *_) in pairs]
    )
    after = np.hstack([x.values[:, 1:] for x in xs])
    is_whole = np.isfinite(before).all(0) & np.isfinite(after).all(0)
    kept = np.concatenate(joins) & is_whole
    is_first = np.concatenate([np.arange(len(j)) == 0 for j in joins])
    if is_whole.size and not is_whole.any():
        name = "inputs" if np.isfinite(after).all(0).any() else name
        raise checks.BadValue(f"{name} must be finite in some steps, but every step has a NaN")
    # A Series has always been read as a plain array, whatever its index, so its dt is no error.
    is_strict = any(is_pandas(item, "DataFrame") for item in items)
    dt = _timebase([each for each in periods if each], dt, is_strict)
    labels = {key: logs[0].names for key, logs in (("states", xs), ("inputs", us)) if logs[0].names}
    letter = "x" if name == "states" else "y"
    follows = (np.roll(kept, 1) & ~is_first)[kept]
    return Transitions(before[:, kept], after[:, kept], follows, dt, labels, letter)
