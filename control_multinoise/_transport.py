"""Where noise terms go when systems are connected or sampled."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from control import StateSpace, config

from ._kernels.dense import norm
from .noise import NoiseTerm

# A plain operand of an interconnection, and the terms that belong to it.
Operand = tuple[Any, Sequence[NoiseTerm]]


@contextmanager
def _keeping_states() -> Iterator[None]:
    """Suspend the option that drops idle states. python-control's own context does not nest."""
    key = "statesp.remove_useless_states"
    before, config.defaults[key] = config.defaults[key], False
    try:
        yield
    finally:
        config.defaults[key] = before


def _with_dynamics(operand: Any, term: NoiseTerm | None) -> Any:
    """The operand with a term's directions as its A and B, or with zeros there."""
    if not isinstance(operand, StateSpace):
        return operand
    A, B = (0 * operand.A, 0 * operand.B) if term is None else (term.A, term.B)
    return StateSpace(
        A,
        B,
        operand.C,
        operand.D,
        operand.dt,
        inputs=operand.input_labels,
        outputs=operand.output_labels,
    )


def connected(operation: Callable[..., Any], *operands: Operand) -> tuple[Any, list[NoiseTerm]]:
    """The plain result of an interconnection, and its terms.

    The result's A and B are linear in all the operands' A and B together, and its C and D do not
    depend on them. So a direction of the result is the same operation, applied with one direction
    in place of its operand's A and B, and zeros in place of the others'.
    """
    with _keeping_states():
        result = operation(*(operand for operand, _ in operands))
        still = [_with_dynamics(operand, None) for operand, _ in operands]
        noise = []
        for index, (operand, terms) in enumerate(operands):
            for term in terms:
                moved = operation(
                    *still[:index], _with_dynamics(operand, term), *still[index + 1 :]
                )
                noise.append(NoiseTerm(moved.A, moved.B, term.variance, term.name))
    return result, noise


def sampled_term(
    system: StateSpace, term: NoiseTerm, period: float, sample: Callable[[StateSpace], StateSpace]
) -> NoiseTerm:
    """The derivative of the sampled (A, B) along a term, at the variance of its mean in a period.

    A function of the block matrix [[M, dM], [0, M]] has its derivative along dM in the corner.
    """
    n, m = system.B.shape
    # A direction much larger than the system would cost the matrix exponential its accuracy.
    size = (norm(term.A) + norm(term.B)) * period or 1.0
    A, B = (
        np.block([[M, dM / size], [0 * M, M]]) for M, dM in ((system.A, term.A), (system.B, term.B))
    )
    with _keeping_states():
        doubled = sample(StateSpace(A, B, np.zeros((1, 2 * n)), np.zeros((1, 2 * m)), 0))
    A, B = doubled.A[:n, n:] * size, doubled.B[:n, m:] * size
    return NoiseTerm(A, B, term.variance / period, term.name)
