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
    """Connect systems in series, and keep their uncertainty.

    The signal passes from the first system to the last, so ``series(G1, G2)`` is ``G2 * G1``.

    Parameters
    ----------
    *systems : control.LTI, Parameter, float or array_like
        The systems or constant gains, one for each argument. Any of them may be uncertain.
    **kwargs : dict, optional
        Names for the result and its signals: `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction
        The series connection. It is in state space if one of the operands is and the result is
        proper.

    See Also
    --------
    control.series : The same, but it can lose the uncertainty.
    feedback, parallel, append, interconnect

    Examples
    --------
    >>> G = mn.ss(-mn.Parameter("a", 1, percent=50), 1, 1, 0)
    >>> list(mn.series(G, ct.tf(1, [1, 2])).parameters)
    ['a']
    """
    return _folded(lambda first, second: first.__rmul__(second), systems, kwargs)


def parallel(*systems: Any, **kwargs: Any) -> Any:
    """Connect systems in parallel, and keep their uncertainty.

    They share one input and their outputs are added, so ``parallel(G1, G2)`` is ``G1 + G2``.

    Parameters
    ----------
    *systems : control.LTI, Parameter, float or array_like
        The systems or constant gains, one for each argument. Any of them may be uncertain.
    **kwargs : dict, optional
        Names for the result and its signals: `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction
        The sum of the systems. It is in state space if one of the operands is and the result is
        proper.

    See Also
    --------
    control.parallel : The same, but it can lose the uncertainty.
    series, feedback, append, interconnect

    Examples
    --------
    >>> G = mn.tf(mn.Parameter("k", 2, percent=50), [1, 1])
    >>> float(mn.parallel(ct.tf(1, [1, 2]), G).at(k=3).dcgain())
    3.5
    """
    return _folded(lambda first, second: first + second, systems, kwargs)


def append(*systems: Any, **kwargs: Any) -> Any:
    """Put systems side by side, and keep their uncertainty.

    Each keeps its own inputs and outputs, so the result's transfer matrix is block diagonal.

    Parameters
    ----------
    *systems : control.LTI, Parameter, float or array_like
        The systems or constant gains, one for each argument. Any of them may be uncertain.
    **kwargs : dict, optional
        Names for the result and its signals: `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction
        The combined system. It is in state space if one of the operands is and the result is
        proper.

    See Also
    --------
    control.append : The same, but it can lose the uncertainty.
    series, parallel, interconnect

    Examples
    --------
    >>> G = mn.tf(mn.Parameter("k", 2, percent=50), [1, 1])
    >>> both = mn.append(ct.tf(1, [1, 2]), G)
    >>> both.shape, list(both.parameters)
    ((2, 2), ['k'])
    """
    return _folded(operators.appended, systems, kwargs)


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **kwargs: Any) -> Any:
    """Close a feedback loop around two systems, and keep their uncertainty.

    With negative feedback, :math:`G_1` in the forward path and :math:`G_2` in the return path, the
    closed loop is

    .. math:: (I + G_1 G_2)^{-1} G_1.

    Parameters
    ----------
    sys1 : control.LTI, Parameter, float or array_like
        The system or gain in the forward path. It may be uncertain.
    sys2 : control.LTI, Parameter, float or array_like, optional
        The system or gain in the return path, by default 1. It may be uncertain. If one of the two
        is a square system, a number for the other stands for that multiple of the identity.
    sign : float, optional
        -1 for negative feedback (the default), and 1 for positive feedback.
    **kwargs : dict, optional
        Names for the result and its signals: `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction
        The closed loop. It is in state space if one of the operands is and the result is proper.

    See Also
    --------
    control.feedback : The same, but it keeps the uncertainty only if `sys1` is from this package.
    series, parallel, interconnect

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
    """Connect systems by the names of their signals, and keep their uncertainty.

    Unlike that of `control.interconnect`, the result stays uncertain when it is indexed, scaled or
    sampled. The systems may be improper, and the loops may be algebraic.

    Parameters
    ----------
    syslist : list of control.LTI
        The systems to connect. Any of them may be uncertain.
    *args : list, optional
        The arguments `connections`, `inplist` and `outlist` of `control.interconnect`. By default,
        signals of the same name are connected.
    **kwargs : dict, optional
        Any keywords of `control.interconnect`, such as `inputs` and `outputs`, which name the
        signals that the result has, and `name`.

    Returns
    -------
    MultNoiseStateSpace or MultNoiseTransferFunction
        The connected system. It is a transfer function only if it is improper.

    See Also
    --------
    control.interconnect, control.summing_junction, feedback, append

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
