"""The complex blocks of a Delta, and real systems that take a given value in one of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._linalg.delta_operator import step_of
from .._linalg.dense import Array

# A phase this near 0 or pi is taken for that, which saves the state of an all-pass filter.
_REAL_PHASE = 1e-4
# With this weight, two commuting symmetric matrices have a sum with their common eigenvectors.
_GENERIC = 0.5772156649
# Beside the fastest pole, one this slow is an integrator, and sets no frequency of interest.
_SLOWEST = 1e-4


class ComplexBlock(NamedTuple):
    """A square complex matrix of norm at most `bound`, which stands `copies` times in Delta.

    Its channels go entry by entry: the first channel of each copy, then the second of each.
    """

    size: int
    copies: int = 1
    bound: float = 1.0

    @property
    def channels(self) -> int:
        return self.size * self.copies


def channels(blocks: Sequence[ComplexBlock]) -> int:
    return sum(block.channels for block in blocks)


def places(blocks: Sequence[ComplexBlock]) -> Iterator[tuple[ComplexBlock, slice]]:
    """Each block with its channels."""
    start = 0
    for block in blocks:
        yield block, slice(start, start := start + block.channels)


def bounds(blocks: Sequence[ComplexBlock]) -> Array:
    """The bound of each channel."""
    return np.array([block.bound for block in blocks for _ in range(block.channels)])


def _first_order(phase: float, frequency: float, discrete: bool) -> Array:
    """[A B; C D] of ``+-(p - s) / (p + s)``, with that phase at that frequency."""
    lag = -phase % np.pi
    if min(lag, np.pi - lag) < _REAL_PHASE:
        return np.sign([[np.cos(phase)]])
    pole = frequency / np.tan(lag / 2)
    sign = np.sign(np.cos(phase + lag))
    # The bilinear map, which leaves continuous time alone.
    back = 1 / (1 + step_of(discrete) * pole / 2)
    root = np.sqrt(2 * pole) * back
    direct = step_of(discrete) * pole * back - 1
    return np.array([[step_of(discrete) - pole * back, root], [sign * root, sign * direct]])


def all_pass(value: np.ndarray, frequency: float, discrete: bool) -> tuple[Array, int]:
    """[A B; C D] and the order of a stable real system of gain 1 with this unitary value.

    A unitary matrix is ``O1 diag(exp(j phase)) O2`` with real orthogonal O1 and O2, and each phase
    takes a first-order all-pass filter. In discrete time the frequency is ``2 tan(angle / 2)``.
    """
    square = value.T @ value
    right = np.linalg.eigh(square.real + _GENERIC * square.imag)[1]
    phases = np.angle(np.diagonal(right.T @ square @ right)) / 2
    u, _, v = np.linalg.svd((value @ right * np.exp(-1j * phases)).real)
    left = u @ v
    filters = [_first_order(phase, frequency, discrete) for phase in phases]
    parts = np.s_[:-1, :-1], np.s_[:-1, -1:], np.s_[-1:, :-1], np.s_[-1:, -1:]
    A, B, C, D = (block_diag(*(each[part] for each in filters)) for part in parts)
    return np.block([[A, B @ right.T], [left @ C, left @ D @ right.T]]), len(A)


def random_system(
    shape: tuple[int, int], bound: float, poles: Any, discrete: bool, rng: np.random.Generator
) -> tuple[Array, int]:
    """The same for a random one, whose phase turns among these `poles`; a gain if they are None."""
    size = max(shape)
    value = rng.standard_normal((size, size)) + 0j
    frequency = 1.0
    if poles is not None:
        value += 1j * rng.standard_normal((size, size))
        speeds = np.abs(poles - step_of(discrete))
        logs = np.log(speeds[speeds > _SLOWEST * speeds.max(initial=0)])
        frequency = np.exp(rng.uniform(logs.min() - 1, logs.max() + 1) if logs.size else 0)
    u, _, v = np.linalg.svd(value)
    # The root favours large gains, since the worst plants have the largest.
    return corner(*all_pass(u @ v, frequency, discrete), shape, bound * rng.random() ** 0.5)


def corner(S: Array, n: int, shape: tuple[int, int], gain: float) -> tuple[Array, int]:
    """A system times a gain, with only so many of its first outputs and inputs."""
    S = S[: n + shape[0], : n + shape[1]].copy()
    S[n:] *= gain
    return S, n
