"""Lyapunov and Riccati equations with multiplicative noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arguments.costs import cost_of
from ._arguments.parsing import back_end, in_timebase, parse
from ._linalg.dense import Array, ComplexArray
from ._meansquare.mass_matrix import Mass
from ._meansquare.stability import solve_lyapunov
from ._support import checks
from .parameters import nominal_of

__all__ = ["mcare", "mclyap", "mdare", "mdlyap"]


def _mass(E: Any, n: int) -> Mass | None:
    """The checked argument E, or None for the identity."""
    if E is None or np.array_equal(E := checks.matrix(E, "E", n, n), np.eye(n)):
        return None
    return Mass.of(E)


def _lyapunov(
    A: Any, Q: Any, C: Any, E: Any, *, discrete: bool, noise: Any, trans: Any, method: Any
) -> Array:
    name, twin = ("mdlyap", "mclyap") if discrete else ("mclyap", "mdlyap")
    if C is not None:
        raise checks.BadValue(
            "with C, this is a Sylvester equation, which is about two systems and has no meaning "
            "under multiplicative noise. For one without noise, use "
            f"ct.{'dlyap' if discrete else 'lyap'}"
        )
    parsed, _ = parse(name, (A,), noise, None, inputs=False, has_timebase=True)
    operator = in_timebase(parsed, discrete, name, twin).dynamics()
    mass = _mass(E, len(parsed.A))
    Q = checks.symmetric(Q, "Q", operator.n)
    is_cost = checks.flag(trans, "trans")
    if not is_cost:
        operator = operator.transposed()
        mass = mass and mass.transposed()
    if mass is None:
        return solve_lyapunov(operator, Q, back_end(method))
    return mass.solution(solve_lyapunov(mass.dynamics(operator), mass.weight(Q), back_end(method)))


def mdlyap(
    A: Any,
    Q: ArrayLike,
    C: None = None,
    E: ArrayLike | None = None,
    method: str | None = None,
    *,
    noise: Any = None,
    trans: bool = False,
) -> Array:
    """Solve ``A X A' - X + sum var_k A_k X A_k' + Q = 0``, as `control.dlyap` does without noise.

    X is the steady-state covariance under additive noise of covariance Q. The system must be
    mean-square stable. Inputs are held at zero; for a loop, pass ``sys.closed_loop(K)``.

    Parameters
    ----------
    A : StateSpace or array_like
        A discrete-time system, or its matrix A.
    Q : array_like
        Symmetric. A scalar stands for that multiple of the identity.
    C : None
        The Sylvester equation of `control.dlyap` has no meaning here, and is refused.
    E : array_like, optional
        An invertible mass matrix, for ``E x[t+1] = A x + ...``. Then ``E X E'`` stands for the
        lone X, or ``E' X E`` in the cost form.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own noise.
    trans : bool
        Solve the cost form ``A' X A - X + sum var_k A_k' X A_k + Q = 0`` instead.
    method : {None, "slycot", "scipy"}
        The back end for the noise-free equation that preconditions large problems.

    Raises
    ------
    UnstableError
        If the system is not mean-square stable.

    Examples
    --------
    >>> A, A1 = np.array([[0.5, 0.2], [0, 0.3]]), np.array([[0, 0], [1, 0]])
    >>> X = mn.mdlyap(A, np.eye(2), noise=mn.NoiseTerm(A1, variance=0.5))
    >>> np.allclose(A @ X @ A.T - X + 0.5 * A1 @ X @ A1.T + np.eye(2), 0)
    True
    """
    return _lyapunov(A, Q, C, E, discrete=True, noise=noise, trans=trans, method=method)


def mclyap(
    A: Any,
    Q: ArrayLike,
    C: None = None,
    E: ArrayLike | None = None,
    method: str | None = None,
    *,
    noise: Any = None,
    trans: bool = False,
) -> Array:
    """Solve ``A X + X A' + sum var_k A_k X A_k' + Q = 0``, as `control.lyap` does without noise.

    The continuous-time (Ito) twin of `mdlyap`, with the same arguments and errors. With E, the
    equation begins ``A X E' + E X A'``.

    Examples
    --------
    >>> X = mn.mclyap(-1, 3, noise=mn.NoiseTerm(1, variance=0.5))
    >>> X, np.allclose(-2 * X + 0.5 * X + 3, 0)
    (array([[2.]]), True)
    """
    return _lyapunov(A, Q, C, E, discrete=False, noise=noise, trans=trans, method=method)


def _riccati(
    A: Any,
    B: Any,
    weights: tuple[Any, Any, Any],
    E: Any,
    *,
    discrete: bool,
    stabilizing: Any,
    noise: Any,
    method: Any,
) -> tuple[Array, ComplexArray, Array]:
    name, twin = ("mdare", "mcare") if discrete else ("mcare", "mdare")
    if not checks.flag(stabilizing, "stabilizing"):
        raise checks.BadValue(
            "stabilizing=False asks for the anti-stabilizing solution, which has no meaning under "
            f"multiplicative noise. For an equation without noise, use ct.{name[1:]}"
        )
    checks.square(nominal_of(A), "A")  # As in python-control, these two take no system.
    parsed, _ = parse(name, (A, B), noise, None, inputs=True, has_timebase=True)
    dynamics = in_timebase(parsed, discrete, name, twin).dynamics()
    mass = _mass(E, len(parsed.A))
    Q, R, S = weights
    cost = cost_of(Q, 1 if R is None else R, S, dynamics.n, dynamics.m, cross="S")
    if mass is not None:
        dynamics = mass.dynamics(dynamics)
        cost = cost._replace(weight=mass.weight(cost.weight))
    with parsed.explaining_noise():
        X, G = cost.minimized(dynamics, back_end(method))
    if mass is None:
        return X, dynamics.poles(G), G
    return mass.solution(X), dynamics.poles(G), mass.gain(G)


def mdare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None = None,
    S: ArrayLike | None = None,
    E: ArrayLike | None = None,
    stabilizing: bool = True,
    method: str | None = None,
    *,
    noise: Any = None,
) -> tuple[Array, ComplexArray, Array]:
    """Solve the discrete Riccati equation with multiplicative noise, as `control.dare` does.

    With sums over the terms, the equation is ``X = Hxx - Hux' inv(Huu) Hux``, where::

        Hxx = Q  + A' X A + sum var_k A_k' X A_k
        Hux = S' + B' X A + sum var_k B_k' X A_k
        Huu = R  + B' X B + sum var_k B_k' X B_k

    For a positive semidefinite cost, it has a mean-square stabilizing solution if some gain
    stabilizes the system in mean square, Huu is invertible, and the cost sees every mode on the
    stability boundary. An indefinite cost is solved wherever that solution exists with Huu
    positive definite.

    Parameters
    ----------
    A, B : array_like
    Q, R, S : array_like
        Weights. A scalar Q or R stands for that multiple of the identity, and R defaults to it.
    E : array_like, optional
        An invertible mass matrix, for ``E x[t+1] = A x + B u + ...``. The left side of the
        equation is then ``E' X E``.
    stabilizing : bool
        It must be True: under noise, an anti-stabilizing solution has no meaning.
    noise : NoiseTerm or sequence of NoiseTerm, optional
    method : {None, "slycot", "scipy"}
        The back end for the noise-free equations that start and precondition the iteration.

    Returns
    -------
    X : ndarray
        The mean-square stabilizing solution.
    L : ndarray
        The eigenvalues of ``A - B G``, or of the pencil with E.
    G : ndarray
        The gain ``inv(Huu) Hux``, for ``u = -G x``.

    Raises
    ------
    UnstabilizableError
        If no gain stabilizes the system in mean square.
    numpy.linalg.LinAlgError
        If there is no stabilizing solution for another reason, or it cannot be had accurately.

    Examples
    --------
    >>> X, L, G = mn.mdare(2, 1, 1, 1, noise=mn.NoiseTerm(B=1, variance=0.1))
    >>> np.allclose(X, 1 + 4 * X - (2 * X) ** 2 / (1 + X + 0.1 * X))
    True
    """
    return _riccati(
        A, B, (Q, R, S), E, discrete=True, stabilizing=stabilizing, noise=noise, method=method
    )


def mcare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None = None,
    S: ArrayLike | None = None,
    E: ArrayLike | None = None,
    stabilizing: bool = True,
    method: str | None = None,
    *,
    noise: Any = None,
) -> tuple[Array, ComplexArray, Array]:
    """Solve the continuous Riccati equation with multiplicative noise, as `control.care` does.

    The Ito twin of `mdare`, with the same arguments, results and errors. The equation is
    ``0 = Hxx - Hux' inv(Huu) Hux``, where::

        Hxx = Q  + A' X + X A + sum var_k A_k' X A_k
        Hux = S' + B' X       + sum var_k B_k' X A_k
        Huu = R               + sum var_k B_k' X B_k

    With E, ``A' X E + E' X A`` and ``B' X E`` stand for the terms without noise.

    Examples
    --------
    >>> X, L, G = mn.mcare(1, 1, 1, 1, noise=mn.NoiseTerm(A=1, variance=0.5))
    >>> np.allclose(1 + 2 * X + 0.5 * X - X**2, 0)
    True
    """
    return _riccati(
        A, B, (Q, R, S), E, discrete=False, stabilizing=stabilizing, noise=noise, method=method
    )
