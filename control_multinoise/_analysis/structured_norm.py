"""The peak of the mu lower bound over frequency, as a norm with a gradient. It proves nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._family.input_output import BalancedSystem
from .._linalg.dense import TINY, Array, solve_each, transpose
from .._lti import system_norms
from .._lti.block_structure import ComplexBlock, channels
from .._lti.mu_lower_bound import FINE, ROUGH, LowerBound, lower_bound
from .._lti.system_norms import Measured
from .branch_and_bound.certificate import Certificate

# A grid has this many frequencies across the poles, and three on each of so many resonances.
_GRID, _RESONANCES = 48, 6
# It ends this many times beyond the poles, where the response has settled to about as many digits.
_BEYOND = 1e5
# So many of its highest peaks are placed, in so many rounds of these steps.
_PEAKS, _ZOOMS, _STEPS = 2, 3, np.linspace(-1, 1, 9)
# An optimizer's grid is finer at so many bends. One counts by its height to the second power here.
_BENDS, _NEARNESS = 12, 4
# The rounds of a power iteration that starts from the last one's vectors.
_WARM = 1


@dataclass
class Watch:
    """An optimizer's frequencies, and the power iteration's vectors for its best step so far."""

    frequencies: Array
    vectors: np.ndarray | None = None
    lowest: float = np.inf


def _resonances(poles: np.ndarray, sides: Sequence[int] = (-1, 0, 1)) -> Array:
    sizes = np.abs(poles) + TINY
    damping = np.abs(poles.real) / sizes
    order = np.argsort(damping + 2 * (poles.imag <= 0))[:, :_RESONANCES]
    sizes, damping = (np.take_along_axis(each, order, 1) for each in (sizes, damping))
    return np.hstack([sizes * np.exp(side * damping) for side in sides])


def _poles(S: Array, n: int, discrete: bool) -> np.ndarray:
    return np.linalg.eigvals(system_norms.bilinear(S, n, discrete)[:, :n, :n])


def grid(S: Array, n: int, discrete: bool) -> Array:
    """For each system, frequencies as in `system_norms`. None is zero, and none infinite."""
    poles = _poles(S, n, discrete)
    slowest, fastest = np.abs(poles).min(1) + TINY, np.abs(poles).max(1) + TINY
    across = np.geomspace(slowest / 10, fastest * 10, _GRID, axis=1)
    ends = np.column_stack((slowest / _BEYOND, fastest * _BEYOND))
    return np.hstack((across, ends, _resonances(poles)))


def zoomed(
    heights: Callable[[Array], Array], frequencies: Array, values: Array, rounds: int = _ZOOMS
) -> Array:
    """The highest peaks of some curves, the best first, from their `values` on grids."""
    order = np.argsort(frequencies)
    logs, values = (np.take_along_axis(x, order, 1) for x in (np.log(frequencies), values))
    padded = np.pad(values, ((0, 0), (1, 1)))
    is_peak = (values >= padded[:, :-2]) & (values > padded[:, 2:])
    tops = np.argsort(-values * is_peak, kind="stable")[:, :_PEAKS]
    # Two steps to each side, since a grid may hold one frequency twice.
    sides = [np.take_along_axis(logs, (tops + k).clip(0, logs.shape[1] - 1), 1) for k in (-2, 0, 2)]
    centres, widths = sides[1], np.maximum(sides[1] - sides[0], sides[2] - sides[1])
    for _ in range(rounds):
        trials = centres[..., None] + widths[..., None] * _STEPS
        trials = trials.clip(logs[:, :1, None], logs[:, -1:, None])
        found = heights(np.exp(trials).reshape(len(trials), -1)).reshape(trials.shape)
        centres = np.take_along_axis(trials, found.argmax(2)[..., None], 2)[..., 0]
        widths = widths * (_STEPS[1] - _STEPS[0])
    return np.exp(np.take_along_axis(centres, np.argsort(-found.max(2), kind="stable"), 1))


class StructuredNorm:
    """The first channels are the `fixed` blocks', and the next the `free` ones'.

    By default one full block on all the other channels is free, so it is the worst-case gain. If
    it `is_guarded`, it is infinite where the fixed blocks alone can make a system unstable.
    """

    p: Any = "inf"
    name = "H-infinity"
    work = 6.0

    def __init__(
        self,
        fixed: Sequence[ComplexBlock],
        free: Sequence[ComplexBlock] | None = None,
        *,
        is_guarded: bool = False,
    ) -> None:
        self.fixed, self._free, self._is_guarded = fixed, free, is_guarded

    def in_units(self, unit: float) -> StructuredNorm:
        fixed = [block._replace(bound=block.bound * unit) for block in self.fixed]
        return StructuredNorm(fixed, self._free, is_guarded=self._is_guarded)

    def free(self, size: int) -> Sequence[ComplexBlock]:
        """For a system with so many channels."""
        return [ComplexBlock(size - channels(self.fixed))] if self._free is None else self._free

    def is_infinite(self, has_feedthrough: Any, discrete: bool) -> Any:
        return has_feedthrough & False

    def bound(
        self, M: np.ndarray, rounds: int = ROUGH, start: np.ndarray | None = None
    ) -> LowerBound:
        """For responses with any leading axes, which its values keep."""
        free = self.free(M.shape[-1])
        size = channels(self.fixed) + channels(free)
        stack = M[..., :size, :size].reshape(-1, size, size)
        start = None if start is None else start.reshape(-1, size, 2)
        found = lower_bound(stack, self.fixed, free, rounds, start)
        return LowerBound(*(x.reshape(*M.shape[:-2], *x.shape[1:]) for x in found))

    def _peaks(self, S: Array, n: int, discrete: bool, frequencies: Array) -> Array:
        def heights(trials: Array) -> Array:
            return self.bound(system_norms.responses(S, n, discrete, trials)[1]).values

        return zoomed(heights, frequencies, heights(frequencies))

    def measured(self, S: Array, n: int, discrete: bool, watched: Any = None) -> Measured:
        """At the peaks; or for an optimizer, at the frequencies of a `Watch` and the resonances."""
        if watched is None:
            frequencies = self._peaks(S, n, discrete, everywhere := grid(S, n, discrete))
            X, M = system_norms.responses(S, n, discrete, frequencies)
            found = self.bound(M, FINE)
            guarded = np.hstack((frequencies, everywhere))
            is_safe = self._is_safe(lambda: system_norms.responses(S, n, discrete, guarded)[1])
        else:
            frequencies = np.hstack((watched.frequencies, _resonances(_poles(S, n, discrete), [0])))
            X, M = system_norms.responses(S, n, discrete, frequencies)
            found = self.bound(M, FINE if watched.vectors is None else _WARM, watched.vectors)
            is_safe = self._is_safe(lambda: M)
            if found.values.max() < watched.lowest and np.all(is_safe):
                watched.lowest, watched.vectors = found.values.max(), found.vectors
        padding = ((0, 0), (0, 0), (0, M.shape[-1] - found.left.shape[2]), (0, 0))
        left, right = np.pad(found.left.conj(), padding), np.pad(found.right, padding)
        pencils = transpose(system_norms.pencils(S, n, discrete, frequencies))
        seen = solve_each(pencils, transpose(S[:, None, n:, :n]) @ left)
        outer = np.concatenate((seen, left), 2) @ transpose(np.concatenate((X @ right, right), 2))
        return Measured(np.where(is_safe, found.values, np.inf), outer.real)

    def _is_safe(self, responses: Callable[[], np.ndarray]) -> Any:
        if not self._is_guarded:
            return True
        return StructuredNorm((), self.fixed).bound(responses(), 1).values.max(1, keepdims=True) < 1

    def other_peaks(self, S: Array, n: int, discrete: bool) -> Any:
        """A whole grid, since at an optimum the curve is flat. It is finer where that bends."""
        whole = grid(S, n, discrete)
        across = whole[:, :_GRID]
        values = self.bound(system_norms.responses(S, n, discrete, across)[1]).values
        bends = np.abs(np.diff(values, 2)) * (values[:, 1:-1] / values.max()) ** _NEARNESS
        centres = np.take_along_axis(across[:, 1:-1], np.argsort(-bends)[:, :_BENDS], 1)
        third = (across[:, 1:2] / across[:, :1]) ** (1 / 3)
        peaks = self._peaks(S, n, discrete, whole)
        return Watch(np.hstack((peaks, whole[:, : _GRID + 2], centres * third, centres / third)))

    def frequency(self, S: Array, n: int, discrete: bool) -> float | None:
        return float(self._peaks(S, n, discrete, grid(S, n, discrete))[0, 0])

    def certificates(
        self, balanced: BalancedSystem, level: Callable[[], float]
    ) -> list[Certificate]:
        return []
