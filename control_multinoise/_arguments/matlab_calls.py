"""MATLAB's ways of calling a function: name-value pairs, lists of curves, unused results."""

import dis
from collections.abc import Mapping, Sequence
from types import FrameType
from typing import Any, NamedTuple

from control import LTI, ControlArgument

# What follows a call whose result is thrown away, or only shown at a prompt.
_DISCARDS = ("POP_TOP", "PRINT_EXPR", "CALL_INTRINSIC_1")


def pairs(function: str, args: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The values by name, from ``"name", value, ...`` and from keywords."""
    if len(args) % 2 or not all(isinstance(name, str) for name in args[::2]):
        raise ControlArgument(f'{function} takes each value after its name, as in "name", value')
    given = [*zip(args[::2], args[1::2], strict=True), *keywords.items()]
    if len(found := dict(given)) < len(given):
        raise ControlArgument(f"{function} got one name twice")
    return found


def options(
    function: str, args: Sequence[Any], keywords: Mapping[str, Any], known: Sequence[str]
) -> dict[str, Any]:
    """The same for `known` options, which may be shortened and in any case, as in MATLAB."""
    found = {}
    for name, value in pairs(function, args, keywords).items():
        matches = [each for each in known if each.lower().startswith(name.lower())]
        if len(matches) != 1:
            raise ControlArgument(
                f"{function} has no option {name!r}; choose from {', '.join(known)}"
            )
        if matches[0] in found:
            raise ControlArgument(f"{function} got {matches[0]} twice")
        found[matches[0]] = value
    return found


class Curves(NamedTuple):
    """One system or a list of them, to be drawn in one colour, and Matplotlib's format string."""

    systems: Any
    style: str = ""


def curves(function: str, args: Sequence[Any]) -> tuple[list[Curves], tuple[Any, ...]]:
    """Read ``sys1, "r--", sys2, ...``. The arguments after those are returned too."""
    found: list[Curves] = []
    rest = list(args)
    while rest:
        is_list = isinstance(rest[0], (list, tuple)) and len(rest[0]) > 0
        if all(isinstance(each, LTI) for each in (rest[0] if is_list else rest[:1])):
            found.append(Curves(rest.pop(0)))
        elif isinstance(rest[0], str) and found and not found[-1].style:
            found[-1] = found[-1]._replace(style=rest.pop(0))
        else:
            break
    if not found:
        raise ControlArgument(
            f"{function} needs a system, or a list of them, as its first argument"
        )
    return found, tuple(rest)


def discards_result(caller: FrameType) -> bool:
    """Whether the call in progress is a statement of its own: MATLAB's ``nargout == 0``."""
    later = (each for each in dis.get_instructions(caller.f_code) if each.offset > caller.f_lasti)
    return next(later).opname in _DISCARDS
