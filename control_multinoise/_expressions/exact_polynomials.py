"""Scalar graphs as exact polynomials in their *atoms*.

An atom is a variable, or a node that is no sum or product, such as ``1 / m``. The unknowns of the
polynomial are the atoms' changes from their nominal values.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

from .node import Node, ordered

# A monomial lists the index of each of its atoms, in order, as often as it occurs.
Polynomial = dict[tuple[int, ...], Fraction]

# A node whose expansion would pass this many monomials, or this degree, is an atom itself.
_MOST_MONOMIALS, _MOST_DEGREE = 500, 12


def times(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product; an OverflowError if it is too large."""
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_MONOMIALS:
        raise OverflowError
    result: Polynomial = {}
    for a, x in left.items():
        for b, y in right.items():
            monomial = tuple(sorted(a + b))
            result[monomial] = result.get(monomial, 0) + x * y
    if max(map(len, result), default=0) > _MOST_DEGREE:
        raise OverflowError
    return result


def expanded(roots: Sequence[Node]) -> tuple[list[Node], list[Polynomial]]:
    """The atoms, and each root as a polynomial in their changes."""
    atoms: dict[Node, int] = {}
    known: dict[Node, Polynomial] = {}

    def atom(node: Node) -> Polynomial:
        found = {
            (): Fraction(float(node.nominal)),
            (atoms.setdefault(node, len(atoms)),): Fraction(1),
        }
        return {monomial: x for monomial, x in found.items() if x}

    def expansion(node: Node) -> Polynomial:
        if node.op == "sum":
            total: Polynomial = {(): Fraction(node.data[0])}
            for factor, arg in zip(node.data[1:], node.args, strict=True):
                for monomial, x in known[arg].items():
                    total[monomial] = total.get(monomial, 0) + Fraction(factor) * x
            return {monomial: x for monomial, x in total.items() if x}
        if node.op == "product":
            return reduce(times, (known[arg] for arg in node.args))
        if node.op == "power" and node.data[0] % 1 == 0 and 0 < abs(node.data[0]) <= _MOST_DEGREE:
            base = (
                known[node.args[0]] if node.data[0] > 0 else atom(Node("power", node.args, [-1.0]))
            )
            return reduce(times, [base] * int(abs(node.data[0])))
        return atom(node)

    for node in (each for each in ordered(roots) if each.moves is None):
        try:
            known[node] = expansion(node)
        except OverflowError:
            known[node] = atom(node)
    return list(atoms), [known[root] for root in roots]
