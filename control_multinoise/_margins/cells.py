"""The test of one cell of the box, by a Lyapunov matrix that is a polynomial in the parameters.

Write the cell as d in [-1, 1]^p. Let P(d) be the Taylor polynomial of the matrix whose quadratic
form decays at the rate I. Its true decay is then I less terms of higher order in d. If those sum
to less than I, the decay is definite on the whole cell, so no eigenvalue there is on the stability
boundary. Cells that cover a box around a stable plant therefore prove the box stable.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from .._kernels.dense import Array, Index
from .._kernels.dynamics import midpoint, rounding
from .._kernels.lyapunov import batch_solver
from .blocks import Block

_HIGHEST_ORDER = 4
_MONOMIALS = 500


def best_order(terms: int) -> int:
    """The order of P(d). Higher orders make far fewer cells for light damping, but dearer ones."""
    orders = range(2, _HIGHEST_ORDER + 1)
    return max(
        (order for order in orders if comb(terms + order + 2, terms) <= _MONOMIALS), default=1
    )


def cell_size(block: Block, order: int) -> int:
    """The numbers that the test of one cell holds in memory."""
    return comb(len(block.H) + order + 1 + block.discrete, len(block.H)) * block.E.size


def cell_cost(block: Block, order: int) -> float:
    """The work of testing one cell, in floating-point operations with an allowance for calls."""
    n, terms = len(block.E), len(block.H)
    products = (terms + 1) * (1 + block.discrete) * comb(terms + order + block.discrete, terms)
    products += 2 * cell_size(block, order) // n**2 + 20 * comb(terms + order, terms) + 100
    return products * (2 * n**3 + 40 * n**2 + 1000)


@lru_cache(maxsize=64)
def _monomials(terms: int, degree: int) -> tuple[Array, Index]:
    """The exponents of the monomials of one degree, and where d_k takes each of one degree less."""
    every = list(combinations_with_replacement(range(terms), degree))
    place = {monomial: i for i, monomial in enumerate(every)}
    lower = list(combinations_with_replacement(range(terms), degree - 1))
    raised = [[place[tuple(sorted((*monomial, k)))] for monomial in lower] for k in range(terms)]
    exponents = np.zeros((len(every), terms))
    np.add.at(exponents, (np.arange(len(every))[:, None], np.array(every)), 1)
    return exponents, np.array(raised)


def _raised(factors: Array, coefficients: Array, degree: int) -> Array:
    """The coefficients of (sum d_k factors[k]) times a polynomial of degree `degree` - 1."""
    exponents, places = _monomials(len(factors), degree)
    result = np.zeros((len(exponents), *coefficients.shape[1:]))
    for factor, place in zip(factors, places, strict=True):
        result[place] += factor @ coefficients
    return result


def _norms(stack: Array) -> Array:
    return np.sqrt(np.einsum("...ij,...ij->...", stack, stack))


def _largest(stack: Array) -> Array:
    return np.linalg.eigvalsh(np.nan_to_num(stack, nan=1e100, posinf=1e100, neginf=-1e100))[:, -1]


def _remainder(G: Array, exponents: Array) -> tuple[Array, Array]:
    """A bound on the eigenvalues of sum d^a G_a over the cell, and each parameter's part in it."""
    even = ~(exponents % 2).any(1)
    # An even monomial stays in [0, 1]: half of its term is constant, and half can have any sign.
    G[even] /= 2
    sizes = _norms(G)
    G_over_root = G / np.sqrt(sizes + 1e-300)[..., None, None]
    # Cauchy and Schwarz: |sum d_a G_a|^2 <= sum(s_a) |sum G_a^2 / s_a| for any s_a > 0.
    squares = np.maximum(_largest((G_over_root @ G_over_root).sum(0)), 0)
    constant = _largest(G[even].sum(0)) if even.any() else 0.0
    return np.maximum(np.sqrt(sizes.sum(0) * squares) + constant, 0), sizes.T @ exponents


class Verdicts(NamedTuple):
    """For each cell: it is proved if `excess` < 1, and otherwise best split along `axis`."""

    excess: Array
    axis: Index
    suspect: np.ndarray  # The centre does not look stable.
    hopeless: np.ndarray  # Rounding alone would use up the decay, however small the cell.


def examine(block: Block, centres: Array, radii: Array, order: int) -> Verdicts:
    """Test the cells centres +- radii, one in each row."""
    n, discrete = len(block.E), block.discrete
    E = block.at(centres)
    M = np.broadcast_to(midpoint(E, discrete), E.shape)
    solve = batch_solver(E, discrete)
    Et, Mt = E.swapaxes(1, 2).copy(), M.swapaxes(1, 2).copy()
    Dt = radii.T[:, :, None, None] * block.H.swapaxes(1, 2)[:, None]

    def change(U: Array, known: Array) -> Array:
        half = Et @ U + known
        return half + half.swapaxes(2, 3)

    def times_M(P: Array) -> Array:
        return (Mt @ P).swapaxes(2, 3) if discrete else P

    # Degree by degree: U holds the coefficients of P(d) M(d), and G those of the change in x'Px.
    target = np.broadcast_to(-np.eye(n), (1, *E.shape))
    P = solve(target)
    suspect = ~(_largest(-P[0]) < 0)
    U = times_M(P)
    residual = _norms(change(U, np.zeros(1)) - target).sum(0)
    size_at_centre = size_of_P = _norms(P[0])
    excess, parts = np.zeros(len(E)), np.zeros(centres.shape)
    for degree in range(1, order + 2 + discrete):
        known = _raised(Dt, U, degree)
        carried = discrete and degree <= order + 1
        U = _raised(Dt / 2, P, degree).swapaxes(2, 3) if carried else np.zeros(1)
        G = change(U, known) if carried else known + known.swapaxes(2, 3)
        if degree <= order:
            P = solve(-G)
            U = U + times_M(P)
            residual += _norms(change(U, known)).sum(0)
            size_of_P = size_of_P + _norms(P).sum(0)
        else:
            bound, part = _remainder(G, _monomials(len(block.H), degree)[0])
            excess, parts = excess + bound, parts + part

    reach = np.abs(centres) + radii
    size_of_E = _norms(block.E) + reach @ _norms(block.H)
    error = block.error[0] + reach @ block.error[1:] + rounding(n) * size_of_E
    sensitivity = 2 * error * (1 + size_of_E * discrete)
    excess = np.nan_to_num((excess + residual + sensitivity * size_of_P) * (1 + 1e-9), nan=np.inf)
    hopeless = ~(sensitivity * size_at_centre < 1)
    return Verdicts(excess, np.nan_to_num(parts).argmax(1), suspect, hopeless)
