"""A box of real parameters together with dynamic blocks and delays, as an uncertainty set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .. import _deadline as deadline
from .._analysis import block_margin
from .._analysis.stability_margin import NOTHING_PROVED, Ask
from .._arguments.parsing import ParsedSystem
from .._family.plant_matrix import deviations
from .._linalg.dense import Array
from .._lti.block_structure import corner
from .._model.uncertain_model import UncertainModel
from .._support.progress import Report
from ..statesp import MultNoiseStateSpace
from .box import Box, uncertain_system
from .hidden_poles import naming_cancelled_pole
from .uncertainty_set import MarginFields
from .witness import Witness, warn_of_rounding, witness

# The name, the matrix [A B; C D] and the number of states of the system in each dynamic block.
NamedSystems = tuple[tuple[str, Array, int], ...]


def named_systems(model: UncertainModel, values: Sequence[tuple[Array, int]]) -> NamedSystems:
    """From the square systems that an engine found. Without those, each block is zero."""
    blocks = model.dynamic_blocks
    values = values or [(np.zeros(block.shape), 0) for block in blocks]
    pairs = zip(blocks, values, strict=True)
    return tuple((block.name, *corner(*each, block.shape, 1.0)) for block, each in pairs)


def in_radians(frequency: float | None, parsed: ParsedSystem) -> float | None:
    """An engine's frequency, for each unit of time."""
    if frequency is None or not parsed.discrete:
        return frequency
    return 2 * float(np.arctan(frequency / 2)) / parsed.period


def block_witness(model: UncertainModel, found: block_margin.BlockBracket) -> Witness | None:
    real = found.incumbent.real
    system, point = found.incumbent.system, found.bracket.worst
    if point is None or (found.incumbent.is_real and system.delayed is None):
        return witness(model.visible, real.loop, found.bracket)
    is_undefined = system.delayed is not None and system.is_undefined(point)
    mu = deviations(point, system.sides) + 0.0
    return Witness(mu, found.bracket.upper, is_undefined, is_borderline=False)


def margin_with_blocks(
    parsed: ParsedSystem, box: Box, ask: Ask, rtol: float, report: Report, *, one_sided: Any = False
) -> MarginFields:
    """The margin of a closed loop."""
    model = parsed.model
    sides = box.sides[[1, 1]] if one_sided else box.sides
    complaint = (
        "the nominal system is not stable, so it has no margin (if it is an open loop, close it)"
    )
    with naming_cancelled_pole(parsed):
        found = block_margin.bracket(
            uncertain_system(parsed, sides),
            rtol,
            ask,
            report,
            complaint=complaint,
            one_sided=one_sided,
        )
    scale = found.bracket.proof.scale
    if not (scale or deadline.has_run_out()):
        raise LinAlgError(NOTHING_PROVED)
    worst = block_witness(model, found)
    warn_of_rounding(found.bracket.rounding_effect, scale if box.is_tolerance else np.inf)
    return {
        "scale": float(scale),
        "weights": sides.min(0),
        "one_sided": one_sided,
        "method": "the mu upper bound",
        "P": None,
        "worst_case": None if worst is None else worst.mu,
        "upper_scale": np.inf if worst is None else worst.scale,
        "loop": MultNoiseStateSpace(model, dt=parsed.dt),
        "is_tolerance": box.is_tolerance,
        "sides": sides if box.is_stated else None,
        "is_undefined": worst is not None and worst.is_undefined,
        "is_borderline": worst is not None and worst.is_borderline,
        "is_out_of_time": deadline.has_run_out(),
        "worst_dynamics": () if worst is None else named_systems(model, found.bracket.block_values),
        "frequency": in_radians(found.frequency, parsed),
    }
