"""Coordinates in which a problem is well posed: units, triangular blocks, a Schur basis."""

import numpy as np
from scipy.linalg import schur

from .._linalg.dense import HUGE, Array, norm
from .._linalg.graphs import components
from .dynamics import Dynamics

# A step changes a ratio of units by a factor of e at most, so these span twenty decades.
_OSBORNE_STEPS = 50
# Far below what would show in a margin that is bracketed to 1%.
_OSBORNE_RTOL = 1e-4
# An entry this far below the terms that it sums is what a cancellation leaves of a zero.
RESOLUTION = 1e-8
# A fit ends after this many steps, or once one moves the logarithms by less than half a power of
# two.
_FIT_STEPS, _FIT_SETTLED = 20, 0.3
# Ridges on a graph's Laplacian, relative to each diagonal entry and to the whole. It is singular,
# since a common factor on all units changes nothing.
_FIT_RIDGES, _OSBORNE_RIDGES = (1e-12, 1e-14), (1e-10, 1e-12)
# Units stay within this many powers of two, so that squares of scaled entries stay finite.
_MOST_BITS = 200


def level(sizes: Array) -> float:
    """The size of a square non-negative matrix's entries that no change of units removes."""
    short_cycles = float((np.sqrt(sizes) * np.sqrt(sizes.T)).max())
    if sizes.max() <= 3 * short_cycles or not sizes.any():
        return short_cycles
    unit = short_cycles or float(np.exp(np.log(sizes[sizes > 0]).mean()))
    squares = np.minimum(sizes / unit, HUGE) ** 2
    return unit * float(np.abs(np.linalg.eigvals(squares)).max()) ** 0.5


def _fit(sizes: Array, logs: Array) -> Array:
    """Logarithms of the units that bring the non-zero `sizes` near 1, starting from `logs`.

    Norm balancing cannot do this for triangular matrices, and a plain least-squares fit is
    led astray by entries that are rounding noise. So small entries lose weight as they shrink,
    and entries that are already reasonable exert no pull.
    """
    count = len(logs)
    square = np.zeros((count, count))
    square[: len(sizes)] = sizes
    np.fill_diagonal(square, 0)
    present = square > 0
    entries = np.log(np.where(present, square, 1))
    for _ in range(_FIT_STEPS):
        current = entries + logs[:, None] - logs
        excess = (current - np.clip(current, -3 - 0.5 * np.log(count), 1)) * present
        weight = present / (1 + np.minimum(excess, 0) ** 2) ** 2
        pull = weight * excess
        if not pull.any():
            break
        weight = weight + weight.T
        laplacian = np.diag(weight.sum(0) * (1 + _FIT_RIDGES[0]) + _FIT_RIDGES[1]) - weight
        step = np.linalg.solve(laplacian, pull.sum(0) - pull.sum(1))
        logs = logs + step
        if np.ptp(step) < _FIT_SETTLED:
            break
    return logs


def units(dynamics: Dynamics) -> Array:
    """Powers of two s such that `dynamics.scaled(s)` has entries of comparable size."""
    n, count = dynamics.G.shape
    drift = np.abs(dynamics.A_delta)
    drift = drift / (level(drift[:, :n]) or 1.0)
    logs = _fit(drift, np.zeros(count))
    noise = np.sqrt(dynamics.noise.squares())
    if noise.any():
        # The noise keeps a level of its own, so that the size of the variances does not matter.
        size = level(noise[:, :n]) or (noise * np.exp(logs[:n, None] - logs)).max()
        logs = _fit(np.maximum(drift, noise / size), logs)
    return np.exp2(np.clip(np.round((logs - logs.mean()) / np.log(2)), -_MOST_BITS, _MOST_BITS))


def osborne(squares: Array) -> Array:
    """The units that minimize the norm of an irreducible matrix, given its squared entries.

    They are unique. Newton's method finds their logarithms; its ridge bridges nearly cut links.
    """
    squares = squares - np.diag(squares.diagonal())
    logs = np.zeros(len(squares))
    for _ in range(_OSBORNE_STEPS if squares.any() else 0):
        current = squares * np.exp(2 * (logs[:, None] - logs))
        both = current + current.T
        laplacian = (
            np.diag(both.sum(0) * (1 + _OSBORNE_RIDGES[0]) + _OSBORNE_RIDGES[1] * both.max()) - both
        )
        step = np.linalg.solve(laplacian, current.sum(0) - current.sum(1)) / 2
        logs += step / max(1.0, np.ptp(step))
        if np.ptp(step) < _OSBORNE_RTOL:
            break
    return np.exp(logs - logs.mean())


def coupling(dynamics: Dynamics) -> np.ndarray:
    """Whether each state (row) is driven by each state or input (column)."""
    return (dynamics.G != 0) | (dynamics.noise.squares() > 0)


def resolution(dynamics: Dynamics, K: Array | None = None) -> float:
    """Times the terms of its equation, the size below which an entry of a solution is a zero.

    In continuous time that is a time, and a gain K may make the loop far faster than the plant.
    """
    if dynamics.discrete:
        return RESOLUTION
    sizes = np.abs(dynamics.A_delta[:, : dynamics.n])
    if K is not None:
        sizes = sizes + np.abs(dynamics.A_delta[:, dynamics.n :] @ K)
    return RESOLUTION / (level(sizes) or 1.0)


def blocks(operator: Dynamics) -> list[Dynamics]:
    """The balanced diagonal blocks of an operator. It is as stable as the least stable one."""
    parts = [operator.part(states) for states in components(coupling(operator))]
    return [part.scaled(units(part)) if part.n > 1 else part for part in parts]


def _schur_basis(drift: Array, directions: Array) -> Array:
    """An orthogonal basis that makes the matrices triangular together, if any basis does."""
    mixture = np.random.default_rng(0).uniform(0.5, 1, len(directions))
    mixed = np.tensordot(mixture, directions, 1)
    return schur(drift / (norm(drift) or 1) + mixed / (norm(mixed) or 1))[1]


def uncovered(operator: Dynamics) -> Dynamics:
    """The operator in a basis that shows hidden triangular structure, such as a Jordan block.

    Solutions that are nearly singular along oblique directions become graded, which diagonal
    scaling handles. Entries at the level of rounding are taken for zero.
    """
    basis = _schur_basis(operator.A_delta, operator.noise.dense)
    return operator.projected(basis.T, basis)
