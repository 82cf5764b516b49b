"""Whatever may stand in a block diagram, as a formula or as a state-space model."""

from functools import reduce
from hashlib import blake2b
from typing import Any

import numpy as np
from control import (
    ControlDimension,
    InputOutputSystem,
    StateSpace,
    TransferFunction,
    common_timebase,
)

from ..._family.delays import nominal_delay
from ..._support import checks
from ..._support.time_base import timebase_hint
from ...errors import Improper
from ...parameters import Expression, entries, nodes_of, nominal_of
from .. import construction
from ..blocks import DelayBlock, DynamicBlock
from ..formulas import arithmetic, formula, plain_realization
from ..formulas.formula import Formula
from ..formulas.realization import model_of_formula
from ..uncertain_model import UncertainModel, of_block, require_defined
from .state_space import frozen_in, has_terms, model_of

NOT_THE_NOMINAL = "A result for sys.nominal would say nothing about the noisy system"
# At this order, a Pade model's phase is right to 0.2 degrees until the lag is 290 degrees.
_PADE_ORDER = 5
# A range of delays that reaches below zero by less than this fraction does so only by rounding.
_ROUNDING = 1e-12


def _is_list(value: Any) -> bool:
    return isinstance(value, (list, tuple)) or (isinstance(value, np.ndarray) and value.ndim > 0)


def members(value: Any) -> list[InputOutputSystem]:
    """The systems that an operand is, or holds as a list or an array."""
    if isinstance(value, InputOutputSystem):
        return [value]
    if not _is_list(value) or getattr(value, "dtype", object) != np.dtype(object):
        return []
    return [system for each in value for system in members(each)]


def shared_timebase(*operands: Any) -> Any:
    systems = [system for each in operands for system in members(each)]
    timebases = [system.dt for system in systems]
    if any(timebases) and 0 in timebases:
        is_default = any(x.dt is True and isinstance(x, StateSpace) for x in systems)
        raise ValueError(
            "Systems have incompatible timebases: one is in continuous time, and one in discrete "
            "time. To connect them, sample the continuous one with ct.c2d"
            + (timebase_hint(True) if is_default else "")
        )
    return reduce(common_timebase, timebases, None)


def frozen_among(*operands: Any) -> tuple[str, ...]:
    """The terms that `at` has frozen in any of the operands."""
    return tuple(sorted({x for each in operands for one in members(each) for x in frozen_in(one)}))


def coefficients(given: Any, name: str) -> formula.Coefficients:
    """One polynomial, whose coefficients may be expressions."""
    numbers = checks.real_array(nominal_of(given), name)
    if numbers.ndim > 1 and numbers.size != numbers.shape[-1]:
        raise ControlDimension(f"{name} must be one list of coefficients, highest power first")
    checks.count(numbers.size, f"the length of {name}", 1, checks.MAX_DIMENSION)
    return formula.trimmed(nodes_of(given, numbers).ravel().tolist())


def _table(given: Any, name: str) -> list[list[formula.Coefficients]]:
    """The polynomials of an argument of `control.tf`: one, or rows of them."""
    if not (_is_list(given) and any(map(_is_list, given))):
        return [[coefficients(given, name)]]
    if not all(_is_list(row) and len(row) == len(given[0]) for row in given):
        raise ControlDimension(f"{name} has rows of different lengths")
    return [[coefficients(each, name) for each in row] for row in given]


def of_coefficients(num: Any, den: Any, origin: str | None = None) -> Formula:
    """The formula of `control.tf`'s numerator and denominator. One denominator serves all."""
    origin = origin or formula.new_origin()
    tops, bottoms = _table(num, "the numerator"), _table(den, "the denominator")
    shape, other = (len(tops), len(tops[0])), (len(bottoms), len(bottoms[0]))
    if other == (1, 1):
        bottoms = [bottoms[0] * shape[1]] * shape[0]
    elif other != shape:
        raise ControlDimension(f"the numerator has shape {shape}, but the denominator {other}")

    def fraction(*pair: formula.Coefficients) -> Formula:
        top, bottom = (formula.polynomial(each) for each in pair)
        return arithmetic.fraction(top, bottom, origin)

    rows = [list(map(fraction, *pair)) for pair in zip(tops, bottoms, strict=True)]
    return arithmetic.matrix_of_fractions(rows)


def delay_formula(theta: Any, order: int | None = None) -> Formula:
    """The formula of ``exp(-theta s)``."""
    is_number = not isinstance(theta, Expression)
    block = DelayBlock(
        checks.number(theta, "theta") if is_number else theta._node, order or _PADE_ORDER
    )
    nominal = nominal_delay(block.theta)
    # An interval may be too wide where a Parameter stands twice, so only a plain range is judged.
    is_linear = is_number or theta._node.degree <= 1
    low, high = block.span()
    if nominal < 0 or (is_linear and low < -_ROUNDING * high):
        raise checks.BadValue(
            f"a delay cannot be negative, but {block.name} reaches {min(low, nominal):.6g}. For "
            "exp(-theta s), give theta itself, without the minus sign, and a range from 0 or more"
        )
    if block.theta == 0:
        return formula.unit()
    require_defined(model := of_block(block))
    return formula.system(model)


def block_value(block: DynamicBlock, value: Any, dt: Any) -> tuple[np.ndarray, int]:
    """The matrix and the number of states of what a user gave for a dynamic block."""
    if has_terms(value) or entries(value) is not None:
        raise checks.BadValue(f"the value of {block.name} must be a plain system or a number")
    if isinstance(value, InputOutputSystem):
        require_linear(value)
        common_timebase(value.dt, dt)
        model = realized(value) if isinstance(value, TransferFunction) else model_of(value)
        matrix, n = model.nominal, model.n
    else:
        matrix, n = checks.real_array(value, block.name), 0
        matrix = matrix * np.eye(*block.shape) if not matrix.ndim else np.atleast_2d(matrix)
    if (shape := (len(matrix) - n, matrix.shape[1] - n)) != block.shape:
        raise ControlDimension(f"{block.name} has shape {block.shape}, but its value has {shape}")
    return matrix, n


def require_linear(value: Any) -> None:
    if isinstance(value, InputOutputSystem) and not isinstance(
        value, (StateSpace, TransferFunction)
    ):
        # Not a TypeError, which control.feedback would swallow.
        raise ValueError(
            f"a connection with a {type(value).__name__} cannot carry multiplicative noise, so "
            f"give that part as a StateSpace system. {NOT_THE_NOMINAL}"
        )


def formula_of(value: Any) -> Formula:
    """A system, an expression, a number, or a matrix of any of those."""
    require_linear(value)
    if hasattr(value, "_as_formula"):
        return value._as_formula()
    # A plain system that is used twice is known by its name, which python-control makes unique.
    if isinstance(value, TransferFunction):
        return of_coefficients(value.num, value.den, value.name)
    if isinstance(value, StateSpace):
        model = model_of(value)
        digest = blake2b(model.nominal.tobytes(), digest_size=16).hexdigest()
        return formula.system(model, f"{value.name} {digest}")
    if members(value):
        rows = value if all(map(_is_list, value)) else [value]
        return formula.block_matrix([list(map(formula_of, row)) for row in rows])
    if isinstance(value, Expression):
        return formula.polynomial([value._node])
    if (found := entries(value)) is not None:
        return formula.system(construction.of_gain(np.atleast_2d(found), "the other operand"))
    array = checks.real_array(value, "the other operand", limited=True)
    return formula.gains(checks.matrix(np.atleast_2d(array), "the other operand"))


def realized(H: TransferFunction, **options: Any) -> UncertainModel:
    """The model of any transfer function, or the error `Improper`.

    A plain one has python-control's states wherever those are accurate. `options` go there.
    """
    if hasattr(H, "_as_formula"):
        return H._realization
    pairs = zip(H.num_array.flat, H.den_array.flat, strict=True)
    if any(len(top) > len(bottom) for top, bottom in pairs):
        raise Improper

    def typed() -> tuple[np.ndarray, ...]:
        whole = formula_of(H)
        whole = whole.args[0] if whole.op == "minimal" else whole
        return model_of_formula(whole, H.dt, is_checked=False).matrices()

    A, B, C, D = plain_realization.accurate_matrices(H, typed, **options)
    return UncertainModel(np.block([[A, B], [C, D]]), len(A), frozen=frozen_in(H))
