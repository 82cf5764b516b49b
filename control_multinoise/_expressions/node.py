"""One operation of an expression graph, and its value in floating point.

| op | value | data |
|---|---|---|
| variable | nominal + deviation | its label, and the nominal value |
| sum | data[0] + sum data[k] args[k - 1] | |
| product, exp, log, sin, cos | as named | |
| power | args[0] ** data[0] | |
| matrix | a `Varying` matrix | its constant, its directions, then L and R of each block |
| entry | one entry of a matrix | its row and column |
| inverse, matmul | as named, of matrices | |
| expm1 | the exponential of a matrix, less the identity | |
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from hashlib import blake2b
from typing import Any

import numpy as np

from .._linalg.dense import EPS, Array, halvings, identity, quiet
from ..errors import BadValue

# Nothing here recurses, so these only bound time and memory. A margin evaluates every operation
# thousands of times.
MOST_DEPTH, MOST_OPERATIONS = 10_000, 100_000

# After its `halvings`, the series of a matrix's exponential reaches rounding in this many terms.
SERIES_TERMS = 14

FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos}


class Node:
    """It is immutable, and equal to any node that was built in the same way.

    `degree` is its degree as a polynomial in the variables, or inf. `moves` says which entries of
    a matrix can differ from the nominal ones.
    """

    __slots__ = ("args", "data", "degree", "depth", "key", "moves", "nominal", "op")

    @quiet
    def __init__(self, op: str, args: Sequence[Node], data: Sequence[Any] = ()) -> None:
        self.op = op
        self.args = tuple(args)
        self.data = tuple(data)
        self.depth: int = 1 + max((arg.depth for arg in args), default=-1)
        if self.depth > MOST_DEPTH:
            raise BadValue(
                f"the expression is nested more than {MOST_DEPTH:,} operations deep, which is the "
                "limit. Add long sums in groups, and collect numbers before they meet a Parameter"
            )
        digest = blake2b(op.encode() + b"".join(arg.key for arg in args), digest_size=16)
        for item in self.data:
            is_array = isinstance(item, np.ndarray)
            digest.update(
                repr(item.shape).encode() + item.tobytes() if is_array else b"%r," % (item,)
            )
        self.key: bytes = digest.digest()
        self.degree: float = _degree(self)
        self.moves: Any = _moves(self)
        self.nominal: Any = (
            np.float64(data[1]) if op == "variable" else value(self, [a.nominal for a in args])
        )
        if not (
            np.isfinite(self.nominal).all() and is_defined(self, [a.nominal for a in args], True)
        ):
            what = {"power": "a division, root or power"}.get(op, f"a {op}")
            raise BadValue(f"{what} has no finite value or slope at the nominal values")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def is_partial(self) -> bool:
        """Whether some arguments are outside its domain."""
        return self.op in ("log", "inverse") or (self.op == "power" and not is_whole(self.data[0]))

    def parts(self) -> tuple[tuple[Node, ...], list[tuple[Array, Node, Array]]]:
        """The features of a matrix, and its blocks (L, node, R)."""
        count = len(self.data[1])
        blocks = zip(self.data[2::2], self.args[count:], self.data[3::2], strict=True)
        return self.args[:count], list(blocks)


def is_whole(exponent: float) -> bool:
    """Whether a power is a polynomial."""
    return exponent >= 0 and exponent % 1 == 0


def _degree(node: Node) -> float:
    degrees = [arg.degree for arg in node.args]
    match node.op:
        case "variable":
            return 1
        case "sum" | "matrix":
            return max(degrees, default=0)
        case "product" | "matmul":
            return sum(degrees)
    return degrees[0] * node.data[0] if node.op == "power" and not node.is_partial else np.inf


def linked(*patterns: np.ndarray) -> np.ndarray:
    """Which entries of a product can be non-zero."""
    return reduce(lambda left, right: (left != 0) @ (right != 0).astype(float), patterns) != 0


def _moves(node: Node) -> np.ndarray | None:
    match node.op:
        case "matrix":
            moved = (linked(L, block.moves, R) for L, block, R in node.parts()[1])
            return reduce(np.logical_or, moved, node.data[1].any(0))
        case "matmul":
            return linked(*(arg.moves for arg in node.args))  # Neither has a constant.
        case "expm1" | "inverse":
            (arg,) = node.args
            reach = arg.moves | (arg.nominal != 0) | (identity(len(arg.moves)) != 0)
            for _ in range(len(reach).bit_length()):
                reach = linked(reach, reach)
            return linked(reach, arg.moves, reach)
    return None


def inverses(X: Array) -> Array:
    """The inverse of each matrix of a stack; NaN where there is none."""
    usable = np.isfinite(np.linalg.slogdet(np.nan_to_num(X))[1]) & np.isfinite(X).all((-1, -2))
    usable = usable[..., None, None]
    return np.where(usable, np.linalg.inv(np.where(usable, X, identity(X.shape[-1]))), np.nan)


def exponentials(X: Array) -> Array:
    """exp(X) - I for each matrix of a stack.

    Under fast sampling, the identity would drown the digits that a fast controller magnifies.
    """
    result = X = X * 0.5 ** (count := halvings(np.abs(X)))
    for k in range(SERIES_TERMS, 1, -1):
        result = X + X @ result / k
    for _ in range(count):
        result = 2 * result + result @ result
    return result


def varying_part(
    directions: Array, blocks: Sequence[tuple[Array, Node, Array]], args: Sequence[Any]
) -> Any:
    """A matrix less its constant, from the values of its features and then of its blocks."""
    count = len(directions)
    total: Any = np.tensordot(args[:count], directions, (0, 0)) if count else 0.0
    for x, (L, block, R) in zip(args[count:], blocks, strict=True):
        total = total + L @ (x * block.moves) @ R
    return total


def rounded_sum(first: Array, second: Array) -> Array:
    """The sum, with an exact zero where the two cancel to their last bits.

    What they leave there has no meaning, and it would keep a divisor from reaching zero.
    """
    total = first + second
    return np.where(np.abs(total) <= 2 * EPS * np.abs(first), 0.0, total)


def value(node: Node, args: Sequence[Any]) -> Any:
    """The value of any node but a variable. The arguments may have a leading axis of points."""
    match node.op:
        case "sum":
            return sum((c * x for c, x in zip(node.data[1:], args, strict=True)), node.data[0])
        case "product":
            return reduce(np.multiply, args)
        case "power":
            return args[0] ** node.data[0]
        case "matrix":
            return node.data[0] + varying_part(node.data[1], node.parts()[1], args)
        case "entry":
            return args[0][..., node.data[0], node.data[1]]
        case "matmul":
            return args[0] @ args[1]
        case "expm1":
            return exponentials(args[0])
        case "inverse":
            return inverses(args[0])
    return FUNCTIONS[node.op](args[0])


def is_defined(node: Node, args: Sequence[Any], is_smooth: bool = False) -> Any:
    """Whether no pole or edge of the node's domain lies between the nominal arguments and these.

    An argument that has overflowed says nothing, and counts as defined.
    """
    if not node.is_partial:
        return True
    here = args[0]
    nominal = node.args[0].nominal
    if node.op == "inverse":
        signs = np.linalg.slogdet(np.nan_to_num(here))[0] * np.linalg.slogdet(nominal)[0]
        return (signs > 0) | ~np.isfinite(here).all((-1, -2))
    is_root = node.op == "power" and node.data[0] > 0 and not is_smooth
    return np.logical_not(here < 0 if is_root else here * np.sign(nominal) <= 0)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every distinct node under the roots, each after its arguments."""
    seen = dict.fromkeys(roots)
    waiting = list(seen)
    while waiting:
        new = [arg for arg in waiting.pop().args if arg not in seen]
        seen.update(dict.fromkeys(new))
        waiting += new
        if len(seen) > MOST_OPERATIONS:
            raise BadValue(f"the model has more than {MOST_OPERATIONS:,} operations, the limit")
    return sorted(seen, key=lambda node: node.depth)


def labels_of(roots: Iterable[Node]) -> list[Any]:
    """The labels of the variables that the roots depend on."""
    return [node.data[0] for node in ordered(roots) if node.op == "variable"]


Step = tuple[str, Sequence[int], Sequence[Any]]


def steps_of(root: Node) -> list[Step]:
    """A graph as a flat list, which is how it is stored. The root comes last."""
    places = {node: k for k, node in enumerate(ordered([root]))}
    return [(node.op, [places[arg] for arg in node.args], node.data) for node in places]


def from_steps(steps: Iterable[Step]) -> Node:
    """The graph of `steps_of`."""
    nodes: list[Node] = []
    for op, args, data in steps:
        if op in ("matrix", "form"):  # A repr has its arrays as lists.
            constant, directions, *sides = (np.array(each, float) for each in data)
            data = constant, directions.reshape(-1, *constant.shape), *sides
        own = [nodes[k] for k in args]
        if op == "form":  # Version 0.2.0 stored a matrix's nominal value in place of its constant.
            varying = Node("matrix", own, (0 * constant, *data[1:]))
            op = "matrix"
            data = (rounded_sum(constant, -varying.nominal), *data[1:])
        nodes.append(Node(op, own, data))
    return nodes[-1]
