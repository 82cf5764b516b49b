"""A system with dynamic blocks and delays on a box, in the forms that a search and a proof need."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._expressions.intervals import ranges
from .._expressions.node import Node, labels_of
from .._expressions.program import Program
from .._expressions.taylor_enclosure import jacobians
from .._expressions.varying import pattern
from .._linalg.dense import Array, identity, solve_each
from .._lti import pade, system_norms
from .._lti.block_structure import ComplexBlock
from .delays import nominal_delay, unstable_roots
from .input_output import BalancedSystem, balanced_system
from .plant_matrix import ExpressionMatrix, deviations
from .ports import closed_around
from .system import SystemOnBox

# Room in a phase, relative to the lags that it is the difference of, for their rounding.
_PHASE_ROOM = 1e-13
# A pole with less damping than this counts as on the axis. The second is a lag far below crossover.
_UNDAMPED, _SMALL_LAG = 1e-3, 0.02


class BlockSystem:
    """Points are those of the system's box. A delay that would be negative counts as zero.

    `system` has Pade models that follow the delays, and serves the search. `shifted` has those of
    the nominal delays, and ports for the difference, so it is exact.
    """

    def __init__(self, system: SystemOnBox) -> None:
        self.delayed = delayed = system.delayed
        self.blocks, self.labels, self.sides = system.blocks, system.labels, system.sides
        self.system = self.shifted = system
        self.thetas = () if delayed is None else delayed.thetas
        self.copies = () if delayed is None else delayed.copies
        if delayed is not None:
            self._order = delayed.order()
            self.system = system.with_states(*delayed.approximated(self._order))
            self.shifted = system.with_states(*delayed.shifted(self._order))
        self._nominal = np.array(list(map(nominal_delay, self.thetas)))
        self._moving = [k for k, theta in enumerate(self.thetas) if isinstance(theta, Node)]
        self._nodes = [theta for theta in self.thetas if isinstance(theta, Node)]
        self._program = Program(self._nodes, self.labels)

    @cached_property
    def approximate(self) -> BalancedSystem:
        return balanced_system(self.system, is_for_values=True)

    @cached_property
    def exact(self) -> BalancedSystem:
        if self.delayed is None:
            return self.approximate
        return balanced_system(self.shifted, is_for_values=True)

    @cached_property
    def opened(self) -> BalancedSystem:
        """With ports for the delays themselves. It need not be stable."""
        assert self.delayed is not None
        return balanced_system(self.system.with_states(*self.delayed[:2]), is_for_values=True)

    @property
    def handover(self) -> float:
        """The frequency from which a proof should use `opened`, and not `exact`; usually inf.

        If a Parameter is in the feedthrough around a delay, as under an ideal PID, closing a Pade
        model divides by it and spoils the LFT. But `opened` may have poles on the imaginary axis.
        """
        if (delayed := self.delayed) is None:
            return np.inf
        n, end = delayed.n, delayed.n + delayed.channels
        if not (pattern(delayed.S)[n:end, n:end].any() and delayed.S.roots):
            return np.inf
        poles = np.linalg.eigvals(delayed.S.nominal[:n, :n])
        undamped = np.abs(poles[np.abs(poles.real) <= _UNDAMPED * np.abs(poles)])
        return max(2 * undamped.max(initial=0), _SMALL_LAG / max(delayed.sizes))

    @property
    def delay_blocks(self) -> list[ComplexBlock]:
        return [ComplexBlock(1, copies) for copies in self.copies]

    @cached_property
    def holds(self) -> np.ndarray:
        """Which terms each delay depends on."""
        own = (labels_of([x]) if isinstance(x, Node) else [] for x in self.thetas)
        rows = [[label in held for label in self.labels] for held in own]
        return np.array(rows, bool).reshape(len(rows), len(self.labels))

    @cached_property
    def limits(self) -> Array:
        """The lowest and the highest point. A term stops where a delay of it alone is zero."""
        found = np.outer([-np.inf, np.inf], np.ones(len(self.labels)))
        for k, node in zip(self._moving, self._nodes, strict=True):
            if node.degree == 1 and self.holds[k].sum() == 1:
                term = int(self.holds[k].argmax())
                slope = float(jacobians([node], self.labels)[0][term])
                side = int(slope < 0)
                if reach := self.sides[side, term]:
                    found[side, term] = -node.nominal / slope / reach
        return found

    def clipped(self, points: Array) -> Array:
        return np.clip(points, *self.limits)

    def delays(self, points: Array) -> Array:
        """Each delay at each point, as it was typed."""
        found = np.tile(self._nominal, (len(points), 1))
        if self._nodes:
            values = self._program.values(deviations(points, self.sides))
            found[:, self._moving] = np.transpose([values[k] for k in self._program.roots])
        return found

    def is_plant(self, points: Array) -> np.ndarray:
        """Whether no delay is negative at each point, but for rounding."""
        return np.all(self.delays(points) >= -_PHASE_ROOM * self._nominal, 1)

    def delay_ranges(self, low: Array, high: Array) -> Array:
        """Bounds on each delay over each cell: (lower or upper, cell, delay); NaN if undefined."""
        found = np.tile(self._nominal, (2, len(low), 1))
        if self._nodes:
            ends = deviations(np.array([low, high]), self.sides)
            ends = ends + np.array([-4, 4])[:, None, None] * np.spacing(np.abs(ends))
            found[..., self._moving] = ranges(self._program, *ends).transpose(1, 2, 0)
        return np.maximum(found, 0)

    def _missing_lag(self, frequencies: Array) -> Array:
        """For each delay, along a further last axis. A nominal delay of 0 has no Pade model."""
        return pade.missing_lag(self._order, frequencies[..., None] * self._nominal) * (
            self._nominal > 0
        )

    def lag_ranges(self, thetas: Array, frequencies: Array, *, is_shifted: bool) -> Array:
        """Bounds on each true lag, or on that less its model's, for such ranges and bands."""
        products = frequencies[:, None, :, None] * (thetas - self._nominal * is_shifted)
        found = np.array([products.min((0, 1)), products.max((0, 1))])
        found += self._missing_lag(frequencies) if is_shifted else 0
        room = _PHASE_ROOM * (self._order + frequencies[1][:, None] * (thetas[1] + self._nominal))
        return found + np.array([-room, room])

    def responses(self, points: Array, frequencies: Array) -> np.ndarray:
        """With the true delays, as an array (point, frequency, output, input)."""
        exact = self.exact
        S = exact.block.family.at(exact.own(points))
        M = exact.unit * system_norms.responses(S, exact.n, self.system.discrete, frequencies)[1]
        if self.delayed is None:
            return M
        count = self.delayed.channels
        changes = np.maximum(self.delays(points), 0) - self._nominal
        lags = frequencies[..., None] * changes[:, None] + self._missing_lag(frequencies)
        closed = M[..., :count] * np.repeat(np.expm1(-1j * lags), self.copies, -1)[..., None, :]
        fed = solve_each(identity(count) - closed[..., :count, :], M[..., :count, count:])
        return M[..., count:, count:] + closed[..., count:, :] @ fed

    def poles(self, point: Array, values: Sequence[tuple[Array, int]] = ()) -> np.ndarray:
        """Those of one plant with Pade models, and with these systems in its dynamic blocks.

        In discrete time they are less 1.
        """
        balanced = self.approximate
        S = balanced.block.family.at(balanced.own(point[None]))[0]
        S[balanced.n :] *= balanced.unit
        shift = self.system.discrete
        moved = [(M - shift * np.diag(np.arange(len(M)) < k), k) for M, k in values]
        S, n = self._closed(S, balanced.n, 0, moved)
        return np.linalg.eigvals(S[:n, :n]).astype(complex)

    def _closed(
        self, S: Array, n: int, first: int, values: Sequence[tuple[Array, int]]
    ) -> tuple[Array, int]:
        """With square systems in the dynamic blocks, whose ports begin at `first`."""
        for (size, copies, _), (M, order) in zip(self.blocks, values, strict=False):
            for left in range(copies, 0, -1):
                own = first + left * np.arange(size)
                S, n = closed_around(S, n, own, own, M, order), n + order
        return S, n

    @cached_property
    def _opened(self) -> ExpressionMatrix:
        assert self.delayed is not None
        return ExpressionMatrix(
            self.delayed.S, [*self._nodes, *self.delayed.guards], self.labels, self.sides
        )

    def unstable_roots(
        self, points: Array, starts: np.ndarray, values: Sequence[tuple[Array, int]] = ()
    ) -> np.ndarray:
        """For the true delays: an unstable pole that is found from each start, or NaN.

        There is a point for each start, or one for all. Only then may there be `values`.
        """
        assert self.delayed is not None
        S, is_undefined = self._opened.at(points)
        n, count = self.delayed.n, self.delayed.channels
        if values:
            closed, n = self._closed(S[0], n, count, values)
            S = closed[None]
        thetas = np.repeat(np.maximum(self.delays(points), 0), self.copies, 1)
        roots = unstable_roots(S, n, thetas, starts)
        if len(self.copies) == 1:
            # If the gain around one delay tends to g > 1, poles tend to the line log(g) / theta.
            gains = np.abs(np.linalg.eigvals(S[:, n : n + count, n : n + count])).max(1)
            is_neutral = (gains > 1 + _PHASE_ROOM) & (thetas[:, 0] > 0)
            roots = np.where(is_neutral & np.isnan(roots), np.log(gains) / thetas[:, 0], roots)
        return np.where(self.is_plant(points) & ~is_undefined, roots, np.nan)

    def is_undefined(self, point: Array) -> bool:
        """Whether a point lies beyond the domain of the model as it was typed."""
        return bool(self._opened.at(point[None])[1][0])
