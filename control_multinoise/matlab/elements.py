"""Uncertain elements under MATLAB's names: making them, and giving them values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import control
import numpy as np

from .._arguments import matlab_calls
from .._model.interconnection.operators import operand
from .._support import checks
from ..blocks import UncertainDynamics
from ..parameters import Parameter, with_values
from .systems import ss


def ureal(name: str, nominal: float, *options: Any, **keywords: Any) -> Parameter:
    """An uncertain real parameter.

    Parameters
    ----------
    name : str
        The name by which results and `usubs` refer to it.
    nominal : float
        Its nominal value.
    *options, **keywords : str and value
        One of ``"Percentage", 20``, ``"Range", [0.5, 2]`` and ``"PlusMinus", 0.1``, as a pair or
        as a keyword. The default is ``"PlusMinus", 1``.

    Returns
    -------
    Parameter
        It is used like a number.

    See Also
    --------
    ultidyn, usubs, control_multinoise.Parameter

    Examples
    --------
    >>> ureal("m", 2, "Percentage", 25).range
    (1.5, 2.5)
    """
    known = {"Percentage": "percent", "Range": "range", "PlusMinus": "plusminus"}
    given = matlab_calls.options("ureal", options, keywords, list(known)) or {"PlusMinus": 1}
    return Parameter(name, nominal, **{known[key]: value for key, value in given.items()})


def ultidyn(name: str, size: Any = (1, 1), *options: Any, **keywords: Any) -> UncertainDynamics:
    """Uncertain dynamics: any stable linear system whose peak gain is within a bound.

    Parameters
    ----------
    name : str
        The name by which results and `usubs` refer to it.
    size : int or (int, int)
        The numbers of its outputs and inputs.
    *options, **keywords : str and value
        ``"Bound", 0.5`` bounds its peak gain by 0.5, in place of 1.

    Returns
    -------
    UncertainDynamics
        It is used like a system.

    See Also
    --------
    ureal, usubs, control_multinoise.UncertainDynamics

    Examples
    --------
    >>> ultidyn("delta", [2, 1], "Bound", 0.5).shape
    (2, 1)
    """
    given = matlab_calls.options("ultidyn", options, keywords, ["Bound"])
    return UncertainDynamics(name, size, bound=given.get("Bound", 1))


def usubs(sys: Any, /, *values: Any, **keywords: Any) -> Any:
    """Give some uncertain elements values. The others stay uncertain.

    Parameters
    ----------
    sys : system, Parameter or array_like
        What holds the uncertain elements.
    *values, **keywords : str and value, or dict
        Pairs such as ``"m", 1.2``; keywords; or a dict, such as the worst values of `robstab`.
        A value may be ``"NominalValue"``. Lists of values give a list of results.

    Returns
    -------
    system, float, ndarray or list
        The same kind of thing as `sys`.

    See Also
    --------
    usample, control_multinoise.MultNoiseStateSpace.fix

    Examples
    --------
    >>> G = tf(1, [ureal("tau", 2), 1])
    >>> pole(usubs(G, "tau", 2.5))
    array([-0.4+0.j])
    """
    if values and isinstance(values[0], Mapping):
        values = (*(each for pair in values[0].items() for each in pair), *values[1:])
    given = matlab_calls.pairs("usubs", values, keywords)
    lists = {name: x for name, x in given.items() if np.ndim(x) == 1}
    if len({len(each) for each in lists.values()}) > 1:
        raise control.ControlDimension("the lists of values must all have the same length")
    if lists:
        rows = zip(*lists.values(), strict=True)
        return [usubs(sys, given | dict(zip(lists, row, strict=True))) for row in rows]

    is_system = isinstance(sys, control.InputOutputSystem)
    system = operand(sys) if is_system else ss(sys)
    for name, x in given.items():
        checks.choice(name, "uncertain element", system._terms().every_name)
        if isinstance(x, str):
            matlab_calls.options("usubs", (x, None), {}, ["NominalValue"])
            given[name] = getattr(system.parameters.get(name), "nominal", 0)
    if is_system:
        return system.fix(given)
    return with_values(
        sys, {system.parameters[name]: checks.number(x, name) for name, x in given.items()}
    )


def usample(sys: Any, count: int | None = None, rng: Any = None) -> Any:
    """Random samples of an uncertain system. They illustrate, and prove nothing.

    Parameters
    ----------
    sys : system, Parameter or array_like
        What holds the uncertain elements.
    count : int, optional
        The number of samples.
    rng : numpy.random.Generator or int, optional
        The source of the random numbers, or its seed.

    Returns
    -------
    system, float, ndarray or list
        One sample; or with `count`, a list of them, which `step` and `bode` take.

    See Also
    --------
    usubs, control_multinoise.MultNoiseStateSpace.samples

    Examples
    --------
    >>> len(usample(tf(1, [ureal("tau", 2), 1]), 5))
    5
    """
    is_system = isinstance(sys, control.InputOutputSystem)
    plants = (operand(sys) if is_system else ss(sys)).samples(1 if count is None else count, rng)
    if is_system:
        found = [operand(each) for each in plants]
    else:
        found = [
            each.D.reshape(np.shape(sys)) if np.ndim(sys) else each.D.item() for each in plants
        ]
    return found[0] if count is None else found
