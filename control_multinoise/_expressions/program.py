"""Some nodes, ready to be evaluated at many points, with reverse-mode differentiation."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._linalg.dense import TINY, Array, quiet, transpose
from .node import Node, exponentials, is_defined, ordered, value


class Program:
    """A point is a row with the deviation of each of `labels`. Other variables stay nominal."""

    def __init__(self, roots: Sequence[Node], labels: Sequence[Any]) -> None:
        self.nodes = ordered(roots)
        self.terms = len(labels)
        places = {node: k for k, node in enumerate(self.nodes)}
        columns = {label: k for k, label in enumerate(labels)}
        self.roots = [places[root] for root in roots]
        self.args = [[places[arg] for arg in node.args] for node in self.nodes]
        self.columns = [columns.get(x.data[0]) if x.op == "variable" else None for x in self.nodes]

    def run(
        self, variable: Callable[[Node, int | None], Any], apply: Callable[[Node, list[Any]], Any]
    ) -> list[Any]:
        """Every node in some arithmetic."""
        results: list[Any] = []
        for node, args, column in zip(self.nodes, self.args, self.columns, strict=True):
            is_variable = node.op == "variable"
            results.append(
                variable(node, column) if is_variable else apply(node, [results[k] for k in args])
            )
        return results

    @quiet
    def values(self, points: Array) -> list[Array]:
        """Every node at each point."""
        held = np.zeros(len(points))
        return self.run(lambda x, k: x.nominal + (held if k is None else points[:, k]), value)

    @quiet
    def failures(self, values: list[Array]) -> Iterator[tuple[Node, np.ndarray]]:
        """Each node that has a domain, and the points that lie beyond it."""
        for node, args in zip(self.nodes, self.args, strict=True):
            if node.is_partial:
                yield node, ~is_defined(node, [values[k] for k in args])

    @quiet
    def is_undefined(self, values: list[Array]) -> np.ndarray:
        """Whether each point lies beyond the model's domain."""
        beyond = (points for _, points in self.failures(values))
        return reduce(np.logical_or, beyond, np.zeros(len(values[0]), bool))

    @quiet
    def gradient(self, values: list[Array], root: int, adjoints: Array) -> Array:
        """The gradient of sum(W * a matrix node), by reverse differentiation.

        `adjoints` is an array (W, point, row, column), and the result one (W, point, term).
        """
        pulls: dict[int, Array] = {root: adjoints}
        gradient = np.zeros((*adjoints.shape[:2], self.terms))
        for k in range(root, -1, -1):
            if k not in pulls:
                continue
            if (column := self.columns[k]) is not None:
                gradient[..., column] = pulls[k]
            elif args := self.args[k]:
                found = _adjoint(self.nodes[k], [values[i] for i in args], values[k], pulls[k])
                for i, pull in zip(args, found, strict=True):
                    pulls[i] = pulls.get(i, 0.0) + pull
        return gradient


def _adjoint(node: Node, args: list[Array], result: Array, pull: Array) -> list[Array]:
    """The weights of a node's arguments, from its own."""
    x = args[0]
    match node.op:
        case "sum":
            return [pull * factor for factor in node.data[1:]]
        case "product":
            return [reduce(np.multiply, args[:k] + args[k + 1 :], pull) for k in range(len(args))]
        case "power":
            return [pull * node.data[0] * x ** (node.data[0] - 1)]
        case "exp":
            return [pull * result]
        case "log":
            return [pull / x]
        case "sin":
            return [pull * np.cos(x)]
        case "cos":
            return [-pull * np.sin(x)]
        case "matrix":
            blocks = [L.T @ pull @ R.T * block.moves for L, block, R in node.parts()[1]]
            return [*np.tensordot(node.data[1], pull, ((1, 2), (2, 3))), *blocks]
        case "entry":
            unit = np.zeros(x.shape[-2:])
            unit[node.data] = 1
            return [pull[..., None, None] * unit]
        case "matmul":
            return [pull @ transpose(args[1]), transpose(x) @ pull]
        case "inverse":
            return [-transpose(result) @ pull @ transpose(result)]
    # The exponential of [[X, W], [0, X]] has the derivative along W in its corner.
    n = x.shape[-1]
    size = np.abs(pull).max((2, 3), keepdims=True) + TINY
    X = np.broadcast_to(transpose(x), pull.shape)
    return [exponentials(np.block([[X, pull / size], [0 * X, X]]))[..., :n, n:] * size]
