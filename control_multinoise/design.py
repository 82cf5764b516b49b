"""The gain that tolerates most, or that serves a given box best: robust_design and its result."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from . import _checks
from ._arguments import Model, box_shape, cost_weight, parse
from ._design import direct, paper
from ._kernels.dense import Array, Poles, eigenvalues, sym
from ._kernels.dynamics import feedback_map
from ._kernels.stability import solve_lyapunov
from ._margins.bracket import BRIEF, Bracket, bracket, searched
from ._margins.loop import Loop, Plant
from ._margins.shared import require_affordable
from ._progress import Report, reporter
from .margins import RobustMargin, packaged, uncertain_plant

__all__ = ["RobustDesign", "robust_design"]

# The gap to which the margins of designs are bracketed.
RTOL = 0.01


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
    weight = cost_weight(Q, R, N, *model.B.shape)
    if bounds is None:
        shape = box_shape(model, weights, "weights")
    elif weights is None:
        shape = box_shape(model, bounds, "bounds")
    else:
        raise _checks.BadValue("give weights or bounds, not both: bounds fix the box's shape too")
    return model, uncertain_plant(model, shape, one_sided), weight


def finished(model: Model, weight: Array, loop: Loop, found: Bracket) -> RobustDesign:
    """The public form of a gain and its bracket."""
    feedback = feedback_map(loop.K)
    S = solve_lyapunov(loop.nominal, sym(feedback.T @ weight @ feedback))
    return RobustDesign(loop.K, S, eigenvalues(loop.F), packaged(model, loop, found))


def _by_the_paper(
    plant: Plant, weight: Array, method: str, backoff: float, has_box: bool
) -> tuple[Loop, Bracket]:
    if method == "shared":
        require_affordable(plant)
    if not has_box:
        loop, proof = paper.most_robust(plant, weight, method, backoff)
    elif method == "shared":
        loop, proof = paper.shared_for_box(plant, weight, backoff)
    else:
        loop, proof = paper.auxiliary_for_box(plant, weight)
    if not proof.scale:
        raise LinAlgError(
            "Theorem 3.2 proves no box for this gain, because Q is singular or the states are "
            'badly scaled; use method="auto"'
        )
    return loop, Bracket(proof)


def _most_robust(
    plant: Plant, weight: Array, method: str, backoff: float, report: Report
) -> tuple[Loop, Bracket]:
    designs, failure = [], None
    for name in ("shared", "auxiliary"):
        report(f'designing by method="{name}"')
        try:
            designs.append(paper.most_robust(plant, weight, name, backoff))
        except LinAlgError as error:
            failure = failure or error
    if failure is not None and not designs:
        raise failure
    hopes = [searched(loop, proof.scale).upper for loop, proof in designs]
    order = np.argsort(np.negative(hopes), kind="stable")
    results: list[tuple[Loop, Bracket]] = []
    for index in order:
        if not results or hopes[index] > results[0][1].proof.scale:
            loop, proof = designs[index]
            results.append((loop, bracket(loop, RTOL, report, known=proof)))
    best = max(results, key=lambda result: result[1].proof.scale)
    if method == "direct":
        starts = [designs[index].loop.K for index in order]
        best = direct.most_robust(weight, starts, best, RTOL, report)
    if not plant.discrete and _gains_by_more_gain(*best):
        raise paper.endless_margin("the largest margin is only approached by ever larger gains")
    return best


def _gains_by_more_gain(loop: Loop, found: Bracket) -> bool:
    stronger = Loop(loop.plant, 100 * loop.K)
    if eigenvalues(stronger.F).real.max() >= 0:
        return False
    return searched(stronger, 0.1 * found.proof.scale).upper > found.upper * (1 + 1e-6)


def for_box(plant: Plant, weight: Array, backoff: float, report: Report) -> paper.Design:
    """The direct design for the box of scale 1."""
    result = direct.for_box(plant, weight, backoff, RTOL, report)
    if isinstance(result, direct.Miss) and result.is_doubtful:
        with suppress(ValueError):  # The margin may have no maximum.
            loop, (proof, _) = _most_robust(plant, weight, "direct", backoff, report)
            result = result._replace(limit=max(result.limit, proof.scale))
            if proof.scale >= 1:
                result = direct.for_box(
                    plant, weight, backoff, RTOL, report, paper.Design(loop, proof)
                )
    if isinstance(result, direct.Miss):
        raise paper.out_of_reach(plant, result.limit, "the best gain that was found and proved")
    return result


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
    progress: bool = False,
) -> RobustDesign:
    """robust_design(sys, Q, R[, N]) or robust_design(A, B, Q, R[, N], noise=...)

    Design a gain for ``u = -K x`` together with a proof of how wrong the model may be. Without
    `bounds` the gain maximizes that margin; with them it serves that box at low cost. Bare
    matrices are discrete-time unless ``dt=0`` is given.

    Parameters
    ----------
    Q, R, N : array_like
        The weights of the cost, as for `mlqr`.
    noise, dt, weights, one_sided, progress
        As for `robust_margin`.
    bounds : array_like, optional
        The box that the gain must be proved for: one number for each term, or one for all.
    method : str
        "shared" is the paper's Algorithm 1 (with ``one_sided=True``, as printed) and "auxiliary"
        its Algorithm 2, each with its own bound. "direct" optimizes the gain against the worst
        plants: for the largest true margin, or with `bounds` for the least worst-case trace of
        the cost matrix. "auto" takes the better of the two algorithms' gains by the true margin,
        and with `bounds` is "direct".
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
    method = _checks.choice(method, "method", ("auto", "shared", "auxiliary", "direct"))
    backoff = _checks.fraction(backoff, "backoff")
    report = reporter("robust_design", _checks.flag(progress, "progress"))
    report("starting")
    if method in ("shared", "auxiliary"):
        loop, found = _by_the_paper(plant, weight, method, backoff, bounds is not None)
    elif bounds is None:
        loop, found = _most_robust(plant, weight, method, backoff, report)
    else:
        loop, proof = for_box(plant, weight, backoff, report)
        found = bracket(loop, RTOL, report, known=proof, effort=BRIEF)
    return finished(model, weight, loop, found)
