"""The mu upper bound with D-G scalings (Fan, Tits and Doyle, 1991), proved at every frequency.

An LFT, with M(s) around a block-diagonal Delta, has no pole at s for any Delta in [-1, 1] if
``M* D M + j (G M - M* G) < D`` for some D > 0 and Hermitian G that commute with Delta. We write the
two as one multiplier X = D + jG. `frequency_bands` has the form for any cell.

A grid of frequencies proves nothing. So the boundary is halved into bands, and on each a multiplier
is found at one point, given a slope, and checked across the whole band. Where there is none, the
cell is split, for that band alone.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._family.lft import DEGREE, LFT, WHOLE_BOUNDARY, Band, Enclosure
from ..._linalg.dense import Array, Index, adjoint, hermitian, identity, whiteners
from ..branch_and_bound.budget import BATCH_NUMBERS, CALL, MOST_NUMBERS
from ..branch_and_bound.certificate import STUCK, WHOLE, Cells, Verdicts
from . import dg_scalings
from .frequency_bands import BandProblems

# For the forecast of work: the Newton steps of a multiplier, the bands of a smooth response, and
# those for each halving that a resonance calls for.
_USUAL_STEPS, _USUAL_BANDS, _RESONANT_BANDS = 4, 16, 8
# And the tests, one after another, in which a whole boundary is first covered.
_USUAL_TESTS = 20
# A band is halved unseen while its enclosure is off by more than this fraction of M.
_COARSE = 0.02
# G magnifies the error of M. Where a multiplier does not clear this many times the error that no
# narrower band would shed, the next G must be this many times smaller.
_CLEARANCE, _NARROWING = 5.0, 10.0
# A band is not halved below this fraction of its frequency, where rounding would merge its points,
# nor below this radius, which is far under any pole that double precision can tell from zero.
_NARROWEST, _LEAST_RADIUS = 1e-14, 1e-30
# Blocks of Delta that share a term give away about this fraction of what they do, unseen by the
# dual.
_TIED_SCORE = 0.5


class _Note(NamedTuple):
    """The frequencies at which a cell is still open, and a multiplier to start from."""

    band: Band
    warm_start: Array
    narrowing: float  # As in `multiplier.search`.


class Findings(NamedTuple):
    """For each of some cells: the verdict, and what the notes of its halves are to hold."""

    proved: np.ndarray
    axis: Index
    warm_starts: Array  # For the lower and the upper half of its band.
    narrowing: Array
    suspects: Array
    has_no_multiplier: np.ndarray
    steps: int


class Sectors(NamedTuple):
    """For each cell and block of Delta, as in `BandProblems`; and each cell's error of A."""

    low: np.ndarray
    high: np.ndarray
    turn: np.ndarray
    changes: Array


def _lean(X: np.ndarray) -> Array:
    """About how many times larger G is than D; at least 1."""
    root = np.sqrt(np.abs(np.einsum("pii->pi", X).real))
    return (np.abs(X) / root[:, None] / root[..., None]).max((1, 2))


class MuUpperBound:
    """The certificate, for a family that has an LFT."""

    name = "branch-and-bound"
    # The bound is often exact, and then this gap costs only a few more bands.
    sharpness = 1e-5

    def __init__(self, lft: LFT) -> None:
        self.lft = lft
        n, channels = lft.U.shape
        unknowns = 2 * int((lft.ranks**2).sum())
        numbers = 2 * unknowns**2 + 4 * DEGREE * channels**2
        self.batch = max(1, BATCH_NUMBERS // numbers)
        # The work of a Newton step, of an enclosure, and of the calls in a test; all as measured.
        self._step = unknowns**3 / 3 + 500 * unknowns**2 + 300 * channels**3 + 4 * CALL
        self._step = self._step if numbers <= MOST_NUMBERS else np.inf
        self._enclosing = 40 * n**3 + 200 * n**2 * (channels + 20) + 60 * CALL
        self._overhead = 1000 * CALL
        self._enclosures: dict[Band, Enclosure | None] = {}

    @cached_property
    def _scalings(self) -> dg_scalings.Scalings:
        return dg_scalings.Scalings(self.lft.ranks, self.lft.blocks)

    def cost(self, cells: Cells) -> float:
        each = (_USUAL_STEPS + 2) * self._step
        bands = _USUAL_BANDS + _RESONANT_BANDS * self.lft.resonance
        unseen = bands - len(self._enclosures)
        first_sweep = (
            unseen * (each + self._enclosing) + _USUAL_TESTS * self._overhead * unseen / bands
        )
        return max(cells.expected_tests * each, first_sweep) + self._overhead

    @cached_property
    def _first_note(self) -> _Note:
        cold = self._scalings.vector(identity(len(self._scalings.term))[None] + 0j)[0]
        return _Note(WHOLE_BOUNDARY, cold, 0.0)

    def test(self, cells: Cells) -> Verdicts:
        notes = [note or self._first_note for note in cells.notes]
        known = len(self._enclosures)
        is_defined = np.isfinite(self.lft.ranges(cells.low, cells.high)[2])
        is_enclosed = [self._enclosure(note.band) is not None for note in notes]
        ready = np.flatnonzero(is_defined & is_enclosed)
        work = (len(self._enclosures) - known) * self._enclosing + 30 * CALL
        proved = np.zeros(cells.size, bool)
        axis = np.where(is_defined, WHOLE, self._undefined_axis(cells))
        starts = np.array([[note.warm_start] * 2 for note in notes])
        narrowing = np.array([note.narrowing for note in notes])
        suspects = cells.low[:0]
        if ready.size:
            found = self._findings(cells._replace(notes=notes).take(ready))
            proved[ready], axis[ready], starts[ready], narrowing[ready] = found[:4]
            suspects = found.suspects[found.has_no_multiplier]
            work += (found.steps + 2 * len(ready)) * self._step + self._overhead
        rows, pieces = [], []
        for row in np.flatnonzero(~proved):
            band = notes[row].band
            if axis[row] == WHOLE and band.radius < max(_NARROWEST * band.centre, _LEAST_RADIUS):
                axis[row] = STUCK
            halves = band.halves() if axis[row] == WHOLE else (band,)
            for half, start in zip(halves, starts[row], strict=False):
                rows.append(row)
                pieces.append(_Note(half, start, narrowing[row]))
        left = Cells(cells.low[rows], cells.high[rows], pieces)
        return Verdicts(int(proved.sum()), left, axis[rows], suspects, work)

    def _undefined_axis(self, cells: Cells) -> Index:
        """What to do with each cell if the LFT has no bound on it."""
        return np.full(cells.size, STUCK)

    def _findings(self, cells: Cells) -> Findings:
        return self._examine(cells, self._scalings)

    def _sectors(self, cells: Cells) -> Sectors:
        low, high, changes = self.lft.ranges(cells.low, cells.high)
        return Sectors(low, high, np.ones(low.shape), changes)

    def _scores(self, best: dg_scalings.Multipliers) -> Array:
        return best.branching_scores + _TIED_SCORE * best.activity * self.lft.is_tied

    def _splits(self, cells: Cells, best: dg_scalings.Multipliers) -> tuple[Index, Array]:
        """For each cell, should it have no multiplier: the term to split, and a suspect."""
        widths = cells.high - cells.low
        scores, position = self.lft.by_term(self._scores(best), best.worst_position, widths)
        # The worst point is usually a corner, so a place in the outer quarters counts as the end.
        return scores.argmax(1), cells.low + np.clip(2 * position - 0.5, 0, 1) * widths

    def _enclosure(self, band: Band) -> Enclosure | None:
        if band not in self._enclosures:
            found = self.lft.enclosure(band)
            if found is not None:
                size = np.linalg.norm(np.abs(found.coefficients).sum(0))
                found = found if np.linalg.norm(found.error(0.0)) <= _COARSE * size else None
            self._enclosures[band] = found
        return self._enclosures[band]

    def _anchor(self, band: Band) -> float:
        """The t at which X is found. Where M turns real the bound can jump, so it is that end."""
        if band.centre == band.radius:
            return -1.0
        return 1.0 if self.lft.discrete and band.centre + band.radius == 1 else 0.0

    def _problems(self, cells: Cells) -> tuple[BandProblems, Array]:
        """The problems, and the part of their errors that narrower bands would keep."""
        term = self._scalings.term
        *ends, changes = self._sectors(cells)
        enclosures = [each for note in cells.notes if (each := self._enclosures[note.band])]
        pairs = list(zip(enclosures, changes, strict=True))
        error = np.array([each.error(change) for each, change in pairs])
        floor = np.array([each.floor(change) for each, change in pairs])
        M = np.array([each.coefficients for each in enclosures])
        return BandProblems(M, error, *(each[:, term, None] for each in ends)), floor

    def _extended(
        self,
        scalings: dg_scalings.Scalings,
        problems: BandProblems,
        floor: Array,
        anchors: Array,
        M: np.ndarray,
        X: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An X that holds at each anchor, as a line across the band; whether that is a proof;
        and whether the error that no narrower band would shed is what spoils it."""
        a, b = problems.sides(M)
        Z = np.nan_to_num(adjoint(whiteners(hermitian(adjoint(a) @ X @ b))))
        powers = problems.M.swapaxes(0, 1)
        ends = [(t - anchors, problems.sides(polyval(t, powers))) for t in (-1, 1)]
        rate = dg_scalings.slope(scalings, X, [(far, a @ Z, b @ Z) for far, (a, b) in ends])
        # Through the pattern, so that it commutes with Delta exactly.
        parts = X - anchors[:, None, None] * rate, rate
        line = np.stack([scalings.matrix(scalings.vector(x)) for x in parts], 1)
        proved = problems.hold(line, Z)
        if proved.all():
            return line, proved, ~proved
        points = problems._replace(M=M[:, None], error=_CLEARANCE * floor)
        return line, proved, ~proved & ~points.hold(np.stack((X, 0 * X), 1), Z)

    def _examine(self, cells: Cells, scalings: dg_scalings.Scalings) -> Findings:
        problems, floor = self._problems(cells)
        bands, starts, narrowings = zip(*cells.notes, strict=True)
        anchors, narrowing = np.array(list(map(self._anchor, bands))), np.array(narrowings)
        M = problems.M[:, 0].copy()
        start = scalings.matrix(np.array(starts))
        for row in np.flatnonzero(anchors):
            # Where M is real, an imaginary part of X does nothing but harm to the rest of the band.
            M[row] = self.lft.real_ends[1 if anchors[row] > 0 else 0]
            start[row] = start[row].real
        best = dg_scalings.search(scalings, start, *problems.sides(M), narrowing)
        X = np.stack((best.X, 0 * best.X), 1)
        found = best.found
        proved, blurred = np.zeros((2, cells.size), bool)
        if found.any():
            some = BandProblems(*(part[found] for part in problems))
            rest = (part[found] for part in (floor, anchors, M, best.X))
            X[found], proved[found], blurred[found] = self._extended(scalings, some, *rest)
        axis, suspects = self._splits(cells, best)
        axis = np.where(found & ~(blurred & (narrowing == 1)), WHOLE, axis)
        narrower = np.minimum(_NARROWING * np.fmax(narrowing, 1 / _lean(best.X)), 1)
        halves = np.stack([scalings.vector(X[:, 0] + t * X[:, 1]) for t in (-0.5, 0.5)], 1)
        narrowing = np.where(blurred, narrower, narrowing)
        return Findings(proved, axis, halves, narrowing, suspects, ~found, best.steps)
