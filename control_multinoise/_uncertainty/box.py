"""The box of parameters that a call asks for, and the plant on it as the engines take it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arguments.parsing import LARGEST, ParsedSystem
from .._expressions.varying import lifted
from .._family.loop import Loop, UncertainPlant
from .._family.plant_matrix import AffineMatrix, ExpressionMatrix, PlantMatrix, simplest
from .._family.system import SystemOnBox
from .._linalg.dense import Array
from .._model.plain_systems import LOST_NOISE
from .._model.ports import with_ports
from .._model.uncertain_model import before_sampling
from .._support import checks
from .._support.warning import caution
from ..ellipsoid import Ellipsoid

# Two sides count as equal if they differ by less than this fraction, and only by the rounding of a
# range's ends.
_SAME_SIDE = 1e-9
# A mode that decays by more than this rate in one step cannot be told from zero.
_FASTEST = 30.0


class Box(NamedTuple):
    """`sides` has two rows: how far each term reaches below zero, and how far above."""

    sides: Array
    is_tolerance: bool = False  # It is a box that is wanted, and not only a shape.
    is_stated: bool = False  # It is made of the Parameters' own ranges.


def _given(parsed: ParsedSystem, sizes: Any, name: str) -> Array:
    if not isinstance(sizes, Mapping) and (sizes := checks.real_array(sizes, name)).ndim == 0:
        sizes = np.full(len(parsed.terms), sizes)
    shape = checks.per_term(sizes, name, parsed.model.names)
    if shape.min(initial=0) < 0:
        raise checks.BadValue(f"{name} must not be negative, but one is {shape.min():g}")
    if parsed.model.dynamic_blocks and not shape.any():
        return np.array([shape, shape])
    if not shape.any():
        raise checks.BadValue(f"{name} are all zero, so nothing is uncertain")
    if not 1 / LARGEST < shape.max() < LARGEST:
        raise checks.BadValue(f"{name} of size {shape.max():g} are out of range; change the units")
    return np.array([shape, shape])


def _default(parsed: ParsedSystem) -> Box:
    model = parsed.model
    sides = model.sides()
    if model.dynamic_blocks:
        return Box(sides, is_tolerance=True, is_stated=True)
    if not sides.any() and model.parameters:
        raise checks.BadValue(
            "no Parameter has a range, so nothing is uncertain: give one, or pass weights="
        )
    if not sides.any():
        raise checks.BadValue(
            "every variance is zero, and the weights default to the standard deviations: "
            "pass weights="
        )
    is_stated = bool(sides[:, model.own :].any())
    rounding = 2 * np.spacing(sides.max(0) + np.abs(model.centres))
    is_even = np.ptp(sides, axis=0) <= np.minimum(_SAME_SIDE * sides.max(0), rounding)
    return Box(np.where(is_even, sides.max(0), sides), is_stated, is_stated)


def box_of(parsed: ParsedSystem, weights: Any, bounds: Any, *, may_be_endless: bool = False) -> Box:
    """The box of `weights=` or `bounds=`; by default, the stated ranges and the deviations.

    For a design, `bounds` `may_be_endless`, which asks for the largest box of the shape.
    """
    if isinstance(bounds, Ellipsoid):
        raise checks.BadValue(
            "only robust_margin, robust_design and robust_tradeoff take an ellipsoid. Here, use "
            "the "
            'box that estimate_model gives with region="box"'
        )
    if not (parsed.terms or parsed.model.dynamic_blocks):
        raise checks.BadValue(
            "there are no noise terms, so nothing is uncertain: pass noise=NoiseTerm(...), or "
            f"write the model with a Parameter. If there were some: {LOST_NOISE}"
        )
    if may_be_endless and isinstance(bounds, (float, np.floating)) and bounds == np.inf:
        return box_of(parsed, weights, None)._replace(is_tolerance=False)
    if bounds is None:
        return _default(parsed) if weights is None else Box(_given(parsed, weights, "weights"))
    if weights is not None:
        raise checks.BadValue("give weights or bounds, not both: bounds fix the box's shape too")
    return Box(_given(parsed, bounds, "bounds"), True)


def with_block_bounds(parsed: ParsedSystem, sizes: Any) -> tuple[ParsedSystem, Any]:
    """The system with those of `weights=` or `bounds=` that name dynamic blocks; and the rest.

    A block that is not named keeps its own bound.
    """
    model = parsed.model
    if not (model.opened and model.dynamic_blocks) or sizes is None:
        return parsed, sizes
    names = {block.name: block for block in model.dynamic_blocks}
    if not isinstance(sizes, Mapping):
        if not model.terms:
            raise checks.BadValue(
                f"give the bound of an UncertainDynamics by name, as in {{{min(names)!r}: 0.5}}"
            )
        return parsed, sizes
    given = {names[key]: checks.number(x, key) for key, x in sizes.items() if key in names}
    if min(given.values(), default=1) <= 0:
        raise checks.BadValue(
            "the bound of an UncertainDynamics must be positive. To leave one out, give it the "
            "value 0 with sys.fix"
        )
    changed = {block: block._replace(bound=bound) for block, bound in given.items()}
    blocks = [changed.get(each, each) for each in model.blocks]  # type: ignore[arg-type]
    rest = {key: x for key, x in sizes.items() if key not in names}
    return parsed._replace(model=model.opened_as(model.opened.model, blocks)), rest


def required_box(parsed: ParsedSystem, bounds: Any) -> Box:
    """The box of `bounds=` for a question that also has an answer if nothing is uncertain."""
    if parsed.model.dynamic_blocks:
        return box_of(parsed, None, bounds)._replace(is_tolerance=True)
    if not parsed.terms and bounds is not None:
        raise checks.BadValue(
            f"there are bounds, but no uncertain terms. If there were some: {LOST_NOISE}"
        )
    if bounds is None and not parsed.model.sides().any():
        return Box(parsed.model.sides())
    return box_of(parsed, None, bounds)._replace(is_tolerance=True)


def uncertain_plant(parsed: ParsedSystem, sides: Array, one_sided: Any) -> UncertainPlant:
    """The model in a box with these sides. One row stands for both."""
    checks.refuse_oversize_stack(len(parsed.terms), parsed.A.size + parsed.B.size)
    one_sided = checks.flag(one_sided, "one_sided")
    sides = np.ones((2, 1)) * sides
    sides = sides[[1, 1]] if one_sided else sides
    G = parsed.dynamics().G
    directions = parsed.directions()
    model = parsed.model
    matrix: PlantMatrix = AffineMatrix.of(G, directions)
    if model.exact is not None or np.ptp(sides, axis=0).any():  # Else sparse terms stay sparse.
        whole = lifted(lifted(model.matrix())[: len(G), : G.shape[1]])
        matrix = simplest(matrix, ExpressionMatrix(whole, model.guards, model.labels, sides))
    return UncertainPlant(
        G, directions, parsed.variances, sides.max(0), parsed.discrete, one_sided, matrix
    )


def checked_decay(parsed: ParsedSystem, decay: Any) -> float:
    """A user's `decay=` as the rate for each step, or for each unit of continuous time."""
    if (rate := checks.number(decay, "decay")) < 0:
        raise checks.BadValue(
            f"decay is the rate at which every mode must die away, so it cannot be negative: for "
            f"poles to the left of {rate:g}, pass decay={-rate:g}"
        )
    if parsed.discrete and (rate := rate * parsed.period) > _FASTEST:
        advice = ". The system has no period, so that is a rate for each step: give it a dt"
        raise checks.BadValue(
            f"decay={decay:g} asks for poles within exp(-{rate:g}) of zero, which is below rounding"
            + (advice if parsed.dt is True or parsed.dt is None else "")
        )
    return rate


def demanding(
    plant: UncertainPlant, parsed: ParsedSystem, decay: Any, time_varying: Any
) -> UncertainPlant:
    """The plant with the checked `decay=` and `time_varying=`."""
    is_varying = checks.flag(time_varying, "time_varying")
    return plant._replace(decay=checked_decay(parsed, decay), is_time_varying=is_varying)


def uncertain_system(parsed: ParsedSystem, sides: Array, labels: Any = None) -> SystemOnBox:
    """A system with its inputs and outputs, in a box with these sides.

    Those are of all its terms, or of the ones with these `labels`. A term that is held becomes a
    number, so that an entry which it keeps at zero is zero.
    """
    model = parsed.model
    labels = model.labels if labels is None else labels
    pairs = zip(labels, sides.max(0) > 0, strict=True)
    held = {x: getattr(x, "nominal", 0.0) for x, is_moving in pairs if not is_moving}
    system = SystemOnBox(lifted(model.matrix()), model.n, labels, sides, parsed.discrete)
    if model.opened:
        system = with_ports(system, model.opened)
    return system.substituted(held) if held else system


def easiest_to_prove(parsed: ParsedSystem) -> ParsedSystem:
    """One that is stable exactly where a model without inputs is, for constant terms.

    If it was sampled as a whole, that is the model as it was before, which is easier to prove.
    """
    if (model := before_sampling(parsed.model)) is None:
        return parsed
    return ParsedSystem(model.matrices()[0], parsed.B, model.terms, 0, model)


def easiest_loop(parsed: ParsedSystem, sides: Array, one_sided: bool = False) -> Loop:
    return Loop(uncertain_plant(easiest_to_prove(parsed), sides, one_sided), parsed.B.T)


def for_the_paper(
    parsed: ParsedSystem, plant: UncertainPlant, method: str
) -> tuple[ParsedSystem, UncertainPlant, bool]:
    """What one of the paper's methods answers for, and whether that is only a first order."""
    if plant.is_affine:
        return parsed, plant.first_order(), False
    caution(
        f'method="{method}" is about terms that enter linearly, so it answers for sys.first_order, '
        'and proves nothing about the exact plant. The default, method="auto", does'
    )
    return parsed._replace(model=parsed.model.first_order()), plant.first_order(), True
