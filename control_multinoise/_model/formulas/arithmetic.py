"""Sums, products and inverses of formulas, and the one kind of cancellation that they allow.

In ``G / (1 + C * G)`` the plant is typed twice, but it exists once. So a factor that also stands in
the sum is *bound* to the quotient, and is realized once for both. Nothing else cancels: a zero
never removes a pole, and ``G * (1 / G)`` keeps the poles of both.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ...errors import BadValue
from .formula import (
    VARIABLE,
    Formula,
    block_matrix,
    chain,
    diagonal,
    factors_of,
    gains,
    is_by_entries,
    is_zero,
    minimal,
    new_origin,
    origins_in,
    plus,
    polynomial,
    sealed,
    tidied,
    times,
    unit,
)

# A sum that is nested deeper than this takes further terms in, so that long sums stay shallow.
_DEEP_SUM = 16


def blocks_in(formula: Formula) -> Iterator[Formula]:
    """The factors of a formula, and those of the sums and the matrices among them."""
    for factor in factors_of(formula)[1]:
        yield factor
        if factor.op == "sum" or is_by_entries(factor):
            for term in factor.args:
                yield from blocks_in(term)


def is_loop(formula: Formula) -> bool:
    """Whether it is a quotient by a sum such as 1 + L, and not by a polynomial."""
    return formula.op == "quotient" and formula.args[1].op == "sum" and formula.args[1].has_states


def _adopted(factor: Formula, blocks: list[Formula]) -> Formula:
    """The factor, with each block that was typed once more replaced by its twin among `blocks`.

    That twin goes to the end of the list, so that the two integrators of 1 / s**2 get two twins.
    """
    if any(factor.identity == each.identity for each in blocks):
        return factor
    if twin := next((each for each in blocks if each.value == factor.value), None):
        blocks.sort(key=lambda each: each.identity == twin.identity)
        return twin
    if factor.op in ("sum", "product"):
        return factor.with_args([_adopted(arg, blocks) for arg in factor.args])
    return factor


def _bound(loop: Formula, factors: list[Formula], side: int, is_division: bool) -> Formula:
    """The loop with those of the `factors` that stand in its sum, which leave the list.

    They are on its left for `side` 0, and on its right for 2. In a division, equal values are
    enough. What is bound in any other way than a division by the very same blocks is *late*, as it
    could be a second copy. What is uncertain cannot: no controller has a model of that.
    """
    blocks = list(blocks_in(loop.args[1]))
    held = {each.identity for end in loop.args[::2] for each in blocks_in(end)}
    free = {each.identity for each in blocks} - held
    commutes = all(each.is_scalar for each in (loop, *factors))
    found: dict[int, Formula] = {}
    for place in reversed(range(len(factors))) if side == 0 else range(len(factors)):
        factor = _adopted(factors[place], blocks) if is_division else factors[place]
        inner = (each for each in blocks_in(factor) if each is factor or each.has_states)
        if any(each.identity in free for each in inner):
            found[place] = factor
        elif not commutes:
            break
    if not any(each.has_states for each in found.values()):
        return loop
    taken = [found[place] for place in sorted(found)]
    is_late = not is_division or any(found[place] is not factors[place] for place in found)
    is_late &= not any(each.is_uncertain for each in taken)
    late = {origin for each in taken for origin in origins_in(each) if is_late}
    factors[:] = [each for place, each in enumerate(factors) if place not in found]
    ends = list(loop.args)
    own = 0 if commutes else side
    gain, old = factors_of(ends[own])
    ends[own] = chain(gain, taken + old if side == 0 else old + taken)
    shape = ends[0].shape[0], ends[2].shape[1]
    return Formula("quotient", ends, tuple(sorted({*loop.data, *late})), shape, loop.origin)


def _broadcast(left: Formula, right: Formula) -> tuple[Formula, Formula]:
    """As in python-control, a scalar factor stands for itself times the identity."""

    def repeated(scalar: Formula, size: int) -> Formula:
        gain, factors = factors_of(scalar)
        return chain(
            gain, [diagonal([chain(1.0, factors)] * size)] if factors else [], (size, size)
        )

    if left.is_scalar:
        return repeated(left, right.shape[0]), right
    return left, repeated(right, left.shape[1]) if right.is_scalar else right


def product(left: Formula, right: Formula, *, is_division: bool = False) -> Formula:
    """left * right. If it `is_division`, `right` is the inverse of what was typed after the /."""
    if left.shape[1] != right.shape[0]:
        left, right = _broadcast(left, right)
    if left.shape[1] != right.shape[0]:
        raise BadValue(
            f"the systems cannot be multiplied: the left one has {left.shape[1]} inputs, and the "
            f"right one {right.shape[0]} outputs"
        )
    first_gain, first = factors_of(left)
    second_gain, second = factors_of(right)
    for place, factor in enumerate(second):
        if is_loop(factor) and (not place or all(each.is_scalar for each in second)):
            second[place] = _bound(factor, first, 0, is_division)
    for place, factor in enumerate(first):
        if is_loop(factor) and (factor is first[-1] or all(each.is_scalar for each in first)):
            first[place] = _bound(factor, second, 2, False)
    factors = first + second
    shape = (left.shape[0], right.shape[1])
    if shape == (1, 1) and not all(each.is_scalar for each in factors):
        factors = [Formula("sum", [chain(1.0, factors)], None, shape)]  # So that it commutes.
    return tidied(Formula("product", factors, first_gain * second_gain, shape))


def is_bound(result: Formula, *operands: Formula) -> bool:
    """Whether a product has taken a factor into a loop."""
    before = [each for operand in operands for each in blocks_in(operand) if is_loop(each)]
    after = (each for each in blocks_in(result) if is_loop(each))
    return any(all(each is not old for old in before) for each in after)


def _exact_factors(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and V with as few columns and rows as can be had with U @ V equal to M in floats."""
    rest, columns, rows = M, list[np.ndarray](), list[np.ndarray]()
    while rest.any() and len(rows) < min(M.shape) - 1:
        i, j = np.unravel_index(np.abs(rest).argmax(), M.shape)
        columns.append(rest[:, j])
        rows.append(rest[i] / rest[i, j])
        rest = rest - np.outer(columns[-1], rows[-1])
    if rows and not rest.any():
        return np.array(columns).T, np.array(rows)
    return (M, np.eye(M.shape[1])) if M.shape[1] <= len(M) else (np.eye(len(M)), M)


def economical_product(left: Formula, right: Formula, *, is_division: bool = False) -> Formula:
    """left * right, with as few copies of a scalar factor as a matrix needs."""
    if left.is_scalar == right.is_scalar or left.shape[1] == right.shape[0]:
        return product(left, right, is_division=is_division)
    scalar, matrix = (left, right) if left.is_scalar else (right, left)
    if matrix.op == "system" and not (matrix.has_states or matrix.data.terms):
        U, V = map(gains, _exact_factors(matrix.data.nominal))
        return product(U, product(scalar, V))
    if matrix.shape[0] != matrix.shape[1]:
        left, right = (scalar, matrix) if matrix.shape[0] < matrix.shape[1] else (matrix, scalar)
    return product(left, right)


def _is_monomial(formula: Formula) -> bool:
    """Whether multiplying it out costs neither digits nor copies of a Parameter."""
    factors = factors_of(formula)[1]
    if not (formula.is_scalar and all(each.op == "polynomial" for each in factors)):
        return False
    return sum(len(each.data) > 1 and each.value != VARIABLE.value for each in factors) <= 1


def total(left: Formula, right: Formula) -> Formula:
    """left + right. As in python-control, a scalar is added to every entry of a matrix."""
    if _is_monomial(left) and _is_monomial(right):
        terms = map(factors_of, (left, right))
        return polynomial(
            plus([reduce(times, (x.data for x in each), (gain,)) for gain, each in terms])
        )
    if left.is_scalar != right.is_scalar:
        ones = gains(np.ones(max(left.shape, right.shape)))
        left, right = (product(ones, each) if each.is_scalar else each for each in (left, right))
    if left.shape != right.shape:
        raise BadValue(
            f"the systems cannot be added: their shapes are {left.shape} and {right.shape}"
        )
    parts = left.args if left.op == "sum" and left.depth > _DEEP_SUM else [left]
    return tidied(Formula("sum", [*parts, right], None, left.shape))


def _integrators(formula: Formula) -> list[Formula] | None:
    """For a sum of gains times powers of s: the integrators of the term that has most."""
    _, factors = factors_of(formula)
    if formula.op == "sum":
        each = list(map(_integrators, formula.args))
        return None if None in each else max(filter(None, each), key=len, default=[])
    found = [x for x in factors if x.op == "quotient" and x.args[1].value == VARIABLE.value]
    rest = (x for x in factors if x not in found and x.value != VARIABLE.value)
    is_gain = (not x.has_states and (x.op != "polynomial" or len(x.data) == 1) for x in rest)
    return found if formula.is_scalar and all(is_gain) else None


def economical_total(left: Formula, right: Formula) -> Formula:
    """left + right, where ``a / s + b / s**2`` is one polynomial in 1 / s, with two states."""

    def shared(term: Formula) -> Formula:
        if term.op == "sum":
            return term.with_args([shared(arg) for arg in term.args])
        gain, factors = factors_of(term)
        own = _integrators(term) or []
        others = list(integrators or ())
        return chain(gain, [others.pop(0) if x in own and others else x for x in factors])

    integrators = _integrators(left)
    return total(left, shared(right) if integrators and _integrators(right) else right)


def negated(formula: Formula) -> Formula:
    gain, factors = factors_of(formula)
    return chain(-gain, factors, formula.shape)


def _quotient(divisor: Formula, origin: str | None) -> Formula:
    one = unit(divisor.shape[0])
    return Formula("quotient", [one, divisor, one], (), divisor.shape, origin or new_origin())


def inverse(formula: Formula, origin: str | None = None) -> Formula:
    """1 / formula. Each division makes new poles, unless it is given the `origin` of another."""
    if formula.shape[0] != formula.shape[1]:
        raise BadValue(f"only a square system has an inverse, but this has shape {formula.shape}")
    gain, factors = factors_of(formula)
    if not gain:
        raise ZeroDivisionError("division by a transfer function that is zero")
    if any(each.shape != formula.shape for each in factors):
        return _quotient(formula, origin)

    def inverted(factor: Formula) -> Formula:
        is_plain = factor.op == "quotient" and not any(factors_of(x)[1] for x in factor.args[::2])
        return factor.args[1] if is_plain else _quotient(factor, origin)

    return tidied(Formula("product", [*map(inverted, factors[::-1])], 1 / gain, formula.shape))


def power(formula: Formula, exponent: int) -> Formula:
    if formula.shape[0] != formula.shape[1]:
        raise BadValue(f"only a square system has powers, but this has shape {formula.shape}")
    gain, factors = factors_of(inverse(formula) if exponent < 0 else formula)
    with np.errstate(over="ignore"):
        gain = float(np.float64(gain) ** abs(exponent))
    return tidied(Formula("product", factors * abs(exponent), gain, formula.shape))


def fraction(numerator: Formula, denominator: Formula, origin: str | None = None) -> Formula:
    """A quotient of polynomials."""
    if is_zero(denominator):
        raise BadValue("a denominator must not be zero")
    return product(numerator, inverse(denominator, origin))


def matrix_of_fractions(entries: Sequence[Sequence[Formula]]) -> Formula:
    """A matrix whose entries were given as coefficients, so that it says nothing of its blocks."""
    matrix = block_matrix(entries)
    return matrix if matrix.parameters else minimal(matrix)


def feedback(forward: Formula, backward: Formula, sign: float) -> Formula:
    """The loop of two blocks."""
    if forward.shape != backward.shape[::-1]:
        raise BadValue(
            f"the systems do not fit in a loop: their shapes are {forward.shape} and "
            f"{backward.shape}"
        )
    forward, one = sealed(forward), unit(forward.shape[1])
    around = chain(-float(sign), [sealed(backward), forward])
    divisor = tidied(Formula("sum", [one, tidied(around)], None, one.shape))
    return sealed(Formula("quotient", [forward, divisor, one], (), forward.shape, new_origin()))


def wired(parts: Sequence[Formula], *wires: np.ndarray) -> Formula:
    """The blocks under the four matrices of a `Wiring`."""
    blocks = diagonal([*map(sealed, parts)])
    inner, entry, leaving, direct = map(gains, wires)
    divisor = total(unit(blocks.shape[1]), negated(product(inner, blocks)))
    ends = [product(leaving, blocks), divisor, entry]
    return sealed(total(Formula("quotient", ends, (), direct.shape, new_origin()), direct))
