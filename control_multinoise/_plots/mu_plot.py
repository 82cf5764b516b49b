"""What the picture of a margin with dynamic blocks or delays shows: mu against frequency.

At one frequency, mu is 1 over the least scale of the uncertainty that puts a pole there.
"""

from typing import Any

import numpy as np
from control import ControlPlot

from .._analysis.certificates.mu_with_blocks import MuWithBlocks
from .._analysis.structured_norm import StructuredNorm
from .._arguments.parsing import parse_own
from .._family.block_system import BlockSystem
from .._family.corners import some_corners
from .._linalg.dense import Array, quiet
from .._lti import system_norms
from .._uncertainty.box import uncertain_system
from . import drawing

_FREQUENCIES = 120
# The view reaches this many times past the poles, but no further than this from the worst one.
_BEYOND, _FARTHEST = 10.0, 1e3
# The upper bound is bisected this often, down to its peak over the second number.
_BISECTIONS, _SPAN = 11, 1e3
# The lower bound tries so many corners of the Parameters' box, at these multiples of the margin.
_CORNERS, _MULTIPLES = 4, np.append(0, np.geomspace(1, 30, 8))


def _upper(system: BlockSystem, frequencies: Array, proved: float, one_sided: bool) -> Array:
    """That of D-G scalings for the whole box; or the proved margin's, where that is lower."""
    certificate = MuWithBlocks(system)
    low, high = np.outer([proved, _SPAN * proved], np.ones(len(frequencies)))
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        corners = np.outer(middle, np.ones(len(system.labels) + 1))
        holds = certificate.has_multiplier(
            0 * corners if one_sided else -corners, corners, frequencies
        )
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return 1 / low


def _lower(system: BlockSystem, frequencies: Array, margin: Any) -> Array:
    """The best of the power iteration on some plants."""
    rays = some_corners(len(system.labels), _CORNERS, np.random.default_rng(0), margin.one_sided)
    points = np.concatenate(np.multiply.outer(margin.scale * _MULTIPLES, rays))
    if (mu := margin.worst_case) is not None:
        points = np.vstack((points, np.nan_to_num(mu / np.where(mu > 0, *system.sides[::-1]))))
    points = system.clipped(points) if len(system.labels) else points[:1]
    is_undefined = system.exact.block.family.is_undefined(system.exact.own(points))
    points = points[system.is_plant(points) & ~is_undefined]
    M = system.responses(points, np.tile(frequencies, (len(points), 1)))
    values = StructuredNorm((), system.blocks).bound(M).values
    return np.minimum(values, 1 / np.abs(points).max(1, initial=0)[:, None]).max(0)


@quiet
def drawn(margin: Any, ax: Any, title: str | None) -> ControlPlot:
    parsed = parse_own(margin.loop)
    sides = np.array([margin.weights] * 2) if margin.sides is None else margin.sides
    system = BlockSystem(uncertain_system(parsed, sides).without_own_signals())
    balanced, discrete, period = system.approximate, parsed.discrete, parsed.period
    S = balanced.block.family.at(balanced.own(np.zeros((1, len(system.labels)))))
    marks = system_norms.grid(S, balanced.n, discrete)[0, 1:-1]
    marks = 2 * np.arctan(marks / 2) if discrete else marks
    first, last = marks.min() / _BEYOND, marks.max() * _BEYOND
    worst = (margin.frequency or 0.0) * period
    if first < worst < last:
        first, last = max(first, worst / _FARTHEST), min(last, worst * _FARTHEST)
    last = min(last, 0.999 * np.pi) if discrete else last
    worst = np.clip(worst, first, last)
    shown = np.append(np.geomspace(first, last, _FREQUENCIES), [worst, *marks]).clip(first, last)
    shown = np.unique(shown)
    frequencies = 2 * np.tan(shown / 2) if discrete else shown
    proved = margin.scale or min(margin.upper_scale, 1.0) / _SPAN**0.5
    return drawing.mu_bounds(
        ax,
        title,
        frequencies=shown / period,
        upper=_upper(system, frequencies, proved, margin.one_sided) if margin.scale else None,
        lower=_lower(system, frequencies, margin) if system.blocks else None,
        worst=None if margin.frequency is None else (worst / period, 1 / margin.upper_scale),
        is_tolerance=margin.is_tolerance,
    )
