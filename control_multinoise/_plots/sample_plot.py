"""The nominal response of each system among those of its samples, in python-control's plots."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from .._arguments.matlab_calls import Curves

# As many as MATLAB draws. They are the same on every run.
_SAMPLES, _SEED = 20, 0
_FULL, _THIN = {"zorder": 3}, {"linewidth": 0.7, "alpha": 0.4}

# The view reaches at most this many times the nominal response's range beyond that response.
_ROOM = 2.0


class _Entry(NamedTuple):
    """A line of the legend."""

    system: int
    name: str
    role: str
    look: dict[str, Any]


class _Contents(NamedTuple):
    """What some axes show, so that a later plot of the same kind can add to it."""

    kind: tuple[Any, ...]
    entries: list[_Entry]


_CONTENTS: WeakKeyDictionary[Axes, _Contents] = WeakKeyDictionary()


def is_uncertain(system: Any) -> bool:
    return hasattr(system, "_terms") and bool(system._terms().uncertain_names)


def _members(systems: Any) -> tuple[list[Any], list[Any]]:
    """The plain systems to draw with a full line, and those to draw with thin ones."""
    if isinstance(systems, (list, tuple)):
        return [], [plant for each in systems for part in _members(each) for plant in part]
    samples = systems.samples(_SAMPLES, _SEED) if is_uncertain(systems) else []
    return [getattr(systems, "nominal", systems)], samples


def _target(kind: tuple[Any, ...], shape: tuple[int, int], ax: Any) -> tuple[Any, list[_Entry]]:
    """The axes to draw on, or None for new ones; and the entries that their legend already has."""
    count, figure = shape[0] * shape[1], plt.gcf()
    axes: Any = [figure.gca()] if count == 1 and figure.axes else figure.axes
    axes = axes if ax is None else list(np.ravel(ax))
    if len(axes) == count:
        contents = _CONTENTS.get(axes[0]) if axes[0].has_data() else None
        if contents is not None and contents.kind == kind:
            return np.reshape(axes, shape), contents.entries
        if ax is not None or not any(axis.has_data() for axis in axes):
            return np.reshape(axes, shape), []
    if ax is not None:
        raise control.ControlDimension(f"ax must hold {count} axes, but holds {len(axes)}")
    if figure.axes:
        plt.figure()
    return None, []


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
    groups: Sequence[Curves],
    draw: Callable[..., Any],
    kind: tuple[Any, ...],
    shape: tuple[int, int],
    ax: Any,
) -> np.ndarray:
    """Draw all, with one legend. The result is the array of axes."""
    axes, entries = _target(kind, shape, ax)
    drawings = []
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
                entries.append(_Entry(number, name, role, _look(style, number) | weight))
                drawings.append((weight is _THIN, plants, entries[-1].look))
    # The full lines come first, so that plt.legend(names) gives the names to those.
    for _, plants, look in sorted(drawings, key=lambda drawing: drawing[0]):
        axes = draw(plants, ax=axes, show_legend=False, title=False, **look).axes
    _CONTENTS[axes[0, 0]] = _Contents(kind, entries)
    if len(entries) > 1:
        labels = [
            ", ".join(filter(None, (x.name, x.role))) if number else x.role.capitalize()
            for x in entries
        ]
        handles = [plt.Line2D([], [], **each.look) for each in entries]
        axes[0, -1].legend(handles, labels, fontsize="small")
    return axes


def _entitle(axes: np.ndarray, title: str) -> None:
    """Over a single column, it is the title that plt.title replaces."""
    figure = axes[0, 0].figure
    if axes.shape[1] == 1:
        axes[0, 0].set_title(title)
    else:
        figure.suptitle(title, visible=True)
    if not figure.get_constrained_layout():
        figure.tight_layout()


def _keep_full_lines_in_view(axis: Any) -> None:
    """An unstable sample would flatten everything else."""
    full = [line.get_ydata() for line in axis.lines if line.get_zorder() == _FULL["zorder"]]
    if not full:
        return
    low, high = min(0, *map(np.min, full)), max(0, *map(np.max, full))
    bottom, top = axis.get_ylim()
    if (room := _ROOM * (high - low)) and (bottom < low - room or top > high + room):
        axis.set_ylim(max(bottom, low - room), min(top, high + room))


def _nominals(groups: Sequence[Curves]) -> list[Any]:
    lists = (x if isinstance(x, (list, tuple)) else [x] for x, _ in groups)
    return [getattr(each, "nominal", each) for systems in lists for each in systems]


def in_time(
    groups: Sequence[Curves],
    respond: Callable[..., Any],
    time: Any,
    *,
    title: str,
    ax: Any,
    **options: Any,
) -> None:
    """Step, impulse or initial responses, all up to the same time."""
    nominals = [respond(each, time, **options) for each in _nominals(groups)]
    time = max(each.time[-1] for each in nominals) if time is None else time
    shape = nominals[0].noutputs, max(nominals[0].ntraces, 1)

    def draw(plants: list[Any], ax: Any, **look: Any) -> Any:
        look["drawstyle"] = "steps-post" if plants[0].dt else "default"
        for each in plants:
            plot = respond(each, time, **options).plot(plot_inputs=False, ax=ax, **look)
            ax = plot.axes
        return plot

    axes = _overlaid(groups, draw, (respond, shape), shape, ax)
    for axis in axes.flat:
        _keep_full_lines_in_view(axis)
    _entitle(axes, title)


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


def bode_data(groups: Sequence[Curves], omega: np.ndarray) -> tuple[Any, ...]:
    """The nominal magnitude, unwrapped phase and frequencies; for several systems, lists."""
    found = []
    for plant in _nominals(groups):
        grid = _below_nyquist(plant, omega)
        response = plant.frequency_response(grid)
        phase = np.unwrap(response.phase)
        turns = np.round((phase[..., :1] - _phase_branch(plant, grid)) / (2 * np.pi))
        found.append((response.magnitude, phase - 2 * np.pi * turns, grid))
    return found[0] if len(found) == 1 else tuple(map(list, zip(*found, strict=True)))


def in_frequency(
    groups: Sequence[Curves],
    omega: np.ndarray,
    *,
    title: str = "Bode plot",
    ax: Any = None,
    margins: bool = False,
    display_margins: Any = False,
    **options: Any,
) -> None:
    """Bode plots, with python-control's options. Margins are those of the first nominal system."""
    unit = np.degrees(1) if options.get("deg", control.config.defaults["freqplot.deg"]) else 1
    first = _nominals(groups)[0]
    marked = [{"display_margins": "overlay"}] if margins or display_margins else []

    def draw(plants: list[Any], **look: Any) -> Any:
        grid = _below_nyquist(plants[0], omega)
        if not options.get("wrap_phase"):
            look["initial_phase"] = float(unit * _phase_branch(plants[0], grid))
        if marked and len(plants) == 1:
            look |= marked.pop()
        with np.errstate(divide="ignore"):  # A channel that is zero has no gain in decibels.
            return control.bode_plot(control.frequency_response(plants, grid), **(look | options))

    if marked and is_uncertain(groups[0].systems):
        title += ", with the nominal margins"
    rows = sum(options.get(key) is not False for key in ("plot_magnitude", "plot_phase"))
    shape = (
        rows * (1 if options.get("overlay_outputs") else first.noutputs),
        1 if options.get("overlay_inputs") else first.ninputs,
    )
    _entitle(_overlaid(groups, draw, (control.bode_plot, shape), shape, ax), title)
