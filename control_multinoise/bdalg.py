"""python-control's block-diagram functions, for operands of any kind in any order."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import control
import numpy as np
from control import ControlArgument, InputOutputSystem, StateSpace

from ._model.interconnection import operators, wiring
from ._model.interconnection.feedback import closed_loop
from ._model.interconnection.operands import members, require_linear

__all__ = ["append", "feedback", "interconnect", "parallel", "series"]


def _folded(operation: Callable[[Any, Any], Any], systems: Sequence[Any], names: Any) -> Any:
    if not systems:
        raise ControlArgument("give at least one system")
    if len(systems) == 1 and isinstance(systems[0], (list, tuple)) and members(systems[0]):
        raise ControlArgument("give the systems one by one, as in (G, C) or (*systems), not a list")
    result = reduce(operation, systems[1:], operators.operand(systems[0]))
    result.update_names(**names)
    return result


def series(*systems: Any, **kwargs: Any) -> Any:
    """The systems in series, from the first to the last, as in `control.series`.

    Parameters
    ----------
    *systems : system, Parameter, number or array
        Uncertain or plain, in any order.
    **kwargs
        `name`, `inputs`, `outputs` and `states` of the result.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction
        In state space if an operand is, and the result is proper.

    See Also
    --------
    feedback, parallel, append, interconnect

    Examples
    --------
    >>> G = mn.ss(-mn.Parameter("a", 1, percent=50), 1, 1, 0)
    >>> list(mn.series(G, ct.tf(1, [1, 2])).parameters)
    ['a']
    """
    return _folded(lambda first, second: first.__rmul__(second), systems, kwargs)


def parallel(*systems: Any, **kwargs: Any) -> Any:
    """The sum of the systems, as in `control.parallel`.

    Parameters
    ----------
    *systems, **kwargs
        As for `series`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction

    See Also
    --------
    series, feedback
    """
    return _folded(lambda first, second: first + second, systems, kwargs)


def append(*systems: Any, **kwargs: Any) -> Any:
    """The systems side by side, each with its own inputs and outputs, as in `control.append`.

    Parameters
    ----------
    *systems, **kwargs
        As for `series`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction

    See Also
    --------
    series, interconnect
    """
    return _folded(operators.appended, systems, kwargs)


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **kwargs: Any) -> Any:
    """The loop with `sys1` in the forward path and `sys2` in the return path.

    It is `control.feedback`, which keeps what is uncertain only if `sys1` is one of our systems.

    Parameters
    ----------
    sys1, sys2 : system, Parameter, number or array
        Uncertain or plain. Beside a square system, a number is that multiple of the identity.
    sign : float
        -1 for negative feedback, and 1 for positive.
    **kwargs
        As for `series`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction

    See Also
    --------
    series, interconnect

    Examples
    --------
    The sensitivity of a loop whose gain is known to 50%:

    >>> L = mn.Parameter("k", 2, percent=50) / mn.tf("s")
    >>> mn.feedback(1, L).at(k=3).poles()
    array([-3.+0.j])
    """
    loop = closed_loop(sys1, sys2, sign)
    loop.update_names(**kwargs)
    return loop


def interconnect(syslist: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
    """Connect systems by the names of their signals, as `control.interconnect` does.

    The result is one of our systems, so it stays uncertain when it is indexed, scaled or sampled.
    Blocks may be improper, and loops may be algebraic.

    Parameters
    ----------
    syslist : list of systems
        Uncertain or plain.
    *args, **kwargs
        As for `control.interconnect`: `connections`, `inplist`, `outlist`, `inputs`, `outputs`,
        `name` and the rest.

    Returns
    -------
    MultNoiseStateSpace
        Or a `MultNoiseTransferFunction`, if the whole is improper.

    See Also
    --------
    feedback, append

    Examples
    --------
    >>> G = mn.tf(mn.Parameter("k", 2, percent=50), [1, 0], inputs="e", outputs="y")
    >>> error = ct.summing_junction(["r", "-y"], "e")
    >>> loop = mn.interconnect([G, error], inputs="r", outputs=["y", "e"])
    >>> loop["e", "r"].at(k=3).poles()
    array([-3.+0.j])
    """
    if isinstance(syslist, InputOutputSystem):
        raise ControlArgument("give the systems as one list, as in mn.interconnect([G, C], ...)")
    systems = list(syslist)
    if not all(isinstance(each, InputOutputSystem) for each in systems):
        raise ControlArgument(
            "every block must be a system with named signals. For a gain k, write "
            'mn.tf(k, 1, inputs="e", outputs="u")'
        )
    if operators.is_foreign(*systems):
        return control.interconnect(systems, *args, **kwargs)
    for each in systems:
        require_linear(each)
    states = kwargs.pop("states", None)
    idle = [
        StateSpace([], [], [], np.zeros(x.shape), x.dt, name=x.name, **wiring.io_names(x))
        for x in systems
    ]
    like = control.interconnect(idle, *args, **kwargs)
    parts = list(map(operators.in_state_space, systems))
    result = operators.wired(
        wiring.of_interconnect(like), parts, name=like.name, **wiring.io_names(like)
    )
    result.dt = like.dt
    if states is None and all(isinstance(part, StateSpace) for part in parts):
        delimiter = control.config.defaults["iosys.state_name_delim"]
        pairs = zip(like.syslist_index, parts, strict=True)
        states = [name + delimiter + label for name, part in pairs for label in part.state_labels]
    if states and isinstance(result, StateSpace):
        result.update_names(states=states)
    return result
