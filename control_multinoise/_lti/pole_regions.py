"""The decay rate, the damping ratio and the natural frequency of poles, and regions of those.

Poles are those of the delta form. A discrete pole z counts as the continuous pole ``s = log(z)``,
so its rates are for each step.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.dense import TINY, Array

# The boundary of a region is found on each ray by this many halvings.
_HALVINGS = 60
# A polygon has at most this many edges above the real axis. Each leaves every known pole this
# fraction of the room that the region itself leaves it.
_MOST_EDGES, _ROOM = 24, 0.5


def continuous(poles: np.ndarray, discrete: bool) -> np.ndarray:
    if not discrete:
        return poles + 0j
    squares = np.maximum(2 * poles.real + np.abs(poles) ** 2, np.nextafter(-1, 0))
    return np.log1p(squares) / 2 + 1j * np.angle(1 + poles)


def time_constant(s: np.ndarray) -> Array:
    """Each of these three is lower for a better pole. The first two are inf for an unstable one."""
    return np.where(s.real < 0, 1 / (TINY - s.real), np.inf)


def inverse_damping(s: np.ndarray) -> Array:
    return np.abs(s) * time_constant(s)


def frequency(s: np.ndarray) -> Array:
    return np.abs(s)


Measure = Callable[[np.ndarray], Array]


def half_planes(measure: Measure, level: float, poles: np.ndarray) -> list[tuple[complex, float]]:
    """For discrete time: a polygon around these poles in which the measure is below the level.

    Each edge above the real axis is a unit normal n and an offset, with ``Re(pole / n) < offset``
    inside. The list is empty if there is no such polygon.

    A spiral of constant damping turns inward where it meets the negative real axis, and a curve of
    constant frequency does where it meets the positive one. To the right of that point, and inside
    the unit circle, each region is convex. So it holds every polygon whose corners it holds.
    """
    if measure is frequency:
        leftmost = np.expm1(-level)
    else:
        leftmost = -1 - np.exp(-np.pi / np.sqrt(level**2 - 1))

    def is_inside(points: np.ndarray) -> np.ndarray:
        s = continuous(points, True)
        return (points.real > leftmost) & (s.real < 0) & (measure(s) < level)

    poles = poles.real + 1j * np.abs(poles.imag)
    if not is_inside(poles).all():
        return []
    centre = max(poles.real.mean(), max(leftmost, -1) / 2)

    def reach(angles: Array) -> Array:
        low, high = np.zeros(len(angles)), np.full(len(angles), 2.0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            inside = is_inside(centre + middle * np.exp(1j * angles))
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return low

    own = np.angle(poles - centre)
    needed = _ROOM * reach(own) + (1 - _ROOM) * np.abs(poles - centre)
    wanted = needed * np.exp(1j * own)
    angles = np.array([0, np.pi / 2, np.pi])
    while len(angles) <= 1 + _MOST_EDGES:
        corners = reach(angles) * np.exp(1j * angles)
        normals = -1j * np.diff(corners) / np.abs(np.diff(corners))
        offsets = (corners[1:] / normals).real
        excess = (wanted[:, None] / normals).real / offsets
        if excess.max() < 1:
            return list(zip(normals, offsets + (centre / normals).real, strict=True))
        angles = np.unique(np.append(angles, own[excess.max(1).argmax()]))
        if len(angles) == len(corners):
            break
    return []
