"""Robust state feedback, for a given box or for the largest: robust_design and its result."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._arguments.effort import DESIGN, working
from ._linalg.dense import Array, ComplexArray
from ._support import checks
from ._synthesis.statefbk import methods
from ._uncertainty.box_or_ellipsoid import design_problem
from ._uncertainty.uncertainty_set import Options, StateFeedback
from .margins import RobustMargin

__all__ = ["RobustDesign", "robust_design"]


class RobustDesign(NamedTuple):
    """A state-feedback gain and its proved margin: the result of `robust_design`.

    It unpacks as ``K, S, E, margin``. In an ``if``, it is true where its margin is.

    Attributes
    ----------
    K : ndarray
        The gain of ``u = -K x``.
    S : ndarray
        The cost matrix of K on the nominal plant: the cost from the state x0 is ``x0' S x0``.
    E : ndarray
        The nominal closed-loop poles: the eigenvalues of ``A - B K``.
    margin : RobustMargin
        The robust stability margin that is proved for K.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    robust_design
    """

    K: Array
    S: Array
    E: ComplexArray
    margin: RobustMargin

    @property
    def is_out_of_time(self) -> bool:
        return self.margin.is_out_of_time

    def __bool__(self) -> bool:
        return bool(self.margin)

    def __str__(self) -> str:
        gain = np.array2string(self.K, precision=6, prefix="K = ")
        return f"K = {gain}\nNominal cost, trace(S): {np.trace(self.S):.6g}\n{self.margin}"


def packaged(gain: StateFeedback) -> RobustDesign:
    """The public form of a design."""
    return RobustDesign(gain.K, gain.S, gain.poles, RobustMargin(**gain.margin))


def robust_design(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: Any = None,
    bounds: Any = None,
    one_sided: bool = False,
    integral_action: ArrayLike | None = None,
    decay: float = 0.0,
    time_varying: bool = False,
    method: str = "auto",
    backoff: float = 0.01,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustDesign:
    r"""robust_design(sys, Q, R[, N]) or robust_design(A, B, Q, R[, N], noise=...)

    Design a state-feedback gain that robustly stabilizes an uncertain plant.

    The feedback ``u = -K x`` is proved to stabilize every plant within `bounds`, or else within the
    Parameters' ranges. Among such gains, it seeks the least worst-case trace of the cost matrix S,
    which for each plant is defined by

    .. math::

        x_0^T S x_0 = \sum_{t=0}^\infty
                      (x^T Q x + u^T R u + 2 x^T N u).

    In continuous time the sum is an integral. With neither `bounds` nor ranges, or with `weights`,
    it maximizes the robust stability margin instead.

    The margin is proved. That no other gain does better is not: the methods "auto" and "direct"
    find only a local optimum.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, usually a `MultNoiseStateSpace`. Give either this, or A and B.
    A, B : array_like
        The dynamics and input matrices, in place of `sys`. They are **discrete-time** unless
        ``dt=0`` is given.
    Q, R : array_like
        The state and input weights of the cost. A scalar stands for that multiple of the identity.
    N : array_like, optional
        The cross weight, by default zero. ``[[Q, N], [N', R]]`` must be positive semidefinite.
    noise : NoiseTerm or list of NoiseTerm, optional
        The directions of the model's errors. If given, they replace the system's own NoiseTerms and
        Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.
    weights : array_like, dict or Ellipsoid, optional
        The relative sizes of the deviations whose common multiple is maximized: one number for each
        uncertain element (`Parameter` or `NoiseTerm`), or a dict by name. By default the
        Parameters' ranges, and the NoiseTerms' standard deviations. See `robust_margin`.
    bounds : float, array_like, dict or Ellipsoid, optional
        In place of `weights`, how far each element may deviate from its nominal value: one number
        for all, one for each, or a dict by name. ``np.inf`` asks for the largest margin. For an
        `Ellipsoid` from `estimate_model`, the gain has the least proved bound on its cost,
        ``margin.cost_bound``, and the design fails only if no gain makes the whole region
        quadratically stable.
    one_sided : bool, optional
        If True, consider only deviations above the nominal values. The default is False.
    integral_action : array_like, optional
        A matrix C. Integrators of ``C x`` are appended to the state, and Q, N and K cover them too.
        In discrete time they are plain sums, so pass ``dt * C`` for integrals.
    decay : float, optional
        A decay rate that every pole of every plant must beat, by default 0; see `robust_margin`.
        The cost that is minimized is then weighted by ``exp(2 * decay * t)``. The result's S is
        not.
    time_varying : bool, optional
        If True, the elements may change in time, as fast as they like. "auto" and "direct" then
        find the gain together with one Lyapunov matrix for all plants (quadratic stability): for
        `bounds`, with the least bound on the cost. The default is False.
    method : str, optional
        How to find the gain. The algorithms are those of Gravell, Mohajerin Esfahani and Summers
        (2020), arXiv:2004.08019.

        * "auto" (the default) makes only the first rounds of "direct", from the best of the two
          algorithms' gains and the ordinary LQR gain. It is never less robust than those. With
          `bounds` it is "direct".
        * "direct" optimizes the gain against the worst plants: for the largest true margin, or with
          `bounds` for the least worst-case trace of the cost matrix.
        * "shared" is Algorithm 1 (as printed, with ``one_sided=True``), and "auxiliary" is
          Algorithm 2. Each comes with its own bound on the margin. If the matrices are not affine
          in the elements, they answer for the linearized ``sys.first_order``, with a
          `ModelWarning`.
    backoff : float, optional
        The two algorithms design for the most noise that can be stabilized. That limit is not
        attained, so they stop short of it by this fraction. The default is 0.01.
    time_limit : float, optional
        Seconds after which to return the best result so far. By default there is no limit.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds of work.

    Returns
    -------
    RobustDesign
        It unpacks as ``K, S, E, margin``: the gain, its nominal cost matrix, the nominal
        closed-loop poles and the `RobustMargin`.

    Raises
    ------
    UnstabilizableError
        If (A, B) is not stabilizable, or no gain is proved for the required ranges. Its `limit` is
        the fraction of those ranges for which one is.
    ValueError
        If the margin is to be maximized but has no maximum, as is usual in continuous time; or if
        the weights of the cost are not positive semidefinite.

    See Also
    --------
    robust_margin : The margin of a given gain.
    robust_tradeoff : What robustness costs.
    robust_lqg, robust_tune : Output feedback.
    control.lqr, control.dlqr : The regulator for the nominal plant alone.
    mlqr : The regulator for white noise, in place of constant errors.

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], name="mass")
    >>> sys = mn.mnss([[1, 0.1], [0.5, 1]], [[0], [0.1]], dt=0.1, noise=mass)
    >>> K, S, E, margin = mn.robust_design(sys, np.eye(2), 1)
    >>> K.round(1), margin.bounds.round(2)
    (array([[104.4,  19.9]]), array([9.94]))
    >>> mn.robust_design(sys, np.eye(2), 1, bounds=1).K.round()
    array([[26.,  7.]])
    """
    options = Options(
        weights=weights,
        bounds=bounds,
        one_sided=one_sided,
        integral_action=integral_action,
        decay=decay,
        time_varying=time_varying,
    )
    plants, weight = design_problem(
        "robust_design", args, options, noise=noise, dt=dt, Q=Q, R=R, N=N
    )
    method = checks.choice(method, "method", methods.METHODS)
    backoff = checks.fraction(backoff, "backoff")
    with working(
        "robust_design", plants.shape[0], DESIGN, progress=progress, time_limit=time_limit
    ) as report:
        return packaged(plants.design(weight, method, backoff, report))
