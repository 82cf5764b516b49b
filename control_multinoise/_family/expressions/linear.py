"""Linear equations and exponentials of matrices that may vary."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import expm

from ..._kernels.balance import components
from ..._kernels.dense import EPS, Array, Index, inverse, quiet, spectral_size
from . import scalars
from .node import Node
from .scalars import Scalar
from .varying import Matrix, Varying, entries_of, lifted, of_entries, of_node, pattern, placed

# Up to this size a matrix is inverted by Cramer's rule. Its entries then stay scalar expressions,
# which every certificate takes.
_CRAMER = 3


def _determinant(entries: np.ndarray) -> Scalar:
    size = len(entries)
    return scalars.total(
        (
            round(np.linalg.det(np.eye(size)[list(order)])),
            scalars.product(1.0, *entries[range(size), order]),
        )
        for order in permutations(range(size))
    )


@quiet
def _inverse(M: Matrix) -> Any:
    nominal: Array = lifted(M).nominal
    result = inverse(nominal)
    # This condition number does not depend on the units of the rows or of the columns.
    if not len(M) * EPS * spectral_size(np.abs(result) @ np.abs(nominal)) < 1:
        raise LinAlgError("singular to working precision")
    if not isinstance(M, Varying):
        return result
    if M.blocks or len(M) > _CRAMER:
        return of_node(Node("inverse", [M.node]))
    entries, found = entries_of(M), np.empty(M.shape, object)
    factor = scalars.power(_determinant(entries), -1)
    for i, j in np.ndindex(M.shape):
        minor = np.delete(np.delete(entries, j, 0), i, 1)
        found[i, j] = scalars.product(
            (-1.0) ** (i + j), _determinant(minor) if minor.size else 1.0, factor
        )
    return of_entries(found)


def _inverses(M: Matrix, blocks: list[Index]) -> Any:
    """The inverse of a matrix that has diagonal blocks of these lengths, and nothing else."""
    if not isinstance(M, Varying) and len(blocks) == len(M) and M.diagonal().all():
        return np.diag(1 / M.diagonal())
    total, start = np.zeros(M.shape), 0
    for block in blocks:
        own = slice(start, start := start + len(block))
        total = total + placed(_inverse(M[own, own]), own, own, M.shape)
    return total


def solved(M: Matrix, X: Matrix) -> Any:
    """inv(M) X, or a LinAlgError. Only diagonal blocks are inverted, so zeros stay exact."""
    links, total = pattern(M), np.zeros(X.shape)
    is_done, blocks = np.zeros(len(M), bool), components(links) if len(M) else []
    while blocks:
        # Every block that waits for no other is solved now.
        waits = [np.delete(links[block] & ~is_done, block, 1).any() for block in blocks]
        ready = [block for block, waiting in zip(blocks, waits, strict=True) if not waiting]
        rows = np.concatenate(ready)
        own = M[rows, :]
        rest = X[rows, :] - own[:, is_done] @ total[is_done, :]
        total = total + placed(_inverses(own[:, rows], ready) @ rest, rows, slice(None), X.shape)
        is_done[rows] = True
        blocks = [block for block, waiting in zip(blocks, waits, strict=True) if waiting]
    return total


def exponential(M: Matrix) -> Any:
    if not isinstance(M, Varying):
        return expm(M)
    return of_node(Node("expm1", [M.node])) + np.eye(len(M))
