"""What the picture of a margin shows: which terms, over which values."""

from typing import Any

import numpy as np
from control import ControlPlot

from .._arguments.parsing import parse_own
from .._family.corners import vertices
from .._family.diagonal_blocks import growth_rates
from .._family.loop import Loop
from .._linalg.delta_operator import step_of
from .._linalg.dense import Array, quiet
from .._support import checks
from .._uncertainty.box import uncertain_plant
from . import drawing

# The view reaches this many times as far as the margin, for one term and for two.
_VIEWS = 1.3, 2.0
# It also reaches this many times as far as the stated ranges.
_AROUND_THE_RANGES = 1.2
# On a side where the box does not reach, it shows this fraction of the other side.
_IDLE_SIDE = 0.25
# With no unstable plant known, the view grows by these factors until one shows.
_ZOOMS = 1.3 ** np.arange(25)
_POINTS_AT_ONCE = 200


def _chosen(names: tuple[str, ...], active: list[int], terms: Any) -> list[int]:
    chosen = active if terms is None else np.atleast_1d(np.asarray(terms, object)).tolist()
    chosen = [names.index(str(term)) if str(term) in names else term for term in chosen]
    if not 1 <= len(set(chosen)) == len(chosen) <= 2 or not set(chosen) <= set(active):
        raise checks.BadValue(
            "a plot shows one or two terms of non-zero weight: choose them with terms=, by "
            f"number or name, from {', '.join(names[k] for k in active[:20])}"
        )
    return chosen


def _verdict(margin: Any, what: str) -> str:
    verdict = {True: "met", False: "not met", None: "undecided"}[margin.met]
    return f"{what}: {verdict}"


def _along_the_worst(margin: Any, ax: Any, title: str | None) -> ControlPlot:
    """For an ellipsoid: stability on the line through the nominal plant and the worst one."""
    if margin.worst_case is None:
        raise checks.BadValue("no unstable plant is known, so there is no direction to plot")
    A, end = margin.loop.A, margin.upper_scale
    both_sides = np.array([[-1.0], [1.0]])
    change = (margin.loop.perturbed(margin.worst_case).A - A) / end
    return drawing.margin(
        ax,
        title,
        measure=lambda scales: np.abs(np.linalg.eigvals(A + scales[..., None] * change)).max(1),
        discrete=True,
        edge=np.exp(-margin.decay * (margin.loop.dt or 1)),
        names=["Multiple of the ellipsoid, towards the worst plant"],
        box=margin.scale * both_sides,
        view=_VIEWS[0] * max(end, float(margin.is_tolerance)) * both_sides,
        centre=np.zeros(1),
        worst=np.array([end]),
        fault="Worst case",
        asked=(both_sides, _verdict(margin, "The ellipsoid")) if margin.is_tolerance else None,
    )


@quiet
def drawn(margin: Any, ax: Any, terms: Any, title: str | None) -> ControlPlot:
    """The plot of a RobustMargin."""
    if margin.region is not None:
        return _along_the_worst(margin, ax, title)
    model, reach = margin.loop._model, margin._reach
    chosen = _chosen(model.names, np.flatnonzero(reach.any(0)).tolist(), terms)
    parsed = parse_own(margin.loop)
    weights = reach.max(0) * np.isin(np.arange(len(model.terms)), chosen)
    rates = growth_rates(Loop(uncertain_plant(parsed, weights, False), parsed.B.T))
    centre, reach = model.centres[chosen], reach[:, chosen]

    def measure(values: Array) -> Array:
        points = np.zeros((len(values), len(weights)))
        points[:, chosen] = (values - centre) / weights[chosen]
        parts = np.array_split(points, len(points) // _POINTS_AT_ONCE + 1)
        return np.concatenate(list(map(rates, parts))) + step_of(parsed.discrete)

    edge = np.exp(-margin.decay * parsed.period) if parsed.discrete else -margin.decay
    worst = margin.worst_case
    size = next((s for s in (margin.upper_scale, margin.scale) if 0 < s < np.inf), 1.0)
    if worst is None:
        # Zoom out until the boundary shows, to make plain how much the bound gives away.
        corners = np.where(vertices(len(chosen), True), reach[1], -reach[0])
        sizes = (s for s in size * _ZOOMS if not measure(centre + s * corners).max() <= edge)
        size = next(sizes, size)
    worst = None if worst is None or np.delete(worst, chosen).any() else centre + worst[chosen]
    view = _VIEWS[len(chosen) - 1] * size * np.maximum(reach, _IDLE_SIDE * reach.max(0))
    is_error = [k < model.own and model.terms[k].name for k in chosen]
    labels = [
        ("Error in " if x else "") + model.names[k] for k, x in zip(chosen, is_error, strict=True)
    ]
    box = np.array(list(margin.ranges.values()))[chosen].T
    asked = None
    if margin.is_tolerance:
        stated = margin._stated[:, chosen]
        view = np.maximum(view, _AROUND_THE_RANGES * stated)
        what = "Tolerance" if margin.sides is None else "Stated ranges"
        asked = centre + stated * [[-1], [1]], _verdict(margin, what)
    view = centre + view * [[-1], [1]]
    fault = "Not defined" if margin.is_undefined else "Worst case"
    return drawing.margin(
        ax,
        title,
        measure=measure,
        discrete=parsed.discrete,
        edge=edge,
        names=labels,
        box=box,
        view=view,
        centre=centre,
        worst=worst,
        fault=fault,
        asked=asked,
    )
