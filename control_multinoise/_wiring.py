"""Every interconnection as the same thing: some systems side by side, and constant wires.

The wires are read off python-control's own operations, so its rules of broadcasting, its order of
states and its errors hold here too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from control import StateSpace

from ._kernels.balance import components
from ._kernels.dense import EPS, Array, inverse, quiet, spectral_size

_LETTERS = {"input": "u", "output": "y", "state": "x"}


class Wiring(NamedTuple):
    """The parts get ``u = inner @ y + entry @ v``, and the whole gives ``exit @ y + direct @ v``.

    `parts` holds the index of each part's operand. An operand that is broadcast comes many times.
    """

    parts: list[int]
    inner: Array
    entry: Array
    exit: Array
    direct: Array


def signals(system: Any, *kinds: str) -> dict[str, Any]:
    """The labels as keywords. python-control merges repeated ones; those get the default names."""
    found = {}
    for kind in kinds or _LETTERS:
        labels, count = getattr(system, f"{kind}_labels"), getattr(system, f"n{kind}s")
        defaults = (f"{_LETTERS[kind]}[{k}]" for k in range(count))
        found[f"{kind}s"] = labels if len(labels) == count else list(defaults)
    return found


def _stand_in(system: StateSpace, index: int) -> StateSpace:
    """A system whose states are a marker, then its outputs, then its inputs.

    So the wires show in the A, B and C of a result. The diagonal says which operand a state is
    from, and keeps python-control from removing it as useless.
    """
    p, m = system.D.shape
    states = np.eye(1 + p + m)
    matrices = (index + 1) * states, states[:, 1 + p :], states[1 : 1 + p], np.zeros((p, m))
    names = signals(system, "input", "output")
    return StateSpace(*matrices, system.dt, name=system.name, **names)


def traced(operation: Callable[..., Any], operands: Sequence[Any]) -> tuple[Wiring, Any]:
    """The wiring of an operation on systems and gains, and a system with the result's names."""
    result = operation(
        *(_stand_in(x, k) if isinstance(x, StateSpace) else x for k, x in enumerate(operands))
    )
    parts, outputs, inputs, start = [], list[int](), list[int](), 0
    while start < result.nstates:
        parts.append(int(result.A[start, start]) - 1)
        p, m = operands[parts[-1]].D.shape
        outputs += range(start + 1, start + 1 + p)
        inputs += range(start + 1 + p, start + 1 + p + m)
        start += 1 + p + m
    inner = result.A[inputs][:, outputs]
    return Wiring(parts, inner, result.B[inputs], result.C[:, outputs], result.D), result


def of_interconnect(system: Any) -> Wiring:
    """The wiring of a result of `control.interconnect`, whose outputs may be its parts' inputs."""
    inner, entry = system.connect_map, system.input_map
    from_outputs, from_inputs = np.hsplit(system.output_map, [inner.shape[1]])
    parts = list(range(len(system.syslist)))
    return Wiring(parts, inner, entry, from_outputs + from_inputs @ inner, from_inputs @ entry)


@quiet
def _loop_inverse(T: Array) -> Array:
    """inv(I - T) for one algebraic loop."""
    I = np.eye(len(T))
    try:
        result = inverse(I - T)
        # This condition number does not depend on the units of the signals.
        if len(T) * EPS * spectral_size(np.abs(result) @ (I + np.abs(T))) < 1:
            return result
    except np.linalg.LinAlgError:
        pass
    raise ValueError("an algebraic loop of this connection is singular to working precision")


def _through_feedthroughs(T: Array, X: Array) -> Array:
    """inv(I - T) X. Only true algebraic loops are inverted, so exact zeros stay exact."""
    loops, T = np.eye(len(T)), T.copy()
    for members in components(T != 0) if T.any() else []:
        if T[block := np.ix_(members, members)].any():
            loops[block], T[block] = _loop_inverse(T[block]), 0
    total = step = loops @ X
    while (step := loops @ (T @ step)).any():
        total = total + step
    return total


def closed(wiring: Wiring, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """From the parts' block-diagonal matrices: the whole's [A B; C D], and u as a map of (x, v)."""
    p, width = len(C), wiring.entry.shape[1]
    u = _through_feedthroughs(wiring.inner @ D, np.hstack((wiring.inner @ C, wiring.entry)))
    top = np.hstack((A, np.zeros((len(A), width)))) + B @ u
    y = np.hstack((C, np.zeros((p, width)))) + D @ u
    direct = np.hstack((np.zeros((len(wiring.direct), len(A))), wiring.direct))
    return np.vstack((top, wiring.exit @ y + direct)), u
