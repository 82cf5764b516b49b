"""The linear-quadratic regulator under multiplicative noise."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ._arguments.costs import cost_of, costs_by_step
from ._arguments.parsing import back_end, parse
from ._linalg.dense import Array, ComplexArray
from ._meansquare.dynamics import Dynamics
from ._meansquare.finite_horizon import backward_sweep

__all__ = ["mlqr", "mlqr_finite"]


def mlqr(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    integral_action: ArrayLike | None = None,
    method: str | None = None,
) -> tuple[Array, Array, ComplexArray]:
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
        Q, N and K cover them too. They carry no noise. For the loop, pass the same C to
        `MultNoiseStateSpace.closed_loop`.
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
        If no gain stabilizes the system in mean square. Its `limit` is the fraction of the
        variances that can be tolerated.

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], variance=25)
    >>> K, S, E = mn.mlqr([[1, 0.1], [0.5, 1]], [0, 0.1], np.eye(2), 1, noise=mass)
    >>> K.round(3)
    array([[48.071, 11.831]])
    """
    parsed, (Q, R, N) = parse(
        "mlqr", args, noise, dt, inputs=True, required={"Q": Q, "R": R}, optional={"N": N}
    )
    dynamics = parsed.dynamics()
    if integral_action is not None:
        integrators = parsed.integrators(integral_action)
        left, right = map(integrators.embedding, dynamics.G.shape)
        noisy = dynamics.noise.between(left, right.T)
        dynamics = Dynamics(integrators.appended(dynamics.G), noisy, dynamics.discrete)
    with parsed.explaining_noise():
        S, K = cost_of(Q, R, N, dynamics.n, dynamics.m).minimized(dynamics, back_end(method))
    return K, S, dynamics.poles(K)


def mlqr_finite(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    horizon: int,
    Qf: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
) -> tuple[Array, Array]:
    """mlqr_finite(sys, Q, R[, N], horizon=...) or mlqr_finite(A, B, Q, R[, N], horizon=...)

    The gains of ``u[t] = -K[t] x[t]`` that minimize the expected sum of
    ``x' Q x + u' R u + 2 x' N u`` over `horizon` steps, plus ``x' Qf x`` at the end. The system is
    discrete-time, and need not be stabilizable.

    Parameters
    ----------
    Q, R, N : array_like
        As for `mlqr`, or one for each step, with time first. They may be singular or indefinite,
        as long as every input costs something at every step.
    horizon : int
    Qf : array_like, optional
        The weight on the last state; by default none.
    noise, dt
        As for `mlqr`.

    Returns
    -------
    K : ndarray
        An array (time, input, state), which the responses take as ``K=``.
    S : ndarray
        An array (time, state, state). The expected cost from x at time t is ``x' S[t] x``, and
        ``S[horizon]`` is `Qf`.

    Examples
    --------
    >>> K, S = mn.mlqr_finite(2, 1, 1, 1, horizon=2, Qf=1, noise=mn.NoiseTerm(B=1, variance=2))
    >>> K.ravel().round(3), S.ravel().round(3)
    (array([0.615, 0.5  ]), array([12.077,  4.   ,  1.   ]))
    """
    parsed, (Q, R, N) = parse(
        "mlqr_finite", args, noise, dt, inputs=True, required={"Q": Q, "R": R}, optional={"N": N}
    )
    weights, last = costs_by_step("mlqr_finite", parsed, (Q, R, N, Qf), horizon)
    return backward_sweep(parsed.dynamics(), weights, last)
