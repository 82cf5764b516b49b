"""The upper end of the margin: a search for the smallest box that holds an unstable plant.

Nothing here is part of a proof. What the search misses, the certificates run into.
"""

from collections.abc import Callable

import numpy as np

from ... import _deadline as deadline
from ..._family.corners import lower_end, some_corners
from ..._family.diagonal_blocks import DiagonalBlock
from ..._family.family import Family
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import EPS, TINY, Array, norm, norms, rounding
from .budget import CALL, SECOND

# Past this many times its natural scale, rounding in the eigenvalues could fake an instability.
FARTHEST = 1e6
# A search takes a pole for unstable this far out, relative to the loop's size. That is room for a
# condition number of 1e5; the incumbent checks the real one.
_CLEARLY = 1e-10
# How many rays are followed at once: as many as the work of `_RAY_WORK` allows, within limits.
_RAY_WORK, _FEWEST_RAYS, _MOST_RAYS = 6e8, 2, 32
# Rays are scanned in steps of these ratios: short ones while eigenvalues are cheap, so that few
# islands of instability are skipped; long ones where they are dear, or far past the natural scale.
_FINE_RATIO, _COARSE_RATIO, _FAR_RATIO = 1.3, 1.7, 4.0
_CHEAP_STATES, _FAR = 30, 30.0
# The scan starts at this fraction of the first-order margin, which curvature seldom undercuts.
_FIRST_FRACTION = 0.2
# That margin is taken over this many of the slowest modes. Repeated poles move infinitely fast at
# first, so it counts as at least this fraction of the natural scale.
_MODES, _NEAREST = 30, 1e-9
# Where no ray turns unstable, climbs start inside boxes of these multiples of the natural scale.
_INNER_SIZES = (1, 4, 16, 256)
# A climb halves its stride at each turn, so this many steps place a point to about 1%.
_CLIMB_STEPS = 10
# Climbing and pulling in alternate this often at most, and until they gain less than `_ROUGH`.
_ROUNDS, _ROUGH = 8, 1e-3
# A reported point is this near the boundary, which is past the digits that are printed.
_SHARP = 1e-8
# A crossing is usually just inside an unstable point, so steps inward start small, and then grow.
_FIRST_STRIDE, _STRIDE_GROWTH = 0.02, 3.0
# Near 1, a discrete pole is blurred by this many roundings.
_ROUNDINGS = 100
# Climbs between the rays start at least this fraction of the way out.
_INNERMOST = 0.1


def cost(states: int) -> float:
    """The work of the poles at one point."""
    return 100 * states**3 + 4000 * states**2 + CALL


def climb(
    height: Callable[[Array], tuple[Array, Array]], starts: Array, one_sided: bool, steps: int
) -> tuple[Array, Array]:
    """Climb from each start within the unit box; return the best points and their heights.

    `height` gives values and gradients for rows of points. Only the gradients' signs are used,
    since their sizes mean little where eigenvalues meet.
    """
    low = lower_end(one_sided)
    points = starts.copy()
    best = starts.copy()
    heights = np.full(len(starts), -np.inf)
    strides = np.full(starts.shape, (1 - low) / 2)
    heading = np.zeros(starts.shape)
    rows = np.arange(deadline.affordable(len(starts), lambda: height(starts[:1]), steps))
    points, strides, heading = points[rows], strides[rows], heading[rows]
    for _ in range(steps):
        values, gradients = height(points)
        better = values > heights[rows]
        best[rows[better]], heights[rows[better]] = points[better], values[better]
        signs = np.sign(np.nan_to_num(gradients))
        strides = np.where(signs * heading < 0, strides / 2, strides)
        moved = np.clip(points + signs * strides, low, 1)
        going = (moved != points).any(1)
        if not going.any() or deadline.is_up():
            break
        rows, points, strides, heading = rows[going], moved[going], strides[going], signs[going]
    return best, heights


def _rates(family: Family, poles: np.ndarray) -> Array:
    """The growth rate of each mode, from eigenvalues of the delta form; stable below zero."""
    return poles.real + 0.5 * np.abs(poles) ** 2 if family.discrete else poles.real


def growth(family: Family, points: Array) -> Array:
    """The largest growth rate at each point."""
    return _rates(family, np.linalg.eigvals(family.at(points))).max(-1)


def is_nominally_unstable(family: Family) -> bool:
    """Whether a pole at mu = 0 is on or past the boundary."""
    return bool(growth(family, np.zeros((1, family.terms)))[0] >= 0)


def _threshold(family: Family, points: Array) -> Array:
    """A growth rate so far above rounding that any eigenvalue routine will call it unstable."""
    size = norms(family.at(0 * points[:1]))
    return _CLEARLY * size + _ROUNDINGS * EPS * step_of(family.discrete) + family.error(points)


def instability(family: Family, points: Array) -> Array:
    """Positive at each point that is clearly unstable."""
    return growth(family, points) - _threshold(family, points)


def eigenvectors(A_delta: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The poles of each matrix, their left vectors in rows, and their right ones of unit length."""
    poles, right = np.linalg.eig(A_delta)
    try:
        return poles, np.linalg.inv(right), right
    except np.linalg.LinAlgError:
        return poles, np.linalg.pinv(right), right


def is_surely_unstable(family: Family, point: Array) -> bool:
    """Whether a pole is further out than its own condition number lets rounding move it."""
    model = family.taylor(point[None], 0 * point[None])
    n = family.states
    poles, left, _ = eigenvectors(A_delta := model.parts[0][0, 0])
    change = model.remainder[0] + sum(map(norm, model.parts[1:])) + rounding(n) * norm(A_delta)
    # Elsner's bound takes over where poles are repeated.
    moves = np.fmin(
        change * np.linalg.norm(left, axis=1),
        2 * norm(A_delta) * (change / (norm(A_delta) + TINY)) ** (1 / n),
    )
    return bool(
        (_rates(family, poles) > moves * np.abs(1 + poles * step_of(family.discrete))).any()
    )


def _modes(family: Family, points: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest growth rates at each point, and their gradients."""
    poles, left, right = eigenvectors(family.at(points))
    rows = np.arange(len(points))[:, None]
    order = np.argsort(-_rates(family, poles), kind="stable")[:, :count]
    poles = poles[rows, order]
    left = left[rows, order] * (1 + poles.conj() * step_of(family.discrete))[..., None]
    outer = (left[..., None] * right.swapaxes(1, 2)[rows, order][..., None, :]).real
    return _rates(family, poles), family.gradient(points, outer)


def _rays(block: DiagonalBlock) -> tuple[Array, float]:
    """Corners to try, and where a mode would turn unstable if poles moved in straight lines.

    Where there are too many corners, those in which the slowest modes speed up come first.
    """
    family = block.family
    low = lower_end(block.one_sided)
    count = int(np.clip(_RAY_WORK / cost(family.states), _FEWEST_RAYS, _MOST_RAYS))
    (rates,), (gradients,) = _modes(family, np.zeros((1, family.terms)), max(2 * count, _MODES))
    margins = np.nan_to_num(-rates / np.abs(gradients).sum(1), nan=np.inf)
    first = np.empty((0, family.terms))
    if 2**family.terms > count:
        steepest = np.where(gradients[np.argsort(margins, kind="stable")] > 0, 1.0, low)
        first = steepest[np.sort(np.unique(steepest, axis=0, return_index=True)[1])[: count // 2]]
    rng = np.random.default_rng(0)
    rays = np.vstack((first, some_corners(family.terms, count - len(first), rng, block.one_sided)))
    return rays[rays.any(1)], max(float(margins.min()), _NEAREST * family.natural)


def _pull_in(family: Family, points: Array, rtol: float) -> Array:
    """From unstable points, the unstable one nearest zero that is found on their rays."""
    sizes = np.abs(points).max(1)
    rays = points / sizes[:, None]
    best = points[sizes.argmin()]
    low = 0.0
    high = float(sizes.min())
    stride = _FIRST_STRIDE
    inner, outer, was_unstable = np.nan, np.nan, False  # The instability at low and at high.
    while high - low > rtol * high and not deadline.is_up():
        if not low:
            trial, stride = high / (1 + stride), _STRIDE_GROWTH * stride
        else:
            # False position, kept off the ends so that the bracket closes from both sides.
            fraction = inner / (inner - outer) if inner < 0 < outer else 0.5
            edge = rtol * high / 2
            trial = min(max(low + fraction * (high - low), low + edge), high - edge)
        values = instability(family, rays * trial)
        # An end that stays twice counts half (the Illinois rule), or a kink would stall it.
        if is_unstable := bool((values > 0).any()):
            rays = rays[values > 0]
            high = trial
            outer = values.max()
            best, inner = rays[0] * trial, inner / 2 if was_unstable else inner
        else:
            low = trial
            inner = values.max()
            outer = outer if was_unstable else outer / 2
        was_unstable = is_unstable
    return best


def _unstable_peaks(block: DiagonalBlock, starts: Array, size: float) -> Array:
    """The unstable points that climbing from `starts` finds in the box of this size."""

    def height(points: Array) -> tuple[Array, Array]:
        rates, gradients = _modes(block.family, points * size, 1)
        return rates[:, 0], gradients[:, 0]

    peaks, heights = climb(height, starts, block.one_sided, _CLIMB_STEPS)
    return np.unique(peaks[heights > _threshold(block.family, peaks * size)], axis=0) * size


def descend(block: DiagonalBlock, points: Array, others: Array | None = None) -> Array:
    """From unstable points, a locally smallest one, just past the boundary.

    `others` are more directions to climb from.
    """
    best = _pull_in(block.family, points, _ROUGH)
    for _ in range(_ROUNDS if len(best) > 1 else 0):
        if deadline.is_up():
            break
        size = float(np.abs(best).max())
        starts = best[None] / size if others is None else np.vstack((best / size, others))
        peaks = _unstable_peaks(block, starts, size)
        others = None
        if not len(peaks) or np.allclose(peaks, best, _SHARP, 0):
            break
        best = _pull_in(block.family, peaks, _ROUGH)
        if np.abs(best).max() > size * (1 - _ROUGH):
            break
    return _pull_in(block.family, best[None], _SHARP)


def worst_point(block: DiagonalBlock, safe: float, known: float = np.inf) -> Array | None:
    """An unstable point, as small as the search finds between the scales `safe` and `known`."""
    family, natural = block.family, block.family.natural
    if deadline.is_up(2 * cost(family.states) / SECOND):
        return None
    rays, estimate = _rays(block)
    end = min(known, FARTHEST * natural)
    size = safe or _FIRST_FRACTION * min(estimate, natural, end)
    ratio = _FINE_RATIO if family.states < _CHEAP_STATES else _COARSE_RATIO
    while size < end:
        if deadline.is_up():
            return None
        size = min(size * (ratio if size < _FAR * natural else _FAR_RATIO), end)
        unstable = instability(family, rays * size) > 0
        if unstable.any():
            return descend(block, rays[unstable] * size, rays)
    if family.terms > 1:
        # Every ray stays stable, but there may be instability between them.
        inside = rays * np.random.default_rng(0).uniform(_INNERMOST, 1, rays.shape)
        climbs = [(inside, natural * size) for size in _INNER_SIZES]
        for starts, size in climbs if known == np.inf else [(rays, end)]:
            if not deadline.is_up() and len(peaks := _unstable_peaks(block, starts, size)):
                return descend(block, peaks, rays)
    return None
