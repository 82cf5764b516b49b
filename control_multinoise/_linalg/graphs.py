"""The pattern of a matrix as a graph: what drives what, and its triangular blocks."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .dense import Index


def upstream(pattern: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The marked states, and all that drive them, directly or not."""
    marked, new = marked.copy(), marked
    while new.any():
        new = pattern[new].any(0) & ~marked
        marked |= new
    return marked


def components(pattern: np.ndarray) -> list[Index]:
    """The states of each diagonal block, when the pattern is permuted to triangular form."""
    if (pattern | np.eye(len(pattern), dtype=bool)).all():
        return [np.arange(len(pattern))]
    count, labels = connected_components(pattern, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]
