"""Arithmetic that builds scalar graphs. A value is a node or a float.

Numbers are drawn out of products, and equal factors are merged, so that ``-k / m`` and
``k * (1 / m)`` share one node.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from .._linalg.dense import quiet
from ..errors import BadValue
from .node import FUNCTIONS, Node

Scalar = Node | float

# A product of more factors is not merged into others, which would take quadratic time.
_MOST_FACTORS = 64


def variable(label: Any, nominal: float = 0.0) -> Node:
    """An unknown. Its label tells it from the others, by its repr."""
    return Node("variable", (), (label, nominal))


def _split(x: Scalar) -> tuple[float, Node | None]:
    """x as a number times a node."""
    if not isinstance(x, Node):
        return x, None
    is_multiple = x.op == "sum" and len(x.args) == 1 and not x.data[0]
    return (x.data[1], x.args[0]) if is_multiple else (1.0, x)


def _finite(number: float) -> float:
    if not np.isfinite(number):
        raise BadValue("a number in the expression is not finite")
    return float(number)


def total(pairs: Iterable[tuple[float, Scalar]]) -> Scalar:
    """The sum of weights times values."""
    constant, weights = 0.0, dict[Node, float]()
    for weight, x in pairs:
        factor, node = _split(x)
        if node is None:
            constant += weight * factor
        else:
            weights[node] = weights.get(node, 0.0) + weight * factor
    nodes = sorted((node for node in weights if weights[node]), key=lambda node: node.key)
    data = [_finite(constant), *(_finite(weights[node]) for node in nodes)]
    if data == [0, 1]:
        return nodes[0]
    return Node("sum", nodes, data) if nodes else data[0]


def _factors(node: Node | None) -> list[tuple[Node, float]]:
    """Bases and their whole exponents."""
    if node is None:
        return []
    nodes = node.args if node.op == "product" and len(node.args) <= _MOST_FACTORS else (node,)
    return [
        (each.args[0], each.data[0])
        if each.op == "power" and each.data[0] % 1 == 0
        else (each, 1.0)
        for each in nodes
    ]


def _monomial(number: float, factors: list[tuple[Node, float]]) -> Scalar:
    exponents: dict[Node, float] = {}
    for base, exponent in factors:
        exponents[base] = exponents.get(base, 0.0) + exponent
    nodes = [x if e == 1 else Node("power", [x], [e]) for x, e in exponents.items() if e]
    nodes.sort(key=lambda node: node.key)
    if len(nodes) > 1:
        nodes = [Node("product", nodes)]
    return total([(number, nodes[0] if nodes else 1.0)])


def product(*values: Scalar) -> Scalar:
    numbers, nodes = zip(*map(_split, values), strict=True)
    factors = [factor for node in nodes for factor in _factors(node)]
    return _monomial(reduce(lambda a, b: a * b, numbers), factors)


@quiet
def power(x: Scalar, exponent: float) -> Scalar:
    number, node = _split(x)
    if node is not None and exponent % 1:
        return Node("power", [x if isinstance(x, Node) else node], [exponent])
    if not number and exponent < 0:
        raise ZeroDivisionError("division of an expression by zero")
    factors = [(base, own * exponent) for base, own in _factors(node)]
    return _monomial(_finite(np.float64(number) ** exponent), factors)


@quiet
def function(name: str, x: Scalar) -> Scalar:
    """One of the `FUNCTIONS`."""
    return Node(name, [x]) if isinstance(x, Node) else _finite(FUNCTIONS[name](x))


def change(x: Node) -> Scalar:
    """x less its nominal value."""
    return total([(1, x), (-1, float(x.nominal))])
