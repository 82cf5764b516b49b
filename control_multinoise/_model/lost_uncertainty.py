"""Seeing python-control drop what is uncertain about a system, at the line where it does.

Its lossy operations all read a system's D, or its numerator. Those are properties here, which look
at the python-control function that the user's code has called. Nothing in python-control changes.
"""

import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any
from weakref import WeakValueDictionary

from control import StateSpace

from .._support.warning import caution, listed, module_of

_OPERATORS = {"__add__": "+", "__sub__": "-", "__mul__": "*", "__truediv__": "/"}
_COORDINATES = (
    "use the system as it is, since margins and gains do not depend on coordinates; or write the "
    "model in the new states"
)
_REDUCTION = "reduce only the parts that are certain, and connect them afterwards"
_SYNTHESIS = (
    "design for sys.nominal, and then close the loop around sys with mn.feedback or mn.ss(P).lft(K)"
)

# Each lossy function of python-control, with what keeps the uncertainty.
_WAYS_ROUND = {
    **{
        name: f"write mn.{name} in place of ct.{name}"
        for name in ("feedback", "series", "parallel", "append", "interconnect", "ss", "tf")
    },
    **dict.fromkeys(("to_ss", "tf2ss", "ss2io", "tf2io", "linearize"), "write mn.ss(sys)"),
    **dict.fromkeys(("to_tf", "ss2tf"), "write mn.tf(sys)"),
    **dict.fromkeys(("augw", "connect"), "connect the blocks with mn.interconnect"),
    **dict.fromkeys(("mixsyn", "hinfsyn", "h2syn"), _SYNTHESIS),
    **dict.fromkeys(("similarity_transform", "canonical_form", "modal_form"), _COORDINATES),
    **dict.fromkeys(("reachable_form", "observable_form"), _COORDINATES),
    **dict.fromkeys(("model_reduction", "balanced_reduction"), _REDUCTION),
    "lft": "write mn.ss(G).lft(sys) in place of G.lft(sys)",
    "combine_tf": "write mn.tf in place of ct.combine_tf",
    "split_tf": "index the system, as in sys[0, 1]",
}
_CONSTRUCTORS = {"control.statesp": "ss", "control.xferfcn": "tf", "control.nlsys": "interconnect"}


# Properties of MATLAB's systems, to which a script may assign, and what has that effect here.
_MATLAB_PROPERTIES = {
    **dict.fromkeys(
        ("InputDelay", "OutputDelay", "IODelay", "ioDelay"), "multiply by mn.delay(theta)"
    ),
    **dict.fromkeys(("InputName", "u"), "call sys.update_names(inputs=...)"),
    **dict.fromkeys(("OutputName", "y"), "call sys.update_names(outputs=...)"),
    **dict.fromkeys(("Ts", "Bound", "Type", "NominalValue"), "give it when the system is made"),
}
# The uncertain systems by the identity of their matrices, which hold only nominal values.
_OWNERS: WeakValueDictionary[int, Any] = WeakValueDictionary()


def warn_of_matlab_property(name: str) -> None:
    """For `__setattr__`: Python would keep the value, and nothing would ever read it."""
    if way_round := _MATLAB_PROPERTIES.get(name):
        caution(f"assigning to .{name} does not change the system, unlike in MATLAB: {way_round}")


def remember_matrices(system: Any) -> None:
    for matrix in (system.A, system.B, system.C):
        _OWNERS[id(matrix)] = system


def warn_of_nominal_matrices(matrices: Sequence[Any], kept: Sequence[str]) -> None:
    """Warn if a system with the `kept` terms was built from the matrices of another."""
    for matrix in matrices:
        owner = _OWNERS.get(id(matrix))
        if owner is None or not any(matrix is each for each in (owner.A, owner.B, owner.C)):
            continue
        if lost := [name for name in owner._terms().uncertain_names if name not in kept]:
            caution(
                "sys.A, sys.B and sys.C hold only nominal values, so the uncertainty in "
                f"{listed(lost)} is lost. For a loop under u = -K x, write sys.closed_loop(K); or "
                "use the matrices from which sys was built. If you mean the nominal system, take "
                "the matrices of sys.nominal"
            )
            return


def _entry(frame: FrameType | None) -> FrameType | None:
    """The outermost of the python-control frames that lead to this one, unless we called it."""
    entry = None
    while frame is not None and module_of(frame).partition(".")[0] == "control":
        entry, frame = frame, frame.f_back
    return None if module_of(frame).partition(".")[0] == __name__.partition(".")[0] else entry


def _explanation(entry: FrameType) -> tuple[str, str] | None:
    """What the user has called and what to do about it; None for a nominal analysis."""
    name = entry.f_code.co_name
    if name == "__init__":
        name = _CONSTRUCTORS.get(module_of(entry), name)
    if sign := _OPERATORS.get(name):
        left, wrap = ("H", "tf") if module_of(entry) == "control.xferfcn" else ("G", "ss")
        return (
            f"{left} {sign} sys, with a python-control system {left} on the left,",
            f"write mn.{wrap}({left}) {sign} sys",
        )
    return (f"python-control's {name}", _WAYS_ROUND[name]) if name in _WAYS_ROUND else None


def warn_of_loss(system: Any, uncertain_names: Callable[[], Sequence[str]]) -> None:
    """For a property's getter: warn if it is being read for an operation that loses terms."""
    entry = _entry(sys._getframe(2))
    if entry is None or (explanation := _explanation(entry)) is None:
        return
    if isinstance(system, StateSpace) and entry.f_code.co_name == "interconnect":
        return  # Its result keeps state-space parts whole.
    names = uncertain_names()
    mark = f"warned of {names}"  # It lasts as long as the call does.
    if names and mark not in entry.f_locals:
        call, way_round = explanation
        caution(
            f"{call} keeps only the nominal system, so the uncertainty in {listed(names)} is lost. "
            f"To keep it, {way_round}. If you mean the nominal system, pass sys.nominal"
        )
        entry.f_locals[mark] = True
