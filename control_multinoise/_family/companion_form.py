"""A system in companion form, from its exact transfer function.

Between a fast lead and a slow plant, a mass changes the states' responses a millionfold more than
it changes the transfer function. No one basis then suits the whole box. The companion form is a
basis that moves with the terms. Its entries are polynomials in the atoms, found in whole numbers.
"""

from fractions import Fraction
from math import lcm

import numpy as np

from .._expressions import scalars
from .._expressions.exact_polynomials import expanded, product
from .._expressions.node import Node
from .._expressions.varying import Varying, pattern
from .._linalg.dense import EPS, TINY
from .._linalg.extended_precision import Precise

# As `polynomials.Polynomial`, with arrays of exact numbers for coefficients.
_Polynomial = dict[tuple[int, ...], np.ndarray]

# The form has a copy of the states for each input. This many in all still suit a proof.
_MOST_STATES = 40
# The products of whole numbers that it may take, which is about two seconds.
_MOST_PRODUCTS = 2e7
# The most entries of all the directions, before and after. As many fractions take half a second.
_MOST_NUMBERS = 100_000

_exact = np.vectorize(Fraction, otypes=[object])


def _add(total: _Polynomial, monomial: tuple[int, ...], M: np.ndarray) -> None:
    total[monomial] = total[monomial] + M if monomial in total else M


def _in_atoms(S: Varying, shift: np.ndarray) -> tuple[list[Node], _Polynomial]:
    """S + shift. Each entry of a matrix node is an atom of its own."""
    atoms, features = expanded(S.features)
    total: _Polynomial = {(): _exact(S.constant) + _exact(shift)}
    for feature, direction in zip(features, S.directions, strict=True):
        for monomial, weight in feature.items():
            _add(total, monomial, _exact(direction) * weight)
    for L, node, R in S.blocks:
        for i, j in np.argwhere(node.moves & np.outer(L.any(0), R.any(1))).tolist():
            if (entry := Node("entry", [node], (i, j))) not in atoms:
                atoms.append(entry)
            direction = np.outer(_exact(L[:, i]), _exact(R[j]))
            _add(total, (atoms.index(entry),), direction)
            _add(total, (), direction * Fraction(float(entry.nominal)))
    return atoms, total


def _sparse_product(
    left: tuple[int, np.ndarray, np.ndarray, np.ndarray], Y: np.ndarray
) -> np.ndarray:
    """X @ Y, from the number of rows of X, its non-zero rows and columns, and that part of it."""
    count, rows, inner, part = left
    found = np.zeros((count, Y.shape[1]), object)
    found[rows] = part @ Y[inner]
    return found


class _Multiplier:
    """It multiplies polynomials, and raises OverflowError once that has taken too much work."""

    def __init__(self) -> None:
        self._left = _MOST_PRODUCTS

    def __call__(self, left: _Polynomial, right: _Polynomial) -> _Polynomial:
        parts = {}
        for monomial, X in left.items():
            rows, inner = (np.flatnonzero((X != 0).any(axis)) for axis in (1, 0))
            self._left -= sum(
                (rows.size * inner.size + len(X)) * Y.shape[1] for Y in right.values()
            )
            if rows.size:
                parts[monomial] = len(X), rows, inner, X[np.ix_(rows, inner)]
        if self._left < 0:
            raise OverflowError
        total = product(parts, right, _sparse_product)
        return {key: M for key, M in total.items() if any(M.flat)}


def _companion(S: _Polynomial, n: int, inputs: int) -> _Polynomial:
    """The controller form of [A_delta B; C D], by the recurrence of Faddeev and LeVerrier."""
    unit = lcm(*(x.denominator for M in S.values() for x in M.flat))
    whole = {key: np.vectorize(int, otypes=[object])(M * unit) for key, M in S.items()}
    outputs = len(S[()]) - n
    states = n * inputs
    times = _Multiplier()
    A_delta, B, C = (
        {key: M[part] for key, M in whole.items()}
        for part in (np.s_[:n, :n], np.s_[:n, n : n + inputs], np.s_[n:, :n])
    )
    found: _Polynomial = {}

    def put(key: tuple[int, ...], place: tuple[slice, slice], M: np.ndarray) -> None:
        if len(found) * (states + outputs) ** 2 > _MOST_NUMBERS:
            raise OverflowError
        found.setdefault(key, np.zeros((states + outputs,) * 2, object))[place] += M

    for key, M in S.items():
        put(key, np.s_[states:, states:], M[n:, n:])
    put((), np.s_[inputs:states, : states - inputs], np.eye(states - inputs, dtype=object))
    put((), np.s_[:inputs, states : states + inputs], I := np.eye(inputs, dtype=object))
    # The coefficient of s^(n - k) in the adjugate of s I - A_delta, times unit^(k - 1).
    adjugate: _Polynomial = {(): np.eye(n, dtype=object)}
    for k in range(1, n + 1):
        columns = slice((k - 1) * inputs, k * inputs)
        for key, M in times(times(C, adjugate), B).items():
            put(key, (slice(states, None), columns), M * Fraction(1, unit ** (k + 1)))
        adjugate = times(A_delta, adjugate)
        for key, M in adjugate.items():
            put(key, (slice(inputs), columns), I * Fraction(trace := M.trace() // k, unit**k))
            M -= trace * np.eye(n, dtype=object)
    return {key: M for key, M in found.items() if any(M.flat)}


def companion(S: Varying, shift: np.ndarray, n: int) -> tuple[list[Node], Precise, int] | None:
    """For a square S + shift with n states: features, the constant followed by their
    directions, and the number of states. None if that is too large.

    It may be the form of the transposed system, which has the same gains.
    """
    used = pattern(S)
    inputs, outputs = (
        1 + int(np.flatnonzero(x[:n, n:].any(0)).max(initial=0)) for x in (used, used.T)
    )
    copies = min(inputs, outputs)
    entries = sum(int(node.moves.sum()) for _, node, _ in S.blocks)
    if n * copies > _MOST_STATES or (len(S.features) + entries) * S.nominal.size > _MOST_NUMBERS:
        return None
    try:
        atoms, polynomial = _in_atoms(S, shift)
        if outputs < inputs:
            polynomial = {key: M.T for key, M in polynomial.items()}
        found = _companion(polynomial, n, copies)
        keys = sorted(found, key=len)
        exact = np.array([found[key] for key in keys])
        high = exact.astype(float)
    except OverflowError:
        return None
    low = (exact - _exact(high)).astype(float)
    changes = list(map(scalars.change, atoms))
    features = [scalars.product(*(changes[k] for k in key)) for key in keys[1:]]
    matrices = Precise(high, low, EPS * np.abs(low) + TINY * (exact != 0))
    return [x for x in features if isinstance(x, Node)], matrices, n * copies
