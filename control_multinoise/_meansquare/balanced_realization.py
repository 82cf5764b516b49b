"""A balanced realization, whose two Gramians are equal, reached without spoiling the system.

Under a fast controller, the slow poles of a loop are what is left when its entries cancel to nine
digits or more. The entries are exact numbers and the poles are well defined, but a change of basis
in double precision would move them. So each step is chosen in double precision and applied in
about 30 digits, until the next one is mild.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack, schur

from .._linalg.basis import Basis
from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import (
    Array,
    identity,
    inverse,
    is_finite,
    norm,
    quiet,
    rounding,
    spectral_size,
)
from .._linalg.extended_precision import Precise, between
from .directions import Noise
from .dynamics import Dynamics
from .units import osborne, units

# A step of at most this condition number costs few enough digits to be applied in double precision.
_MILD = 1e2
# A Lyapunov matrix is trusted down to this fraction of its largest eigenvalue, so a step's
# condition number stays below about 1e6 and its inverse is accurate.
_TRUSTED = 1e-12
# After a step with a condition number below this, the next one would hardly change a thing.
_SETTLED = 30.0
# Each step gains up to six digits, and no more than 30 can be carried. So the steps end after this
# many, or before they leave a relative error this large.
_MOST_STEPS, _SPOILED = 8, 1e-12


class Coordinates(NamedTuple):
    """The states times `scale`, which holds powers of two, and then each of the `steps`.

    Only the last step is mild.
    """

    scale: Array
    steps: tuple[Basis, ...]

    def basis(self) -> Basis:
        """The whole change in double precision, in which its two sides may not be inverses."""
        return reduce(Basis.then, self.steps, Basis(np.diag(self.scale), np.diag(1 / self.scale)))

    def padded(self, size: int) -> Coordinates:
        """The same change, with more states after these that it leaves alone."""
        rest = np.eye(size - len(self.scale))
        steps = (Basis(*(block_diag(side, rest) for side in step)) for step in self.steps)
        return Coordinates(np.append(self.scale, rest.diagonal()), tuple(steps))

    def of(self, matrices: Precise) -> tuple[Array, Array]:
        """Square matrices in these coordinates, and a bound on the error of each entry."""
        matrices = matrices.scaled(self.scale[:, None] / self.scale)
        for step in self.steps[:-1]:
            matrices = _precisely(matrices, step)
        return _plainly(*matrices.rounded(), self.steps[-1])


def _precisely(matrices: Precise, step: Basis) -> Precise:
    """inv(columns) @ matrices @ columns, where `step.rows` is only near that inverse."""
    rows, columns = step
    n = len(rows)
    moved = matrices.times(columns).transposed().times(rows.T).transposed()
    mismatch, doubt = Precise.of(rows).times(columns).plus(-np.eye(n)).rounded()
    # The product is (I + mismatch) times what is wanted.
    mend = np.linalg.solve(np.eye(n) + mismatch, mismatch)
    rounding_error = (
        4 * (rounding(n) * norm(mismatch) + norm(doubt)) if norm(mismatch) < 0.5 else np.inf
    )
    error = (
        rounding_error * np.linalg.norm(moved.high, axis=-2, keepdims=True)
        + np.abs(mend) @ moved.error
    )
    return moved.plus(-mend @ moved.high, error)


def _plainly(matrices: Array, error: Array, step: Basis) -> tuple[Array, Array]:
    """The same in double precision."""
    rows, columns = step
    n = len(rows)
    moved = rows @ matrices @ columns
    error = np.abs(rows) @ (error + rounding(n) * np.abs(matrices)) @ np.abs(columns)
    mismatch = np.abs(rows @ columns - identity(n)) + rounding(n) * np.abs(rows) @ np.abs(columns)
    return moved, error + (2 * mismatch @ np.abs(moved) if norm(mismatch) < 0.5 else np.inf)


def in_basis(dynamics: Dynamics, basis: Basis) -> Dynamics:
    """The dynamics in another basis. Each dense matrix is moved in about 30 digits."""
    n = dynamics.n
    rows, columns = basis
    undone = Precise.of(rows).times(columns[:n, :n]).plus(-np.eye(n)).high
    moved = between(rows, np.concatenate((dynamics.A_delta[None], dynamics.noise.dense)), columns)
    moved -= np.linalg.solve(np.eye(n) + undone, undone) @ moved
    noise = Noise(moved[1:], dynamics.noise.between(rows, columns).sparse)
    return Dynamics(
        moved[0] + identity(*moved[0].shape) * step_of(dynamics.discrete), noise, dynamics.discrete
    )


def _made_stable(T: Array, discrete: bool) -> Array:
    """A Schur form of the delta form, slowed down if need be until its poles are stable."""
    poles = np.linalg.eigvals(T)
    worst = float(growth(poles + step_of(discrete), discrete).max())
    floor = rounding(len(T)) * (norm(T) or 1.0)
    if worst < -floor:
        return T
    # As far inside as the slowest pole is from zero, so that the slow poles keep their time scale.
    sizes = np.abs(poles)
    shift = worst + max(worst, sizes[sizes > floor].min(initial=norm(T) or 1.0))
    return (T - shift * identity(len(T))) / (1 + shift * step_of(discrete))


def _lyapunov_matrices(T: Array, noise: Noise, discrete: bool) -> tuple[Array, Array]:
    """The cost and the covariance of a stable Schur form under unit weights and some noise.

    Without the noise, nothing would say how to scale the fast modes against the slow ones, and
    the directions could come out a million times too large.
    """
    back = inverse(identity(len(T)) + T / 2) if discrete else identity(len(T))
    T = np.where(np.tril(T, -1) != 0, T @ back, np.triu(T @ back))  # The bilinear map.

    def cost(Q: Array) -> Array:
        return lapack.dtrsyl(T, T, -back.T @ Q @ back, trana="T")[0]

    def covariance(W: Array) -> Array:
        return lapack.dtrsyl(T, T, -back @ W @ back.T, tranb="T")[0]

    P = cost(identity(len(T)))
    Y = covariance(identity(len(T)))
    more_cost = cost(noise(P))
    more_input = noise.transposed()(Y)
    # The variance at which each pass through the noise adds half as much as the one before.
    variance = np.vdot(P, more_input) / np.vdot(more_cost, more_input) / 2
    if not 0 < variance < np.inf:
        return P, Y
    return P + variance * more_cost, Y + variance * covariance(more_input)


def _root(X: Array) -> Array:
    """R with R R' = X, to a factor, for an X that rounding may have left indefinite."""
    values, vectors = np.linalg.eigh(X + X.T)
    return vectors * np.sqrt(np.abs(values) / np.abs(values).max() + _TRUSTED)


def _balancing_step(A_delta: Array, noise: Noise, discrete: bool) -> Basis | None:
    """The step that makes the two Lyapunov matrices equal."""
    if len(A_delta) == 1 or not is_finite(A_delta):
        return None
    T, U = schur(A_delta)
    P, Y = _lyapunov_matrices(_made_stable(T, discrete), noise.between(U.T, U), discrete)
    if not (is_finite(P) and is_finite(Y)):
        return None
    left, right = _root(P), _root(Y)
    vectors, values, _ = np.linalg.svd(left.T @ right)
    rows = (U @ left @ (vectors / np.sqrt(values))).T
    return Basis(rows, inverse(rows))


def _unit_free(A_delta: Array, squares: Array) -> Array:
    """The scale of the states that makes A_delta and the directions smallest together."""
    if len(A_delta) == 1:
        return np.ones(1)
    sizes = np.sqrt(squares)
    scale = units(Dynamics(A_delta, Noise(sizes[None]), False))
    change = scale[:, None] / scale
    A_delta, sizes = np.abs(A_delta) * change, sizes * change
    relative = spectral_size(A_delta) / (
        spectral_size(sizes) or spectral_size(A_delta + sizes) or 1.0
    )
    return scale * osborne(A_delta**2 + ((relative or 1.0) * sizes) ** 2)


@quiet
def balanced_coordinates(A_delta: Precise, noise: Noise, discrete: bool) -> Coordinates:
    """Coordinates in which A_delta has little transient growth, and the noise is small.

    Together they must couple all the states. The result does not depend on the units they came in.
    """
    exact = _unit_free(A_delta.high, noise.squares())
    scale = np.exp2(np.round(np.log2(exact)))
    A_delta, noise = A_delta.scaled(scale[:, None] / scale), noise.scaled(exact, exact)
    steps: list[Basis] = []
    last = Basis(np.diag(exact / scale), np.diag(scale / exact))
    for _ in range(_MOST_STEPS):
        if (
            step := _balancing_step(last.rows @ A_delta.high @ last.columns, noise, discrete)
        ) is None:
            break
        both = last.then(step)
        noise = noise.between(*step)
        if np.linalg.cond(both.rows) < _MILD:
            last = both
        elif norm((moved := _precisely(A_delta, both)).error) < _SPOILED * norm(moved.high):
            steps = [*steps, both]
            A_delta = moved
            last = Basis.identity(len(scale), 0)
        else:
            break
        if np.linalg.cond(step.rows) < _SETTLED:
            break
    return Coordinates(scale, (*steps, last))
