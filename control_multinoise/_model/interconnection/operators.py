"""Block-diagram operations on operands of any kind, with nothing that is uncertain lost.

Without a state-space operand, the result is a formula. With one, the operands are connected state
by state, as python-control does it. Only what that cannot do goes through the formula: an improper
operand, an inverse, or a block that is typed twice, as in ``L / (1 + L)``.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from control import InputOutputSystem, StateSpace, TransferFunction

from ..._support import checks
from ..._support.warning import caution
from ...errors import Improper
from ...parameters import Expression, entries, with_system
from ..formulas import arithmetic, formula
from ..formulas.common_factors import with_common_factors
from ..formulas.formula import Formula
from ..formulas.realization import ambiguous_poles, model_of_formula
from ..uncertain_model import UncertainModel
from .operands import (
    NOT_THE_NOMINAL,
    formula_of,
    frozen_among,
    members,
    realized,
    require_linear,
    shared_timebase,
)
from .state_space import connected, has_terms, model_of
from .wiring import Wiring, io_names, signals, traced

# Our two classes of systems, by their base classes. Each enters itself, as each makes the other.
CLASSES: dict[type, Any] = {}

# python-control forms a power by recursion, one level for each factor.
_HIGHEST_POWER = 500
# A state-space system forgets a formula that is nested deeper than this, and is one block.
_DEEPEST_MEMORY = 40


def is_ours(value: Any) -> bool:
    return hasattr(value, "_as_formula")


def _is_uncertain(value: Any) -> bool:
    return any(map(has_terms, members(value))) or entries(value) is not None


def has_state_space(*operands: Any) -> bool:
    return any(isinstance(x, StateSpace) for each in operands for x in members(each))


def is_foreign(*operands: Any) -> bool:
    """Whether a nonlinear system or a frequency response takes part, and nothing is uncertain."""
    systems = [x for each in operands for x in members(each)]
    is_linear = all(isinstance(x, (StateSpace, TransferFunction)) for x in systems)
    return not is_linear and not any(map(_is_uncertain, operands))


def _plain(value: Any) -> Any:
    value = np.array(value) if isinstance(value, (list, tuple)) else value
    return value.nominal if is_ours(value) else value


def remembering(system: Any, typed: Formula) -> Any:
    """A new state-space system, which from now on knows the formula that it stands for."""
    if typed.shape == system.shape and typed.depth <= _DEEPEST_MEMORY:
        system._formula = typed
    return system


def transfer_function(typed: Formula, *operands: Any, **names: Any) -> Any:
    """The transfer function of a formula that was made from these operands."""
    dt = shared_timebase(*operands)
    frozen = frozen_among(*operands)
    return CLASSES[TransferFunction](typed, dt=dt, frozen=frozen, **names)


def of_formula(typed: Formula, *operands: Any, **names: Any) -> Any:
    """A state-space system, unless the formula is improper."""
    dt = shared_timebase(*operands)
    try:
        model = model_of_formula(typed, dt)._replace(frozen=frozen_among(*operands))
    except Improper:
        return transfer_function(typed, *operands, **names)
    return remembering(CLASSES[StateSpace](model, dt=dt, **names), typed)


def wrapped(system: StateSpace) -> Any:
    """An operand or a result as one of ours. Its time base is not in doubt: a user gave none."""
    options = {"name": system.name, "params": system.params, **signals(system)}
    return CLASSES[StateSpace](model_of(system), dt=system.dt, **options)


def converted(system: Any, source: Any) -> Any:
    """A state-space system that was made from another system, as the same block of a formula."""
    is_plain = isinstance(source, TransferFunction) and not is_ours(source)
    is_reduced = is_plain and system.nstates < len(source.den_array[0, 0]) - 1
    return system if is_reduced else remembering(system, formula_of(source))


def in_state_space(value: Any) -> Any:
    """A transfer function, or a matrix of systems, in state space. Improper ones stay."""
    if not isinstance(value, InputOutputSystem) and members(value):
        return of_formula(formula_of(value), value)
    if not isinstance(value, TransferFunction):
        return value
    try:
        model = realized(value)
    except Improper:
        return value
    system = CLASSES[StateSpace](model, dt=value.dt, name=value.name, **io_names(value))
    return converted(system, value)


def operand(value: Any) -> Any:
    """An operand whose operators lose nothing. A system is copied, so its names stay its own."""
    if isinstance(value, StateSpace):
        return converted(wrapped(value), value)
    if isinstance(value, TransferFunction):
        names = io_names(value)
        return transfer_function(formula_of(value), value, name=value.name, **names)
    if isinstance(value, InputOutputSystem):
        return value
    return transfer_function(formula_of(value), value)


def is_improper(*operands: Any) -> bool:
    """For results of `in_state_space`."""
    return any(isinstance(each, TransferFunction) for each in operands)


def _gain_or_system(value: Any) -> Any:
    require_linear(value)
    if isinstance(value, InputOutputSystem):
        return value
    if (found := entries(value)) is not None:
        return CLASSES[StateSpace]([], [], [], found)
    array = checks.real_array(value, "the other operand", limited=True)
    return array.item() if array.ndim == 0 else array


def wired(wiring: Wiring, operands: Sequence[Any], **names: Any) -> Any:
    """Some results of `in_state_space`, under a wiring."""
    if is_improper(*operands):
        parts = [formula_of(operands[k]) for k in wiring.parts]
        return of_formula(arithmetic.wired(parts, *wiring[1:]), *operands, **names)
    none = UncertainModel(np.empty((0, 0)), 0)
    models = [model_of(x) if isinstance(x, StateSpace) else none for x in operands]
    return CLASSES[StateSpace](connected(wiring, models), dt=shared_timebase(*operands), **names)


def connect(operation: Callable[..., Any], *operands: Any) -> Any:
    """One of python-control's operations on state-space systems, done with the uncertainty."""
    if is_foreign(*operands):
        return operation(*map(_plain, operands))
    operands = tuple(map(in_state_space, operands))
    if not (any(map(_is_uncertain, operands)) or is_improper(*operands)):
        result = operation(*map(_plain, operands))
        if not isinstance(result, StateSpace):
            return result
        result._frozen = frozen_among(*operands)
        return wrapped(result)
    operands = tuple(map(_gain_or_system, operands))
    shared_timebase(*operands)
    wiring, like = traced(operation, operands)
    name = None if like._generic_name_check() else like.name
    return wired(wiring, operands, name=name, **io_names(like))


def _overlap(left: Formula, right: Formula, is_sum: bool) -> bool:
    """Whether a formula would share states, or noise, of which the connection has two copies."""

    def marks(typed: Formula) -> set[Any]:
        blocks = (x for x in arithmetic.blocks_in(typed) if x.has_states and x.op != "sum")
        shared = {x.origin if x.op == "system" else x.identity for x in blocks if is_sum}
        return shared | {x.origin for x in typed.systems if x.data.own}

    return not marks(left).isdisjoint(marks(right))


def _applied(operation: Any, left: Formula, right: Formula, *, is_economical: bool) -> Formula:
    """With the states that python-control would give; or with as few as the formula needs."""
    if operation is operator.mul:
        return (arithmetic.economical_product if is_economical else arithmetic.product)(left, right)
    right = arithmetic.negated(right) if operation is operator.sub else right
    return (arithmetic.economical_total if is_economical else arithmetic.total)(left, right)


def _warn_of_added_one(number: Any, system: Any) -> None:
    """Warn of a 1 that is added to a square system, as it is meant as the identity matrix."""
    is_square = isinstance(system, InputOutputSystem) and system.ninputs == system.noutputs > 1
    if is_square and np.isscalar(number) and number == 1:
        caution(
            "a number that is added to a system with several inputs or outputs is added to every "
            "entry, as in python-control and MATLAB. For the identity, write np.eye(n) + L "
            "or np.eye(n) - T"
        )
    is_identity = isinstance(number, np.ndarray) and number.dtype != object and number.ndim == 2
    is_identity = is_identity and len(number) > 1 and np.array_equal(number, np.eye(len(number)))
    if is_identity and isinstance(system, InputOutputSystem) and system.issiso():
        caution(
            "a system with one input and one output that is added to a matrix is added to every "
            "entry, as in python-control and MATLAB. For the same system in each channel, write "
            "np.eye(n) * (1 + sys)"
        )


def combined(operation: Any, left: Any, right: Any) -> Any:
    """A sum, a difference or a product."""
    if is_foreign(left, right):
        return connect(operation, left, right)
    if operation is not operator.mul:
        _warn_of_added_one(left, right)
        _warn_of_added_one(right, left)
    if not has_state_space(left, right):
        whole = _applied(operation, formula_of(left), formula_of(right), is_economical=True)
        return transfer_function(whole, left, right)
    left = in_state_space(left)
    right = in_state_space(right)
    is_product = operation is operator.mul
    if is_product and isinstance(left, Expression):
        left, right = right, left  # As a number does, it scales every input.
    if is_improper(left, right):
        whole = _applied(operation, formula_of(left), formula_of(right), is_economical=True)
        return of_formula(whole, left, right)
    typed = None
    with suppress(checks.BadValue):  # Where shapes do not fit, python-control has the last word.
        first, second = formula_of(left), formula_of(right)
        typed = _applied(operation, first, second, is_economical=False)
    if typed is not None and is_product and arithmetic.is_bound(typed, first, second):
        return of_formula(typed, left, right)
    if typed is not None and _overlap(first, second, not is_product):
        typed = _applied(operation, first, formula.system(model_of(right)), is_economical=False)
    if is_product and isinstance(right, Expression):
        right = np.eye(left.ninputs) * right
    result = connect(operation, left, right)
    return result if typed is None else remembering(result, typed)


def warn_of_ambiguity(dt: Any, *parts: Formula) -> None:
    """Warn of what is ambiguous about some formulas around which a loop is being closed."""
    for part in parts:
        if (poles := ambiguous_poles(part, dt)).size:
            caution(
                "this loop holds a product such as S * G, in which G was taken to be the very "
                f"block inside S = 1 / (1 + L), so its pole at {poles[0]:.6g} has cancelled. If S "
                "is a controller with its own model of G, that hides an instability. In place of "
                "S * G, write mn.feedback(G, C) if there is one G, or mn.feedback(1, L) * G if "
                "there are two"
            )


def _inverse_formula(system: Any) -> Formula:
    typed = formula_of(system)
    factors = formula.factors_of(typed)[1]
    loops = [each for each in factors if each.op == "sum"]
    if any(x.data.own for each in factors if each.op != "sum" for x in each.systems):
        raise ValueError(
            "an inverse cannot carry multiplicative noise, whose values are unknown. For a loop, "
            f"write 1 / (1 + L) or mn.feedback. {NOT_THE_NOMINAL}"
        )
    warn_of_ambiguity(system.dt, *loops)
    return arithmetic.inverse(typed)


def _inverted(system: Any, typed: Formula) -> Any:
    """The inverse of a system, whose formula is `typed`."""
    if isinstance(system, TransferFunction):
        is_plain = system.issiso() and not (is_ours(system) or frozen_among(system))
        return 1 / system if is_plain else transfer_function(typed, system)
    if not has_terms(system):
        with suppress(TypeError):  # python-control inverts only where D is invertible.
            return remembering(connect(operator.truediv, 1, system), typed)
    return of_formula(typed, system)


def divided(left: Any, right: Any) -> Any:
    """left / right, which for matrices is left times the inverse of right."""
    if is_foreign(left, right):
        return connect(operator.truediv, left, right)
    require_linear(right)
    if not members(right):
        if not isinstance(right, Expression):
            found = entries(right)
            right = checks.real_array(right, "the divisor") if found is None else found
            if right.size > 1 and not has_state_space(left):
                raise checks.BadValue("to divide by a matrix M, multiply by np.linalg.inv(M)")
            if found is None and not right.all():
                raise ZeroDivisionError("division of a system by zero")
        return left * (1 / right)
    if not isinstance(right, InputOutputSystem):
        right = transfer_function(formula_of(right), right)
    first = formula_of(left)
    second = _inverse_formula(right)
    if any(map(arithmetic.is_loop, formula.factors_of(second)[1])):
        first, second = with_common_factors(first, second)
    is_formula = not has_state_space(left, right) and (is_ours(left) or is_ours(right))
    rule = arithmetic.economical_product if is_formula else arithmetic.product
    typed = rule(first, second, is_division=True)
    if is_formula:
        return transfer_function(typed, left, right)
    if arithmetic.is_bound(typed, first, second):
        return of_formula(typed, left, right)
    return left * _inverted(right, second)


def power(system: Any, exponent: Any) -> Any:
    """All the factors of a power share each term."""
    if not isinstance(exponent, (int, np.integer)) or isinstance(exponent, bool):
        raise checks.BadValue(f"Exponent must be an integer, not {exponent!r}")
    count = checks.count(abs(exponent), "the exponent", 0, _HIGHEST_POWER)
    if exponent < 0:
        system = _inverted(system, _inverse_formula(system))
    if isinstance(system, TransferFunction):
        return transfer_function(arithmetic.power(formula_of(system), count), system)
    checks.refuse_oversize((count * system.nstates,) * 2, "the power")
    result = wrapped(system) if count == 1 else connect(lambda base: base**count, system)
    return remembering(result, arithmetic.power(formula_of(system), count))


def negated(system: Any) -> Any:
    typed = arithmetic.negated(formula_of(system))
    if isinstance(system, TransferFunction):
        return transfer_function(typed, system)
    return remembering(connect(operator.neg, system), typed)


def as_system(value: Any) -> Any:
    """A gain as a system without states."""
    if members(value):
        return value
    return CLASSES[StateSpace]([], [], [], value if entries(value) is None else entries(value))


def appended(first: Any, second: Any) -> Any:
    make = transfer_function
    if has_state_space(first, second):
        first = in_state_space(first)
        second = in_state_space(second)
        make = of_formula
    if make is transfer_function or is_improper(first, second):
        return make(formula.diagonal([formula_of(first), formula_of(second)]), first, second)
    return connect(StateSpace.append, as_system(first), second)


@with_system.register
def _with_expression(system: InputOutputSystem, operation: Any, order: int, gain: Any) -> Any:
    """A Parameter and a plain transfer function give a state-space system, where there is one."""
    require_linear(system)
    if operation is operator.truediv and order == 1:
        return divided(gain, system)
    if operation is operator.truediv:
        operation = operator.mul
        gain = 1 / gain
    system = system if is_ours(system) else in_state_space(system)
    return combined(operation, *(gain, system)[::order])
