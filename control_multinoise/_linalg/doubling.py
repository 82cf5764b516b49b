"""The structure-preserving doubling algorithm for ``X = H + A' X inv(I + G X) A``.

Each step doubles the horizon of the Riccati recursion. Its callers check what comes back.
"""

import numpy as np

from .. import _deadline as deadline
from .dense import Array, identity, norms, solve_each, sym, transpose

# An equation that has not settled after this many steps has a pole on the boundary, to rounding.
_MOST_DOUBLINGS = 60
# Past this size of A, the iteration diverges.
_DIVERGED = 1e30


def doubled(A: Array, G: Array, H: Array, settled: float) -> tuple[Array, np.ndarray]:
    """For stacks of equations: the last iterates, and whether A has fallen below `settled`.

    The error of a solution is about ``settled**2``.
    """
    n = A.shape[-1]
    found = np.empty_like(H)
    is_settled = np.zeros(len(H), bool)
    rows = np.arange(len(H))
    for _ in range(_MOST_DOUBLINGS):
        deadline.check()
        both = solve_each(identity(n) + G @ H, np.concatenate((A, G), 2))
        At = transpose(A)
        more = A @ both
        growth = At @ H @ both[..., :n]
        A = more[..., :n]
        G = G + more[..., n:] @ At
        H = H + growth
        sizes = norms(A)
        # Where there is a solution, the iterates grow with the horizon.
        going = (sizes > settled) & (sizes < _DIVERGED) & (np.einsum("kii->k", growth) >= 0)
        if not going.all():
            found[rows] = H
            is_settled[rows] = sizes <= settled
            rows, A, G, H = rows[going], A[going], G[going], H[going]
            if not rows.size:
                break
    found[rows] = H
    return sym(found), is_settled
