"""The functions of `control.matlab` that build or connect systems, with the uncertainty kept."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import control
import control.matlab as _plain
import numpy as np

from .. import bdalg, statesp, xferfcn
from .._arguments import matlab_calls
from .._model.interconnection.operators import operand
from .._support import checks
from .._support.warning import caution, listed
from ..bdalg import series
from ..blocks import delay
from ..parameters import entries


def _delayed(build: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """The system, with the delays that MATLAB takes after the other arguments."""
    known = ["InputDelay", "OutputDelay", "IODelay"]
    first = next((k for k, x in enumerate(args) if k and isinstance(x, str)), len(args))
    named = {key: keywords.pop(key) for key in known if key in keywords}
    # MATLAB's period of -1 means discrete time, with no period given.
    has_period = first == (3 if build is xferfcn.tf else 5) and np.isscalar(args[first - 1])
    if has_period and args[first - 1] == -1:
        args = (*args[: first - 1], True, *args[first:])
    system = build(*args[:first], **keywords)
    for place, theta in matlab_calls.options(build.__name__, args[first:], named, known).items():
        lag = delay(theta) if not system.dt else tf("z") ** -checks.count(theta, place, 0, 1000)
        names = {"inputs": system.input_labels, "outputs": system.output_labels}
        system = series(lag, system, **names) if place == known[0] else series(system, lag, **names)
    return system


def tf(*args: Any, **kwargs: Any) -> Any:
    """`control_multinoise.tf`, which here also takes ``"InputDelay", theta``."""
    return _delayed(xferfcn.tf, args, kwargs)


def ss(*args: Any, **kwargs: Any) -> Any:
    """`control_multinoise.ss`, which here also takes a gain alone, and ``"InputDelay", theta``."""
    if len(args) == 1 and not isinstance(args[0], control.InputOutputSystem):
        gain = args[0] if np.ndim(args[0]) != 1 else [args[0]]
        args = (xferfcn.tf(gain),)
    return _delayed(statesp.ss, args, kwargs)


def zpk(zeros: Any, poles: Any = None, gain: Any = None, *args: Any, **kwargs: Any) -> Any:
    """As `control.zpk`. The gain, and each real zero and pole, may hold Parameters."""
    if gain is None:  # It is zpk("s"), zpk("z", Ts) or zpk(sys).
        return tf(zeros, *([] if poles is None else [poles]), display_format="zpk", **kwargs)

    def polynomial(roots: Any) -> Any:
        roots = np.ravel(np.array(roots, object))
        found = np.atleast_1d(np.poly([x for x in roots if entries(x) is None])).astype(object)
        for root in (x for x in roots if entries(x) is not None):
            found = np.append(found, 0) - np.append(0, found) * root
        return found

    return tf(polynomial(zeros) * gain, polynomial(poles), *args, **kwargs)


def tf2ss(*args: Any, **kwargs: Any) -> Any:
    """As `control.tf2ss`, with the uncertainty."""
    return ss(tf(*args), **kwargs)


def ss2tf(*args: Any, **kwargs: Any) -> Any:
    """As `control.ss2tf`, with the uncertainty."""
    return tf(ss(*args), **kwargs)


def split_tf(transfer_function: Any) -> np.ndarray:
    """As `control.split_tf`, with the uncertainty."""
    found = np.empty(transfer_function.shape, object)
    for place in np.ndindex(found.shape):
        found[place] = tf(transfer_function)[place]
    return found


def lft(sys1: Any, sys2: Any, nu: int = -1, ny: int = -1) -> Any:
    """The linear fractional transformation of `control.StateSpace.lft`, with the uncertainty."""
    return operand(sys1).lft(sys2, nu, ny)


def connect(*args: Any) -> Any:
    """Connect by signal names, as in ``connect(G, C, junction, "r", "y")``, or by numbers.

    The form ``connect(sys, Q, inputs, outputs)`` is that of `control.matlab.connect`: each row of Q
    names an input, and then the outputs that add to it, with their signs. Numbers start at 1.
    """
    if len(args) != 4 or isinstance(args[1], control.InputOutputSystem):
        return bdalg.interconnect(args[:-2], inputs=args[-2], outputs=args[-1])
    system, Q, inputs, outputs = args

    def places(numbers: Any, count: int) -> list[int]:
        return [checks.count(x, "a signal's number", 1, count) - 1 for x in np.ravel(numbers)]

    gains = np.zeros(system.shape[::-1])
    for driven, *sources in np.atleast_2d(Q):
        for source in filter(None, sources):
            place = places(driven, system.ninputs), places(abs(source), system.noutputs)
            gains[place] += np.sign(source)
    loop = bdalg.feedback(system, gains, 1)
    return loop[places(outputs, system.noutputs), places(inputs, system.ninputs)]


def minreal(sys: Any, tol: float | None = None, verbose: bool = True) -> Any:
    """As `control.minimal_realization`. An uncertain system comes back as it is.

    A pole that cancels in the nominal system need not cancel in the others.
    """
    system = operand(sys)
    return system if system._terms().every_name else operand(_plain.minreal(system, tol, verbose))


def _for_certain_systems(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that cannot carry uncertainty. Its result can be connected without a loss."""

    @wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if any(hasattr(x, "_terms") and x._terms().every_name for x in (*args, *kwargs.values())):
            raise checks.BadValue(
                f"{function.__name__} would lose the uncertainty. Apply it to the parts that are "
                "certain and connect them afterwards; or, if you mean that, to sys.nominal"
            )
        result = function(*args, **kwargs)
        return [*map(operand, result)] if isinstance(result, list) else operand(result)

    return checked


def _of_nominal(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose result is uncertain in MATLAB, but holds only numbers here."""

    @wraps(function)
    def checked(sys: Any) -> Any:
        if hasattr(sys, "_terms") and (names := sys._terms().uncertain_names):
            caution(
                f"{function.__name__} gives the nominal values, so the uncertainty in "
                f"{listed(names)} is lost. If you mean those, pass sys.nominal"
            )
        return function(sys)

    return checked


def c2d(sysc: Any, *args: Any, **kwargs: Any) -> Any:
    """As `control.sample_system`, with the exact dependence on every Parameter."""
    return _plain.c2d(operand(sysc), *args, **kwargs)


ssdata, tfdata = _of_nominal(_plain.ssdata), _of_nominal(_plain.tfdata)
rss, drss = _for_certain_systems(_plain.rss), _for_certain_systems(_plain.drss)
balred = balanced_reduction = _for_certain_systems(_plain.balred)
modred = model_reduction = _for_certain_systems(_plain.modred)
combine_tf, minimal_realization, sample_system, ss2io, tf2io = tf, minreal, c2d, ss, tf2ss
