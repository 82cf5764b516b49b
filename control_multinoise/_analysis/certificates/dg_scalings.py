"""D-G scalings: the search for an X = D + jG that makes the Hermitian part of a* X b definite.

X has one full complex block for each term, and D must be definite. The unknowns are its entries,
block by block: the real and then the imaginary part of each. Nothing here is part of a proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._linalg import lmi_barrier
from ..._linalg.dense import (
    Array,
    Index,
    adjoint,
    hermitian,
    identity,
    solve_semidefinite,
    whiteners,
)
from ..._lti.block_structure import ComplexBlock

# A good D can span many decades, which a barrier with a fixed trace approaches slowly, and with a
# dual variable that points at the wrong terms. So after every few steps the channels are rescaled
# to make D the identity again.
_STEPS_A_ROUND, _MOST_ROUNDS = 3, 8
# The search gives up when a round gains less than this fraction of what is still lacking.
_LEAST_GAIN = 0.3
# Or, far from a solution, while it multiplies the little that it has by this.
_LEAST_GROWTH = 4.0
# A solution this deep holds on about as wide a band as the deepest one.
_DEPTH_FRACTION = 0.1
# What conjugation does to a real and an imaginary part.
_CONJUGATE = np.array([1.0, -1.0])


class Scalings:
    """Where the unknowns stand in X, for terms of the given ranks.

    The last terms are the rows of the complex `blocks`. On such a block X is Hermitian, and the
    same for each row; unless its place is among the `arcs`, which count as real terms.
    """

    def __init__(
        self, ranks: Index, blocks: Sequence[ComplexBlock] = (), arcs: Sequence[int] = ()
    ) -> None:
        self.term = np.repeat(np.arange(len(ranks)), ranks)  # Of each channel.
        self.members = self.term[:, None] == np.arange(len(ranks))
        self.mask = self.term[:, None] == self.term
        self.rows, self.columns = np.nonzero(self.mask)
        self.unknowns = 2 * len(self.rows)
        owner = np.repeat(self.term[self.rows], 2)
        self._places = {
            rank: np.flatnonzero(ranks[owner] == rank).reshape(-1, 2 * rank**2)
            for rank in np.unique(ranks).tolist()
        }
        self._ties, end = [], self.unknowns
        for place, (size, copies, _) in reversed(list(enumerate(blocks))):
            start = end - 2 * size * copies**2
            if place not in arcs:
                self._ties.append((slice(start, end), size, copies))
            end = start

    def tied(self, x: Array) -> Array:
        """The nearest unknowns that suit the complex blocks, along the last axis."""
        if not self._ties:
            return x
        x = x.copy()
        for own, size, copies in self._ties:
            if copies == 1:  # The usual case, in fewer steps.
                x[..., own][..., 1::2] = 0
                if size > 1:
                    x[..., own][..., ::2] = x[..., own][..., ::2].sum(-1, keepdims=True) / size
                continue
            parts = x[..., own].reshape(*x.shape[:-1], size, copies, copies, 2)
            mean = parts.sum(-4, keepdims=True) / (2 * size)
            mean = mean + mean.swapaxes(-2, -3) * _CONJUGATE
            x[..., own] = np.broadcast_to(mean, parts.shape).reshape(*x.shape[:-1], -1)
        return x

    def tying(self, constraints: list[lmi_barrier.Constraint]) -> list[lmi_barrier.Constraint]:
        return [_Tied(self, each) for each in constraints] if self._ties else constraints

    def sectors(self, narrowing: Array) -> list[lmi_barrier.Constraint]:
        """The constraints D > +-narrowing * G, with one `narrowing` for each problem."""
        turns = (1 + 1j * np.outer(narrowing, (-1, 1)))[:, :, None, None, None]
        pairs = self._places.items()
        return self.tying(
            [_Sector(x, hermitian(turns * _units(k)), self.unknowns) for k, x in pairs]
        )

    def matrix(self, x: Array) -> np.ndarray:
        X = np.zeros((len(x), *self.mask.shape), complex)
        X[:, self.rows, self.columns] = np.ascontiguousarray(self.tied(x)).view(complex)
        return X

    def vector(self, X: np.ndarray) -> Array:
        return self.tied(np.ascontiguousarray(X[:, self.rows, self.columns]).view(float))

    def pairs(self, Y: np.ndarray, first: Index, second: Index) -> np.ndarray:
        """Y[first[e], second[f]] for every two entries e and f of X."""
        return Y if len(self.rows) == len(self.term) else Y[:, first[:, None], second]


class _Tied(NamedTuple):
    """A constraint that sees only the unknowns that suit the complex blocks."""

    scalings: Scalings
    inner: lmi_barrier.Constraint

    def value(self, x: Array) -> np.ndarray:
        return self.inner.value(self.scalings.tied(x))

    def traces(self, Y: np.ndarray) -> Array:
        return self.scalings.tied(self.inner.traces(Y))

    def curvature(self, white: np.ndarray) -> Array:
        return self.scalings.tied(self.scalings.tied(self.inner.curvature(white)).swapaxes(1, 2))

    def of(self, problems: np.ndarray) -> _Tied:
        return _Tied(self.scalings, self.inner.of(problems))


def _units(rank: int) -> np.ndarray:
    """The block of one term, for each of its unknowns."""
    return np.eye(2 * rank**2).view(complex).reshape(-1, rank, rank)


class _Sector(NamedTuple):
    """Two blocks for each term of one rank. A term's unknowns are a row of `places`, and `basis`
    is an array (problem, which of the two, unknown, row, column)."""

    places: Index
    basis: np.ndarray
    unknowns: int

    def _flat(self) -> Array:
        return self.basis.reshape(*self.basis.shape[:3], -1).view(float)

    def value(self, x: Array) -> np.ndarray:
        blocks = (x[:, None, self.places] @ self._flat()).view(complex)
        return blocks.reshape(len(x), -1, *self.basis.shape[3:])

    def traces(self, Y: np.ndarray) -> Array:
        flat = Y.astype(complex).reshape(len(Y), 2, len(self.places), -1).view(float)
        result = np.zeros((len(Y), self.unknowns))
        result[:, self.places] = (flat @ self._flat().swapaxes(2, 3)).sum(1)
        return result

    def curvature(self, white: np.ndarray) -> Array:
        white = white.reshape(len(white), 2, -1, 1, *white.shape[2:])
        # Products of 1-by-1 matrices are much faster entry by entry.
        times = np.multiply if white.shape[-1] == 1 else np.matmul
        whitened = times(times(white, self.basis[:, :, None]), adjoint(white))
        flat = whitened.reshape(*whitened.shape[:4], -1).view(float)
        result = np.zeros((len(white), self.unknowns, self.unknowns))
        gram = (flat @ flat.swapaxes(3, 4)).sum(1)
        result[:, self.places[:, :, None], self.places[:, None]] = gram
        return result

    def of(self, problems: np.ndarray) -> _Sector:
        return self._replace(basis=self.basis[problems])


class _Dissipation:
    """The constraint that the Hermitian part of a* X b be positive definite."""

    def __init__(self, scalings: Scalings, a: np.ndarray, b: np.ndarray) -> None:
        self.scalings, self.a, self.b = scalings, a, b

    def value(self, x: Array) -> np.ndarray:
        return hermitian(adjoint(self.a) @ self.scalings.matrix(x) @ self.b)[:, None]

    def traces(self, Y: np.ndarray) -> Array:
        return self.scalings.vector(self.a @ Y[:, 0] @ adjoint(self.b))

    def curvature(self, white: np.ndarray) -> Array:
        scalings, i, j = self.scalings, self.scalings.rows, self.scalings.columns
        a, b = self.a @ adjoint(white[:, 0]), self.b @ adjoint(white[:, 0])
        mixed = scalings.pairs(b @ adjoint(a), j, i)
        # For entries x and y of X, the trace is Re(x y straight + x conj(y) crossed) / 2.
        straight = mixed * mixed.swapaxes(1, 2)
        crossed = scalings.pairs(b @ adjoint(b), j, j) * scalings.pairs(a @ adjoint(a), i, i).conj()
        result = np.empty((len(a), len(i), 2, len(i)), complex)
        result[:, :, 0] = (straight.conj() + crossed) / 2
        result[:, :, 1] = (crossed - straight.conj()) * 0.5j
        return result.view(float).reshape(len(a), scalings.unknowns, -1)

    def of(self, problems: np.ndarray) -> _Dissipation:
        return _Dissipation(self.scalings, self.a[problems], self.b[problems])


class _Scaled(NamedTuple):
    """A problem in channels that make D the identity, and its two sides together of size one."""

    root: np.ndarray  # The multiplier in the old channels is root* X root.
    X: np.ndarray
    a: np.ndarray
    b: np.ndarray

    @staticmethod
    def of(X: np.ndarray, a: np.ndarray, b: np.ndarray) -> _Scaled:
        """An X whose D is not definite gives way to the identity."""
        I = identity(X.shape[-1])
        white = whiteners(hermitian(X))
        usable = np.isfinite(white).all((1, 2), keepdims=True)
        white, X = np.where(usable, white, I), np.where(usable, X, I)
        root = white @ hermitian(X)
        a, b = root @ a, root @ b
        Z = np.nan_to_num(adjoint(whiteners((adjoint(a) @ a + adjoint(b) @ b) / 2)))
        return _Scaled(root, white @ X @ adjoint(white), a @ Z, b @ Z)

    def constraints(self, scalings: Scalings, narrowing: Array) -> list[lmi_barrier.Constraint]:
        return [
            *scalings.tying([_Dissipation(scalings, self.a, self.b)]),
            *scalings.sectors(narrowing),
        ]


class Multipliers(NamedTuple):
    """For each problem: the best X, and where it does not hold, what the dual variable says."""

    X: np.ndarray
    found: np.ndarray
    branching_scores: Array  # For each term: how much the bound gives away on it.
    activity: Array  # For each term: how much of the harm it does.
    worst_position: (
        Array  # For each term: where it does most harm, from its low end (0) to its high end (1).
    )
    spread: Array  # For each term: how much moving the ends of its range would change.
    steps: int


def _read_dual(scalings: Scalings, scaled: _Scaled, D: np.ndarray, W: np.ndarray) -> Array:
    """The branching score, the activity, the place and the spread of each term.

    The dual variable is like the covariance of a signal w that defeats every multiplier. If one
    value of a term could make that signal, a w and b w would be parallel in that term's channels.
    """
    aa, bb, ab = (
        np.abs(((D @ left @ W) * right.conj()).real.sum(2) @ scalings.members)
        for left, right in ((scaled.a, scaled.a), (scaled.b, scaled.b), (scaled.a, scaled.b))
    )
    worst_position = np.sqrt(bb) / (np.sqrt(aa) + np.sqrt(bb))
    return np.nan_to_num([np.sqrt(aa * bb) - ab, np.sqrt(aa * bb), worst_position, aa + bb])


def search(
    scalings: Scalings, start: np.ndarray, a: np.ndarray, b: np.ndarray, narrowing: Array
) -> Multipliers:
    """Look for a multiplier with D > +-narrowing * G, for each of a stack of problems.

    Next to a frequency where M turns real, ever larger G would suit that one point, and would
    magnify the error of M until no band could be proved. The narrowing forbids that.
    """
    X = start.copy()
    found = np.zeros(len(a), bool)
    steps = 0
    readings = np.zeros((4, len(a), scalings.members.shape[1]))
    active = np.arange(len(a))
    scaled = _Scaled.of(start, a, b)
    lack = np.full(len(a), np.inf)
    constraints = scaled.constraints(scalings, narrowing)
    for _ in range(_MOST_ROUNDS):
        outcome = lmi_barrier.solve(
            constraints, scalings.vector(scaled.X), _STEPS_A_ROUND, _DEPTH_FRACTION
        )
        steps += outcome.steps + len(active)
        # At a negative depth, D may be that far below definite.
        shift = 2 * np.maximum(-outcome.depth, 0)[:, None, None] * identity(a.shape[-1])
        best = scalings.matrix(outcome.x) + shift
        readings[:, active] = _read_dual(scalings, scaled, hermitian(best), outcome.dual[:, 0])
        best = adjoint(scaled.root) @ best @ scaled.root * scalings.mask
        X[active] = best / np.abs(best).max((1, 2), keepdims=True)
        scaled = _Scaled.of(X[active], a[active], b[active])
        constraints = scaled.constraints(scalings, narrowing[active])
        lack, before = -lmi_barrier.depth(constraints, scalings.vector(scaled.X)), lack
        found[active] = lack < 0
        # Where D is off by decades, the lack is stuck just under 1, and the rest shows the gain.
        has_gained = before - lack > _LEAST_GAIN * lack
        has_gained |= (before < 1) & (1 - lack > _LEAST_GROWTH * (1 - before))
        going = (lack >= 0) & has_gained
        if not going.any():
            break
        active = active[going]
        scaled = _Scaled(*(part[going] for part in scaled))
        lack = lack[going]
        constraints = [each.of(going) for each in constraints]
    branching_scores, activity, worst_position, spread = readings
    return Multipliers(X, found, branching_scores, activity, worst_position, spread, steps)


def slope(
    scalings: Scalings, X: np.ndarray, ends: list[tuple[Array, np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The rate at which X should change so that D, and the product at the `ends`, change least.

    Each end is its distance from where X was found, and its a and b. At that point itself, the
    Hermitian part of a* X b must be the identity.
    """
    white = np.nan_to_num(whiteners(hermitian(X)))
    root = white @ hermitian(X)
    I = identity(X.shape[-1])
    x = scalings.vector(white @ X @ adjoint(white))
    same = I[None, None] + 0j
    sectors = scalings.sectors(np.zeros(1))
    unit = scalings.vector(same[0])
    hessian = sum(each.curvature(each.value(unit)) for each in sectors) / 2
    pull = np.zeros_like(x)
    for distance, a, b in ends:
        (constraint,) = scalings.tying([_Dissipation(scalings, root @ a, root @ b)])
        hessian = hessian + distance[:, None, None] ** 2 * constraint.curvature(same)
        pull += distance[:, None] * constraint.traces(I - constraint.value(x))
    rate = np.nan_to_num(solve_semidefinite(np.asarray(hessian), pull[..., None])[..., 0])
    return adjoint(root) @ scalings.matrix(rate) @ root * scalings.mask
