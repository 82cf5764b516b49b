"""A loop that is a polynomial in some atoms, as an LFT with few repeats.

Each atom, such as ``k`` or ``1 / m``, is a block of Delta, and ranges over its own interval
on a cell. So the LFT is exact where no two atoms share a variable, and tends to it as cells
shrink where they do.

The atoms are drawn out of the polynomial one after another. Whatever multiplies an atom is
factored, and its right factor joins the polynomial as new rows: the atom's channels. So a spring
between two uncertain masses takes one channel, though it stands in four entries.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._expressions.exact_polynomials import expanded
from .._expressions.intervals import ranges
from .._expressions.monomials import affordable_order
from .._expressions.node import Node, labels_of
from .._expressions.program import Program
from .._expressions.taylor_enclosure import enclosed, jacobians
from .._expressions.varying import Varying
from .._linalg.dense import EPS, TINY, Array, norm, norms, rounding
from .affine import MOST_CHANNELS, factors
from .lft import LFT
from .plant_matrix import deviations

Monomial = tuple[int, ...]

# A polynomial with more numbers than this (80 MB) is not realized.
_MOST_NUMBERS = 10**7
# A term of an atom whose nominal derivative is zero still gets this fraction of the atom's
# branching score.
_LEAST_LINK = 0.01
# A coefficient within this many times its own error is only what a cancellation leaves.
_CANCELLED = 100


class _Realization(NamedTuple):
    """[A_delta x; z] is ``[0; V] x + [U; W] w + sum monomial * residual x``, for w = Delta z.

    `residuals` bounds the norm of each row of a residual. The atoms come in the given `order`.
    """

    U: Array
    V: Array
    W: Array
    order: list[int]
    ranks: list[int]
    residuals: list[tuple[Monomial, Array]]


def _without(monomial: Monomial, atom: int) -> Monomial:
    place = monomial.index(atom)
    return monomial[:place] + monomial[place + 1 :]


def _lengthened(M: Array, rows: int) -> Array:
    return np.concatenate((M, np.zeros((rows - len(M), *M.shape[1:]))))


def _drawn_out(polynomial: dict[Monomial, Array], n: int) -> _Realization | None:
    def rank(atom: int) -> int:
        pair = factors(np.hstack([H for key, H in polynomial.items() if atom in key]), n)
        return n if pair is None else len(pair[1])

    # An atom that scales a whole row must come before those in that row.
    counts = Counter(atom for key in polynomial for atom in set(key))
    order = sorted(counts, key=lambda atom: (rank(atom), -counts[atom], atom))
    left = dict(polynomial)
    rows = n
    columns = []
    ranks = []
    residuals = []
    for atom in order:
        start = rows
        while keys := [key for key in left if atom in key]:
            Q = np.hstack([_lengthened(left.pop(key), rows) for key in keys])
            if (pair := factors(Q, MOST_CHANNELS - (rows - n))) is None:
                return None
            U, V = pair
            lost = np.abs(Q - U @ V) + rounding(len(V)) * np.abs(U) @ np.abs(V)
            pieces = zip(keys, np.hsplit(V, len(keys)), np.hsplit(lost, len(keys)), strict=True)
            for key, channels, residual in pieces:
                residuals.append((key, np.linalg.norm(residual, axis=1)))
                if channels.any():
                    above = left.get(rest := _without(key, atom), np.empty((0, n)))
                    left[rest] = np.vstack((_lengthened(above, rows), channels))
            columns.append(U)
            rows += len(V)
        ranks.append(rows - start)
    UW = np.hstack([_lengthened(U, rows) for U in columns])
    V = _lengthened(left.get((), np.empty((0, n))), rows)[n:]
    kept = [(atom, rank) for atom, rank in zip(order, ranks, strict=True) if rank]
    return _Realization(UW[:n], V, UW[n:], [a for a, _ in kept], [r for _, r in kept], residuals)


def _taylor_ranges(program: Program, low: Array, high: Array) -> Array:
    """As `intervals.ranges`, for a graph with matrices in it."""
    radii = (high - low) / 2 + 4 * np.spacing(np.maximum(-low, high))
    models = enclosed(program, (low + high) / 2, radii, affordable_order(program.terms))
    found = []
    for model in (models[k] for k in program.roots):
        centre, *rest = model.coefficients
        reach = np.abs(rest).sum(0) + model.remainder + rounding(len(rest)) * model.bound()
        found.append(np.where(np.isfinite(reach), [centre - reach, centre + reach], np.nan))
    return np.array(found)


class _Atoms(NamedTuple):
    """The atoms as functions of the terms. Each is measured from its nominal value, in `units`."""

    program: Program
    sides: Array
    nominal: Array
    units: Array
    jacobian: Array  # (atom, term)
    holds: np.ndarray  # (atom, term)

    @staticmethod
    def of(atoms: list[Node], sides: Array, labels: Sequence[Any], natural: float) -> "_Atoms":
        program = Program(atoms, labels)
        nominal = np.array([atom.nominal for atom in atoms])
        jacobian = np.array(jacobians(atoms, labels)) * sides.max(0)
        holds = [[label in own for label in labels] for own in (set(labels_of([x])) for x in atoms)]
        sizes = np.where(nominal != 0, np.abs(nominal), natural * np.abs(jacobian).sum(1))
        units = np.ldexp(1.0, np.frexp(sizes)[1])
        return _Atoms(program, sides, nominal, units, jacobian, np.array(holds))

    def ranges(self, low: Array, high: Array) -> Array:
        """An array (lower or upper, cell, atom)."""
        ends = deviations(np.array([low, high]), self.sides)
        outward = np.array([-4, 4])[:, None, None]
        ends = ends + outward * np.spacing(np.abs(ends))
        has_matrices = any(node.moves is not None for node in self.program.nodes)
        found = (_taylor_ranges if has_matrices else ranges)(self.program, *ends)
        found = (found.transpose(1, 2, 0) - self.nominal) / self.units
        return found + outward * np.spacing(np.abs(found))


class PolynomialLFT(LFT):
    """A_delta + U Delta inv(I - W Delta) V, or its transpose, which has the same poles."""

    def __init__(
        self,
        A_delta: Array,
        found: _Realization,
        errors: dict[Monomial, float],
        atoms: _Atoms,
        discrete: bool,
    ) -> None:
        super().__init__(
            A_delta, found.U, found.V, np.array(found.ranks), np.empty(0), discrete, found.W
        )
        self._atoms = atoms
        self._order = found.order
        n = len(A_delta)
        keys = [*errors, *(key for key, _ in found.residuals)]
        self._powers = np.array(
            [np.bincount(np.array(key, int), minlength=len(atoms.units)) for key in keys]
        )
        rows = np.array([_lengthened(sizes, n + len(found.V)) for _, sizes in found.residuals])
        self._in_A = np.append(list(errors.values()), np.linalg.norm(rows[:, :n], axis=1))
        self._in_z = np.vstack((np.zeros((len(errors), len(found.V))), rows[:, n:]))

    def ranges(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        ends = self._atoms.ranges(low, high)
        changes = np.full(len(low), np.inf)
        lengths = np.linalg.norm(self.U, axis=0)
        for cell in np.flatnonzero(np.isfinite(ends).all((0, 2))):
            sizes = np.abs(ends[:, cell]).max(0)
            delta = np.repeat(sizes[self._order], self.ranks)
            # How much an error in each channel can add to A_delta. W is strictly upper triangular.
            gains = solve_triangular(
                -np.abs(self.W) * delta,
                lengths * delta,
                "T",
                unit_diagonal=True,
                check_finite=False,
            )
            monomials = (sizes**self._powers).prod(1)
            changes[cell] = monomials @ (self._in_A + self._in_z @ gains) * (1 + EPS**0.5)
        return ends[0][:, self._order], ends[1][:, self._order], changes

    @cached_property
    def _links(self) -> Array:
        jacobian, holds = self._atoms.jacobian[self._order], self._atoms.holds[self._order]
        return (
            np.abs(jacobian) / (np.abs(jacobian).sum(1, keepdims=True) + TINY) + _LEAST_LINK * holds
        )

    @cached_property
    def is_tied(self) -> np.ndarray:
        holds = self._atoms.holds[self._order]
        return holds @ (holds.sum(0) > 1)

    def by_term(
        self, branching_scores: Array, worst_position: Array, widths: Array
    ) -> tuple[Array, Array]:
        fractions = self._links * widths[:, None]
        fractions /= fractions.sum(2, keepdims=True) + TINY
        signed_links = self._links * np.sign(self._atoms.jacobian[self._order])
        offset = (worst_position - 0.5) @ signed_links / (self._links.sum(0) + TINY)
        return np.einsum("ca,cat->ct", branching_scores, fractions), 0.5 + offset


def realized(
    A_delta: Varying,
    error_bounds: tuple[float, Array],
    sides: Array,
    labels: Sequence[Any],
    natural: float,
    discrete: bool,
) -> LFT | None:
    """The LFT of a matrix without matrix-valued terms, or None if it would be too large.

    `error_bounds` bounds the norm of the error in its constant, and in each direction.
    """
    nodes, features = expanded(A_delta.features)
    keys = list(dict.fromkeys(key for each in features for key in each))
    if len(keys) * A_delta.nominal.size > _MOST_NUMBERS or not A_delta.directions.any():
        return None
    atoms = _Atoms.of(nodes, sides, labels, natural)
    coefficients = np.array([[float(each.get(key, 0)) for each in features] for key in keys])
    coefficients *= np.array([atoms.units[list(key)].prod() for key in keys])[:, None]
    stack = np.tensordot(coefficients, A_delta.directions, 1)
    rounding_errors = np.abs(coefficients) @ (
        error_bounds[1] + (len(features) + 2) * EPS * norms(A_delta.directions)
    )
    polynomial = {}
    errors = dict(zip(keys, rounding_errors.tolist(), strict=True))
    errors[()] = errors.get((), 0.0) + error_bounds[0]
    nominal = A_delta.constant
    for key, H, rounding_error in zip(keys, stack, rounding_errors, strict=True):
        if not key:
            nominal = nominal + H
            errors[key] += EPS * norm(nominal)
        elif norm(H) > _CANCELLED * rounding_error:
            polynomial[key] = H
        else:
            errors[key] += norm(H)
    if not polynomial or not np.isfinite(stack).all():
        return None
    options = []
    for turn in (np.asarray, np.transpose):
        if found := _drawn_out({key: turn(H) for key, H in polynomial.items()}, len(A_delta)):
            options.append((sum(np.square(found.ranks)), turn(nominal), found))
    if not options:
        return None
    _, nominal, found = min(options, key=lambda option: option[0])
    return PolynomialLFT(nominal, found, errors, atoms, discrete)
