"""A transfer function as the formula that was typed. It has no time base: s may as well be z.

| op | value | data |
|---|---|---|
| polynomial | a polynomial in s | its coefficients, highest power first |
| system | a state-space system, or a matrix of gains | its model |
| product | data * args[0] * args[1] * ... | a number |
| sum | args[0] + args[1] + ... | |
| quotient | args[0] * inv(args[1]) * args[2] | the origins of the factors that were bound late |
| matrix | a block matrix, row by row | the number of columns of blocks |
| entries | some rows and columns of args[0] | those rows and columns |
| sealed | args[0], as one block that shares no states with others | |
| minimal | args[0], which has no Parameters, in python-control's minimal realization | |
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from hashlib import blake2b
from typing import Any
from uuid import uuid4

import numpy as np

from ..._expressions import scalars
from ..._expressions.node import Node, labels_of
from ..._expressions.scalars import Scalar
from ..._expressions.substitution import substituted_scalar
from ...errors import BadValue
from ...noise import whole_direction
from ...parameters import Parameter, by_name
from ..substitution import with_values
from ..uncertain_model import UncertainModel

# Formulas are walked by recursion, and Python allows about 1,000 calls.
MOST_DEPTH = 120

Coefficients = tuple[Scalar, ...]


def new_origin() -> str:
    """A name for a block that has just been typed. No result depends on the name itself."""
    return uuid4().hex


def _digest(*parts: Any) -> bytes:
    return blake2b(repr(parts).encode(), digest_size=16).digest()


class Formula:
    """It is immutable. Two digests say in what sense two formulas are the same.

    Those of equal `value` are the same function. Those of equal `identity` are also the same block,
    so one set of states can serve both. Each division makes a new block: the ``1 / s`` of a
    controller is not that of a plant.
    """

    def __init__(
        self,
        op: str,
        args: Sequence[Formula],
        data: Any,
        shape: tuple[int, int],
        origin: str | None = None,
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.data = data
        self.shape, self.origin = shape, origin
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        if self.depth > MOST_DEPTH:
            raise BadValue(
                f"the formula is nested more than {MOST_DEPTH} operations deep, which is the "
                "limit. Turn a part of it into a state-space system, with mn.ss"
            )

    @cached_property
    def _own_value(self) -> bytes:
        data = self.data if self.op in ("product", "matrix", "entries") else None
        if self.op == "polynomial":
            data = [x.key if isinstance(x, Node) else x + 0.0 for x in self.data]
        if self.op == "system":
            model = self.data
            terms = [(term.variance, term.name) for term in model.terms]
            parts = [model.nominal, *map(whole_direction, model.terms)]
            exact = model.exact and model.exact.node.key
            data = [(part + 0.0).tobytes() for part in parts], terms, exact, model.parameters
            if model.opened:
                names = [(each.name, getattr(each, "bound", 0)) for each in model.blocks]
                data = data, names, system(model.opened.model).value
        return _digest(self.op, self.shape, data)

    @cached_property
    def value(self) -> bytes:
        return _digest(self._own_value, [arg.value for arg in self.args])

    @cached_property
    def identity(self) -> bytes:
        origin = self.origin if self.has_states else None
        return _digest(self._own_value, origin, [arg.identity for arg in self.args])

    @property
    def is_scalar(self) -> bool:
        return self.shape == (1, 1)

    @cached_property
    def is_polynomial(self) -> bool:
        """Whether it is made of polynomials by sums and products alone."""
        is_plain = self.op in ("polynomial", "sum", "product") and self.is_scalar
        return is_plain and all(arg.is_polynomial for arg in self.args)

    @cached_property
    def has_states(self) -> bool:
        """Whether a second copy of it would have states, NoiseTerms or blocks of its own."""
        if self.op == "system":
            return bool(self.data.n or self.data.own or self.data.opened)
        if self.op == "quotient" and (self.args[1].op != "polynomial" or self.args[1].data[1:]):
            return True
        return any(arg.has_states for arg in self.args)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        if self.op == "polynomial":
            return by_name(labels_of(x for x in self.data if isinstance(x, Node)))
        if self.op == "system":
            return self.data.parameters
        return by_name(each for arg in self.args for each in arg.parameters)

    @cached_property
    def systems(self) -> tuple[Formula, ...]:
        """The distinct state-space systems in it, from the left."""
        if self.op == "system":
            return (self,)
        found = {id(each): each for arg in self.args for each in arg.systems}
        return tuple({each.origin or id(each): each for each in found.values()}.values())

    @property
    def is_uncertain(self) -> bool:
        models = (each.data for each in self.systems)
        return bool(self.parameters) or any(each.own or each.dynamic_blocks for each in models)

    @cached_property
    def has_blocks(self) -> bool:
        """Whether it holds a dynamic block or a delay."""
        return any(each.data.opened for each in self.systems)

    def parts(self) -> Iterator[Formula]:
        """It and all the formulas in it."""
        seen = {id(self)}
        waiting = [self]
        while waiting:
            yield (part := waiting.pop())
            waiting += [arg for arg in part.args if id(arg) not in seen]
            seen.update(map(id, part.args))

    def with_args(self, args: Sequence[Formula]) -> Formula:
        if all(new is old for new, old in zip(args, self.args, strict=True)):
            return self
        return Formula(self.op, args, self.data, self.shape, self.origin)


def origins_in(formula: Formula) -> set[str]:
    return {part.origin for part in formula.parts() if part.origin}


def chain(gain: float, factors: Sequence[Formula], shape: tuple[int, int] = (1, 1)) -> Formula:
    """The plain product of a number and some factors. Without factors, `shape` is its shape."""
    if gain == 1 and len(factors) == 1:
        return factors[0]
    if factors:
        shape = factors[0].shape[0], factors[-1].shape[1]
    return Formula("product", factors, gain, shape)


def factors_of(formula: Formula) -> tuple[float, list[Formula]]:
    """The number and the factors of a product. Anything else is one factor."""
    return (formula.data, list(formula.args)) if formula.op == "product" else (1.0, [formula])


def unit(size: int = 1) -> Formula:
    """The identity matrix."""
    return chain(1.0, (), (size, size))


def is_zero(formula: Formula) -> bool:
    return formula.op == "product" and not formula.data and not formula.args


def trimmed(coefficients: Sequence[Scalar]) -> Coefficients:
    """Without the leading coefficients that are always zero."""
    kept = (k for k, x in enumerate(coefficients) if isinstance(x, Node) or x)
    return tuple(coefficients[next(kept, len(coefficients)) :])


def polynomial(coefficients: Sequence[Scalar]) -> Formula:
    coefficients = trimmed(coefficients)
    first = coefficients[0] if coefficients else 0.0
    if len(coefficients) <= 1 and not isinstance(first, Node):
        return chain(first, ())
    if len(coefficients) > 1 and not trimmed(coefficients[1:]):
        gain, factors = factors_of(polynomial(coefficients[:1]))
        return chain(gain, factors + [VARIABLE] * (len(coefficients) - 1))
    return Formula("polynomial", (), coefficients, (1, 1))


VARIABLE = Formula("polynomial", (), (1.0, 0.0), (1, 1))


def system(model: UncertainModel, origin: str | None = None) -> Formula:
    """A state-space system. A matrix of gains is the same block wherever it was typed."""
    rows, columns = model.nominal.shape
    is_gain = not (model.n or model.own or model.opened)
    origin = None if is_gain else origin or new_origin()
    return Formula("system", (), model, (rows - model.n, columns - model.n), origin)


def gains(matrix: np.ndarray) -> Formula:
    """A matrix of numbers."""
    if len(matrix) == matrix.shape[1] > 0 and np.array_equal(
        matrix, matrix[0, 0] * np.eye(len(matrix))
    ):
        return chain(float(matrix[0, 0]), (), matrix.shape)
    return system(UncertainModel(np.array(matrix, float), 0))


def zeros(rows: int, columns: int) -> Formula:
    return chain(0.0, (), (rows, columns))


def sealed(formula: Formula) -> Formula:
    """The formula as one block of a diagram."""
    if not formula.has_states:
        return formula
    return Formula("sealed", [formula], None, formula.shape, new_origin())


def block_matrix(rows: Sequence[Sequence[Formula]]) -> Formula:
    heights, widths = [row[0].shape[0] for row in rows], [each.shape[1] for each in rows[0]]
    for height, row in zip(heights, rows, strict=True):
        if [each.shape for each in row] != [(height, width) for width in widths]:
            raise BadValue(
                "the blocks of a matrix must line up, but their shapes are "
                f"{[[each.shape for each in row] for row in rows]}"
            )
    if len(heights) == len(widths) == 1:
        return rows[0][0]
    if all(each.is_scalar or is_zero(each) or is_by_entries(each) for row in rows for each in row):
        tables = [list(map(_entries_of, row)) for row in rows]
        rows = [
            [x for part in line for x in part] for row in tables for line in zip(*row, strict=True)
        ]
    entries = [each for row in rows for each in row]
    return Formula("matrix", entries, len(rows[0]), (sum(heights), sum(widths)))


def diagonal(blocks: Sequence[Formula]) -> Formula:
    return block_matrix(
        [
            [a if i == j else zeros(a.shape[0], b.shape[1]) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def rows_of(matrix: Formula) -> list[Sequence[Formula]]:
    """The blocks of a block matrix."""
    width = matrix.data
    return [matrix.args[start : start + width] for start in range(0, len(matrix.args), width)]


def is_by_entries(formula: Formula) -> bool:
    """Whether it is a matrix that was typed entry by entry."""
    return formula.op == "matrix" and all(arg.is_scalar for arg in formula.args)


def _entries_of(formula: Formula) -> list[Sequence[Formula]]:
    """The rows of a scalar, of a zero, or of a matrix that `is_by_entries`."""
    if is_zero(formula):
        return [[zeros(1, 1)] * formula.shape[1]] * formula.shape[0]
    return [[formula]] if formula.is_scalar else rows_of(formula)


def selected(formula: Formula, rows: Sequence[int], columns: Sequence[int]) -> Formula:
    if formula.op == "minimal":
        return minimal(selected(formula.args[0], rows, columns))
    if formula.is_scalar or is_by_entries(formula):
        entries = _entries_of(formula)
        return block_matrix([[entries[i][j] for j in columns] for i in rows])
    shape = len(rows), len(columns)
    return Formula("entries", [formula], (tuple(rows), tuple(columns)), shape, new_origin())


def minimal(formula: Formula) -> Formula:
    """For a matrix of fractions with numbers for coefficients, whose entries may share poles."""
    return formula if formula.is_scalar else Formula("minimal", [formula], None, formula.shape)


def rebuilt(formula: Formula, rule: Callable[[Formula], Formula]) -> Formula:
    """The formula with a rule applied to each of its parts, from the inside out."""
    known: dict[int, Formula] = {}

    def visit(part: Formula) -> Formula:
        if id(part) not in known:
            known[id(part)] = rule(part.with_args([visit(arg) for arg in part.args]))
        return known[id(part)]

    return visit(formula)


def tidied(formula: Formula) -> Formula:
    """A product without nested products, or a sum without zeros. Zero times what is certain is
    zero, but nothing uncertain is ever dropped."""
    if formula.op == "product":
        pairs = [factors_of(arg) for arg in formula.args]
        gain = formula.data * float(np.prod([gain for gain, _ in pairs]))
        if not np.isfinite(gain):
            raise BadValue("a gain in the formula is past the range of floating point")
        factors = [factor for _, each in pairs for factor in each]
        is_polynomial = all(each.is_polynomial for each in factors)
        if not gain and (is_polynomial or not any(each.is_uncertain for each in factors)):
            return zeros(*formula.shape)
        return chain(gain, factors, formula.shape)
    if formula.op == "sum" and any(map(is_zero, formula.args)):
        terms = [arg for arg in formula.args if not is_zero(arg)] or formula.args[:1]
        return terms[0] if len(terms) == 1 else Formula("sum", terms, None, formula.shape)
    return formula


def with_numbers(formula: Formula, values: Mapping[Any, Any]) -> Formula:
    """The formula with numbers for some Parameters. A NoiseTerm's key is its place among all.

    Its blocks are new ones: a controller's model that was made from a plant is not that plant.
    """
    counts = [each.data.own for each in formula.systems]
    starts = dict(zip((x.origin for x in formula.systems), np.cumsum([0, *counts]), strict=False))
    salt = _digest(sorted((str(key), x) for key, x in values.items()))

    def renewed(origin: str | None) -> str | None:
        return origin and _digest(origin, salt).hex()

    def rule(part: Formula) -> Formula:
        if part.op == "polynomial" and any(each in values for each in part.parameters):
            return polynomial([substituted_scalar(x, values) for x in part.data])
        if part.op == "system":
            model = part.data
            start = int(starts.get(part.origin, 0))
            keys = [*range(start, start + model.own), *model.parameters, *model.dynamic_blocks]
            pairs = zip([*model.labels, *model.dynamic_blocks], keys, strict=True)
            if own := {label: values[key] for label, key in pairs if key in values}:
                return system(with_values(model, own), renewed(part.origin))
        if part.op == "quotient" and is_zero(part.args[1]):
            raise BadValue("the model is not defined at these values: a divisor is zero")
        if part.origin:
            data = tuple(map(renewed, part.data)) if part.op == "quotient" else part.data
            return Formula(part.op, part.args, data, part.shape, renewed(part.origin))
        return tidied(part)

    return rebuilt(formula, rule) if values else formula


def times(left: Coefficients, right: Coefficients) -> Coefficients:
    """The product of two polynomials."""
    terms: list[list[Any]] = [[] for _ in range(len(left) + len(right) - 1)]
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            terms[i + j].append((1, scalars.product(a, b)))
    return trimmed([scalars.total(each) for each in terms])


def plus(polynomials: Sequence[Coefficients]) -> Coefficients:
    """The sum of some polynomials."""
    length = max(map(len, polynomials))
    padded = [(0.0,) * (length - len(each)) + each for each in polynomials]
    return trimmed([scalars.total((1, x) for x in column) for column in zip(*padded, strict=True)])
