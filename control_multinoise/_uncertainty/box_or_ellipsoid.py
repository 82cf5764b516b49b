"""The uncertainty set that a call means."""

from typing import Any

from .._arguments.costs import cost_of
from .._arguments.parsing import ParsedSystem, parse
from .._linalg.dense import Array
from ..ellipsoid import Ellipsoid
from .box_set import BoxSet
from .ellipsoid_set import EllipsoidSet
from .uncertainty_set import Options, UncertaintySet


def uncertainty_set(
    parsed: ParsedSystem, options: Options, *, is_for_design: bool = False
) -> UncertaintySet:
    """An ellipsoid if `weights` or `bounds` is one, and otherwise a box."""
    if isinstance(options.bounds, Ellipsoid) or isinstance(options.weights, Ellipsoid):
        return EllipsoidSet.of(parsed, options)
    return BoxSet.of(parsed, options, is_for_design)


def design_problem(
    function: str, args: tuple[Any, ...], options: Options, *, noise: Any, dt: Any, **costs: Any
) -> tuple[UncertaintySet, Array]:
    """The set and the joint weight of a design, whose `costs` are the keywords Q, R and N."""
    names: Any = {"required": {key: costs[key] for key in "QR"}, "optional": {"N": costs["N"]}}
    parsed, (Q, R, N) = parse(
        function, args, noise, dt, inputs=True, reading="uncertainty", **names
    )
    plants = uncertainty_set(parsed, options, is_for_design=True)
    return plants, cost_of(Q, R, N, *plants.shape).semidefinite()
