"""What robustness costs: the curve of nominal cost against proved margin."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlPlot
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from . import _checks, _plots
from ._design import paper
from ._digits import rounded_down
from ._kernels.dense import Array
from ._margins.bracket import BRIEF, bracket
from ._margins.loop import Loop
from ._progress import reporter
from .design import RTOL, RobustDesign, design_problem, finished, for_box
from .noise import term_names

__all__ = ["RobustTradeoff", "robust_tradeoff"]

_BACKOFF = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class RobustTradeoff:
    """Designs in order of rising cost and rising margin. It prints as a table.

    Attributes
    ----------
    designs : tuple of RobustDesign
    costs : ndarray
        The trace of each design's nominal cost matrix.
    scales : ndarray
        The scale of each design's proved box.
    bounds : ndarray
        The boxes themselves, as an array (design, term).
    gains : ndarray
        An array (design, input, state).
    """

    designs: tuple[RobustDesign, ...]

    @property
    def costs(self) -> Array:
        return np.array([np.trace(design.S) for design in self.designs])

    @property
    def scales(self) -> Array:
        return np.array([design.margin.scale for design in self.designs])

    @property
    def bounds(self) -> Array:
        return np.array([design.margin.bounds for design in self.designs])

    @property
    def gains(self) -> Array:
        return np.array([design.K for design in self.designs])

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.designs,)

    def __repr__(self) -> str:
        pairs = enumerate(zip(self.scales, self.costs, strict=True))
        rows = (f"{k:6}  {rounded_down(scale):>12}  {cost:12.6g}" for k, (scale, cost) in pairs)
        return "\n".join(("design  proved scale  nominal cost", *rows))

    def plot(self, *fmt: str, ax: Any = None, title: str | None = None, **line: Any) -> ControlPlot:
        """Plot the nominal cost against the proved margin. Other arguments style the line."""
        noise = self.designs[0].margin.loop.noise
        if len(noise) == 1:
            margins, label = self.bounds[:, 0], f"Proved bound on {term_names(noise)[0]}"
        else:
            margins, label = self.scales, "Proved scale of the box"
        return _plots.tradeoff(ax, title, margins, self.costs, label, _plots.Style(fmt, line))


def robust_tradeoff(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    weights: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    one_sided: bool = False,
    points: int = 12,
    progress: bool = False,
) -> RobustTradeoff:
    """robust_tradeoff(sys, Q, R[, N]) or robust_tradeoff(A, B, Q, R[, N], noise=...)

    Gains from the noise-free regulator to the most robust one, each with its nominal cost and its
    proved margin. They come from the paper's two algorithms, stopped ever closer to their limits;
    a gain that another beats on both counts is left out.

    Parameters
    ----------
    Q, R, N, noise, dt, weights, one_sided, progress
        As for `robust_design`.
    bounds : array_like, optional
        Use direct designs for ever larger shares of this box instead. Their proved margins are
        usually larger than their boxes. It is needed wherever `robust_design` needs it.
    points : int
        The most designs on the curve.

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]])
    >>> curve = mn.robust_tradeoff([[1, 0.1], [0.5, 1]], [0, 0.1], 1, 1, noise=mass)
    >>> curve.scales[[0, -1]].round(2), curve.costs[[0, -1]].round()
    (array([0.41, 9.94]), array([  313., 20248.]))
    """
    model, plant, weight = design_problem(
        "robust_tradeoff", args, (Q, R, N), noise, dt, weights, bounds, one_sided
    )
    points = _checks.count(points, "points", 2)
    report = reporter("robust_tradeoff", _checks.flag(progress, "progress"))
    shares = np.linspace(0, 1, points)[1:]
    paths = {method: paper.path_of(plant, method) for method in ("shared", "auxiliary")}
    candidates = [paper.design_at(plant, weight, "shared", paths["shared"], 0.0)]
    if bounds is None:
        # A margin grows about as the root of Algorithm 1's noise, and as Algorithm 2's own box.
        for (method, path), power in zip(paths.items(), (2, 1), strict=True):
            end = (1 - _BACKOFF) * paper.finite_limit(path)
            for share in shares:
                with suppress(LinAlgError):
                    candidates.append(
                        paper.design_at(plant, weight, method, path, end * share**power)
                    )
    else:
        for share in shares[::-1]:  # The largest first, so that a box out of reach fails at once.
            loop, proof = for_box(
                plant._replace(weights=plant.weights * share), weight, _BACKOFF, report
            )
            proof = proof._replace(scale=proof.scale * share)
            candidates.append(paper.Design(Loop(plant, loop.K), proof))

    designs = []
    for k, (loop, proof) in enumerate(candidates):
        report(f"proving gain {k + 1} of {len(candidates)}")
        designs.append(
            finished(model, weight, loop, bracket(loop, RTOL, known=proof, effort=BRIEF))
        )
    front: list[RobustDesign] = []
    for design in sorted(designs, key=lambda design: np.trace(design.S)):
        if not front or design.margin.scale > front[-1].margin.scale:
            front.append(design)
    chosen = np.unique(np.linspace(0, len(front) - 1, points).round().astype(int))
    return RobustTradeoff(tuple(front[k] for k in chosen))
