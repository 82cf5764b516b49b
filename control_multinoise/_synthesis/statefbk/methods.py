"""Which way to design, for each request."""

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.budget import BRIEF
from ..._analysis.stability_margin import RTOL, Bracket, bracket
from ..._family.loop import UncertainPlant
from ..._linalg.dense import Array
from ..._support.progress import Report, stage
from . import riccati_designs
from .max_margin import Proved, most_robust
from .min_cost import for_box
from .quadratic_stabilization import time_varying

METHODS = ("auto", *riccati_designs.ALGORITHMS, "direct")
# Under a time limit, the fraction of it after which the gain is settled.
_DESIGN_TIME = 0.8


def design(
    plant: UncertainPlant, weight: Array, method: str, backoff: float, has_box: bool, report: Report
) -> Proved:
    """A gain by one of the `METHODS`: for the box of scale 1, or else for the largest one."""
    if method in riccati_designs.ALGORITHMS:
        with deadline.optional(_DESIGN_TIME):
            loop, proof = riccati_designs.by_algorithm(plant, weight, method, backoff, has_box)
            return Proved(loop, Bracket(proof))
        loop, proof = riccati_designs.fallback(plant, weight)
        return Proved(loop, Bracket(proof))
    if plant.is_time_varying:
        return time_varying(plant, weight, backoff, has_box, report)
    if not has_box:
        return most_robust(plant, weight, backoff, report, is_exhaustive=method == "direct")[0]
    with deadline.part(_DESIGN_TIME):
        loop, proof = for_box(plant, weight, backoff, stage(report, 0, 0.8))
    return Proved(loop, bracket(loop, RTOL, stage(report, 0.8, 1), proof, BRIEF))
