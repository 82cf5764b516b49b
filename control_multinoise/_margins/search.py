"""The upper end of the margin: a search for the smallest box that holds an unstable plant."""

from collections.abc import Callable

import numpy as np

from .._kernels.dense import EPS, Array, norm
from .blocks import Block
from .loop import vertices

# Past this many times its natural scale, rounding in the eigenvalues could fake an instability.
FARTHEST = 1e6


def climb(
    height: Callable[[Array], tuple[Array, Array]], starts: Array, one_sided: bool, steps: int
) -> tuple[Array, Array]:
    """Climb from each start within the unit box; return the best points and their heights.

    `height` gives values and gradients for rows of points. Only the gradients' signs are used,
    since their sizes mean little where eigenvalues meet.
    """
    low = 0.0 if one_sided else -1.0
    points, best, heights = starts, starts.copy(), np.full(len(starts), -np.inf)
    strides, heading = np.full(starts.shape, (1 - low) / 2), np.zeros(starts.shape)
    for _ in range(steps):
        values, gradients = height(points)
        better = values > heights
        best[better], heights[better] = points[better], values[better]
        signs = np.sign(np.nan_to_num(gradients))
        strides, heading = np.where(signs * heading < 0, strides / 2, strides), signs
        points, before = np.clip(points + signs * strides, low, 1), points
        if np.array_equal(points, before):
            break
    return best, heights


def _modes(block: Block, points: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest growth rates at each point, and their gradients."""
    poles, right = np.linalg.eig(block.at(points))
    try:
        left = np.linalg.inv(right)
    except np.linalg.LinAlgError:
        left = np.linalg.pinv(right)
    rows = np.arange(len(points))[:, None]
    order = np.argsort(-block.rates(poles), kind="stable")[:, :count]
    poles = poles[rows, order]
    left = left[rows, order] * (1 + poles.conj() * block.discrete)[..., None]
    outer = (left[..., None] * right.swapaxes(1, 2)[rows, order][..., None, :]).real
    gradients = outer.reshape(*order.shape, -1) @ block.H.reshape(len(block.H), -1).T
    return block.rates(poles), gradients


def _effort(block: Block) -> int:
    """How many points to follow at once: fewer as eigenvalues get dearer."""
    n = len(block.E)
    return int(np.clip(8e6 / (n**3 + len(block.H) * n**2 / 10), 2, 32))


def _promising_corners(block: Block) -> Array:
    """Directions to try: corners, and those in which the slowest modes speed up."""
    terms, count = len(block.H), _effort(block)
    low = 0.0 if block.one_sided else -1.0
    if 2**terms <= count:
        starts = vertices(terms, block.one_sided)
    else:
        rates, gradients = _modes(block, np.zeros((1, terms)), 2 * count)
        soonest = np.argsort(np.abs(gradients[0]).sum(1) / rates[0], kind="stable")
        steepest = np.where(gradients[0][soonest] > 0, 1.0, low)
        first = np.sort(np.unique(steepest, axis=0, return_index=True)[1])[: count // 2]
        random = np.random.default_rng(0).choice([low, 1.0], (count - len(first), terms))
        starts = np.concatenate((steepest[first], random))
    return starts[starts.any(1)]


def _threshold(block: Block, points: Array) -> Array:
    """A growth rate so far above rounding that any eigenvalue routine will call it unstable."""
    rounding = block.error[0] + np.abs(points) @ block.error[1:]
    return 1e-10 * norm(block.E) + 100 * EPS * block.discrete + rounding


def is_unstable(block: Block, points: Array) -> np.ndarray:
    """Whether each point is clearly unstable."""
    return block.growth(points) > _threshold(block, points)


def _pull_in(block: Block, points: Array, rtol: float) -> Array:
    """From unstable points, the unstable one nearest zero that bisection on their rays finds."""
    sizes = np.abs(points).max(1)
    rays = points / sizes[:, None]
    best = points[sizes.argmin()]
    low, high, stride = 0.0, float(sizes.min()), 0.02
    while high - low > rtol * high:
        # The crossing is usually just inside, so steps start small; they triple until it is passed.
        trial = (low + high) / 2 if low else high / (1 + stride)
        stride *= 3
        unstable = is_unstable(block, rays * trial)
        if unstable.any():
            rays, high = rays[unstable], trial
            best = rays[0] * trial
        else:
            low = trial
    return best


def _unstable_peaks(block: Block, starts: Array, size: float) -> Array:
    """The unstable points that climbing from `starts` finds in the box of this size."""

    def height(points: Array) -> tuple[Array, Array]:
        rates, gradients = _modes(block, points * size, 1)
        return rates[:, 0], gradients[:, 0]

    peaks, heights = climb(height, starts, block.one_sided, 10)
    return peaks[heights > _threshold(block, peaks * size)] * size


def descend(block: Block, points: Array, others: Array | None = None) -> Array:
    """From unstable points, a locally smallest one. `others` are more directions to start from."""
    best = _pull_in(block, points, 1e-3)
    for _ in range(8 if len(best) > 1 else 0):
        size = float(np.abs(best).max())

        starts = best[None] / size if others is None else np.vstack((best / size, others))
        peaks = _unstable_peaks(block, starts, size)
        others = None
        if not len(peaks):
            break
        best = _pull_in(block, peaks, 1e-3)
        if np.abs(best).max() > size * (1 - 1e-3):
            break
    return best


def sharpened(block: Block, point: Array) -> Array:
    """An unstable point, moved along its ray to just past the boundary."""
    return _pull_in(block, point[None], 1e-8 if len(block.E) < 30 else 1e-4)


def _first_order_margin(block: Block) -> float:
    """Where the first mode would reach the boundary if the poles moved in straight lines."""
    rates, gradients = _modes(block, np.zeros((1, len(block.H))), min(len(block.E), 30))
    estimate = float(np.nan_to_num(-rates[0] / np.abs(gradients[0]).sum(1), nan=np.inf).min())
    return max(estimate, 1e-9 * block.natural)  # Repeated poles move infinitely fast at first.


def worst_point(block: Block, safe: float, known: float = np.inf) -> Array | None:
    """An unstable point, as small as the search finds between the scales `safe` and `known`."""
    rays = _promising_corners(block)
    end = min(known, FARTHEST * block.natural)
    size = safe or 0.2 * min(_first_order_margin(block), block.natural, end)
    ratio = 1.3 if len(block.E) < 30 else 1.7
    while size < end:
        size = min(size * (ratio if size < 30 * block.natural else 4), end)
        unstable = is_unstable(block, rays * size)
        if unstable.any():
            return descend(block, rays[unstable] * size, rays)
    if known == np.inf and len(block.H) > 1:
        # Every ray stays stable, but there may be instability between them.
        starts = rays * np.random.default_rng(0).uniform(0.1, 1, rays.shape)
        for size in block.natural * np.array([1, 4, 16, 256]):
            if len(peaks := _unstable_peaks(block, starts, size)):
                return descend(block, peaks, rays)
    return None
