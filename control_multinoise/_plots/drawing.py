"""The drawing behind every `.plot()`. It takes plain arrays, and knows no result class."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from control import ControlDimension, ControlPlot, config
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from .._linalg.delta_operator import step_of
from .._linalg.dense import Array

_STABLE, _PROVED, _UNSTABLE = "#d5e8d4", "tab:blue", "tab:red"
_ASKED: dict[str, Any] = {"fill": False, "color": "tab:orange", "linestyle": "--", "linewidth": 2}
# A name is not a formula, whatever dollar signs it has.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# Matplotlib's settings and its current figure belong to the whole process.
_DRAWING = threading.RLock()
# A curve is cut off where it leaves its usual values by this many times their spread.
_ROOM = 2.0
# A plot of gains reaches down to the highest one divided by this.
_GAIN_SPAN = 100.0


class Shading(NamedTuple):
    """A shaded range around each signal, as arrays (signal, time)."""

    low: Array
    high: Array
    label: str


class Style(NamedTuple):
    """The caller's Matplotlib format string and keywords, for the main line."""

    fmt: tuple[str, ...]
    keywords: dict[str, Any]

    def draw(self, axis: Any, x: Array, y: Array, **defaults: Any) -> list[Any]:
        if not all(isinstance(part, str) for part in self.fmt):
            raise TypeError("plot takes a format string such as 'r--'; give the axes as ax=")
        return axis.plot(x, y, *self.fmt, **{**defaults, **normalize_kwargs(self.keywords, Line2D)})


@contextmanager
def _styled() -> Iterator[None]:
    """python-control's plot settings, for one plot.

    `plt.rc_context` would also undo what a notebook's back end sets as the first figure loads it.
    """
    with _DRAWING:
        settings = dict(config.defaults["ctrlplot.rcParams"])
        before = {key: plt.rcParams[key] for key in settings}
        try:
            plt.rcParams.update(settings)
            yield
        finally:
            plt.rcParams.update(before)


def _axes(ax: Any, count: int, kind: str | None) -> list[Any]:
    """The axes to draw on. As in python-control, a current figure of the same kind is reused."""
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, object)))
        if len(axes) != count:
            raise ControlDimension(f"ax must hold {count} axes, but holds {len(axes)}")
        return axes
    figure = plt.gcf()
    fitting = [(kind and axis.get_label() == kind) or not axis.has_data() for axis in figure.axes]
    if len(fitting) == count and all(fitting):
        return figure.axes
    if count == 1 and figure.axes and not figure.gca().has_data():
        return [figure.gca()]
    if figure.axes:
        figure = plt.figure()
    figure.set_layout_engine("constrained")
    return list(
        figure.subplots(count, sharex=True, squeeze=False, subplot_kw={"label": kind})[:, 0]
    )


def _finished(axes: list[Any], lines: list[list[Any]], title: str | None) -> ControlPlot:
    if title:
        axes[0].set_title(title)
    table = np.empty((len(axes), 1), object)
    for row, drawn in enumerate(lines):
        table[row, 0] = drawn
    return ControlPlot(table, np.array(axes)[:, None], axes[0].figure, axes[0].get_legend())


def response(
    ax: Any,
    title: str | None,
    *,
    time: Array,
    labels: Sequence[str],
    mean: Array,
    band: Shading,
    paths: Array | None,
    style: Style,
) -> ControlPlot:
    """One row for each signal: its mean, its band and some of its paths."""
    with _styled():
        axes = _axes(ax, len(labels), f"response of {list(labels)}")
        lines = []
        for k, axis in enumerate(axes):
            drawn = style.draw(axis, time, mean[k], zorder=3, linewidth=2)
            color = drawn[0].get_color()
            shade = {"color": color, "alpha": 0.2, "linewidth": 0}
            axis.fill_between(time, band.low[k], band.high[k], label=band.label, **shade)
            if paths is not None and paths.shape[1]:
                drawn += axis.plot(time, paths[k].T, color=color, alpha=0.35, linewidth=0.6)
                drawn[1].set_label("Single trials")
            axis.set_ylabel(labels[k], **_AS_TEXT)
            lines.append(drawn)
        axes[-1].set_xlabel("Time")
        axes[0].legend()
        return _finished(axes, lines, title)


def margin(
    ax: Any,
    title: str | None,
    *,
    measure: Callable[[Array], Array],
    discrete: bool,
    edge: float,
    names: Sequence[str],
    box: Array,
    view: Array,
    centre: Array,
    worst: Array | None,
    fault: str,
    asked: tuple[Array, str] | None,
) -> ControlPlot:
    """Stability over one or two parameters, with the proved box (rows: low, high) and `worst`.

    `measure` gives the spectral radius or abscissa for rows of values, or NaN where the model
    is not defined. It must stay below `edge`. `view` has the ends of the axes, `centre` is the
    nominal point, and `fault` labels `worst`. `asked` is the box that should hold, with its label.
    """
    low, high = view
    good, limit = (
        ("Stable", "Stability boundary")
        if edge == step_of(discrete)
        else ("Fast enough", "Required decay")
    )
    box = np.clip(box, 2 * low - high, 2 * high - low)
    cross = {"color": _UNSTABLE, "marker": "X", "markersize": 9, "linestyle": "", "zorder": 4}
    with _styled():
        (axis,) = _axes(ax, 1, None)
        extra = []
        if len(names) == 1:
            mu = np.linspace(low[0], high[0], 801)
            lines = axis.plot(mu, values := measure(mu[:, None]), color="black")
            # Next to a singularity the curve would dwarf all the rest.
            usual = np.nanquantile(values, [0.1, 0.9])
            room = _ROOM * np.ptp([*usual, edge])
            if np.nanmin(values) < usual[0] - room or np.nanmax(values) > usual[1] + room:
                ends = np.array([np.nanmin(values), np.nanmax(values), edge])
                ends = np.clip(ends, min(usual[0], edge) - room, max(usual[1], edge) + room)
                axis.set_ylim(ends.min() - room / 20, ends.max() + room / 20)
            axis.axhline(edge, color=_UNSTABLE, linestyle="--", label=limit)
            axis.axvspan(
                *box[:, 0], color=_PROVED, alpha=0.2, linewidth=0, label=f"Proved {good.lower()}"
            )
            if asked is not None:
                axis.axvspan(*asked[0][:, 0], label=asked[1], **_ASKED)
            axis.set_ylabel("Spectral radius" if discrete else "Spectral abscissa")
            worst = None if worst is None else np.append(worst, edge)
        else:
            grid = np.meshgrid(*np.linspace(low, high, 121).T)
            values = measure(np.reshape(grid, (2, -1)).T).reshape(grid[0].shape) - edge
            axis.contourf(*grid, values, [min(np.nanmin(values), 0) - 1, 0], colors=[_STABLE])
            if np.nanmin(values) < 0 < np.nanmax(values):
                axis.contour(*grid, values, [0], colors="tab:green", linewidths=1)
            outline: Any = {"fill": False, "color": _PROVED, "linewidth": 2, "label": "Proved box"}
            axis.add_patch(Rectangle(tuple(box[0]), *(box[1] - box[0]), **outline))
            if asked is not None:
                (corner, opposite), label = asked
                axis.add_patch(Rectangle(corner, *(opposite - corner), label=label, **_ASKED))
            lines = axis.plot(*centre, "k+", label="Nominal")
            axis.set_ylabel(names[1], **_AS_TEXT)
            axis.set_ylim(low[1], high[1])
            extra = [Patch(color=_STABLE, label=f"{good} (sampled)")]
        if worst is not None:
            lines += axis.plot(*worst, label=fault, **cross)
        axis.set_xlabel(names[0], **_AS_TEXT)
        axis.set_xlim(low[0], high[0])
        axis.legend(handles=extra + axis.get_legend_handles_labels()[0])
        return _finished([axis], [lines], title)


def tradeoff(
    ax: Any, title: str | None, margins: Array, costs: Array, label: str, style: Style
) -> ControlPlot:
    """Cost against margin."""
    with _styled():
        (axis,) = _axes(ax, 1, "tradeoff")
        lines = style.draw(axis, margins, costs, **({} if style.fmt else {"marker": "o"}))
        if costs.max() > 10 * costs.min() > 0:
            axis.set_yscale("log")
        axis.set_xlabel(label, **_AS_TEXT)
        axis.set_ylabel("Nominal cost, trace(S)")
        axis.grid(True, alpha=0.3)
        if "label" in style.keywords:
            axis.legend()
        return _finished([axis], [lines], title)


def gains(
    ax: Any, title: str | None, frequencies: Array, curves: Array, bound: float
) -> ControlPlot:
    """Gain against frequency. The `curves` are the nominal one, the worst one, and samples."""
    with _styled():
        (axis,) = _axes(ax, 1, None)
        samples = axis.loglog(frequencies, curves[2:].T, color="0.75", linewidth=0.6)
        samples[0].set_label("Sampled plants")
        lines = axis.loglog(frequencies, curves[0], color="black", label="Nominal")
        lines += axis.loglog(frequencies, curves[1], color=_UNSTABLE, label="Worst case")
        if bound < np.inf:
            axis.axhline(bound, color=_PROVED, linestyle="--", label="Proved bound")
        if top := curves.max():
            # Far down the roll-off nothing is at stake, and it would flatten the peak.
            seen = frequencies[(curves > top / _GAIN_SPAN).any(0)]
            axis.set_xlim(seen[0], seen[-1])
            highest = bound if bound < _GAIN_SPAN * top else top
            axis.set_ylim(max(curves.min(), top / _GAIN_SPAN) / 1.2, 1.2 * highest)
        axis.set_xlabel("Frequency [rad/time]")
        axis.set_ylabel("Gain")
        axis.grid(True, alpha=0.3)
        axis.legend()
        return _finished([axis], [lines + samples], title)


def mu_bounds(
    ax: Any,
    title: str | None,
    *,
    frequencies: Array,
    upper: Array | None,
    lower: Array | None,
    worst: tuple[float, float] | None,
    is_tolerance: bool,
) -> ControlPlot:
    """The bounds on mu against frequency, and the frequency and the mu of the worst plant."""
    with _styled():
        (axis,) = _axes(ax, 1, None)
        lines = []
        if upper is not None:
            lines += axis.semilogx(frequencies, upper, color=_PROVED, label="Upper bound")
        if lower is not None:
            lines += axis.semilogx(frequencies, lower, "k--", label="Lower bound")
        if worst is not None:
            cross = {"color": _UNSTABLE, "markersize": 9, "clip_on": False}
            lines += axis.semilogx(*worst, "X", label="Worst case", **cross)
        if is_tolerance:
            axis.axhline(1, color="tab:orange", linestyle=":", label="Robustly stable below this")
        axis.set_xlim(frequencies[0], frequencies[-1])
        axis.set_ylim(bottom=0)
        axis.set_xlabel("Frequency [rad/time]")
        axis.set_ylabel("Structured singular value, mu")
        axis.grid(True, alpha=0.3)
        axis.legend()
        return _finished([axis], [lines], title)


def step_band(
    ax: Any,
    title: str | None,
    *,
    time: Array,
    band: Shading,
    nominal: Array,
    worst: Array,
    worst_label: str,
    discrete: bool,
) -> ControlPlot:
    """A band of step responses, with two of them."""
    with _styled():
        (axis,) = _axes(ax, 1, None)
        shade: Any = {"color": _PROVED, "alpha": 0.25, "linewidth": 0}
        if np.isfinite(band.high).all():
            step = "post" if discrete else None
            axis.fill_between(time, band.low, band.high, step=step, label=band.label, **shade)
        style = "steps-post" if discrete else "default"
        lines = axis.plot(time, nominal, color="black", drawstyle=style, label="Nominal")
        lines += axis.plot(time, worst, color=_UNSTABLE, drawstyle=style, label=worst_label)
        axis.margins(x=0)
        axis.set_xlabel("Time")
        axis.set_ylabel("Step response")
        axis.grid(True, alpha=0.3)
        axis.legend()
        return _finished([axis], [lines], title)
