"""What the picture of a worst-case gain shows: which plants, over which frequencies."""

from typing import Any

import numpy as np
from control import ControlPlot

from .._arguments.parsing import parse_own
from .._family.input_output import balanced_system
from .._linalg.dense import quiet
from .._lti import system_norms
from .._uncertainty.box import uncertain_system
from . import drawing

_SAMPLES, _FREQUENCIES = 20, 400
# The view reaches this many times past the slowest and the fastest pole.
_BEYOND = 10.0


@quiet
def drawn(result: Any, ax: Any, title: str | None) -> ControlPlot:
    """The plot of a WorstCaseGain. A stiff loop's own coordinates would show only rounding."""
    parsed = parse_own(result.system)
    transfer = balanced_system(uncertain_system(parsed, result.sides))
    mu = result.worst_case
    below, above = result.sides
    worst = np.nan_to_num(mu / np.where(mu > 0, above, below))
    sampled = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(mu)))
    S = transfer.block.family.at(transfer.own(np.vstack((0 * worst, worst, sampled))))
    n, discrete = transfer.n, parsed.discrete
    marks = system_norms.grid(S[:2], n, discrete)[:, 1:-1].ravel()
    if discrete:
        marks = 2 * np.arctan(marks / 2)
    last = np.pi if discrete else _BEYOND * marks.max()
    shown = np.append(np.geomspace(marks.min() / _BEYOND, last, _FREQUENCIES), marks)
    period = parsed.period
    if result.frequency is not None and shown.min() < result.frequency * period < last:
        shown = np.append(shown, result.frequency * period)
    shown.sort()
    frequencies = (2 * np.tan(shown / 2) if discrete else shown)[None]
    curves = [
        transfer.unit * system_norms.magnitudes(x[None], n, discrete, frequencies)[0] for x in S
    ]
    bound = result.upper if result.p == "inf" else np.inf
    return drawing.gains(ax, title, shown / period, np.array(curves), bound)
