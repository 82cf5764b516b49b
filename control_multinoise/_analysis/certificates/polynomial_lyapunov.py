"""A parameter-dependent Lyapunov function x'P(d)x, with P a polynomial on one small cell.

It proves ``A(d)' P(d) + P(d) A(d) < 0``, or ``A(d)' P(d) A(d) < P(d)``, for all d in [-1, 1]^p.

Let P(d) be the Taylor polynomial of the matrix whose quadratic form decays at the rate q(d) I. Its
true decay is q(d) I minus terms of higher order in d. If their norms sum to less than q, the decay
is definite on the whole cell, so no pole there is on the boundary.

With q = 1, P would grow without bound towards the boundary. So q is linear, and falls as the
critical mode's own rate does. That needs two to four times fewer cells.
"""

from itertools import product
from math import comb
from typing import NamedTuple

import numpy as np

from ..._expressions.monomials import affordable_order, exponents, product_part
from ..._family.family import Family, decay_degree
from ..._linalg.delta_operator import midpoint, step_of
from ..._linalg.dense import HUGE, Array, Index, norms, rounding
from ..._meansquare.lyapunov import batch_solver
from ..branch_and_bound.budget import BATCH_NUMBERS, CALL, MOST_NUMBERS
from ..branch_and_bound.certificate import STUCK, Cells, Verdicts
from .bernstein import eigenvalue_bound, largest

# The decay is expanded this many degrees past the order. The rest is bounded by norms alone.
_EXPANDED = 2
# The rate q falls by at most this much across a cell, to leave room for the higher orders.
_MOST_TILT = 0.8
# Room for the rounding in the bound itself, which is a sum of positive numbers.
_ROOM = 1 + 1e-9


class Examination(NamedTuple):
    """For each cell: it is proved if `excess` < 1, and otherwise best split along `axis`."""

    excess: Array
    axis: Index
    suspect: np.ndarray  # The centre does not look stable.
    blurred: np.ndarray  # Rounding alone would use up the decay, however small the cell.


class PolynomialLyapunov:
    """The certificate, for any family."""

    name = "branch-and-bound"
    sharpness = 1.0

    def __init__(self, family: Family) -> None:
        self.family = family
        n, terms = family.states, family.terms
        self.order = affordable_order(terms)
        top = _top(family, self.order)
        monomials = comb(terms + top, terms)
        pairs = sum(
            comb(terms + k - 1, k) * comb(terms + min(top - k, self.order + 1), terms)
            for k in range(1, family.degree + 1)
        )
        products = (pairs + comb(terms + top - 1, terms)) * (2 if family.discrete else 1)
        products += 2 * monomials + 20 * comb(terms + self.order, terms) + 100
        fits = monomials * n**2 <= MOST_NUMBERS
        self._each = products * (2 * n**3 + 40 * n**2 + 1000) + family.work[1] if fits else np.inf
        self._overhead = 20 * CALL * top + 4 * CALL * top * (comb(terms + family.degree, terms) - 1)
        self._overhead += family.work[0]
        self.batch = max(1, BATCH_NUMBERS // (monomials * n**2))

    def cost(self, cells: Cells) -> float:
        return cells.expected_tests * self._each + self._overhead

    def test(self, cells: Cells) -> Verdicts:
        centres, radii = cells.centres_and_radii()
        found = examine(self.family, centres, radii, self.order)
        failed = np.flatnonzero(~(found.excess < 1) | found.suspect)
        axis = np.where(found.blurred, STUCK, found.axis)[failed]
        work = cells.size * self._each + self._overhead
        return Verdicts.of(cells, failed, axis, work, centres[found.suspect])


def _top(family: Family, order: int) -> int:
    """The degree up to which the decay is expanded."""
    return order + min(decay_degree(family), _EXPANDED)


def _tail(A_delta_T: list[Array], P: list[Array], top: int, discrete: bool) -> Array | float:
    """A bound on the part of the change of x'Px whose degree is above `top`."""
    e, p = ([norms(part).sum(0) for part in parts] for parts in (A_delta_T, P))
    total: Array | float = 0.0
    for (i, left), (j, middle) in product(enumerate(e), enumerate(p)):
        right = 2.0 * (i + j > top) + step_of(discrete) * sum(e[max(top + 1 - i - j, 0) :])
        total = total + left * middle * right
    return total


def _tilt(constant: Array, jacobian: Array) -> Array:
    """The gradient of the rate q that makes the linear term of P smallest."""
    tilt = -(jacobian * constant).sum((2, 3)) / (constant * constant).sum((2, 3))
    return np.nan_to_num(tilt * np.minimum(1, _MOST_TILT / np.abs(tilt).sum(0)))


def examine(family: Family, centres: Array, radii: Array, order: int) -> Examination:
    """Test the cells centres +- radii, one in each row."""
    n, terms, discrete = family.states, family.terms, family.discrete
    model = family.taylor(centres, radii)
    A_delta_T = [np.ascontiguousarray(part.swapaxes(2, 3)) for part in model.parts]
    Mt = midpoint(A_delta_T[0][0], discrete)
    solve = batch_solver(model.parts[0][0], discrete)

    def change(U: Array, known: Array | float) -> Array:
        half = A_delta_T[0] @ U + known
        return half + half.swapaxes(2, 3)

    def times_M(P: Array) -> Array:
        return (Mt @ P).swapaxes(2, 3) if discrete else P

    # Degree by degree: U holds the coefficients of P(d) M(d), for the `midpoint` M of the delta
    # operator, and G those of the change in x'Px.
    target = np.broadcast_to(-np.eye(n), A_delta_T[0].shape)
    P = [solve(target)]
    U = [times_M(P[0])]
    residual = norms(change(U[0], 0.0) - target).sum(0)
    excess, scores = np.zeros(len(centres)), np.zeros(centres.shape)
    top = _top(family, order)
    top_of_U = order + family.degree if discrete else order
    for degree in range(1, top + 1):
        known = product_part(A_delta_T, U, terms, degree)
        if discrete and degree <= top_of_U:
            U.append(product_part(A_delta_T, P, terms, degree).swapaxes(2, 3) / 2)
            G = change(U[degree], known)
        else:
            G = known + known.swapaxes(2, 3)
        if degree <= order:
            P.append(solve(-G))
            tilt = _tilt(*P) if degree == 1 else np.zeros((1, len(centres)))
            P[degree] += tilt[..., None, None] * P[0]
            U[degree:] = [U[degree] + times_M(P[degree]) if discrete else P[degree]]
            residual += norms(change(U[degree], known) - tilt[..., None, None] * target).sum(0)
            excess = excess + np.abs(tilt).sum(0)
        else:
            bound, part = eigenvalue_bound(G, exponents(terms, degree))
            excess, scores = excess + bound, scores + part

    size_of_A = sum(norms(part).sum(0) for part in A_delta_T)
    error = model.remainder + rounding(n) * size_of_A
    sensitivity = 2 * error * (1 + (size_of_A + error) * step_of(discrete))
    size_of_P = sum(norms(part).sum(0) for part in P)
    rest = sensitivity * size_of_P + _tail(A_delta_T, P, top, discrete)
    excess = np.nan_to_num((excess + residual + rest) * _ROOM, nan=np.inf)
    if model.remainder_scores is not None:
        scores = (
            np.nan_to_num(scores)
            + top * model.remainder_scores * np.fmin(sensitivity * size_of_P, HUGE)[:, None]
        )
    suspect = ~(largest(-P[0][0]) < 0)
    sensitivity = 2 * norms(P[0][0])
    blurred = ~(sensitivity * family.error(centres) < 1)
    if blurred.any():  # That error is the nominal loop's. Here the entries may be far smaller.
        here = family.taylor(centres[blurred], 0 * radii[blurred])
        error = here.remainder + rounding(n) * norms(here.parts[0][0])
        blurred[blurred] = ~(sensitivity[blurred] * error < 1)
    return Examination(excess, np.nan_to_num(scores).argmax(1), suspect, blurred)
