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
    """A gain and its proved margin. It unpacks as ``K, S, E, margin``.

    Attributes
    ----------
    K : ndarray
        The gain of ``u = -K x``.
    S : ndarray
        The cost matrix of K on the nominal plant: the cost from x0 is ``x0' S x0``.
    E : ndarray
        The eigenvalues of ``A - B K``.
    margin : RobustMargin
    is_out_of_time : bool
        Whether `time_limit` cut the work short.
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
    """robust_design(sys, Q, R[, N]) or robust_design(A, B, Q, R[, N], noise=...)

    Design a gain for ``u = -K x`` together with a proof of how wrong the model may be. It robustly
    stabilizes a box at low cost: that of `bounds`, or else the Parameters' ranges. With neither, or
    with `weights`, it maximizes the margin. Bare matrices are discrete-time unless ``dt=0`` is
    given.

    The margin is proved. That no other gain does better is not: "auto" and "direct" are optimal
    only locally.

    Parameters
    ----------
    Q, R, N : array_like
        The weights of the cost, as for `mlqr`. Together they must be positive semidefinite.
    noise, dt, weights, one_sided, time_limit, progress
        As for `robust_margin`.
    bounds : array_like or dict, optional
        The box that the gain must be proved for: one number for each term, or one for all.
        ``np.inf`` asks for the largest margin. For an `Ellipsoid` from `estimate_model`, the gain
        has the least proved bound on its cost, ``margin.cost_bound``, and is refused only if no
        gain has one Lyapunov matrix for the whole region.
    integral_action : array_like, optional
        As for `mlqr`: a matrix C. Integrators of ``C x`` are appended to the state, and Q, N and K
        cover them too. In discrete time they are plain sums, so pass ``dt * C`` for integrals.
    decay : float
        As for `robust_margin`: every plant of the box must decay faster than this. The cost that
        is minimized is then weighted by ``exp(2 * decay * t)``. The result's S is not.
    time_varying : bool
        As for `robust_margin`. "auto" and "direct" then find the gain together with one Lyapunov
        matrix: for `bounds`, with the least bound on the cost.
    method : str
        "shared" is the paper's Algorithm 1 (with ``one_sided=True``, as printed) and "auxiliary"
        its Algorithm 2, each with its own bound. "direct" optimizes the gain against the worst
        plants: for the largest true margin, or with `bounds` for the least worst-case trace of
        the cost matrix. "auto" makes only the first rounds of that, from the best of the two
        algorithms' gains and the plain regulator, and is never less robust than those. With
        `bounds` it is "direct". On a plant that is not affine, "shared" and "auxiliary" answer
        for its `first_order`, with a `ModelWarning`.
    backoff : float
        The algorithms' limits are not attained, so they stop short by this fraction.

    Returns
    -------
    RobustDesign
        It unpacks as ``K, S, E, margin``.

    Raises
    ------
    UnstabilizableError
        If (A, B) is not stabilizable, or no gain is proved for `bounds`. Its `limit` is the
        fraction of the box that can be had.
    ValueError
        If there are no `bounds` and the margin has no maximum, as is usual in continuous time.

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
