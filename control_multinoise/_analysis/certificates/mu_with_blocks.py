"""The mu upper bound for a system with dynamic blocks and true delays.

A dynamic block is a complex block of Delta, whose radius grows with the box. On a cell and a band
of frequencies, a delay is an arc of the unit circle. By the inscribed angle theorem, the angle
between the directions from a point of an arc to its two ends is constant. So an arc obeys the same
inequality as a real interval, once one side is turned by that angle. A long arc counts as the whole
unit disk, which at infinite frequency also keeps poles from coming in from the right.

Zero exclusion counts poles from a system that is known to be stable, here the nominal one with Pade
models. So one more cover is for the nominal plant alone, with arcs that reach back to the models.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..._family.block_system import BlockSystem
from ..._family.diagonal_blocks import DiagonalBlock
from ..._family.lft import Band, BlockLFT, Enclosure
from ..._family.smooth import SmoothFamily
from ..._linalg.dense import EPS, TINY, Array, Index, norm
from ..._lti.block_structure import ComplexBlock
from ..branch_and_bound.certificate import STUCK, WHOLE, Cells, Certificate, Verdicts
from . import dg_scalings
from .mu_upper_bound import Findings, MuUpperBound, Sectors

# An arc of more than half the circle says little more than the disk does.
_LONGEST_ARC = np.pi
# The stored Pade models are all-pass only to rounding, which is this fraction of the loop's size.
_PADE_ROUNDING = 64 * EPS
# Halving what makes an arc long gains about this fraction of its share in the dual variable.
_ARC_SCORE = 0.5
# A disk that one halving will not make an arc counts at most this fraction of that.
_DISK_SCORE = 0.1
# An arc is split anyway if it has this many times more radians than the chosen term has of the box.
_LOPSIDED = 2.0
# For the nominal plant, dynamic blocks have this scale. It is given up with so many bands open.
_NO_RADIUS, _MOST_BANDS = 1e-12, 400
# Bands on the two sides of a handover overlap by at most this factor; and by the second at least.
_OVERLAP, _ROOM = 4.0, 1e-12
# Whether any splitting helps is asked in one of this many tests, if more cells than this are open.
_CHECK_EVERY, _FEW_CELLS = 4, 8
# Scalings that span many decades may take this many searches, each from the end of the last.
_TRIES = 4


def whole_block(system: BlockSystem, *, one_sided: bool = False) -> DiagonalBlock:
    """What a cover splits: the system's terms, and a last one that scales the dynamic blocks."""
    terms = np.arange(len(system.labels) + 1)
    return DiagonalBlock(system.approximate.block.family, terms, one_sided, has_complex_blocks=True)


class _SystemLFT(BlockLFT):
    """Its complex blocks are the delays, the dynamic blocks, and any performance blocks."""

    def __init__(
        self,
        system: BlockSystem,
        free: Sequence[ComplexBlock],
        level: Callable[[], float],
        *,
        is_shifted: bool,
    ) -> None:
        self._system, self._free, self._level = system, free, level
        self.balanced = system.exact if is_shifted else system.opened
        self.centre = -1.0 if is_shifted else 0.0  # That of the circle on which a delay lies.
        family = self.balanced.block.family
        assert isinstance(family, SmoothFamily)
        blocks = [*system.delay_blocks, *system.blocks, *free]
        super().__init__(family.any_lft(), self.balanced.n, blocks)
        if system.delayed is not None and not is_shifted:  # An integrator would set it to zero.
            self._pivot = float(np.exp2(-np.round(np.log2(max(system.delayed.sizes)))))
        self.real_blocks = len(self.whole.ranks)
        self._rounding = _PADE_ROUNDING * norm(self.whole.A_delta) * bool(system.copies)

    def ranges(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Each delay is the whole disk here."""
        system, scale = self._system, np.maximum(-low[:, -1], high[:, -1])
        low, high = system.clipped(low[:, :-1]), system.clipped(high[:, :-1])
        ones = np.ones(len(low))
        radii = [ones for _ in system.copies]
        radii += [np.nextafter(block.bound * scale, np.inf) for block in system.blocks]
        radii += [ones * np.nextafter(1 / self._level(), np.inf) for _ in self._free]
        unit, own = self.balanced.unit, self.balanced.own
        *ends, changes = self.with_disks(own(low), own(high), unit * np.transpose(radii))
        for end in ends:
            end[:, self.real_blocks : self.real_blocks + len(system.copies)] += unit * self.centre
        is_defined = np.isfinite(system.delay_ranges(low, high)).all((0, 2))
        return ends[0], ends[1], np.where(is_defined, changes + self._rounding, np.inf)


class MuWithBlocks(MuUpperBound):
    """It proves stability; or with performance blocks `free`, that skewed mu is below a `level`.

    The last entry of each of its suspects is a frequency. It covers the frequencies below the
    `handover`; or if it is not shifted, those above.
    """

    # Arcs shrink only in proportion to their bands, so each further digit costs three times more.
    sharpness = 1e-3
    lft: _SystemLFT

    def __init__(
        self,
        system: BlockSystem,
        free: Sequence[ComplexBlock] = (),
        level: Callable[[], float] = lambda: np.inf,
        *,
        handover: float = np.inf,
        is_shifted: bool = True,
    ) -> None:
        super().__init__(_SystemLFT(system, free, level, is_shifted=is_shifted))
        self._handover, self._is_shifted = handover, is_shifted
        self._system, self._level = system, level
        self._scalings_for = cache(self._scalings_with_arcs)
        self._tests = self._failures = 0
        # The scale and the level of the last test, and those at which mu last seemed inexact.
        self._goal = self._doubted = 0.0, 0.0

    def _scalings_with_arcs(self, arcs: tuple[bool, ...]) -> dg_scalings.Scalings:
        """On an arc, as on a real interval, the multiplier has a G."""
        return dg_scalings.Scalings(self.lft.ranks, self.lft.blocks, np.flatnonzero(arcs).tolist())

    def _enclosure(self, band: Band) -> Enclosure | None:
        reaches_far = self.lft.frequency(np.add(*band)) > _OVERLAP * self._handover
        return None if self._is_shifted and reaches_far else super()._enclosure(band)

    def _in_own_range(self, verdicts: Verdicts) -> Verdicts:
        if self._handover == np.inf or not verdicts.open.size:
            return verdicts
        low, high = self._frequencies(verdicts.open)
        # Both sides keep a band that only touches the handover, which rounding may have moved.
        is_own = low <= self._handover * (1 + _ROOM) if self._is_shifted else high >= self._handover
        rows = np.flatnonzero(is_own)
        return verdicts._replace(open=verdicts.open.take(rows), axis=verdicts.axis[rows])

    def _frequencies(self, cells: Cells) -> Array:
        """The two ends of each cell's band."""
        centres, radii = np.transpose([note.band for note in cells.notes])
        return self.lft.frequency(np.array([centres - radii, centres + radii]))

    def _lags(self, cells: Cells) -> tuple[Array, Array]:
        """The ranges of the delays, and those of their lags beyond the models'."""
        system = self._system
        low, high = system.clipped(cells.low[:, :-1]), system.clipped(cells.high[:, :-1])
        thetas = system.delay_ranges(low, high)
        frequencies = self._frequencies(cells)
        lags = system.lag_ranges(thetas, frequencies, is_shifted=self._is_shifted)
        return thetas, lags

    def _are_arcs(self, cells: Cells) -> np.ndarray:
        if not self._system.copies:
            return np.zeros((cells.size, 0), bool)
        low, high = self._lags(cells)[1]
        return high - low < _LONGEST_ARC

    def _sectors(self, cells: Cells) -> Sectors:
        found = super()._sectors(cells)
        if not (are_arcs := self._are_arcs(cells)).any():
            return found
        lags = self._lags(cells)[1]
        ends = self.lft.balanced.unit * (np.expm1 if self._is_shifted else np.exp)(-1j * lags)
        own = np.s_[:, self.lft.real_blocks : self.lft.real_blocks + are_arcs.shape[1]]
        low, high, turn = (each + 0j for each in found[:3])
        for whole, part in (
            (low, ends[0]),
            (high, ends[1]),
            (turn, np.exp(0.5j * (lags[1] - lags[0]))),
        ):
            whole[own] = np.where(are_arcs, part, whole[own])
        return Sectors(low, high, turn, found.changes)

    def _links(self, cells: Cells) -> tuple[Array, Array]:
        """Each term's share in each delay's arc, and last the band's; and their longest parts."""
        (shortest, longest), (low, high) = self._lags(cells)
        frequencies = self._frequencies(cells)
        widths = self._system.holds * (cells.high - cells.low)[:, None, :-1]
        widths /= widths.sum(2, keepdims=True) + TINY
        own = np.nan_to_num(frequencies[0][:, None] * (longest - shortest) / (high - low)).clip(
            0, 1
        )
        # A disk gains nothing until it is short enough to be an arc, which may take many halvings.
        radii = np.array([[note.band.radius] for note in cells.notes])
        worth = np.where(frequencies[1, :, None] < np.inf, _LONGEST_ARC / (high - low), radii)
        worth = np.where(worth > 0.5, 1, _DISK_SCORE * worth**2)
        # A barrier gives even a tiny arc its share, though a longer one is then to blame.
        lengths = np.fmin(high - low, _LONGEST_ARC)
        worth *= (lengths / lengths.max(1, keepdims=True)) ** 2
        shares = np.concatenate((own[..., None] * widths, 1 - own[..., None]), 2)
        angles = np.where(high - low < 2 * _LONGEST_ARC, high - low, 0)[..., None] * shares
        return worth[..., None] * shares, angles.max(1)

    def _splits(self, cells: Cells, best: dg_scalings.Multipliers) -> tuple[Index, Array]:
        system, lft = self._system, self.lft
        terms, exact = len(system.labels), lft.balanced
        widths = (cells.high - cells.low)[:, :-1]
        scores, position = np.zeros((cells.size, terms + 1)), np.full(widths.shape, 0.5)
        if lft.real_blocks:
            found = lft.by_term(self._scores(best), best.worst_position, exact.own(widths))
            scores[:, :-1] = exact.whole(found[0] + TINY * exact.own(widths), terms)
            position += exact.whole(found[1] - 0.5, terms)
        if system.copies:
            own = np.s_[:, lft.real_blocks : lft.real_blocks + len(system.copies)]
            links, angles = self._links(cells)
            scores += _ARC_SCORE * np.einsum("cd,cdt->ct", best.spread[own], links)
            # The dual variable does not see an arc whose multiplier is nearly all G.
            sizes = np.fmax(angles, np.pad(widths / cells.high[:, -1:], ((0, 0), (0, 1))))
            chosen = np.take_along_axis(sizes, scores.argmax(1)[:, None], 1)
            scores = np.where(angles.max(1, keepdims=True) > _LOPSIDED * chosen, angles, scores)
            leaning = (best.worst_position[own] - 0.5) @ system.holds
            position += leaning / system.holds.sum(0).clip(min=1)
        axis = np.where(scores.argmax(1) == terms, WHOLE, scores.argmax(1))
        points = cells.low[:, :-1] + np.clip(2 * position - 0.5, 0, 1) * widths
        places = [
            note.band.centre + self._anchor(note.band) * note.band.radius for note in cells.notes
        ]
        suspects = np.column_stack((system.clipped(points), lft.frequency(np.array(places))))
        return np.where(scores.max(1) > 0, axis, STUCK), suspects

    def _findings(self, cells: Cells) -> Findings:
        """Cells with the same arcs have the same scalings, and go together."""
        patterns, groups = np.unique(self._are_arcs(cells), axis=0, return_inverse=True)
        rows = [np.flatnonzero(groups == k) for k in range(len(patterns))]
        scalings = (self._scalings_for(tuple(pattern)) for pattern in patterns.tolist())
        parts = [
            self._examine(cells.take(own), each) for own, each in zip(rows, scalings, strict=True)
        ]
        order = np.argsort(np.concatenate(rows))
        merged = {
            field: np.concatenate([getattr(part, field) for part in parts])[order]
            for field in Findings._fields
            if field != "steps"
        }
        return Findings(**merged, steps=sum(part.steps for part in parts))

    def _undefined_axis(self, cells: Cells) -> Index:
        """No other certificate would split such a cell, and its intervals may only be too wide."""
        widths = (cells.high - cells.low)[:, :-1] * self._system.sides.any(0)
        return widths.argmax(1) if widths.any() else np.full(cells.size, STUCK)

    def has_multiplier(
        self, low: Array, high: Array, frequencies: Array, tries: int = 2
    ) -> np.ndarray:
        """Whether the bound holds on each of some cells, at just one frequency. It is no proof."""
        places = np.clip(self.lft.place(frequencies), EPS, 1 - 4 * EPS).tolist()
        notes = [self._first_note._replace(band=Band(place, place * EPS)) for place in places]
        is_ready = np.isfinite(self.lft.ranges(low, high)[2])
        is_ready &= [self._enclosure(note.band) is not None for note in notes]
        cells, rows = Cells(low, high, notes), np.flatnonzero(is_ready)
        for _ in range(tries):
            if rows.size:
                found = self._findings(cells.take(rows))
                for row, (start, _) in zip(rows, found.warm_starts, strict=True):
                    notes[row] = notes[row]._replace(warm_start=start)
                rows = rows[found.has_no_multiplier]
        is_ready[rows] = False
        return is_ready

    def _is_inexact_at(self, suspect: Array, scale: float) -> bool:
        """Whether the bound fails even for one plant at one frequency, so that no split helps."""
        one = np.append(suspect[:-1], scale)[None]
        return (
            0 < suspect[-1] < np.inf and not self.has_multiplier(one, one, suspect[-1:], _TRIES)[0]
        )

    def test(self, cells: Cells) -> Verdicts:
        verdicts = self._in_own_range(super().test(cells))
        self._tests += 1
        goal = float(cells.high[0, -1]), self._level()
        # A search for scalings may need several tries, and the suspects may yet move the goal.
        is_stuck = verdicts.axis == STUCK
        self._failures = (self._failures + 1) * (goal == self._goal and bool(is_stuck.any()))
        is_final = self._failures >= _TRIES
        is_due = self._system.blocks and cells.size > _FEW_CELLS and not self._tests % _CHECK_EVERY
        if is_due and len(verdicts.suspects) and verdicts.open.size:
            verdicts = verdicts._replace(work=verdicts.work + self._overhead)
            if self._is_inexact_at(verdicts.suspects[0], goal[0]):
                is_stuck[0] = is_final = goal == self._doubted
                self._doubted = goal
        self._goal = goal
        axis = np.where(is_stuck, STUCK if is_final else WHOLE, verdicts.axis)
        return verdicts._replace(axis=axis)


class _NominalHomotopy(MuWithBlocks):
    """That no pole crosses the axis as the nominal plant's Pade models turn into the delays."""

    def _lags(self, cells: Cells) -> tuple[Array, Array]:
        thetas, lags = super()._lags(cells)
        lags[0] = np.minimum(lags[0], 0)
        return thetas, lags

    def test(self, cells: Cells) -> Verdicts:
        tiny = np.zeros(cells.low.shape)
        tiny[:, -1] = _NO_RADIUS
        verdicts = super().test(cells._replace(low=-tiny, high=tiny))
        rows = np.zeros(verdicts.open.size, np.intp)
        left = verdicts.open._replace(low=cells.low[rows], high=cells.high[rows])
        is_hopeless = cells.size > _MOST_BANDS or (verdicts.axis == STUCK).any()
        return verdicts._replace(
            open=left, axis=np.full(len(rows), STUCK if is_hopeless else WHOLE)
        )


def parts(
    system: BlockSystem,
    free: Sequence[ComplexBlock] = (),
    level: Callable[[], float] = lambda: np.inf,
    *,
    one_sided: bool = False,
) -> list[tuple[DiagonalBlock, Sequence[Certificate]]]:
    """For the driver: certificates that together cover every frequency."""
    block, handover = whole_block(system, one_sided=one_sided), system.handover
    sides = [False, True] if handover < np.inf else [True]
    found = [MuWithBlocks(system, free, level, handover=handover, is_shifted=x) for x in sides]
    if system.copies and not free:
        found.insert(0, _NominalHomotopy(system))
    return [(block, [each]) for each in found]
