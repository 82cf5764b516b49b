"""Random paths of a noisy system, all trials at once."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import expm

from .._linalg.dense import Array, gram_root
from .dynamics import Dynamics
from .moments import Drive, additive_spread, ramp_generator, speeds

# Draws an array of the given shape, with zero mean and unit variance.
Draw = Callable[[tuple[int, int]], Array]
# Takes (x, u) as an array (signal, trial), and gives sum w_k G_k (x, u) for fresh w.
Kick = Callable[[Array], Array]

_CHUNK_NUMBERS = 1_000_000
# A step spans at most these fractions of the time constants of the drift and of the noise.
_DRIFT_STEP, _NOISE_STEP = 0.25, 0.1
# Steps that differ by less than this fraction differ only by the rounding of the times.
_SAME_STEP = 1e-13


def with_laws(draw: Draw, laws: Mapping[int, Any], rng: np.random.Generator) -> Draw:
    """Draws in which some terms follow a law: the chance of a loss, or the terms that they are the
    product of, which come before them."""

    def lawful(size: tuple[int, int]) -> Array:
        w = np.array(draw(size))
        for k, law in sorted(laws.items()):
            if isinstance(law, tuple):
                w[k] = w[list(law)].prod(0)
            elif 0 < law < 1:
                w[k] = (law - (rng.random(size[1]) < law)) / (law * (1 - law)) ** 0.5
        return w

    return lawful if laws else draw


def kicker(directions: Array, draw: Draw) -> Kick:
    """The random part of a step, for directions that include their standard deviations."""
    count, n, _ = directions.shape
    terms, columns = np.nonzero(directions.any(1))
    # Scale by w whichever is smaller: the directions' results, or the columns that they read.
    by_rows = count * n <= 2 * len(terms)
    matrix = directions if by_rows else np.ascontiguousarray(directions[terms, :, columns].T)

    def kick(z: Array) -> Array:
        trials = z.shape[1]
        w = draw((count, trials))
        total = np.zeros((n, trials))
        if by_rows:
            part = np.empty((n, trials))
            for direction, values in zip(matrix, w, strict=True):
                total += np.multiply(direction.dot(z, out=part), values, out=part)
            return total
        chunk = max(_CHUNK_NUMBERS // trials, 1)
        for start in range(0, len(terms), chunk):
            some = slice(start, start + chunk)
            total += matrix[:, some].dot(z[columns[some]] * w[terms[some]])
        return total

    return kick


def discrete_paths(
    G: Array, kick: Kick, drive: Drive, stride: int, paths: Array, rng: np.random.Generator
) -> None:
    """Fill `paths` (time, state, trial) from its first entry, keeping each `stride`-th step.

    Where `kick` and `paths` have more rows than states, those get the noise on the outputs.
    """
    n = len(G)
    z = np.empty((G.shape[1], paths.shape[2]))
    z[:n] = paths[0, :n]

    def normal(covariance_root: Array) -> Array:
        return covariance_root @ rng.standard_normal((covariance_root.shape[1], z.shape[1]))

    if correction := drive.correction:
        z[:n] += normal(gram_root(correction.spread))
        sensors = gram_root(correction.V)
    root = None if drive.W is None else gram_root(drive.W)
    for k, u in enumerate(drive.inputs):
        is_kept, is_last = k % stride == 0, k + 1 == len(drive.inputs)
        if is_kept:
            paths[k // stride, :n] = z[:n]
        if is_last and paths.shape[1] == n:
            return
        z[n:] = u[:, None] if drive.gains is None else u[:, None] - drive.gains[k] @ z[:n]
        noise = kick(z)
        if correction:
            noise[n:] += normal(sensors)
            if not is_last:
                noise[:n] += correction.L[k] @ (correction.innovation @ z + noise[n:])
        np.add(G.dot(z), noise[:n], out=z[:n])
        if is_kept:
            paths[k // stride, n:] = noise[n:]
        if root is not None:
            z[:n] += normal(root)


def substeps(dynamics: Dynamics, times: Array) -> Array:
    """Into how many steps each interval must be cut, for a bias well below the sampling error."""
    drift, noise = speeds(dynamics)
    rate = drift / _DRIFT_STEP + noise / _NOISE_STEP if dynamics.noise.squares().any() else 0.0
    return np.maximum(np.ceil(np.diff(times) * rate), 1)


def continuous_paths(
    dynamics: Dynamics,
    kick: Kick,
    times: Array,
    drive: Drive,
    paths: Array,
    rng: np.random.Generator,
) -> None:
    """Fill `paths` by splitting: half a step of exact drift, the noise, the other half.

    The mean is exact, and the second moments are of second order in the step.
    """
    n, width = dynamics.G.shape
    ramp = ramp_generator(dynamics.G)
    last = 0.0
    z = np.empty((len(ramp), paths.shape[2]))
    intervals = zip(np.diff(times), substeps(dynamics, times), pairwise(drive.inputs), strict=True)
    for k, (length, pieces, (u, next_u)) in enumerate(intervals):
        step = length / pieces
        if abs(step - last) > _SAME_STEP * step:
            half = expm(ramp * (step / 2))
            last = step
            if drive.W is not None:
                root = gram_root(additive_spread(dynamics.G[:, :n], drive.W, step / 2))
        z[:n], z[n:] = paths[k], np.append(u, (next_u - u) / length)[:, None]
        first = np.zeros((width, z.shape[1]))
        for _ in range(int(pieces)):
            z = half @ z
            if drive.W is not None:
                z[:n] += root @ rng.standard_normal((root.shape[1], z.shape[1]))
            first[:n] = kick(z[:width]) * step**0.5
            # The noise acting on its own effect supplies the second-order term of the moments.
            z[:n] += first[:n] + kick(first) * (step / 2) ** 0.5
            z = half @ z
            if drive.W is not None:
                z[:n] += root @ rng.standard_normal((root.shape[1], z.shape[1]))
        paths[k + 1] = z[:n]
