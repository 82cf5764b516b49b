"""How far a model may be wrong: robust_margin and its result."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from control import ControlDimension, ControlPlot
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from . import _checks, _plots
from ._arguments import Model, box_shape, parse
from ._digits import rounded_down, rounded_up
from ._kernels.dense import Array, is_definite, quiet
from ._kernels.dynamics import growth
from ._kernels.stability import require_stable
from ._margins import auxiliary, sdp, shared
from ._margins.bracket import Bracket, bracket
from ._margins.loop import Loop, Plant, vertices
from ._progress import Report, reporter
from .noise import NoiseTerm, term_names
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["RobustMargin", "robust_margin"]

_METHODS = ("auto", "shared", *shared.COROLLARIES, "auxiliary", "sdp")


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
        A `mu` at which the loop is not stable, if one was looked for and found.
    upper_scale : float
        The scale of the box that `worst_case` lies on, or ``inf``. The true margin lies between
        `scale` and this.
    gap : float
        ``upper_scale / scale - 1``.
    loop : MultNoiseStateSpace
        The closed loop that the margin is about.
    """

    scale: float
    weights: Array
    one_sided: bool
    method: str
    P: Array | None
    worst_case: Array | None
    upper_scale: float
    loop: MultNoiseStateSpace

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
        directions = np.array([self.loop.noise[k].A for k in chosen])

        def measure(points: Array) -> Array:
            parts = np.array_split(points, len(points) // 200 + 1)
            poles = [
                np.linalg.eigvals(self.loop.A + np.tensordot(mu, directions, 1)) for mu in parts
            ]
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
        box = "0 <= mu < bound" if self.one_sided else "|mu| < bound"
        holds = "constant or time-varying" if self.P is not None else "constant"
        columns = [["term", *term_names(self.loop.noise)]]
        columns.append(["weight", *(f"{weight:.6g}" for weight in self.weights)])
        columns.append(["bound", *map(rounded_down, self.bounds)])
        if self.worst_case is not None:
            columns.append(["unstable at", *map(rounded_up, self.worst_case)])
        widths = [max(map(len, column)) for column in columns]
        rows = [
            "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in zip(*columns, strict=True)
        ]
        if len(rows) > 21:
            rows[16:] = [f"  ... and {len(rows) - 16} more terms"]
        summary = f"Proved scale {rounded_down(self.scale)}"
        if self.worst_case is not None:
            percent = f"{100 * self.gap:.2g}" if self.gap < 0.1 else f"{100 * self.gap:.0f}"
            summary += f", unstable at {rounded_up(self.upper_scale)} (gap {percent}%)"
        elif self.scale < np.inf:
            summary += "; no unstable plant is known, so the gap to the true margin is open"
        title = f"Stable for every {holds} {box} (proved by {self.method})"
        return "\n".join((title, *rows, summary))


def uncertain_plant(model: Model, weights: Array, one_sided: Any) -> Plant:
    """The model's terms read as uncertainty, in a box of the given shape."""
    _checks.refuse_oversize_stack(len(model.terms), model.A.size + model.B.size)
    G, one_sided = model.dynamics().G, _checks.flag(one_sided, "one_sided")
    return Plant(G, model.directions(), model.variances, weights, model.discrete, one_sided)


def packaged(model: Model, loop: Loop, found: Bracket) -> RobustMargin:
    """The public form of a bracket."""
    pairs = zip(loop.directions, model.terms, strict=True)
    noise = [NoiseTerm(A, None, term.variance, term.name) for A, term in pairs]
    closed = mnss(loop.F, np.zeros((loop.n, 1)), dt=model.dt, noise=noise)
    worst = None if found.worst is None else found.worst * loop.weights + 0.0
    scale, method, P = found.proof
    return RobustMargin(
        float(scale), loop.weights, loop.one_sided, method, P, worst, found.upper, closed
    )


@quiet
def _analyse(loop: Loop, method: str, Q: Array | None, rtol: float, report: Report) -> Bracket:
    if method == "auto":
        found = bracket(loop, rtol, report, Q=Q)
    elif method == "auxiliary":
        found = Bracket(auxiliary.theorem(loop))
    else:
        if method != "sdp":
            shared.require_affordable(loop.plant)
        complaint = (
            f'method="{method}" needs mean-square stability at the terms\' variances (use smaller '
            'ones, or method="auto"), and the loop does not have it'
        )
        require_stable(loop.noisy(loop.plant.variances), complaint)
        Q = np.eye(loop.n) if Q is None else Q
        if method == "sdp":
            return Bracket(sdp.vertex_program(loop, rtol, report))
        return Bracket(
            shared.theorem(loop, Q) if method == "shared" else shared.corollary(loop, Q, method)
        )
    if not found.proof.scale:
        raise LinAlgError(
            "no box can be proved in double precision: the loop is too close to instability, or "
            "too ill-conditioned"
        )
    return found


def robust_margin(
    *args: Any,
    K: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: ArrayLike | None = None,
    one_sided: bool = False,
    method: str = "auto",
    Q: ArrayLike | None = None,
    rtol: float = 0.01,
    progress: bool = False,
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
        The gap that "auto" aims for. "sdp" bisects to a hundredth of it.
    progress : bool
        Report on standard error while working.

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
    """
    is_closed = K is not None or len(args) > 1
    gain = {"K": K} if is_closed else {}
    model, rest = parse("robust_margin", args, noise, dt, inputs=is_closed, optional=gain)
    n, m = model.B.shape
    if is_closed and rest[0] is None and not hasattr(args[0], "dt"):
        raise ControlDimension("with A and B, robust_margin needs K too: robust_margin(A, B, K)")
    K = np.zeros((m, n)) if not rest or rest[0] is None else _checks.matrix(rest[0], "K", m, n)
    method = _checks.choice(method, "method", _METHODS)
    if method in shared.COROLLARIES and not model.discrete:
        raise _checks.BadValue(f'method="{method}" has no continuous-time form; use "shared"')
    if Q is not None:
        Q = _checks.symmetric(Q, "Q", n)
        if not is_definite(Q):
            raise _checks.BadValue("Q must be positive definite")
    rtol = _checks.fraction(rtol, "rtol")
    report = reporter("robust_margin", _checks.flag(progress, "progress"))
    loop = Loop(uncertain_plant(model, box_shape(model, weights, "weights"), one_sided), K)
    which = "closed loop A - B K" if is_closed else "open loop (no gain K was given)"
    require_stable(loop.nominal, f"the nominal {which} is not stable, so it has no margin")
    return packaged(model, loop, _analyse(loop, method, Q, rtol, report))
