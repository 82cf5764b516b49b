"""The nominal response of each system among those of its samples, in python-control's plots."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from .._arguments.matlab_calls import Curves

# As many as MATLAB draws. They are the same on every run.
_SAMPLES, _SEED = 20, 0
_FULL, _THIN = {"zorder": 3}, {"linewidth": 0.7, "alpha": 0.4}


class _Entry(NamedTuple):
    """A line of the legend."""

    system: int
    name: str
    role: str
    look: dict[str, Any]


class _Contents(NamedTuple):
    """What a figure shows, so that a later plot of the same kind can add to it."""

    kind: tuple[Any, ...]
    entries: list[_Entry]


_CONTENTS: WeakKeyDictionary[Figure, _Contents] = WeakKeyDictionary()


def is_uncertain(system: Any) -> bool:
    return hasattr(system, "_terms") and bool(system._terms().uncertain_names)


def _members(systems: Any) -> tuple[list[Any], list[Any]]:
    """The plain systems to draw with a full line, and those to draw with thin ones."""
    if isinstance(systems, (list, tuple)):
        return [], [plant for each in systems for part in _members(each) for plant in part]
    samples = systems.samples(_SAMPLES, _SEED) if is_uncertain(systems) else []
    return [getattr(systems, "nominal", systems)], samples


def _entries(kind: tuple[Any, ...]) -> list[_Entry]:
    """Those of the current figure, if it shows this kind of plot. Or else, start an empty one."""
    figure = plt.gcf()
    if figure.axes and figure in _CONTENTS and _CONTENTS[figure].kind == kind:
        return _CONTENTS[figure].entries
    if any(axis.has_data() for axis in figure.axes):
        figure = plt.figure()
    _CONTENTS[figure] = _Contents(kind, [])
    return _CONTENTS[figure].entries


def _look(style: str, number: int) -> dict[str, Any]:
    """A format string as keywords. If it names no colour, that is the next one of the cycle."""
    axis = Figure().subplots()
    axis.set_prop_cycle(color=[to_rgb(f"C{number}")])
    (line,) = axis.plot([], [], style or "-")
    return {
        "color": line.get_color(),
        "linestyle": line.get_linestyle(),
        "marker": line.get_marker(),
    }


def _overlaid(
    groups: Sequence[Curves], draw: Callable[..., Any], kind: tuple[Any, ...], title: str
) -> None:
    entries = _entries(kind)
    for systems, style in groups:
        number = entries[-1].system + 1 if entries else 0
        nominal, samples = _members(systems)
        # python-control makes up names such as sys[3] and sys[3]$sampled.
        is_named = nominal and not systems._generic_name_check() and "$" not in systems.name
        name = systems.name if is_named else f"System {number + 1}"
        for plants, role, weight in (
            (nominal, "nominal" if samples else "", _FULL),
            (samples, f"{len(samples)} samples", _THIN),
        ):
            if plants:
                look = _look(style, number) | weight
                plot = draw(plants, show_legend=False, title=False, **look)
                entries.append(_Entry(number, name, role, look))
    if title:
        plot.set_plot_title(title)
    if len(entries) > 1:
        labels = [
            ", ".join(filter(None, (x.name, x.role))) if number else x.role.capitalize()
            for x in entries
        ]
        handles = [plt.Line2D([], [], **each.look) for each in entries]
        plot.axes[0, -1].legend(handles, labels, fontsize="small")


def _nominals(groups: Sequence[Curves]) -> list[Any]:
    lists = (x if isinstance(x, (list, tuple)) else [x] for x, _ in groups)
    return [getattr(each, "nominal", each) for systems in lists for each in systems]


def in_time(
    groups: Sequence[Curves], respond: Callable[..., Any], time: Any, title: str, **channels: Any
) -> None:
    """Step or impulse responses, all up to the same time."""
    nominals = _nominals(groups)
    if time is None:
        time = max(respond(each, **channels).time[-1] for each in nominals)

    def draw(plants: list[Any], **look: Any) -> Any:
        look["drawstyle"] = "steps-post" if plants[0].dt else "default"
        responses = [respond(each, time, **channels) for each in plants]
        for response in responses:
            plot = response.plot(plot_inputs=False, **look)
        return plot

    _overlaid(groups, draw, (respond, nominals[0].shape, channels), title)


def frequencies(groups: Sequence[Curves], omega: Any, **grid: Any) -> np.ndarray:
    """Those that were given; or a grid that suits every system, between two limits if given."""
    if omega is not None and len(omega) != 2:
        return np.asarray(omega, float)
    if omega is not None:
        grid["omega_limits"] = sorted(omega)
    return max(
        (each.omega for each in control.frequency_response(_nominals(groups), **grid)), key=max
    )


def _below_nyquist(plant: Any, omega: np.ndarray) -> np.ndarray:
    return omega[omega < np.pi / plant.dt] if plant.dt else omega


def _phase_branch(plant: Any, omega: np.ndarray) -> float:
    """An angle in radians within half a turn of the first phase: a quarter for each integrator."""
    gains = np.abs(plant.frequency_response(omega[:2], squeeze=False).complex).max((0, 1))
    with np.errstate(all="ignore"):
        slope = np.diff(np.log(gains)) / np.diff(np.log(omega[:2]))
    # A negative gain adds half a turn, so the middle of the two cases is a quarter turn lower.
    return (np.round(slope[0]) - 1) * np.pi / 2 if np.isfinite(slope).any() else 0.0


def bode_data(groups: Sequence[Curves], omega: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first nominal system's magnitude, unwrapped phase and frequencies."""
    plant = _nominals(groups)[0]
    omega = _below_nyquist(plant, omega)
    response = plant.frequency_response(omega)
    phase = np.unwrap(response.phase)
    turns = np.round((phase[..., :1] - _phase_branch(plant, omega)) / (2 * np.pi))
    return response.magnitude, phase - 2 * np.pi * turns, omega


def in_frequency(groups: Sequence[Curves], omega: np.ndarray, title: str, **options: Any) -> None:
    """Bode plots, with python-control's options."""
    unit = np.degrees(1) if options.get("deg", control.config.defaults["freqplot.deg"]) else 1
    margins = {key: options.pop(key) for key in ("margins", "display_margins") if key in options}

    def draw(plants: list[Any], **look: Any) -> Any:
        grid = _below_nyquist(plants[0], omega)
        if not options.get("wrap_phase"):
            look["initial_phase"] = float(unit * _phase_branch(plants[0], grid))
        if margins and len(plants) == 1:
            look |= margins | {"title": None}  # python-control's title states them.
        return control.bode_plot(control.frequency_response(plants, grid), **(look | options))

    kind = control.bode_plot, _nominals(groups)[0].shape
    _overlaid(groups, draw, kind, "" if margins else title)
