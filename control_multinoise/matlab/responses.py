"""Step, impulse and Bode plots, which show samples of an uncertain system."""

from __future__ import annotations

import inspect
from typing import Any

import control
import control.matlab as _plain
import numpy as np

from .._arguments import matlab_calls
from .._plots import sample_plot


def _times_first(system: Any, rest: tuple[Any, ...], has_times: bool) -> tuple[Any, ...]:
    """MATLAB's ``x0, t`` and python-control's ``t, x0`` in the latter's order."""
    if len(rest) == 1 or (len(rest) == 2 and not has_times):
        states = system.nstates or 0
        fits = [np.size(each) == states for each in rest]
        if len(rest) == 1 or fits != [True, True]:
            return rest[::-1] if fits[0] else rest
    raise control.ControlArgument(
        "say which is the initial state and which the time, as in initial(sys, X0=x0, T=t)"
    )


def _in_time(name: str, args: tuple[Any, ...], options: dict[str, Any], caller: Any) -> Any:
    groups, rest = matlab_calls.curves(name, args)
    first = groups[0].systems
    is_list = isinstance(first, (list, tuple))
    is_picture = is_list or len(groups) > 1 or groups[0].style or sample_plot.is_uncertain(first)
    title = options.pop("title", f"{name.capitalize()} response")
    ax = options.pop("ax", None)
    is_drawn = options.pop("plot", is_picture or matlab_calls.discards_result(caller))
    plain = getattr(_plain, name)
    system = first[0] if is_list else first
    if name == "initial" and "X0" not in options:
        rest = _times_first(system, rest, "T" in options)
        options["X0"], rest = rest[-1], rest[:-1]
    given = inspect.signature(plain).bind(system, *rest, **options)
    if is_drawn:
        keys = ("X0" if name == "initial" else "input", "output")
        chosen = {key: given.arguments.get(key) for key in keys}
        respond = getattr(control, f"{name}_response")
        sample_plot.in_time(groups, respond, given.arguments.get("T"), title=title, ax=ax, **chosen)
    return plain(*given.args, **given.kwargs)


def step(*args: Any, **options: Any) -> Any:
    """step(sys[, T]) or step(sys1, "r--", sys2, ...[, T])

    Draw step responses. For an uncertain system, those are the nominal one and 20 samples.

    As in MATLAB, ``y, t = step(sys)`` draws nothing for a system that is not uncertain.

    Parameters
    ----------
    *args : system, list of systems or str
        The systems, each of which may be followed by a Matplotlib format string. Then `T`, which
        is the final time or an array of times.
    **options : dict
        `plot`, to say whether to draw; `title` and `ax`; and `input`, `output` and `return_x`, as
        in `control.matlab.step`.

    Returns
    -------
    y, t : ndarray
        The nominal response of the first system, and its times. As in `control.matlab.step`, it
        is that to the first input, unless `input` names another.

    See Also
    --------
    bode, impulse, control_multinoise.worst_case_step

    Examples
    --------
    >>> y, t = step(tf(1, [ureal("tau", 2), 1]), 10)
    """
    return _in_time("step", args, options, inspect.stack(0)[1].frame)


def impulse(*args: Any, **options: Any) -> Any:
    """Draw impulse responses. It takes and returns what `step` does."""
    return _in_time("impulse", args, options, inspect.stack(0)[1].frame)


def initial(*args: Any, **options: Any) -> Any:
    """Draw the response to an initial state: ``initial(sys, x0[, T])``. The rest is as in `step`.

    The order of `control.matlab.initial`, in which T comes first, works too.
    """
    return _in_time("initial", args, options, inspect.stack(0)[1].frame)


def bode(*args: Any, **options: Any) -> Any:
    """bode(sys[, omega]) or bode(sys1, "r--", sys2, ...[, omega])

    Draw a Bode plot. For an uncertain system, it shows the nominal response and 20 samples.

    Parameters
    ----------
    *args : system, list of systems or str
        The systems, each of which may be followed by a Matplotlib format string. Then `omega`,
        which holds the frequencies, or only the lowest and the highest.
    **options : dict
        Those of `control.bode_plot`, such as `dB`, `Hz` and `title`. ``plot=False`` draws nothing.

    Returns
    -------
    mag, phase, omega : ndarray
        The nominal response; for several systems, lists of those. As in `control.matlab.bode`, the
        magnitude is a plain factor, and the phase is in radians.

    See Also
    --------
    step, wcgain

    Examples
    --------
    >>> mag, phase, omega = bode(tf(1, [ureal("tau", 2), 1]))
    """
    groups, rest = matlab_calls.curves("bode", args)
    if len(rest) > 1:
        raise control.ControlArgument("bode takes systems, format strings, and then frequencies")
    grid = {key: options.pop(key) for key in ("omega_limits", "omega_num") if key in options}
    given = rest[0] if rest else options.pop("omega", None)
    omega = sample_plot.frequencies(groups, given, Hz=options.get("Hz"), **grid)
    if options.pop("plot", True):
        sample_plot.in_frequency(groups, omega, **options)
    return sample_plot.bode_data(groups, omega)
