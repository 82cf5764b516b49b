"""Warnings that point at the user's own line, and who has called us."""

import sys
from collections.abc import Sequence
from types import FrameType
from warnings import warn

from ..errors import ModelWarning

# A message lists at most this many names.
_MOST_NAMES = 8


def listed(names: Sequence[str]) -> str:
    """Some names as they stand in a sentence."""
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[:_MOST_NAMES])} and {len(names) - _MOST_NAMES} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def caution(message: str) -> None:
    """Issue a ModelWarning from the user's own line, however deep the call is."""
    frame = sys._getframe()
    level = 1
    ours = (__name__.partition(".")[0], "control")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame = frame.f_back
        level = level + 1
    warn(message, ModelWarning, stacklevel=level)


def module_of(frame: FrameType | None) -> str:
    return "" if frame is None else frame.f_globals.get("__name__", "")


def callers() -> tuple[str, ...]:
    """For a property's getter or a method: the two nearest python-control functions above it."""
    frame: FrameType | None = sys._getframe(2)
    names: list[str] = []
    while frame is not None and module_of(frame).startswith("control.") and len(names) < 2:
        if not frame.f_code.co_name.startswith("<"):
            names.append(frame.f_code.co_name)
        frame = frame.f_back
    return tuple(names)
