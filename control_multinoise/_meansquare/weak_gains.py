"""What vanishing gains do for the limit of stabilizability.

Let the noise multiply only the inputs, or the states of a stable filter of them. Gains that are
weak enough to add next to no noise then move the poles on the boundary, so only the unstable ones
count.
"""

import numpy as np
from scipy.linalg import block_diag, schur

from .._linalg.delta_operator import growth, nearest_marginal
from .._linalg.dense import EPS, norm
from .dynamics import Dynamics
from .stability import is_stable
from .units import blocks, units

# Rounding scatters a pole that is repeated up to this often; the mean of such a cluster is good to
# the second number of roundings.
_MOST_REPEATS, _MEAN_ROUNDINGS = 8, 100


def _filter(dynamics: Dynamics) -> np.ndarray | None:
    """Which states the noise depends on; None unless they are stable, and out of its reach."""
    n, squares = dynamics.n, dynamics.noise.squares()
    A, read = dynamics.G[:, :n], np.asarray(squares[:, :n].any(0))
    while (more := A[read].any(0) & ~read).any():
        read |= more
    if squares[read].any():
        return None
    is_filter = not read.any() or is_stable(
        dynamics.nominal.part(np.flatnonzero(read), inputs=False), None
    )
    return read if is_filter else None


def _is_apart(poles: np.ndarray, marginal: complex, block: Dynamics) -> bool:
    """Whether the poles around a marginal point lie outside it even on average."""
    distances = np.abs(poles - marginal)
    outside = distances[growth(poles, block.discrete) > 0].min()
    cluster = poles[
        distances
        <= 4 * max(outside, EPS ** (1 / min(block.n, _MOST_REPEATS)) * norm(block.A_delta))
    ]
    return bool(
        growth(cluster.mean(keepdims=True), block.discrete)[0]
        > _MEAN_ROUNDINGS * EPS * norm(block.G)
    )


def _unstable_rates(dynamics: Dynamics) -> list[float]:
    """The growth rates of the poles that are outside the boundary by more than rounding."""
    found = []
    for block in blocks(dynamics.nominal.part(np.arange(dynamics.n), inputs=False)):
        poles, room = np.linalg.eigvals(block.G), 4 * EPS * norm(block.G) * (block.n > 1)
        outside = poles[growth(poles, block.discrete) > 0]
        for pole, marginal in zip(outside, nearest_marginal(outside, block.discrete), strict=True):
            # Rounding scatters a repeated pole. It counts as marginal if rounding can put it back,
            # and half-way back too: the point on the boundary may belong to another pole.
            there, halfway = (
                np.linalg.svd(block.G - x * np.eye(block.n), compute_uv=False)[-1]
                for x in (marginal, (pole + marginal) / 2)
            )
            if there > room or halfway > 2 * room or _is_apart(poles, marginal, block):
                found.append(float(growth(np.array([pole]), block.discrete)[0]))
    return found


def needs_no_feedback(dynamics: Dynamics) -> bool:
    """Whether weak gains tolerate any noise."""
    if not dynamics.noise.squares().any():
        return True
    return _filter(dynamics) is not None and not _unstable_rates(dynamics)


def without_slow_modes(dynamics: Dynamics) -> Dynamics:
    """Dynamics with the same limit, which gains that do not vanish approach.

    If some modes are on or near the boundary, only the filter and the unstable modes are kept.
    """
    if (read := _filter(dynamics)) is None or not (rates := _unstable_rates(dynamics)):
        return dynamics
    balanced, discrete, edge = dynamics.scaled(units(dynamics)), dynamics.discrete, min(rates) / 2
    A = balanced.G[:, : dynamics.n][np.ix_(~read, ~read)]
    if not (np.abs(growth(np.linalg.eigvals(A), discrete)) < edge).any():
        return dynamics

    def is_unstable(real: float, imaginary: float) -> bool:
        return bool(growth(np.array([complex(real, imaginary)]), discrete)[0] > edge)

    _, basis, count = schur(A.T, sort=is_unstable)
    if count != len(rates):  # Rounding has blurred which are which.
        return dynamics
    states = np.eye(dynamics.n)
    kept = np.hstack((states[:, read], states[:, ~read] @ basis[:, :count]))
    return balanced.projected(kept.T, block_diag(kept, np.eye(dynamics.m)))
