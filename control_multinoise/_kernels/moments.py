"""The exact mean and covariance of a noisy system over time."""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.linalg import expm

from .balance import units
from .dense import Array, sym
from .dynamics import Dynamics

# Up to this many unknowns a matrix exponential is used, which stiffness cannot slow.
_DENSE_FLOW = 400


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


def discrete_moments(dynamics: Dynamics, inputs: Array, start: Array) -> tuple[Array, Array]:
    """Means (time, state) and covariances (time, state, state), for inputs (time, input)."""
    n, G, spread = dynamics.n, dynamics.G, dynamics.noise.transposed()
    means, covariances = np.zeros((len(inputs), n)), np.zeros((len(inputs), n, n))
    means[0] = start
    for k, u in enumerate(inputs[:-1]):
        z = np.concatenate((means[k], u))
        moment = np.outer(z, z)
        moment[:n, :n] += covariances[k]
        means[k + 1] = G @ z
        covariances[k + 1] = sym(G[:, :n] @ covariances[k] @ G[:, :n].T + spread(moment))
    return means, covariances


def output_spread(directions: Array, means: Array, covariances: Array, inputs: Array) -> Array:
    """What terms on [C D] add to the output's covariance. Time is the first axis."""
    z, n = np.hstack((means, inputs)), means.shape[1]
    moments = z[:, :, None] * z[:, None]
    moments[:, :n, :n] += covariances
    return np.sum([G @ moments @ G.T for G in directions if G.any()] or [0.0], axis=0)


def _flow(
    derivative: Callable[[Array], Array], size: int, speed: float
) -> Callable[[Array, float], Array]:
    """The solution operator of a linear differential equation, exact to rounding."""
    if size <= _DENSE_FLOW:
        matrix = np.array([derivative(unit) for unit in np.eye(size)]).T
        known: dict[str, Array] = {}

        def by_exponential(v: Array, time: float) -> Array:
            if (key := f"{time:.13g}") not in known:
                if len(known) > 8:
                    known.clear()
                known[key] = expm(matrix * time)
            return known[key] @ v

        return by_exponential

    def by_series(v: Array, time: float) -> Array:
        pieces = max(ceil(speed * time / 2), 1)
        for _ in range(pieces):
            term = v
            for order in range(1, 30):
                term = derivative(term) * (time / pieces / order)
                v = v + term
                if order > 5 and (np.abs(term) <= 1e-17 * np.abs(v)).all():
                    break
        return v

    return by_series


def continuous_moments(
    dynamics: Dynamics, times: Array, inputs: Array, start: Array
) -> tuple[Array, Array]:
    """As `discrete_moments`, with the inputs joined by straight lines."""
    n, width = dynamics.G.shape
    A, spread, ramp = dynamics.G[:, :n], dynamics.noise.transposed(), ramp_generator(dynamics.G)
    size = len(ramp)

    # The covariance is driven by the mean's outer product, so the two move as one linear system.
    def derivative(v: Array) -> Array:
        C, Z = v[: n * n].reshape(n, n), v[n * n :].reshape(size, size)
        moment = Z[:width, :width].copy()
        moment[:n, :n] += C
        return np.append(A @ C + C @ A.T + spread(moment), ramp @ Z + Z @ ramp.T)

    speed = sum(speeds(dynamics))
    move_mean = _flow(lambda z: ramp @ z, size, speed)
    move_moments = _flow(derivative, n * n + size * size, speed)
    means, covariances = np.zeros((len(times), n)), np.zeros((len(times), n, n))
    means[0] = start
    for k, step in enumerate(np.diff(times)):
        z = np.concatenate((means[k], inputs[k], (inputs[k + 1] - inputs[k]) / step))
        means[k + 1] = move_mean(z, step)[:n]
        moved = move_moments(np.append(covariances[k], np.outer(z, z)), step)
        covariances[k + 1] = sym(moved[: n * n].reshape(n, n))
    return means, covariances
