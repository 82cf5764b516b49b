"""From recorded runs, in any of the forms people have them, to a table of transitions."""

from typing import Any, NamedTuple

import numpy as np
from control import ControlArgument, ControlDimension, TimeResponseData

from . import _checks
from ._kernels.dense import Array

_LAYOUT = "arrays are (signal, time) as in python-control, so this looks transposed"


class Transitions(NamedTuple):
    """One column for each step: (x, u) before it, and x after it."""

    before: Array
    after: Array
    period: float | None
    labels: dict[str, list[str]]


def _is_list_of_runs(value: Any) -> bool:
    """Whether this is a list of matrices, or of 1-D arrays too uneven to be a matrix's rows."""
    if not isinstance(value, (list, tuple)) or not value:
        return False
    try:
        return np.ndim(value[0]) > 1 or len({np.shape(item) for item in value}) > 1
    except ValueError:
        return False


def _runs(value: Any, name: str, listed: bool) -> list[Array]:
    if listed and isinstance(value, (list, tuple)):
        runs = [_checks.real_array(run, f"{name}[{k}]") for k, run in enumerate(value)]
    else:
        array = _checks.real_array(value, name)
        runs = list(array.swapaxes(0, 1)) if array.ndim == 3 else [array]
    for run in runs:
        if run.ndim not in (1, 2):
            raise ControlDimension(f"{name} must have shape (signal, time), but has {run.shape}")
    return [np.atleast_2d(run) for run in runs]


def _require_held_inputs(states: list[Array], inputs: list[Array]) -> None:
    """Refuse a response in which the next input explains nearly all that the model cannot."""
    if len({(len(x), len(u)) for x, u in zip(states, inputs, strict=True)}) > 1:
        return
    pairs = zip(states, inputs, strict=True)
    data = np.hstack([np.vstack((x[:, 1:], x[:, :-1], u[:, :-1], u[:, 1:])) for x, u in pairs])
    n, m, sizes = len(states[0]), len(inputs[0]), np.linalg.norm(data, axis=1)
    if data.shape[1] < len(data) + 2:
        return
    after, known = np.hsplit((data / np.where(sizes > 0, sizes, 1)[:, None]).T, [n])
    held, joined = (
        np.linalg.norm(after - Z @ np.linalg.lstsq(Z, after, rcond=None)[0])
        for Z in (known[:, : n + m], known)
    )
    if held > max(3 * joined, 1e-9):
        raise _checks.BadValue(
            "the inputs of this response were not held between its time points: python-control "
            "joins them by straight lines, which would bias B. Simulate a discrete-time system, "
            "such as ct.c2d(sys, Ts), at every step (or pass the arrays, if they really were held)"
        )


def _from_responses(responses: list[Any]) -> tuple[list[Array], list[Array], float | None]:
    states, inputs = [], []
    for response in responses:
        if response.x is None:
            raise _checks.BadValue("the response holds no states, and all of them are needed")
        states += _runs(response.x, "states", False)
        if response.u is None:  # As from initial_response.
            raise _checks.BadValue("the response holds no inputs, so B cannot be estimated")
        inputs += _runs(response.u, "inputs", False)
    _require_held_inputs(states, inputs)
    steps = np.concatenate([np.diff(response.t) for response in responses])
    if steps.size and np.ptp(steps) > 1e-6 * steps[0]:
        raise _checks.BadValue("the response's time points must be equally spaced")
    return states, inputs, float(f"{steps.mean():.12g}") if steps.size else None


def transitions(states: Any, inputs: Any) -> Transitions:
    """Check the data of `estimate_model`, and put its runs side by side."""
    items = list(states) if isinstance(states, (list, tuple)) else [states]
    period, labels = None, {}
    if items and all(isinstance(item, TimeResponseData) for item in items):
        if inputs is not None:
            raise ControlArgument("a TimeResponseData holds its own inputs; pass no others")
        xs, us, period = _from_responses(items)
        named = {"states": items[0].state_labels, "inputs": items[0].input_labels}
        labels = {key: names for key, names in named.items() if names}
    else:
        listed = _is_list_of_runs(states)
        xs, us = _runs(states, "states", listed), _runs(inputs, "inputs", listed)
    if len(xs) != len(us):
        raise ControlDimension(f"states has {len(xs)} runs, but inputs has {len(us)}")

    n, m = len(xs[0]), len(us[0])
    for x, u in zip(xs, us, strict=True):
        shapes = f"states has shape {x.shape} and inputs {u.shape}"
        hint = f"; {_LAYOUT}" if len(x) > x.shape[1] or len(u) > u.shape[1] else ""
        if (len(x), len(u)) != (n, m):
            raise ControlDimension(
                f"the first run has {n} states and {m} inputs, but {shapes}{hint}"
            )
        if x.shape[1] - u.shape[1] not in (0, 1):
            raise ControlDimension(
                f"{shapes}, but inputs must have as many time points as states, or one fewer{hint}"
            )
    steps = sum(max(x.shape[1] - 1, 0) for x in xs)
    if steps < 2 * n + m:
        if n > max(x.shape[1] for x in xs) and n > 4:
            raise ControlDimension(f"states has shape {xs[0].shape}, far too short; {_LAYOUT}")
        raise _checks.BadValue(
            f"too little data: a model of {n} states and {m} inputs, and its error, need at least "
            f"{2 * n + m} steps, but there are {steps}"
        )
    pairs = zip(xs, us, strict=True)
    before = np.hstack([np.vstack((x[:, :-1], u[:, : x.shape[1] - 1])) for x, u in pairs])
    return Transitions(before, np.hstack([x[:, 1:] for x in xs]), period, labels)
