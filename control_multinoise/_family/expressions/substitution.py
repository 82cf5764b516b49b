"""A matrix that varies, with other values or expressions in place of some of its variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import scalars
from .linear import solved
from .node import Node, exponentials
from .program import Program
from .scalars import Scalar
from .varying import Matrix, Varying, combination, lifted, of_node


def _form(node: Node, args: list[Any]) -> Matrix:
    (features, blocks), (nominal, directions) = node.parts(), node.data[:2]
    changes = [
        getattr(x, "nominal", x) - old.nominal for x, old in zip(args, features, strict=False)
    ]
    centre = nominal + np.tensordot(np.array(changes), directions, 1)
    total = combination(centre, zip(args, directions, strict=False))
    for M, (L, old, R) in zip(args[len(features) :], blocks, strict=True):
        M = lifted(M)
        total = total + L @ M.about((M.nominal - old.nominal) * old.moves) @ R
    return total


def _rebuilt(node: Node, args: list[Any]) -> Scalar | Matrix:
    match node.op:
        case "sum":
            return scalars.total([(node.data[0], 1.0), *zip(node.data[1:], args, strict=True)])
        case "product":
            return scalars.product(*args)
        case "power":
            return scalars.power(args[0], node.data[0])
        case "form":
            return _form(node, args)
        case "matmul":
            return args[0] @ args[1]
        case "inverse":
            return solved(args[0], np.eye(len(args[0])))
        case "expm1":
            X = args[0]
            return of_node(Node("expm1", [X.node])) if isinstance(X, Varying) else exponentials(X)
    return scalars.function(node.op, args[0])


def substituted(M: Matrix, values: Mapping[Any, Scalar]) -> Matrix:
    """M with these values for the variables that have these labels."""
    if not isinstance(M, Varying) or not M.roots:
        return M
    return Program([M.node], ()).run(lambda x, _: values.get(x.data[0], x), _rebuilt)[-1]
