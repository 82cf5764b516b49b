"""What our functions make of a plain python-control system, and the warnings about one."""

from typing import Any

import numpy as np
from control import ControlArgument, InputOutputSystem, StateSpace, TransferFunction

from .._support.warning import caution

LOST_NOISE = (
    "python-control keeps only the nominal system when one of its own comes first, as in "
    "ct.feedback(G, sys) or H * sys, and when a result of ct.interconnect is indexed or scaled. "
    "There, use mn.feedback, mn.series and mn.interconnect, or write mn.mnss(G) in place of G"
)


def warn_of_no_noise(function: str, given: str, remedy: str) -> None:
    """Warn that a plain system is taken to have no noise."""
    caution(
        f"{function} was given a plain {given}, so it takes the system to have no noise and no "
        f"uncertainty. {LOST_NOISE}. If there is none, {remedy}"
    )


def state_space(system: Any, name: str = "sys") -> StateSpace:
    """`system` if it has states that directions can refer to; otherwise an error."""
    kind = type(system).__name__
    if not isinstance(system, InputOutputSystem):
        raise ControlArgument(
            f"{name} must be a system, not a {kind}: make one with mnss(A, B), "
            "with B all zeros if there is no input"
        )
    if isinstance(system, StateSpace):
        return system
    advice = "a nonlinear system or a frequency response cannot hold them"
    why = "gains and NoiseTerms refer to the states of a linear system"
    if isinstance(system, TransferFunction) and hasattr(system, "_terms"):
        advice = (
            "a transfer function has none. Write the model in the states that you mean, with "
            "mn.ss(A, B, C, D), or let mn.ss(sys) choose some"
        )
    elif isinstance(system, TransferFunction):
        why = "python-control's transfer functions have no states"
        advice = (
            "hold nothing uncertain. Build it with mn.tf, which takes Parameters. If it came from "
            "H * sys, H + sys or ct.feedback(H, sys), the noise of sys is gone: write mn.tf(H) or "
            "mn.mnss(ct.ss(H)) in place of H. If nothing is uncertain, pass mn.ss(sys)"
        )
    raise ControlArgument(f"{name} must be a StateSpace system, not a {kind}: {why}, and {advice}")


def initialize(system: StateSpace, matrices: tuple[np.ndarray, ...], **options: Any) -> None:
    """`StateSpace.__init__`, which by itself takes one row without columns for no rows."""
    A, B, C, D = matrices
    if B.size or D.size or 1 not in (len(A), len(C)) or B.shape[1] or options.get("inputs"):
        return StateSpace.__init__(system, A, B, C, D, **options)
    idle = np.zeros((len(A), 1)), C, np.zeros((len(C), 1))
    StateSpace.__init__(system, A, *idle, **{**options, "inputs": None})
    system.B, system.D = B, D
    system.set_inputs(0)
