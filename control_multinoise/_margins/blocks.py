"""A loop as independent diagonal blocks, each in coordinates that do not depend on its units."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from .._kernels.balance import components, units
from .._kernels.basis import Basis
from .._kernels.dense import EPS, Array, Index, cholesky, inverse, norm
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


def _equalizer(operator: Dynamics) -> Basis | None:
    """The basis that makes the two Lyapunov matrices of the operator equal."""
    n = operator.n
    P, Y = (
        Solver(side, np.ones(n), None).solve(np.eye(n), 1e-8)
        for side in (operator, operator.transposed())
    )
    first = None if P is None else Basis.whitening(P, np.empty((0, 0)))
    root = None if Y is None else cholesky(Y)
    if first is None or root is None:
        return None
    vectors, values, _ = np.linalg.svd(first.rows @ root)
    values = np.sqrt(np.maximum(values, 1e-15 * values[0]))
    return first.then(Basis((vectors / values).T, vectors * values))


def _nearly_normal(operator: Dynamics) -> Basis:
    """A basis in which the operator has little transient growth."""
    # On the Schur form the Lyapunov matrices of repeated poles are graded, and can be factored.
    U = schur(operator.E)[1]
    basis = Basis(U.T, U)
    for _ in range(3):
        if (step := _equalizer(operator.between(*basis))) is None:
            break
        basis = basis.then(step)
        if np.linalg.cond(step.rows) < 1e3:
            break
    # The steps' own inverses are the more exact for a graded basis, a fresh one for a mild basis.
    options = basis.columns, inverse(basis.rows)
    return Basis(
        basis.rows, min(options, key=lambda back: norm(basis.rows @ back - np.eye(len(U))))
    )


def _block(F: Array, H: Array, terms: Index, loop: Loop) -> Block:
    n = len(F)
    operator = Dynamics(F, Noise(H), loop.discrete)
    scale = units(operator)
    balanced = operator.scaled(scale)
    E, H = balanced.E, balanced.noise.dense
    T, back = Basis.identity(n, 0)
    if n > 1:
        relative = _size(E) / (_size(H) or _size(np.abs(E) + np.abs(H).sum(0)))
        scale = _osborne(E**2 + relative**2 * (H**2).sum(0))
        E, H = E * (scale[:, None] / scale), H * (scale[:, None] / scale)
        T, back = _nearly_normal(balanced.nominal.scaled(scale))
    before = np.concatenate((E[None], H))
    after = T @ before @ back
    # The products round, and `back` is not quite the inverse of T.
    mismatch = norm(T @ back - np.eye(n)) + rounding(n) * norm(np.abs(T) @ np.abs(back))
    error = rounding(n) * np.linalg.norm(np.abs(T) @ np.abs(before) @ np.abs(back), axis=(1, 2))
    error += np.linalg.norm(after, axis=(1, 2)) * (2 * mismatch if mismatch < 0.5 else np.inf)
    error[0] += EPS * loop.discrete
    return Block(after[0], after[1:], terms, loop.discrete, loop.one_sided, error)


def uncertain_blocks(loop: Loop) -> list[Block]:
    """The diagonal blocks that some term acts on. The others keep their nominal poles."""
    found = []
    for states in components((loop.F != 0) | loop.H.any(0)):
        H = loop.H[:, states[:, None], states]
        terms = np.flatnonzero(H.any((1, 2)))
        if terms.size:
            found.append(_block(loop.F[states[:, None], states], H[terms], terms, loop))
    return found
