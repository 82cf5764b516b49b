"""Noise terms from the ways in which people know their uncertainty."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._linalg.dense import Array
from ._support import checks
from .noise import NoiseTerm, entry_term

__all__ = ["covariance_noise", "entrywise_noise"]


def entrywise_noise(
    A_variance: ArrayLike | None = None, B_variance: ArrayLike | None = None
) -> list[NoiseTerm]:
    """Make an independent noise term for each uncertain entry of A and B.

    Each term moves one entry, and is named after it, as in ``"A[1,0]"``. In a margin, each
    ``mu[k]`` is then the error of one entry.

    Parameters
    ----------
    A_variance, B_variance : array_like, optional
        The variance of each entry, in the shapes of A and B; by default zero. Give at least one.

    Returns
    -------
    list of NoiseTerm
        A term for each non-zero variance, row by row, those of A first.

    Raises
    ------
    ValueError
        If neither argument is given, or a variance is negative.

    See Also
    --------
    covariance_noise : The same for entries whose errors are correlated.
    NoiseTerm, mnss

    Examples
    --------
    >>> [(term.name, term.variance) for term in mn.entrywise_noise([[0, 0], [4, 0]], [0, 0.1])]
    [('A[1,0]', 4.0), ('B[1,0]', 0.1)]
    """
    variances = {}
    if A_variance is not None:
        variances["A"] = checks.square(A_variance, "A_variance")
    if B_variance is not None:
        rows = len(variances["A"]) if variances else None
        variances["B"] = checks.matrix(B_variance, "B_variance", rows)
    if not variances:
        raise checks.BadValue("give at least one of A_variance and B_variance")
    terms = []
    for side, matrix in variances.items():
        if (matrix < 0).any():
            raise checks.BadValue(f"{side}_variance must not be negative, but has {matrix.min():g}")
        for i, j in np.argwhere(matrix).tolist():
            where = i * matrix.shape[1] + j
            name = f"{side}[{i},{j}]"
            terms.append(entry_term(side, matrix.shape, where, float(matrix[i, j]), name))
    return terms


def terms_from_factor(factor: Array, nstates: int) -> list[NoiseTerm]:
    """A term of unit norm for each row of `factor`: one standard deviation of [A B], row by row."""
    terms = []
    for row in factor:
        size = float(np.linalg.norm(row))
        G = (row / size).reshape(nstates, -1)
        B = G[:, nstates:] if G.shape[1] > nstates else None
        terms.append(NoiseTerm(G[:, :nstates], B, size**2))
    return terms


def covariance_noise(cov: ArrayLike, nstates: int, ninputs: int) -> list[NoiseTerm]:
    r"""Make uncorrelated noise terms from the covariance of the entries of A and B.

    If :math:`g_k` lists the entries of the k-th term's ``[A_k B_k]`` row by row, and :math:`v_k` is
    its variance, then

    .. math:: \mathrm{cov} = \sum_k v_k g_k g_k^T.

    There is one term for each principal component of the correlation matrix, so the terms do not
    depend on the units of the entries.

    Parameters
    ----------
    cov : array_like
        The covariance of the entries of ``[A B]``, taken row by row: a positive semidefinite matrix
        of size ``nstates * (nstates + ninputs)``.
    nstates, ninputs : int
        The system's numbers of states and of inputs.

    Returns
    -------
    list of NoiseTerm
        The terms, with the largest variance first. Each :math:`g_k` has unit length.

    Raises
    ------
    ValueError
        If `cov` is not positive semidefinite.

    See Also
    --------
    entrywise_noise : The same for entries whose errors are independent.
    NoiseTerm, estimate_model

    Examples
    --------
    Here a and b always err together:

    >>> (term,) = mn.covariance_noise([[9, 12], [12, 16]], 1, 1)
    >>> term.A, term.B, round(term.variance, 9)
    (array([[0.6]]), array([[0.8]]), 25.0)
    """
    n = checks.count(nstates, "nstates", 1, checks.MAX_DIMENSION)
    m = checks.count(ninputs, "ninputs", 0, checks.MAX_DIMENSION)
    checks.refuse_oversize_stack(n * (n + m), n * (n + m))
    matrix = checks.covariance(cov, "cov", n * (n + m))
    noisy = np.flatnonzero(matrix.diagonal() > 0)
    deviations = np.sqrt(matrix.diagonal()[noisy])
    values, vectors = np.linalg.eigh(
        matrix[np.ix_(noisy, noisy)] / np.outer(deviations, deviations)
    )
    kept = values > 1e-14 * len(values)
    factor = np.zeros((int(kept.sum()), len(matrix)))
    factor[:, noisy] = (vectors[:, kept] * np.sqrt(values[kept])).T * deviations
    factor *= np.sign(factor[np.arange(len(factor)), np.abs(factor).argmax(1)])[:, None]
    return sorted(terms_from_factor(factor, n), key=lambda term: -term.variance)
