"""The linear-quadratic regulator under multiplicative noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._arguments import back_end, parse
from ._costs import cost_of
from ._kernels.dense import Array, Poles
from ._kernels.dynamics import Dynamics

__all__ = ["mlqr"]


def mlqr(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    integral_action: ArrayLike | None = None,
    method: str | None = None,
) -> tuple[Array, Array, Poles]:
    """mlqr(sys, Q, R[, N]) or mlqr(A, B, Q, R[, N], noise=...)

    The gain of ``u = -K x`` that minimizes the expected sum (or integral) of
    ``x' Q x + u' R u + 2 x' N u`` and makes the loop mean-square stable. Bare matrices are
    **discrete-time** unless ``dt=0`` is given, where `control.lqr` takes them as continuous.

    Parameters
    ----------
    Q, R, N : array_like
        Weights. A scalar Q or R stands for that multiple of the identity. They may be
        indefinite, as long as the cost has a minimum.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own noise.
    dt : float or True, optional
        The time base of bare matrices.
    integral_action : array_like, optional
        A matrix C. As in `control.lqr`, integrators of ``C x`` are appended to the state, and
        Q, N and K cover them too. They carry no noise.
    method : {None, "slycot", "scipy"}
        The back end for the noise-free equations that start and precondition the iteration.

    Returns
    -------
    K : ndarray
    S : ndarray
        The solution of the Riccati equation of `mdare` or `mcare`. The expected cost from x0
        is ``x0' S x0``.
    E : ndarray
        The eigenvalues of ``A - B K``.

    Raises
    ------
    UnstabilizableError
        If no gain stabilizes the system in mean square. Its `limit` is the share of the
        variances that can be tolerated.

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], variance=25)
    >>> K, S, E = mn.mlqr([[1, 0.1], [0.5, 1]], [0, 0.1], np.eye(2), 1, noise=mass)
    >>> K.round(3)
    array([[48.071, 11.831]])
    """
    model, (Q, R, N) = parse(
        "mlqr", args, noise, dt, inputs=True, required={"Q": Q, "R": R}, optional={"N": N}
    )
    dynamics = model.dynamics()
    if integral_action is not None:
        C = _checks.matrix(integral_action, "integral_action", None, dynamics.n)
        dynamics = _with_integrators(dynamics, C)
    S, K = cost_of(Q, R, N, dynamics.n, dynamics.m).minimized(dynamics, back_end(method))
    return K, S, dynamics.poles(K)


def _with_integrators(plant: Dynamics, C: Array) -> Dynamics:
    n, size = plant.n, plant.n + len(C)
    rows = np.eye(size, n)
    columns = np.delete(np.eye(size + plant.m), np.s_[n:size], axis=0)
    G = rows @ plant.G @ columns
    G[n:, :n] = C
    G[n:, n:size] = np.eye(len(C)) * plant.discrete
    return Dynamics(G, plant.noise.between(rows, columns), plant.discrete)
