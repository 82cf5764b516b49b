"""The time base: which one a call means, and the hints for a forgotten dt=0."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import UnstabilizableError, UnstableError
from . import checks
from .warning import caution, listed


def agreed_timebase(own: Any, dt: Any) -> Any:
    """The time base of a system whose own is `own`, when the caller also gave `dt`."""
    dt = checks.timebase(dt)
    if dt is None or own is None:
        return own if dt is None else dt
    if (own is True and dt != 0) or (dt is True and own != 0):
        return dt if own is True else own
    if own is True or dt is True or not np.isclose(own, dt, rtol=1e-12, atol=0):
        raise checks.BadValue(f"dt={dt} contradicts the system's own time base, dt={own}")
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


def warn_of_no_timebase(system: Any, dt: Any) -> None:
    """Warn if a system of python-control's own is about to be read as discrete for lack of `dt`."""
    is_ours = hasattr(system, "_model") or getattr(system, "_is_noise_free", False)
    if dt is None and system.nstates != 0 and not is_ours:
        caution(
            "the system has dt=None, which is read as discrete time here, while ct.lqr reads it "
            "as continuous. Say which is meant, with dt=0 or dt=True"
        )


def warn_of_default_timebase(model: Any) -> None:
    """Warn that matrices with physical constants in them are about to be read as discrete."""
    names = listed([each.name for each in model.parameters])
    caution(
        f"these matrices hold Parameters ({names}), but no dt was given, so they are read as "
        "discrete time, x[t+1] = A x + B u. For continuous time, pass dt=0 or build the system "
        "with mn.ss; for discrete time, pass dt=True or the period"
    )


def timebase_name(dt: Any) -> str:
    """How a printout names the time base in which we read a system."""
    if not checks.is_discrete(dt):
        return "continuous time"
    return "discrete time" if dt is None or dt is True else f"discrete time, dt = {dt:g}"


@contextmanager
def hinting_design(dt: Any) -> Iterator[None]:
    """Add the sentence about a forgotten dt=0 to a design's refusal."""
    try:
        yield
    except UnstabilizableError as error:
        raise UnstabilizableError(f"{error}{timebase_hint(dt)}", error.limit) from None
