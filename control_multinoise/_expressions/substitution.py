"""A matrix that varies, with other values or expressions in place of some of its variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import scalars
from .linear_algebra import solve
from .node import Node, exponentials
from .program import Program
from .scalars import Scalar
from .varying import Matrix, Varying, combination, lifted, of_node


def _matrix(node: Node, args: list[Any]) -> Matrix:
    constant, directions = node.data[:2]
    total = combination(constant, zip(args, directions, strict=False))
    for M, (L, old, R) in zip(args[len(directions) :], node.parts()[1], strict=True):
        M = lifted(M)
        total = total + L @ M.with_constant(M.constant * old.moves) @ R
    return total


def _rebuilt(node: Node, args: list[Any]) -> Scalar | Matrix:
    match node.op:
        case "sum":
            return scalars.total([(node.data[0], 1.0), *zip(node.data[1:], args, strict=True)])
        case "product":
            return scalars.product(*args)
        case "power":
            return scalars.power(args[0], node.data[0])
        case "matrix":
            return _matrix(node, args)
        case "matmul":
            return args[0] @ args[1]
        case "inverse":
            return solve(args[0], np.eye(len(args[0])))
        case "expm1":
            X = args[0]
            return of_node(Node("expm1", [X.node])) if isinstance(X, Varying) else exponentials(X)
    return scalars.function(node.op, args[0])


def substituted(M: Matrix, values: Mapping[Any, Scalar]) -> Matrix:
    """M with these values for the variables that have these labels."""
    if not isinstance(M, Varying) or not M.roots:
        return M
    return Program([M.node], ()).run(lambda x, _: values.get(x.data[0], x), _rebuilt)[-1]


def substituted_scalar(x: Scalar, values: Mapping[Any, Scalar]) -> Scalar:
    """The same for a scalar."""
    if not isinstance(x, Node):
        return x
    return Program([x], ()).run(lambda node, _: values.get(node.data[0], node), _rebuilt)[-1]
