"""The upper end of a margin with dynamic blocks and delays, and the lower end of such a gain.

A search works on Pade models. What it finds counts only once it is confirmed on the true delays,
with a stable real system in each dynamic block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .. import _deadline as deadline
from .._family.block_system import BlockSystem
from .._family.corners import some_corners
from .._family.diagonal_blocks import DiagonalBlock
from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import Array
from .._lti import system_norms
from .._lti.block_structure import all_pass, corner, places
from .._lti.mu_lower_bound import FINE, nearest_unitary
from . import structured_norm
from .branch_and_bound import destabilizing_search
from .branch_and_bound.incumbent import Incumbent
from .structured_norm import StructuredNorm

# A plant on the boundary is moved outward by the first of these fractions that makes it unstable.
_NUDGES = (1e-7, 1e-5, 3e-4, 3e-3, 3e-2)
# A search climbs from this many corners, in so many steps, and pulls the best point in. That
# repeats at most so often, and until it gains less than the last fraction.
_CORNERS, _CLIMB_STEPS, _ROUNDS, _ROUGH = 16, 6, 6, 1e-4
# So many suspects are looked at, and one counts if it is better by this fraction.
SUSPECTS, _BETTER = 64, 1e-6
# A response at this frequency stands in for that at infinity.
HIGHEST = 1e15
# The peak of a true response is placed in this many rounds.
_ZOOMS = 7
# A delay makes ripples. Around a peak of the Pade model, one period of them gets so many points.
_RIPPLE_POINTS = 24
# Halvings that pull an unstable plant in along its ray, to about six digits.
_HALVINGS = 20
# Newton's method starts from so many of the rightmost poles of the Pade model.
_STARTS = 12

System = tuple[Array, int]


class Extreme(NamedTuple):
    """The peak of a structured norm for one plant, and the systems of gain 1 that attain it."""

    value: float
    point: Array
    frequency: float
    systems: list[System]


def extreme(
    system: BlockSystem, norm: StructuredNorm, point: Array, hint: float | None = None
) -> Extreme:
    """With the true delays. `hint` is a frequency at which the norm is known to be high."""
    balanced, discrete = system.approximate, system.system.discrete
    point = system.clipped(point)
    S = balanced.block.family.at(balanced.own(point[None]))
    frequencies = structured_norm.grid(S, balanced.n, discrete)[0]
    hints = [] if hint is None else [np.clip(hint, frequencies.min(), frequencies.max())]
    if longest := system.delays(point[None]).max(initial=0):
        hints += [
            norm.in_units(balanced.unit).frequency(S, balanced.n, discrete),
            frequencies.max(),
        ]
        ripples = np.add.outer(hints, np.linspace(-np.pi, np.pi, _RIPPLE_POINTS) / longest)
        hints += list(ripples[ripples > 0])

    def heights(trials: Array) -> Array:
        return norm.bound(system.responses(point[None], trials)).values

    trials = np.append(frequencies, hints)[None]
    peak = structured_norm.zoomed(heights, trials, heights(trials), _ZOOMS)[:, :1]
    found = norm.bound(system.responses(point[None], peak), FINE)
    delta, frequency = found.delta[0, 0], float(peak[0, 0])
    values = (
        delta[own, own][:: block.copies, :: block.copies] for block, own in places(system.blocks)
    )
    systems = [all_pass(nearest_unitary(value), frequency, discrete) for value in values]
    return Extreme(float(found.values[0, 0]), point, frequency, systems)


def scaled(system: BlockSystem, systems: Sequence[System], scale: float) -> list[System]:
    """Systems of gain 1, at this multiple of their blocks' bounds."""
    pairs = zip(systems, system.blocks, strict=True)
    return [corner(*each, (block.size,) * 2, scale * block.bound) for each, block in pairs]


def _unstable_root(
    system: BlockSystem, point: Array, values: Sequence[System] = (), near: Sequence[float] = ()
) -> np.ndarray:
    """One unstable pole of one plant with true delays, in an array; or none."""
    try:
        poles = system.poles(point, values)
    except np.linalg.LinAlgError:
        return np.empty(0)
    starts = poles[np.argsort(-poles.real / np.abs(poles))[:_STARTS]]
    roots = system.unstable_roots(point[None], np.append(1j * np.array(near), starts), values)
    return roots[np.isfinite(roots)][:1]


def is_unstable(
    system: BlockSystem, point: Array, values: Sequence[System] = (), near: Sequence[float] = ()
) -> bool:
    """Whether one plant is, with the true delays. A pole may be `near` some frequencies."""
    if system.delayed is not None:
        return bool(_unstable_root(system, point, values, near).size)
    discrete = system.system.discrete
    try:
        return bool(growth(system.poles(point, values) + step_of(discrete), discrete).max() > 0)
    except np.linalg.LinAlgError:
        return True  # Its algebraic loop is singular.


class _RealIncumbent(Incumbent):
    """That of the loop whose dynamic blocks are zero."""

    def __init__(self, system: BlockSystem, *, one_sided: bool) -> None:
        super().__init__(system.system.loop(one_sided=one_sided))
        self._system = system

    def _offer(self, block: DiagonalBlock, point: Array, *, is_borderline: bool = False) -> None:
        system = self._system
        if system.delayed is None:
            return super()._offer(block, point, is_borderline=is_borderline)
        whole = np.zeros(len(system.labels))
        whole[block.terms] = point
        for nudge in (0, *_NUDGES):
            trial = system.clipped(whole * (1 + nudge))
            if system.is_undefined(trial):
                return self.keep(trial)
            if (root := _unstable_root(system, trial)).size:
                return self._pull_in(trial, root)

    def _pull_in(self, point: Array, root: np.ndarray) -> None:
        """Keep the least plant on the way to the nominal one that still has this unstable pole."""
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            found = self._system.unstable_roots(self._shrunk(point, middle)[None], root)
            if np.isfinite(found).all():
                high, root = middle, found
            else:
                low = middle
        self.keep(self._shrunk(point, high))

    @staticmethod
    def _shrunk(point: Array, fraction: float) -> Array:
        """In a smaller box. A term that is inside it stays, as a delay at zero does."""
        size = fraction * np.abs(point).max(initial=0)
        return point.clip(-size, size)

    def examine_roots(self, points: Array, frequencies: Array) -> bool:
        """Look for true poles near the axis, which a Pade model misses at high frequencies."""
        system = self._system
        roots = system.unstable_roots(points, 1j * np.nan_to_num(frequencies, posinf=0))
        sizes = np.where(np.isfinite(roots), np.abs(points).max(1, initial=0), np.inf)
        if not sizes.min() < self.size:
            return False
        self._pull_in(points[sizes.argmin()], roots[[sizes.argmin()]])
        return True


class BlockIncumbent:
    """The smallest plant seen so far that is not stable.

    It is `real`, or else at the point of `worst`, with the `values` in its dynamic blocks.
    """

    def __init__(self, system: BlockSystem, *, one_sided: bool = False) -> None:
        self.system, self._one_sided = system, one_sided
        self.real = _RealIncumbent(system, one_sided=one_sided)
        self._norm = StructuredNorm((), system.blocks)
        self.worst: Extreme | None = None
        self.values: list[System] = []
        self._size = np.inf

    @property
    def size(self) -> float:
        return min(self._size, self.real.size)

    @property
    def is_real(self) -> bool:
        return self.real.size <= self._size

    def _offer(self, point: Array, hint: float | None = None) -> None:
        system = self.system
        found = extreme(system, self._norm, point, hint)
        reach = float(np.abs(found.point).max(initial=0))
        for nudge in _NUDGES if found.value > 0 and system.is_plant(found.point[None])[0] else ():
            scale = (1 + nudge) / found.value
            if not max(scale, reach) < self.size:
                return
            values = scaled(system, found.systems, scale)
            if is_unstable(system, found.point, values, [found.frequency]):
                self.worst, self.values, self._size = found, values, max(scale, reach)
                return

    def _mu(self, points: Array) -> tuple[Array, Array]:
        """Its peak for the Pade models, which is infinite where they are unstable; its gradient."""
        balanced = self.system.approximate
        family, own = balanced.block.family, balanced.own(self.system.clipped(points))
        S, is_stable = system_norms.stable_part(family.at(own), balanced.n, family.discrete)
        values, gradients = self._norm.measured(S, balanced.n, family.discrete)
        jacobian = family.gradient(own, np.nan_to_num(gradients[:, :1]))[:, 0]
        heights = np.where(is_stable, balanced.unit * values[:, 0], np.inf)
        return heights, balanced.whole(jacobian, points.shape[1])

    def _pulled_in(self, point: Array) -> Array:
        """On its ray, the point at which the dynamic blocks need as large a scale as it does."""
        reach = np.abs(point).max()

        def room(fraction: float) -> float:
            return float(
                min(1 / self._mu(fraction * point[None])[0][0], 2 * reach) - fraction * reach
            )

        if not (reach and room(1.0) < 0 < room(0.0)):
            return point
        return point * brentq(room, 0, 1, rtol=_ROUGH / 10, xtol=1e-12, disp=False)

    def _climbed(self, starts: Array, size: float) -> tuple[Array, Array]:
        return destabilizing_search.climb(
            lambda points: self._mu(points * size),
            starts.clip(-1, 1),
            self._one_sided,
            _CLIMB_STEPS,
        )

    def _descend(self, starts: Array, size: float) -> None:
        """From points of the box of this size, to a locally smallest unstable plant."""
        best, starts = None, starts / size
        for count in range(_ROUNDS):
            peaks, heights = self._climbed(starts, size)
            if not heights.max() * size > 1 + _ROUGH or deadline.is_up():
                break
            best = self._pulled_in(size * peaks[heights.argmax()])
            size = max(np.abs(best).max(), 1 / self._mu(best[None])[0][0])
            starts = np.unique(peaks, axis=0) if count < 1 else peaks[[heights.argmax()]]
        if best is not None:
            self._offer(best)

    def search(self, known: float = np.inf) -> None:
        """Look up to the scale `known`."""
        system, terms = self.system, len(self.system.labels)
        if system.blocks:
            self._offer(np.zeros(terms))
        self.real.search(known=min(known, self.size))
        if system.blocks and system.sides.any():
            size = min(self.size, known)
            size = size if size < np.inf else system.approximate.block.family.natural
            corners = some_corners(terms, _CORNERS, np.random.default_rng(0), self._one_sided)
            self._descend(size * corners, size * (1 - _ROUGH))

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        if not block.has_complex_blocks:
            return self.real.examine(block, suspects)
        system, before = self.system, self.size
        points, frequencies = suspects[:SUSPECTS, :-1], suspects[:SUSPECTS, -1]
        for each in self.real.blocks:
            self.real.examine(each, points[:, each.terms])
        if system.delayed is not None:
            self.real.examine_roots(points, frequencies)
        if system.blocks:
            M = system.responses(points, np.minimum(frequencies, HIGHEST)[:, None])
            reaches = np.abs(points).max(1, initial=0)
            mus = self._norm.bound(M).values[:, 0]
            if mus.max() * self.size > 1 + _BETTER:
                best = int(mus.argmax())
                self._offer(points[best], frequencies[best])
                if reaches[best]:
                    self._descend(points[[best]], reaches[best])
        return self.size < before

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        for each in self.real.blocks if block.has_complex_blocks else [block]:
            self.real.examine_touch(
                each, points[:, each.terms] if block.has_complex_blocks else points
            )
