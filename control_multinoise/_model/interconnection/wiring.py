"""Every interconnection as the same thing: some systems side by side, and constant wires.

The wires are read off python-control's own operations, so its rules of broadcasting, its order of
states and its errors hold here too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from control import LTI, StateSpace

from ..._expressions.linear_algebra import solve
from ..._expressions.varying import Matrix, block_matrix
from ..._linalg.dense import Array

_LETTERS = {"input": "u", "output": "y", "state": "x"}
# python-control cannot make a system of one state without inputs.
_MARKERS = 2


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


def io_names(system: Any) -> dict[str, Any]:
    """The labels of the inputs and the outputs, as keywords."""
    return signals(system, "input", "output")


def _stand_in(system: LTI, index: int) -> StateSpace:
    """A system whose states are some markers, then its outputs, then its inputs.

    So the wires show in the A, B and C of a result. The diagonal says which operand a state is
    from, and keeps python-control from removing it as useless.
    """
    p, m = system.shape
    states = np.eye(_MARKERS + p + m)
    matrices = (
        (index + 1) * states,
        states[:, _MARKERS + p :],
        states[_MARKERS : _MARKERS + p],
        np.zeros((p, m)),
    )
    return StateSpace(*matrices, system.dt, name=system.name, **io_names(system))


def traced(operation: Callable[..., Any], operands: Sequence[Any]) -> tuple[Wiring, Any]:
    """The wiring of an operation on systems and gains, and a system with the result's names."""
    result = operation(
        *(_stand_in(x, k) if isinstance(x, LTI) else x for k, x in enumerate(operands))
    )
    parts, outputs, inputs, start = [], list[int](), list[int](), 0
    while start < result.nstates:
        parts.append(int(result.A[start, start]) - 1)
        p, m = operands[parts[-1]].shape
        outputs += range(start + _MARKERS, start + _MARKERS + p)
        inputs += range(start + _MARKERS + p, start + _MARKERS + p + m)
        start += _MARKERS + p + m
    inner = result.A[inputs][:, outputs]
    return Wiring(parts, inner, result.B[inputs], result.C[:, outputs], result.D), result


def of_interconnect(system: Any) -> Wiring:
    """The wiring of a result of `control.interconnect`, whose outputs may be its parts' inputs."""
    inner, entry = system.connect_map, system.input_map
    from_outputs, from_inputs = np.hsplit(system.output_map, [inner.shape[1]])
    parts = list(range(len(system.syslist)))
    return Wiring(parts, inner, entry, from_outputs + from_inputs @ inner, from_inputs @ entry)


def with_hidden_signals(wiring: Wiring, shapes: Sequence[Any], hidden: Sequence[Any]) -> Wiring:
    """The wiring for parts of these shapes that have so many more outputs and inputs.

    Those become the last outputs and inputs of the whole.
    """

    def selections(side: int) -> tuple[Array, Array]:
        counts = [
            count for pair in zip(shapes, hidden, strict=True) for count in (x[side] for x in pair)
        ]
        is_own = np.repeat([True, False] * len(shapes), counts)
        unit = np.eye(len(is_own))
        return unit[is_own], unit[~is_own]

    (outputs, more_outputs), (inputs, more_inputs) = selections(0), selections(1)
    return Wiring(
        wiring.parts,
        inputs.T @ wiring.inner @ outputs,
        np.hstack((inputs.T @ wiring.entry, more_inputs.T)),
        np.vstack((wiring.exit @ outputs, more_outputs)),
        np.pad(wiring.direct, ((0, len(more_outputs)), (0, len(more_inputs)))),
    )


def closed(wiring: Wiring, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> tuple[Any, Any]:
    """From the parts' block-diagonal matrices: the whole's [A B; C D], and u as a map of (x, v)."""
    n = len(A)
    outputs, inputs = wiring.direct.shape
    try:
        loops = np.eye(len(wiring.inner)) - wiring.inner @ D
        u = solve(loops, block_matrix([[wiring.inner @ C, wiring.entry]]))
    except np.linalg.LinAlgError:
        raise ValueError(
            "an algebraic loop of this connection is singular to working precision"
        ) from None
    top = block_matrix([[A, np.zeros((n, inputs))]]) + B @ u
    y = block_matrix([[C, np.zeros((len(C), inputs))]]) + D @ u
    direct = np.hstack((np.zeros((outputs, n)), wiring.direct))
    return block_matrix([[top], [wiring.exit @ y + direct]]), u
