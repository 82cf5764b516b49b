"""Bernstein coefficients, and other bounds on a polynomial over the cell d in [-1, 1]^p.

On the cell, a polynomial is a weighted mean of its Bernstein coefficients, so they enclose it.
"""

from functools import cache
from math import comb

import numpy as np

from ..._expressions.taylor_models import Space, Taylor, space
from ..._linalg.dense import HUGE, TINY, Array, norms, rounding, sym

# The most Bernstein coefficients of a scalar, past which they cost more than the cells they save.
_MOST_COEFFICIENTS = 10_000
# The same for each of the many entries of a response.
_FEW_COEFFICIENTS = 256


@cache
def bernstein(degree: int) -> Array:
    """The Bernstein coefficients on [-1, 1] of the powers of t, one in each column."""
    of_power = [
        [
            sum((-1) ** (k - i) * comb(m, i) * comb(degree - m, k - i) for i in range(k + 1))
            / comb(degree, k)
            for k in range(degree + 1)
        ]
        for m in range(degree + 1)
    ]
    return np.array(of_power)


@cache
def _to_bernstein(space: Space) -> Array:
    """The same for every monomial of several terms."""
    table = np.ones((1, len(space.powers)))
    powers = space.powers.astype(int)
    for column in powers.T:
        table = (table[:, None] * bernstein(space.order)[:, column]).reshape(-1, len(powers))
    return table


def largest(stack: Array) -> Array:
    """The largest eigenvalue of each symmetric matrix, and a huge one where it is not finite."""
    return np.linalg.eigvalsh(np.nan_to_num(stack, nan=HUGE, posinf=HUGE, neginf=-HUGE))[:, -1]


def eigenvalue_bound(G: Array, powers: Array) -> tuple[Array, Array]:
    """A bound on the eigenvalues of sum d^a G_a, and each term's part in it. G is overwritten."""
    even = ~(powers % 2).any(1)
    # An even monomial stays in [0, 1]: half of its term is constant, and half can have any sign.
    G[even] /= 2
    sizes = norms(G)
    G_over_root = G / np.sqrt(sizes + TINY)[..., None, None]
    # Cauchy and Schwarz: |sum d_a G_a|^2 <= sum(s_a) |sum G_a^2 / s_a| for any s_a > 0.
    squares = np.maximum(largest((G_over_root @ G_over_root).sum(0)), 0)
    constant = largest(G[even].sum(0)) if even.any() else 0.0
    return np.maximum(np.sqrt(sizes.sum(0) * squares) + constant, 0), sizes.T @ powers


def ceiling(form: Taylor) -> tuple[Array, Array]:
    """On each cell, a bound on the eigenvalues of a symmetric part, and each term's part in it."""
    space = form.space
    G = sym(form.coefficients)
    rounding_error = norms(form.remainder) + space.order * G.shape[-1] * rounding(len(G)) * norms(
        G
    ).sum(0)
    total = largest(G[0])
    sharp = np.inf
    if G.shape[-1] == 1 and (space.order + 1) ** space.terms <= _MOST_COEFFICIENTS:
        sharp = (_to_bernstein(space) @ G[..., 0, 0]).max(0)
    parts = np.zeros((G.shape[1], space.terms))
    for start, end in zip(space.starts[1:], space.starts[2:], strict=False):
        bound, part = eigenvalue_bound(G[start:end], space.powers[start:end])
        total, parts = total + bound, parts + part
    return np.nan_to_num(np.minimum(total, sharp) + rounding_error, nan=np.inf), np.nan_to_num(
        parts
    )


def extremes(X: Taylor, known: Array) -> tuple[Array, Array]:
    """For each cell and entry: an upper bound, and minus a lower one; and about where each is.

    The first is an array (cell, row, which of the two, column), and the second has one more axis,
    of the terms. Only bounds beyond those that are `known` to be reached are made sharp.
    """
    terms, sizes = X.space.terms, X.sizes()
    # Higher degrees are small, and would take many more Bernstein coefficients.
    degree = max(k for k in range(X.space.order + 1) if (k + 1) ** terms <= _FEW_COEFFICIENTS)
    low = X.coefficients[: X.space.starts[max(degree, 1) + 1]]
    signed = np.stack((low, -low), 3)
    room = X.remainder + len(X.coefficients) * rounding(len(X.coefficients)) * sizes.sum(0)
    room = (room + sizes[max(degree, 1) + 1 :].sum(0))[:, :, None]
    values = signed[0] + sizes[1 : max(degree, 1) + 1].sum(0)[:, :, None]
    places = np.moveaxis(np.sign(signed[1 : 1 + terms]), 0, -1)
    if degree > 1:
        is_open = values + room > known
        coefficients = signed[:, is_open].T @ _to_bernstein(space(terms, degree)).T
        best = coefficients.argmax(1)
        values[is_open] = coefficients[np.arange(len(best)), best]
        places[is_open] = (
            2 * np.transpose(np.unravel_index(best, (degree + 1,) * terms)) / degree - 1
        )
    return values + room, np.nan_to_num(places)
