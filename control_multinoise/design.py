"""The gain that tolerates most, or that serves a given box best: robust_design and its result."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._arguments import Model, box_of, parse
from ._costs import cost_of
from ._design import choice
from ._design.largest import Proved
from ._design.minimax import cost_matrix
from ._family.loop import Plant
from ._kernels.dense import Array, Poles, eigenvalues
from ._progress import reporting
from .margins import RobustMargin, packaged, uncertain_plant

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
    """

    K: Array
    S: Array
    E: Poles
    margin: RobustMargin

    def __str__(self) -> str:
        gain = np.array2string(self.K, precision=6, prefix="K = ")
        return f"K = {gain}\nNominal cost, trace(S): {np.trace(self.S):.6g}\n{self.margin}"


def design_problem(
    function: str,
    args: tuple[Any, ...],
    costs: tuple[Any, Any, Any],
    noise: Any,
    dt: Any,
    weights: Any,
    bounds: Any,
    one_sided: Any,
) -> tuple[Model, Plant, Array]:
    """The checked model, uncertain plant and joint weight of a design call."""
    Q, R, N = costs
    model, (Q, R, N) = parse(
        function, args, noise, dt, inputs=True, required={"Q": Q, "R": R}, optional={"N": N}
    )
    weight = cost_of(Q, R, N, *model.B.shape).semidefinite()
    return model, uncertain_plant(model, box_of(model, weights, bounds), one_sided), weight


def finished(model: Model, weight: Array, design: Proved, has_box: bool = False) -> RobustDesign:
    """The public form of a gain and its bracket."""
    loop, margin = design.loop, packaged(model, *design, has_box)
    return RobustDesign(loop.K, cost_matrix(loop, weight), eigenvalues(loop.F), margin)


def robust_design(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    one_sided: bool = False,
    method: str = "auto",
    backoff: float = 0.01,
    progress: bool | None = None,
) -> RobustDesign:
    """robust_design(sys, Q, R[, N]) or robust_design(A, B, Q, R[, N], noise=...)

    Design a gain for ``u = -K x`` together with a proof of how wrong the model may be. Without
    `bounds` the gain maximizes that margin; with them it serves that box at low cost. Bare
    matrices are discrete-time unless ``dt=0`` is given.

    Parameters
    ----------
    Q, R, N : array_like
        The weights of the cost, as for `mlqr`. Together they must be positive semidefinite.
    noise, dt, weights, one_sided, progress
        As for `robust_margin`.
    bounds : array_like, optional
        The box that the gain must be proved for: one number for each term, or one for all.
    method : str
        "shared" is the paper's Algorithm 1 (with ``one_sided=True``, as printed) and "auxiliary"
        its Algorithm 2, each with its own bound. "direct" optimizes the gain against the worst
        plants: for the largest true margin, or with `bounds` for the least worst-case trace of
        the cost matrix. "auto" makes only the first rounds of that, from the best of the two
        algorithms' gains and the plain regulator, and is never less robust than those. With
        `bounds` it is "direct".
    backoff : float
        The algorithms' limits are not attained, so they stop short by this share.

    Returns
    -------
    RobustDesign
        It unpacks as ``K, S, E, margin``.

    Raises
    ------
    UnstabilizableError
        If (A, B) is not stabilizable, or no gain is proved for `bounds`. Its `limit` is the share
        of the box that can be had.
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
    model, plant, weight = design_problem(
        "robust_design", args, (Q, R, N), noise, dt, weights, bounds, one_sided
    )
    method = _checks.choice(method, "method", choice.METHODS)
    backoff, has_box = _checks.fraction(backoff, "backoff"), bounds is not None
    with reporting("robust_design", _checks.optional_flag(progress, "progress")) as report:
        design = choice.design(plant, weight, method, backoff, has_box, report)
    return finished(model, weight, design, has_box)
