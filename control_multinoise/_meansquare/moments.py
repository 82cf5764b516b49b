"""The exact mean and covariance of a noisy system over time."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from .._linalg.dense import Array, halvings, sym
from .directions import Noise
from .dynamics import Dynamics
from .units import units

# Up to this many unknowns a matrix exponential is used, which stiffness cannot slow.
_DENSE_FLOW = 400
# The exponentials for this many different steps are kept.
_KEPT_STEPS = 8
# A series of a step of size 2 takes between these many terms to fall below the last fraction.
_FEWEST_TERMS, _MOST_TERMS, _NEGLIGIBLE = 5, 30, 1e-17


class Correction(NamedTuple):
    """An estimator's correction ``L[k] (innovation @ (x, u) + the output's noise)`` of the state.

    `noise` is that on [A B; C D], and `spread` the covariance of the first state.
    """

    L: Array
    innovation: Array
    noise: Noise
    V: Array
    spread: Array


class Drive(NamedTuple):
    """What moves a system beside its terms: u = inputs[k] - gains[k] x, and additive noise."""

    inputs: Array
    gains: Array | None
    W: Array | None
    correction: Correction | None = None


def speeds(dynamics: Dynamics) -> tuple[float, float]:
    """Bounds, free of the states' units, on how fast drift and noise change the second moments."""
    n = dynamics.n
    square = dynamics.part(np.arange(n), inputs=False)
    balanced = square.scaled(units(square))
    drift, noise = (float(np.linalg.norm(M, 2)) for M in (balanced.G, balanced.noise(np.eye(n))))
    return 2 * drift, noise


def ramp_generator(G: Array) -> Array:
    """The matrix that moves (x, u, du/dt) while the input is a straight line."""
    n, width = G.shape
    generator = np.eye(2 * width - n, k=width - n)
    generator[:n] = 0
    generator[:n, :width] = G
    return generator


def discrete_moments(dynamics: Dynamics, drive: Drive, start: Array) -> tuple[Array, Array]:
    """Means (time, state) and covariances (time, state, state)."""
    n = dynamics.n
    G, correction = dynamics.G, drive.correction
    spread = (correction or dynamics).noise.transposed()
    count = len(drive.inputs)
    means, covariances = np.zeros((count, n)), np.zeros((count, n, n))
    means[0], covariances[0] = start, correction.spread if correction else 0
    reads = np.eye(G.shape[1], n)
    W = 0.0 if drive.W is None else drive.W
    for k, u in enumerate(drive.inputs[:-1]):
        if drive.gains is not None:
            reads[n:] = -drive.gains[k]
        z = reads @ means[k]
        z[n:] += u
        moment = np.outer(z, z) + reads @ covariances[k] @ reads.T
        added = spread(moment)
        if correction:
            L = correction.L[k]
            G, both = dynamics.G + L @ correction.innovation, np.hstack((np.eye(n), L))
            added = both @ added @ both.T + L @ correction.V @ L.T
        means[k + 1], F = G @ z, G @ reads
        covariances[k + 1] = sym(F @ covariances[k] @ F.T + added + W)
    return means, covariances


def additive_spread(A: Array, W: Array, time: float) -> Array:
    """The covariance that additive noise builds up in some time, under x' = A x.

    Van Loan's exponential would overflow on a stiff A, so it takes a short step, which is doubled.
    """
    n = len(A)
    count = halvings(np.abs(A) * time)
    size = np.abs(W).max() or 1.0
    step = time * 0.5**count
    both = expm(np.block([[-A * step, W / size], [0 * A, A.T * step]]))
    flow = both[n:, n:].T
    spread = flow @ both[:n, n:] * (size * step)
    for _ in range(count):
        spread, flow = spread + flow @ spread @ flow.T, flow @ flow
    return sym(spread)


def _flow(
    derivative: Callable[[Array], Array], size: int, speed: float
) -> Callable[[Array, float], Array]:
    """The solution operator of a linear differential equation, exact to rounding."""
    if size <= _DENSE_FLOW:
        matrix = np.array([derivative(unit) for unit in np.eye(size)]).T
        known: dict[str, Array] = {}

        def by_exponential(v: Array, time: float) -> Array:
            if (key := f"{time:.13g}") not in known:
                if len(known) > _KEPT_STEPS:
                    known.clear()
                known[key] = expm(matrix * time)
            return known[key] @ v

        return by_exponential

    def by_series(v: Array, time: float) -> Array:
        pieces = max(ceil(speed * time / 2), 1)
        for _ in range(pieces):
            term = v
            for order in range(1, _MOST_TERMS):
                term = derivative(term) * (time / pieces / order)
                v = v + term
                if order > _FEWEST_TERMS and (np.abs(term) <= _NEGLIGIBLE * np.abs(v)).all():
                    break
        return v

    return by_series


def continuous_moments(
    dynamics: Dynamics, times: Array, drive: Drive, start: Array
) -> tuple[Array, Array]:
    """As `discrete_moments`, with the inputs joined by straight lines."""
    n, width = dynamics.G.shape
    A = dynamics.G[:, :n]
    spread = dynamics.noise.transposed()
    ramp = ramp_generator(dynamics.G)
    size = len(ramp)
    inputs = drive.inputs
    W = 0.0 if drive.W is None else drive.W

    # The covariance is driven by the mean's outer product, so the two move as one linear system.
    # Its last entry stays constant, and carries the additive noise.
    def derivative(v: Array) -> Array:
        C, Z = v[: n * n].reshape(n, n), v[n * n : -1].reshape(size, size)
        moment = Z[:width, :width].copy()
        moment[:n, :n] += C
        change = A @ C + C @ A.T + spread(moment) + v[-1] * W / level
        return np.concatenate((change.ravel(), (ramp @ Z + Z @ ramp.T).ravel(), [0.0]))

    speed = sum(speeds(dynamics))
    level = np.abs(W).max() or 1.0
    move_mean = _flow(lambda z: ramp @ z, size, speed)
    move_moments = _flow(derivative, n * n + size * size + 1, speed)
    means, covariances = np.zeros((len(times), n)), np.zeros((len(times), n, n))
    means[0] = start
    for k, step in enumerate(np.diff(times)):
        z = np.concatenate((means[k], inputs[k], (inputs[k + 1] - inputs[k]) / step))
        means[k + 1] = move_mean(z, step)[:n]
        moved = move_moments(
            np.concatenate((covariances[k].ravel(), np.outer(z, z).ravel(), [level])), step
        )
        covariances[k + 1] = sym(moved[: n * n].reshape(n, n))
    return means, covariances
