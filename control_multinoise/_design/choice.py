"""Which way to design, for each request."""

from .._family.loop import Plant
from .._kernels.dense import Array
from .._progress import Report, stage
from .._proof.budget import BRIEF
from .._proof.margin import Bracket, bracket
from . import paper
from .box import for_box
from .largest import RTOL, Proved, most_robust
from .quadratic import time_varying

METHODS = ("auto", *paper.ALGORITHMS, "direct")


def design(
    plant: Plant, weight: Array, method: str, backoff: float, has_box: bool, report: Report
) -> Proved:
    """A gain by one of the `METHODS`: for the box of scale 1, or else for the largest one."""
    if method in paper.ALGORITHMS:
        loop, proof = paper.by_algorithm(plant, weight, method, backoff, has_box)
        return Proved(loop, Bracket(proof))
    if plant.is_time_varying:
        return time_varying(plant, weight, backoff, has_box, report)
    if not has_box:
        return most_robust(plant, weight, backoff, report, is_exhaustive=method == "direct")[0]
    loop, proof = for_box(plant, weight, backoff, stage(report, 0, 0.8))
    return Proved(loop, bracket(loop, RTOL, stage(report, 0.8, 1), proof, BRIEF))
