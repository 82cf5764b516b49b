"""Closing a loop around operands of any kind: what `mn.feedback` and `ct.feedback` come down to.

`ct.feedback(sys, other)` calls ``sys.feedback(other)``, so it gets here if `sys` is one of ours.
If `sys` is a plain system, python-control drops what is uncertain about `other`, and
`lost_uncertainty` warns of that.
"""

from typing import Any

import numpy as np
from control import ControlDimension, InputOutputSystem

from ..._lti.block_structure import ComplexBlock
from ..._support import checks
from ...parameters import Expression
from ..formulas import arithmetic
from .operands import formula_of, require_linear, shared_timebase
from .operators import (
    as_system,
    connect,
    has_state_space,
    in_state_space,
    is_foreign,
    is_improper,
    is_ours,
    of_formula,
    transfer_function,
    warn_of_ambiguity,
)


def _as_matrix(gain: Any, other: Any) -> Any:
    """One number in a loop with a square system stands for that multiple of the identity."""
    is_number = isinstance(gain, Expression) or np.isscalar(gain)
    if is_number and isinstance(other, InputOutputSystem) and other.ninputs == other.noutputs != 1:
        return np.eye(other.ninputs) * gain
    return gain


def closed_loop(forward: Any, backward: Any, sign: Any) -> Any:
    sign = checks.number(sign, "sign")
    forward, backward = _as_matrix(forward, backward), _as_matrix(backward, forward)
    if not is_foreign(forward, backward):
        require_linear(forward)
        require_linear(backward)
        ours = [formula_of(each) for each in (forward, backward) if is_ours(each)]
        warn_of_ambiguity(shared_timebase(forward, backward), *ours)
        make = transfer_function
        if has_state_space(forward, backward):
            forward = in_state_space(forward)
            backward = in_state_space(backward)
            make = of_formula
        if make is transfer_function or is_improper(forward, backward):
            typed = arithmetic.feedback(formula_of(forward), formula_of(backward), sign)
            return make(typed, forward, backward)
    return connect(lambda a, b: a.feedback(b, sign), as_system(forward), backward)


def skewed_sensitivity(L: Any, skew: float) -> tuple[Any, list[ComplexBlock] | None]:
    """The system whose mu is 1 over the disk margin; and its blocks, if it has several channels."""
    if L.ninputs != L.noutputs:
        raise ControlDimension(f"the loop gain L must be square, but has shape {L.shape}")
    I = np.eye(L.ninputs)
    skewed = in_state_space(closed_loop(I, L, -1)) + (skew - 1) / 2 * I
    return skewed, [ComplexBlock(1)] * L.ninputs if L.ninputs > 1 else None
