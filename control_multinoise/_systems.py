"""What a python-control system says about its noise and time base, and when to doubt it."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from warnings import warn

import numpy as np
from control import ControlArgument, InputOutputSystem, StateSpace, TransferFunction

from . import _checks
from .errors import ModelWarning, UnstabilizableError, UnstableError

LOST_NOISE = (
    "python-control keeps only the nominal system when one of its own comes first, as in "
    "ct.feedback(G, sys) or H * sys, and when a result of ct.interconnect is indexed or scaled. "
    "There, use mn.feedback, mn.series and mn.interconnect, or write mn.mnss(G) in place of G"
)
# A message lists at most this many names.
_MOST_NAMES = 8


def listed(names: Sequence[str]) -> str:
    """Some names as they stand in a sentence."""
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[:_MOST_NAMES])} and {len(names) - _MOST_NAMES} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def caution(message: str) -> None:
    """Issue a ModelWarning from the user's own line, however deep the call is."""
    frame, level = sys._getframe(), 1
    ours = (__package__, "control")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warn(message, ModelWarning, stacklevel=level)


def doubt_noise(function: str, remedy: str) -> None:
    """Warn that a plain system is taken to have no noise."""
    caution(
        f"{function} was given a plain StateSpace and no noise=, so it takes the system to have "
        f"no noise. {LOST_NOISE}. If there is no noise, {remedy}"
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
    if isinstance(system, TransferFunction) and hasattr(system, "_terms"):
        advice = (
            "a transfer function has none. Write the model in the states that you mean, with "
            "mn.ss(A, B, C, D), or let mn.ss(sys) choose some"
        )
    elif isinstance(system, TransferFunction):
        advice = (
            "python-control's transfer functions hold nothing uncertain. If this one came from "
            "H * sys, H + sys or ct.feedback(H, sys), the noise of sys is gone: write mn.tf(H) or "
            "mn.mnss(ct.ss(H)) in place of H. If nothing is uncertain, pass mn.ss(sys)"
        )
    raise ControlArgument(
        f"{name} must be a StateSpace system, not a {kind}: noise directions and gains refer to "
        f"the states of a linear system, and {advice}"
    )


def initialize(system: StateSpace, matrices: tuple[np.ndarray, ...], **options: Any) -> None:
    """`StateSpace.__init__`, which by itself takes one row without columns for no rows."""
    A, B, C, D = matrices
    if B.size or D.size or 1 not in (len(A), len(C)) or B.shape[1] or options.get("inputs"):
        return StateSpace.__init__(system, A, B, C, D, **options)
    idle = np.zeros((len(A), 1)), C, np.zeros((len(C), 1))
    StateSpace.__init__(system, A, *idle, **{**options, "inputs": None})
    system.B, system.D = B, D
    system.set_inputs(0)


def agreed_timebase(own: Any, dt: Any) -> Any:
    """The time base of a system whose own is `own`, when the caller also gave `dt`."""
    dt = _checks.timebase(dt)
    if dt is None or own is None:
        return own if dt is None else dt
    if (own is True and dt != 0) or (dt is True and own != 0):
        return dt if own is True else own
    if own is True or dt is True or not np.isclose(own, dt, rtol=1e-12, atol=0):
        raise _checks.BadValue(f"dt={dt} contradicts the system's own time base, dt={own}")
    return own


def timebase_hint(dt: Any) -> str:
    """A sentence for an error that a forgotten dt=0 would explain."""
    if dt is not None and dt is not True:
        return ""
    return ". Matrices are discrete-time here by default: if they are continuous, pass dt=0"


@contextmanager
def hinting_timebase(A: np.ndarray, dt: Any) -> Iterator[None]:
    """Add that sentence to an UnstableError, if A is stable in continuous time."""
    try:
        yield
    except UnstableError as error:
        if np.linalg.eigvals(A).real.max() >= 0:
            raise
        raise UnstableError(f"{error}{timebase_hint(dt)}") from None


def doubt_timebase(system: Any, dt: Any) -> None:
    """Warn if a system of python-control's own is about to be read as discrete for lack of `dt`."""
    is_ours = hasattr(system, "_record") or getattr(system, "_is_noise_free", False)
    if dt is None and system.nstates != 0 and not is_ours:
        caution(
            "the system has dt=None, which is read as discrete time here, while ct.lqr reads it "
            "as continuous. Say which is meant, with dt=0 or dt=True"
        )


def doubt_default_timebase(record: Any) -> None:
    """Warn that matrices with physical constants in them are about to be read as discrete."""
    names = listed([each.name for each in record.parameters])
    caution(
        f"these matrices hold Parameters ({names}), but no dt was given, so they are read as "
        "discrete time, x[t+1] = A x + B u. For continuous time, pass dt=0 or build the system "
        "with mn.ss; for discrete time, pass dt=True or the period"
    )


def timebase_name(dt: Any) -> str:
    """How a printout names the time base in which we read a system."""
    if not _checks.is_discrete(dt):
        return "continuous time"
    return "discrete time" if dt is None or dt is True else f"discrete time, dt = {dt:g}"


@contextmanager
def hinting_design(dt: Any) -> Iterator[None]:
    """Add the sentence about a forgotten dt=0 to a design's refusal."""
    try:
        yield
    except UnstabilizableError as error:
        raise UnstabilizableError(f"{error}{timebase_hint(dt)}", error.limit) from None
