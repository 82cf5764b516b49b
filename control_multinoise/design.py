"""The gain that tolerates most, or that serves a given box best: robust_design and its result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._analysis.small_gain import ball_bracket
from ._arguments.costs import cost_of
from ._arguments.parsing import Model, parse
from ._family.loop import Plant
from ._linalg.dense import Array, Poles, eigenvalues
from ._meansquare.dynamics import Dynamics
from ._support import checks
from ._support.progress import Report, reporting
from ._support.time_base import timebase_hint
from ._synthesis.statefbk import methods, riccati_designs
from ._synthesis.statefbk.guaranteed_cost import Designer, Guarantee
from ._synthesis.statefbk.lq_cost import cost_matrix
from ._synthesis.statefbk.max_margin import Proved
from ._synthesis.statefbk.tradeoff_curve import BACKOFF, curve, front
from ._uncertainty.box import Box, box_of, demanding, for_the_paper, uncertain_plant
from ._uncertainty.ellipsoid_set import Region, region_of, require_method
from .errors import UnstabilizableError
from .margins import RobustMargin, packaged, packaged_ball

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

    def __bool__(self) -> bool:
        return bool(self.margin)

    def __str__(self) -> str:
        gain = np.array2string(self.K, precision=6, prefix="K = ")
        return f"K = {gain}\nNominal cost, trace(S): {np.trace(self.S):.6g}\n{self.margin}"


@contextmanager
def _explaining(decay: float, hint: str = "", dt: Any = 0) -> Iterator[None]:
    """Say what a decay rate has to do with a refusal, and add a hint if the box is at fault."""
    try:
        yield
    except UnstabilizableError as error:
        about = f". With decay={decay:g}, a mode that is slower than that counts as unstable"
        message = f"{error}{about * bool(decay)}{hint * bool(error.limit)}{timebase_hint(dt)}"
        raise UnstabilizableError(message, error.limit) from None


class BoxProblem(NamedTuple):
    """The checked arguments of a design for a box."""

    model: Model
    box: Box
    plant: Plant
    weight: Array
    is_first_order: bool = False

    def _explaining(self) -> AbstractContextManager[None]:
        is_estimate = len(self.model.terms) == self.plant.G.size and self.plant.discrete
        hint = '. If the box is from estimate_model, region="ellipsoid" needs far less data'
        return _explaining(self.plant.decay / self.model.period, hint * is_estimate, self.model.dt)

    def _finished(self, design: Proved) -> RobustDesign:
        margin = packaged(self.model, self.box, *design, self.is_first_order)
        loop = design.loop.without_decay
        return RobustDesign(
            loop.K, cost_matrix(loop.nominal, loop.K, self.weight), eigenvalues(loop.F), margin
        )

    def design(self, method: str, backoff: float, report: Report) -> RobustDesign:
        model, box, plant, weight, is_first_order = self
        if method in riccati_designs.ALGORITHMS:
            model, plant, is_first_order = for_the_paper(model, plant, method)
        with self._explaining():
            found = methods.design(plant, weight, method, backoff, box.is_tolerance, report)
        return BoxProblem(model, box, plant, weight, is_first_order)._finished(found)

    def curve(self, points: int, report: Report) -> list[RobustDesign]:
        with self._explaining():
            designs = curve(self.plant, self.weight, points, self.box.is_tolerance, report)
        # A gain on the way is not meant to serve the box. But stated ranges are worth a verdict.
        problem = self._replace(box=self.box._replace(is_tolerance=self.box.is_stated))
        return list(map(problem._finished, designs))


class BallProblem(NamedTuple):
    """The same for an ellipsoid."""

    region: Region
    weight: Array

    def _finished(self, found: Guarantee) -> RobustDesign:
        region, (K, proof, cost) = self.region, found
        is_whole = region.is_tolerance and proof.scale >= 1
        margin = packaged_ball(
            region, K, ball_bracket(region.sped_up, K, proof), cost if is_whole else None
        )
        loop = Dynamics(margin.loop.A, None, True)
        return RobustDesign(K, cost_matrix(loop, K, self.weight), eigenvalues(loop.G), margin)

    def _last(self, backoff: float) -> tuple[Designer, Guarantee]:
        region = self.region
        with _explaining(region.decay / (region.dt or 1)):
            try:
                designer = Designer(region.sped_up, self.weight)
                return designer, designer.served(
                    1.0 if region.is_tolerance else designer.largest_scale(backoff)
                )
            except UnstabilizableError as error:
                raise region.refusal(error) from None

    def design(self, method: str, backoff: float, report: Report) -> RobustDesign:
        require_method(method, ("auto", "direct"))
        return self._finished(self._last(backoff)[1])

    def curve(self, points: int, report: Report) -> list[RobustDesign]:
        designer, last = self._last(BACKOFF)
        scales, found = np.linspace(0, last.proof.scale, points)[1:-1], [designer.regulator(), last]
        for k, scale in enumerate(scales):
            report(f"designing gain {k + 1} of {len(scales)}", k / len(scales))
            found += filter(None, [designer.cheapest(scale)])
        designs = list(map(self._finished, found))
        return [designs[k] for k in front([(x.S.trace(), x.margin.scale) for x in designs])]


def design_problem(
    function: str,
    args: tuple[Any, ...],
    costs: tuple[Any, Any, Any],
    noise: Any,
    dt: Any,
    weights: Any,
    bounds: Any,
    one_sided: Any,
    integral_action: Any,
    decay: Any,
    time_varying: Any = False,
) -> BoxProblem | BallProblem:
    Q, R, N = costs
    names: Any = {"required": {"Q": Q, "R": R}, "optional": {"N": N}}
    model, (Q, R, N) = parse(function, args, noise, dt, inputs=True, reading="uncertainty", **names)
    if region := region_of(model, weights, bounds, one_sided, decay):
        if integral_action is not None:
            region = region.with_integrators(integral_action)
        return BallProblem(region, cost_of(Q, R, N, region.ball.n, model.B.shape[1]).semidefinite())
    if integral_action is not None:
        model = model.with_integrators(integral_action)
    weight = cost_of(Q, R, N, *model.B.shape).semidefinite()
    box = box_of(model, weights, bounds, may_be_endless=True)
    plant = uncertain_plant(model, box.sides, one_sided)
    return BoxProblem(model, box, demanding(plant, model, decay, time_varying), weight)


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
    progress: bool | None = None,
) -> RobustDesign:
    """robust_design(sys, Q, R[, N]) or robust_design(A, B, Q, R[, N], noise=...)

    Design a gain for ``u = -K x`` together with a proof of how wrong the model may be. It serves
    a box at low cost: that of `bounds`, or else the Parameters' ranges. With neither, or with
    `weights`, it maximizes the margin. Bare matrices are discrete-time unless ``dt=0`` is given.

    The margin is proved. That no other gain does better is not: "auto" and "direct" are optimal
    only locally.

    Parameters
    ----------
    Q, R, N : array_like
        The weights of the cost, as for `mlqr`. Together they must be positive semidefinite.
    noise, dt, weights, one_sided, progress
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
    problem = design_problem(
        "robust_design",
        args,
        (Q, R, N),
        noise,
        dt,
        weights,
        bounds,
        one_sided,
        integral_action,
        decay,
        time_varying,
    )
    method = checks.choice(method, "method", methods.METHODS)
    backoff = checks.fraction(backoff, "backoff")
    with reporting("robust_design", checks.optional_flag(progress, "progress")) as report:
        return problem.design(method, backoff, report)
