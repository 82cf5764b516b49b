"""A loop as independent diagonal blocks, each in coordinates that do not depend on its units."""

from typing import NamedTuple

import numpy as np

from .._kernels.balance import components, units
from .._kernels.dense import EPS, Array, Index, inverse, norm, whitener
from .._kernels.directions import Noise
from .._kernels.dynamics import Dynamics, rounding
from .._kernels.lyapunov import Solver
from .loop import Loop


class Block(NamedTuple):
    """The increment E + sum d_k H_k of one block, over the `terms` that act on it.

    `error` bounds the rounding that the change of coordinates left in E, then in each H_k.
    """

    E: Array
    H: Array
    terms: Index
    discrete: bool
    one_sided: bool
    error: Array

    @property
    def natural(self) -> float:
        """The scale at which the directions are as large as the dynamics."""
        return norm(self.E) / norm(self.H)

    def at(self, points: Array) -> Array:
        """The increment at each row of `points`."""
        return self.E + (points @ self.H.reshape(len(self.H), -1)).reshape(-1, *self.E.shape)

    def rates(self, poles: np.ndarray) -> Array:
        """The growth rate of each mode, from eigenvalues of the increment; stable below zero."""
        return poles.real + 0.5 * np.abs(poles) ** 2 if self.discrete else poles.real

    def growth(self, points: Array) -> Array:
        """The largest growth rate at each row of `points`."""
        return self.rates(np.linalg.eigvals(self.at(points))).max(-1)


def _osborne(squares: Array) -> Array:
    """The units that minimize the norm of an irreducible matrix; they are unique."""
    squares = squares - np.diag(squares.diagonal())
    logs = np.zeros(len(squares))
    for _ in range(50):
        current = squares * np.exp(2 * (logs[:, None] - logs))
        both = current + current.T
        laplacian = np.diag(both.sum(0) * (1 + 1e-10) + 1e-12 * both.max()) - both
        step = np.linalg.solve(laplacian, current.sum(0) - current.sum(1)) / 2
        logs += step / max(1.0, np.ptp(step))
        if np.ptp(step) < 1e-4:
            break
    return np.exp(logs - logs.mean())


def _size(M: Array) -> float:
    """The size of a matrix, or of a stack, in a way that its units do not change."""
    sizes = np.abs(M) if M.ndim == 2 else np.sqrt((M**2).sum(0))
    return float(np.abs(np.linalg.eigvals(sizes)).max())


def _nearly_normal(operator: Dynamics) -> Array:
    """A basis change T that makes the two Lyapunov matrices of the operator equal."""
    n = operator.n
    sides = [Solver(side, np.ones(n), None) for side in (operator, operator.transposed())]
    P, Y = (solver.solve(np.eye(n), 1e-8) for solver in sides)
    white = None if P is None else whitener(P)
    if white is None or Y is None:
        return np.eye(n)
    root = inverse(white).T
    values, vectors = np.linalg.eigh(root @ Y @ root.T)
    if not values[0] > 0:
        return np.eye(n)
    T = (vectors * values**-0.25).T @ root
    return T if np.linalg.cond(T) < 1e6 else np.eye(n)


def _block(F: Array, H: Array, terms: Index, loop: Loop) -> Block:
    n = len(F)
    operator = Dynamics(F, Noise(H), loop.discrete)
    scale = units(operator)
    balanced = operator.scaled(scale)
    E, H = balanced.E, balanced.noise.dense
    T = np.eye(n)
    if n > 1:
        relative = _size(E) / (_size(H) or _size(np.abs(E) + np.abs(H).sum(0)))
        scale = _osborne(E**2 + relative**2 * (H**2).sum(0))
        E, H = E * (scale[:, None] / scale), H * (scale[:, None] / scale)
        T = _nearly_normal(balanced.nominal.scaled(scale))
    sizes = np.sqrt((np.concatenate((E[None], H)) ** 2).sum((1, 2)))
    error = rounding(n) * np.linalg.cond(T) * sizes
    error[0] += EPS * loop.discrete
    back = inverse(T)
    return Block(T @ E @ back, T @ H @ back, terms, loop.discrete, loop.one_sided, error)


def uncertain_blocks(loop: Loop) -> list[Block]:
    """The diagonal blocks that some term acts on. The others keep their nominal poles."""
    found = []
    for states in components((loop.F != 0) | loop.H.any(0)):
        H = loop.H[:, states[:, None], states]
        terms = np.flatnonzero(H.any((1, 2)))
        if terms.size:
            found.append(_block(loop.F[states[:, None], states], H[terms], terms, loop))
    return found
