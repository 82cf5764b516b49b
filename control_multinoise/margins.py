"""How far a model may be wrong: robust_margin and its result."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from control import ControlDimension, ControlPlot
from numpy.typing import ArrayLike

from . import _checks, _plots, _printout
from ._arguments import Model, box_of, parse
from ._family.loop import Loop, Plant, vertices
from ._kernels.cancellation import uncancelled
from ._kernels.dense import Array, is_definite
from ._kernels.dynamics import growth
from ._kernels.stability import require_stable
from ._progress import reporting
from ._proof.margin import METHODS, Bracket, margin
from ._proof.shared import COROLLARIES
from .noise import NoiseTerm, term_names
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["RobustMargin", "robust_margin"]


@dataclass(frozen=True, eq=False, repr=False)
class RobustMargin:
    """A box of parameters on which a loop is proved stable. It prints as a table.

    Attributes
    ----------
    bounds : ndarray
        ``scale * weights``. The loop is stable for every constant ``|mu[k]| < bounds[k]``, or
        ``0 <= mu[k] < bounds[k]`` if `one_sided`. A term of weight zero is held at zero.
    scale : float
    weights : ndarray
    one_sided : bool
    method : str
        What gave the proof.
    P : ndarray or None
        A Lyapunov matrix common to the whole box. Where there is one, the bound also holds for
        parameters that vary in time.
    worst_case : ndarray or None
        A `mu` at which the loop is not stable, if one was looked for and found. It is one joint
        point: a term by itself may go much further.
    upper_scale : float
        The scale of the box that `worst_case` lies on, or ``inf``. The true margin lies between
        `scale` and this.
    gap : float
        ``upper_scale / scale - 1``.
    loop : MultNoiseStateSpace
        The closed loop that the margin is about.
    is_tolerance : bool
        Whether `weights` is a box that was asked for with ``bounds=``.
    met : bool or None
        True if that box is proved, False if it holds `worst_case`, and None if that is undecided
        or no box was asked for.
    """

    scale: float
    weights: Array
    one_sided: bool
    method: str
    P: Array | None
    worst_case: Array | None
    upper_scale: float
    loop: MultNoiseStateSpace
    is_tolerance: bool = False

    @property
    def met(self) -> bool | None:
        """Whether the loop is stable on the whole box of `bounds=`, if that is known."""
        if not self.is_tolerance or self.scale < 1 < self.upper_scale:
            return None
        return self.scale >= 1

    @property
    def bounds(self) -> Array:
        """The half-widths of the proved box."""
        return np.where(self.weights > 0, self.scale, 0.0) * self.weights

    @property
    def gap(self) -> float:
        """How much larger than the proved box the true one can be, as a share of it."""
        if self.scale == np.inf:
            return 0.0
        return self.upper_scale / self.scale - 1 if self.scale else np.inf

    def plot(self, ax: Any = None, *, terms: Any = None, title: str | None = None) -> ControlPlot:
        """Plot stability against one term, or the stable region of a pair, with the proved box.

        With more than two terms, `terms` picks one or two by number or name, and the others are
        held at zero. The picture is sampled; only the box is proved.
        """
        names, discrete = term_names(self.loop.noise), _checks.is_discrete(self.loop.dt)
        active = np.flatnonzero(self.weights).tolist()
        chosen = active if terms is None else np.atleast_1d(np.asarray(terms, object)).tolist()
        chosen = [names.index(term) if term in names else term for term in chosen]
        if not 1 <= len(set(chosen)) == len(chosen) <= 2 or not set(chosen) <= set(active):
            raise _checks.BadValue(
                "a plot shows one or two terms of non-zero weight: choose them with terms=, by "
                f"number or name, from {', '.join(names[k] for k in active[:20])}"
            )
        shown = tuple(NoiseTerm(self.loop.noise[k].A) for k in chosen)
        # A stiff loop's own coordinates would draw rounding noise. At unit variances, the noise of
        # the moved dynamics is the moved directions.
        moved = uncancelled(Model(self.loop.A, self.loop.A[:, :0], shown, self.loop.dt).dynamics())
        A, directions = self.loop.A, np.array([term.A for term in shown])
        if moved[1] is not None:
            A, directions = moved[0].G, moved[0].noise.dense

        def measure(points: Array) -> Array:
            parts = np.array_split(points, len(points) // 200 + 1)
            poles = [np.linalg.eigvals(A + np.tensordot(mu, directions, 1)) for mu in parts]
            return growth(np.concatenate(poles), discrete).max(1) + discrete

        worst = self.worst_case
        worst = None if worst is None or np.delete(worst, chosen).any() else worst[chosen]
        size = next((s for s in (self.upper_scale, self.scale) if 0 < s < np.inf), 1.0)
        if self.worst_case is None:
            # Zoom out until the boundary shows, to make plain how much the bound gives away.
            corners = vertices(len(chosen), self.one_sided) * self.weights[chosen]
            sizes = size * 1.3 ** np.arange(25)
            size = next((s for s in sizes if measure(s * corners).max() > discrete), size)
        reach = (1.3 if len(chosen) == 1 else 2.0) * size * self.weights[chosen]
        labels = [f"Error in {names[k]}" if self.loop.noise[k].name else names[k] for k in chosen]
        high = self.bounds[chosen]
        box = np.array([np.zeros(len(high)) if self.one_sided else -high, high])
        return _plots.margin(ax, title, measure, discrete, labels, box, reach, worst)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        return _printout.margin(self, term_names(self.loop.noise))


def uncertain_plant(model: Model, weights: Array, one_sided: Any) -> Plant:
    """The model's terms read as uncertainty, in a box of the given shape."""
    _checks.refuse_oversize_stack(len(model.terms), model.A.size + model.B.size)
    G, one_sided = model.dynamics().G, _checks.flag(one_sided, "one_sided")
    return Plant(G, model.directions(), model.variances, weights, model.discrete, one_sided)


def packaged(model: Model, loop: Loop, found: Bracket, is_tolerance: bool) -> RobustMargin:
    """The public form of a bracket."""
    pairs = zip(loop.directions, model.terms, strict=True)
    noise = [NoiseTerm(A, None, term.variance, term.name) for A, term in pairs]
    closed = mnss(loop.F, np.zeros((loop.n, 1)), dt=model.dt, noise=noise)
    worst = None if found.worst is None else found.worst * loop.weights + 0.0
    scale, method, P = found.proof
    return RobustMargin(
        float(scale),
        loop.weights,
        loop.one_sided,
        method,
        P,
        worst,
        found.upper,
        closed,
        is_tolerance,
    )


def robust_margin(
    *args: Any,
    K: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    one_sided: bool = False,
    method: str = "auto",
    Q: ArrayLike | None = None,
    rtol: float = 0.01,
    progress: bool | None = None,
) -> RobustMargin:
    """robust_margin(sys[, K]) or robust_margin(A[, B, K], noise=...)

    Prove how far the model may be wrong. Each term is read as an unknown constant ``mu[k]``, and
    the result is a box of them on which ``A - B K + sum mu[k] (A_k - B_k K)`` is stable. Bare
    matrices are discrete-time unless ``dt=0`` is given.

    Parameters
    ----------
    K : array_like, optional
        The gain of ``u = -K x``. Without it, the margin is that of the open loop.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own terms.
    dt : float or True, optional
        The time base of bare matrices.
    weights : array_like, optional
        The shape of the box, one number for each term. By default the terms' standard
        deviations, so that the result's `scale` counts sigmas.
    bounds : array_like, optional
        In place of `weights`, a tolerance for each term, or one for all. The result says whether
        it is `met`. "auto" stops as soon as it knows, so its `scale` is then not the margin.
    one_sided : bool
        Consider only ``mu >= 0``.
    method : str
        "auto" brackets the true margin, and is never below the others that need no extra.
        "shared" is the paper's Theorem 3.2, and "shared-zeta", "shared-linear" and "shared-eig"
        are its corollaries (discrete time only). "auxiliary" is Theorem 4.1. "sdp" is the vertex
        program, and needs cvxpy. All but "auto" and "auxiliary" need the loop to be mean-square
        stable at the terms' variances.
    Q : array_like, optional
        The positive definite weight of Theorem 3.2; by default the identity.
    rtol : float
        The gap that "auto" aims for; a smaller one never proves less. "sdp" bisects to a
        hundredth of it.
    progress : bool, optional
        By default, work that passes two seconds shows a bar in a terminal or a notebook. True
        shows it at once, or prints lines if standard error is a pipe; False shows nothing.

    Returns
    -------
    RobustMargin

    Raises
    ------
    UnstableError
        If the nominal loop is not stable.

    Examples
    --------
    >>> print(mn.robust_margin(0.6, noise=mn.NoiseTerm(A=1, name="pole")))
    Stable for every constant |mu| < bound (proved by branch-and-bound)
      term  weight     bound  unstable at
      pole       1  0.399999     0.400001
    Proved scale 0.399999, unstable at 0.400001 (gap 0.0001%)
    >>> mn.robust_margin(0.6, noise=mn.NoiseTerm(A=1), bounds=0.3).met
    True
    """
    is_closed = K is not None or len(args) > 1
    gain = {"K": K} if is_closed else {}
    model, rest = parse("robust_margin", args, noise, dt, inputs=is_closed, optional=gain)
    n, m = model.B.shape
    if is_closed and rest[0] is None and not hasattr(args[0], "dt"):
        raise ControlDimension("with A and B, robust_margin needs K too: robust_margin(A, B, K)")
    K = np.zeros((m, n)) if not rest or rest[0] is None else _checks.matrix(rest[0], "K", m, n)
    method = _checks.choice(method, "method", METHODS)
    if method in COROLLARIES and not model.discrete:
        raise _checks.BadValue(f'method="{method}" has no continuous-time form; use "shared"')
    Q = np.eye(n) if Q is None else _checks.symmetric(Q, "Q", n)
    if not is_definite(Q):
        raise _checks.BadValue("Q must be positive definite")
    rtol, is_tolerance = _checks.fraction(rtol, "rtol"), bounds is not None
    loop = Loop(uncertain_plant(model, box_of(model, weights, bounds), one_sided), K)
    which = "closed loop A - B K" if is_closed else "open loop (no gain K was given)"
    with reporting("robust_margin", _checks.optional_flag(progress, "progress")) as report:
        require_stable(loop.nominal, f"the nominal {which} is not stable, so it has no margin")
        found = margin(loop, method, Q, rtol, is_tolerance, report)
    return packaged(model, loop, found, is_tolerance)
