"""Scalar graphs as exact Laurent polynomials, in which ``m`` and ``1 / m`` cancel.

The unknowns are *atoms*: variables, nodes such as ``exp(x)``, and reciprocals of sums. A monomial
is one whole number, whose digits are the atoms' exponents. So monomials multiply by being added.
"""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from math import frexp, ldexp
from typing import Any, NamedTuple

import numpy as np

from . import scalars
from .node import Node, ordered

# From monomials to coefficients, which may be arrays.
Laurent = dict[int, Any]

# The base of a monomial's digits. They are signed, so exponents must stay below half of it.
BASE = 4096
# A node is not expanded past this many monomials, or this exponent. A determinant of 40 rows of
# such entries still fits the digits.
_MOST_MONOMIALS, _MOST_EXPONENT = 2000, 24


def exponents(monomials: Iterable[int], atoms: int) -> np.ndarray:
    """An array (monomial, atom)."""
    offset = sum(BASE**k for k in range(atoms)) * (BASE // 2)
    digits = [[(key + offset) // BASE**k % BASE for k in range(atoms)] for key in monomials]
    return np.array(digits, int).reshape(len(digits), atoms) - BASE // 2


def monomial(powers: Iterable[int]) -> int:
    return sum(int(power) * BASE**k for k, power in enumerate(powers))


def total(*polynomials: Mapping[int, Any]) -> Laurent:
    found: Laurent = {}
    for each in polynomials:
        for key, x in each.items():
            found[key] = found[key] + x if key in found else x
    return found


def product(left: Mapping[int, Any], right: Mapping[int, Any]) -> Laurent:
    return total(*({a + b: x * y for b, y in right.items()} for a, x in left.items()))


class Atom(NamedTuple):
    """The unknown ``(node - centre) / unit``. If it has a `divisor`, it is 1 over that."""

    node: Node
    centre: float
    unit: float
    divisor: Laurent | None = None


def node_of(key: int, atoms: Sequence[Atom]) -> scalars.Scalar:
    """A monomial in the atoms, as an expression."""
    (powers,) = exponents([key], len(atoms)).tolist()
    factors = (
        scalars.power(
            scalars.total([(1 / x.unit, x.node), (-x.centre / x.unit, 1.0)]), float(power)
        )
        for x, power in zip(atoms, powers, strict=True)
        if power
    )
    return scalars.product(1.0, *factors)


def is_division(node: Node) -> bool:
    return node.op == "power" and node.data[0] < 0 and node.data[0] % 1 == 0


def _is_expanded(node: Node) -> bool:
    return node.op in ("sum", "product") or (node.op == "power" and node.data[0] % 1 == 0)


def _unit(size: float) -> float:
    """A power of two near a size, so that atoms are about 1."""
    return ldexp(1.0, frexp(size * 0.5**0.5)[1]) if size else 1.0


class Expansion:
    """The `atoms` of some nodes, and each of those as a Laurent polynomial in `of`.

    `reach` says how far each variable deviates, by its label. Others are held at their nominal
    values. One that deviates by less than `narrow` times its value is measured from that value.
    It raises OverflowError if a polynomial is too large.
    """

    def __init__(self, roots: Sequence[Node], reach: Mapping[Any, float], narrow: float) -> None:
        self.atoms: list[Atom] = []
        self.of: dict[Node, Laurent] = {}
        self._reciprocals: dict[Node, Laurent] = {}
        self._reach, self._narrow = reach, narrow
        nodes = ordered(roots)
        needed, self._inverted = set(roots), set[Node]()
        for node in reversed(nodes):
            if node in needed and _is_expanded(node):
                needed.update(node.args)
                if node in self._inverted or is_division(node):
                    self._inverted.update(node.args if node.op != "sum" else ())
        for node in nodes:
            if node in needed:
                self.of[node] = self._checked(self._expanded(node))

    def _checked(self, polynomial: Laurent) -> Laurent:
        if len(polynomial) > _MOST_MONOMIALS:
            raise OverflowError
        if np.abs(exponents(polynomial, len(self.atoms))).max(initial=0) > _MOST_EXPONENT:
            raise OverflowError
        return {key: x for key, x in polynomial.items() if x}

    def _new(self, atom: Atom) -> Laurent:
        self.atoms.append(atom)
        found = {0: Fraction(atom.centre), BASE ** (len(self.atoms) - 1): Fraction(atom.unit)}
        return {key: x for key, x in found.items() if x}

    def _variable(self, node: Node) -> Laurent:
        nominal, reach = float(node.nominal), self._reach.get(node.data[0], 0.0)
        if not reach:
            return {0: Fraction(nominal)}
        if reach < self._narrow * abs(nominal) and node not in self._inverted:
            return self._new(Atom(node, nominal, _unit(reach)))
        is_signed = reach > abs(nominal) and node not in self._inverted
        return self._new(Atom(node, 0.0, _unit(reach if is_signed else abs(nominal))))

    def _reciprocal(self, base: Node) -> Laurent:
        if len(self.of[base]) == 1:
            return {-key: 1 / x for key, x in self.of[base].items()}
        if base not in self._reciprocals:
            node = Node("power", [base], [-1.0])
            unit = _unit(abs(float(node.nominal)))
            divisor = {key: x * Fraction(unit) for key, x in self.of[base].items()}
            self._reciprocals[base] = self._new(Atom(node, 0.0, unit, divisor))
        return self._reciprocals[base]

    def _times(self, left: Laurent, right: Laurent) -> Laurent:
        if len(left) * len(right) > _MOST_MONOMIALS * _MOST_EXPONENT:
            raise OverflowError
        return product(left, right)

    def _expanded(self, node: Node) -> Laurent:
        if node.op == "variable":
            return self._variable(node)
        if not _is_expanded(node):
            return self._new(Atom(node, 0.0, _unit(abs(float(node.nominal)))))
        args = [self.of[arg] for arg in node.args]
        if node.op == "sum":
            pairs = zip(node.data[1:], args, strict=True)
            terms = (product({0: Fraction(factor)}, arg) for factor, arg in pairs)
            return total({0: Fraction(node.data[0])}, *terms)
        if node.op == "power":
            if (count := abs(int(node.data[0]))) > _MOST_EXPONENT:
                raise OverflowError
            args = [args[0] if node.data[0] > 0 else self._reciprocal(node.args[0])] * count
        return reduce(self._times, args)
