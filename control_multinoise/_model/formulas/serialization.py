"""A formula as plain lists, which is how `repr` and pickles hold it."""

from collections.abc import Sequence
from typing import Any

from ..._expressions import node
from ..uncertain_model import UncertainModel
from .formula import Formula


def _stored(part: Formula) -> Any:
    if part.op == "polynomial":
        return [node.steps_of(x) if isinstance(x, node.Node) else x for x in part.data]
    if part.op == "system":
        return part.data.as_list()
    return part.data


def _restored(op: str, data: Any, shape: Sequence[int]) -> Any:
    if op == "polynomial":
        return tuple(node.from_steps(x) if isinstance(x, list) else x for x in data)
    if op == "system":
        return UncertainModel.from_list(data, shape)
    if op == "quotient":
        return tuple(data)
    return tuple(map(tuple, data)) if op == "entries" else data


def steps_of(formula: Formula) -> list[Any]:
    """Each part after its arguments. The whole comes last."""
    parts = sorted(formula.parts(), key=lambda part: part.depth)
    places = {id(part): k for k, part in enumerate(parts)}
    return [
        [part.op, [places[id(arg)] for arg in part.args], _stored(part), part.shape, part.origin]
        for part in parts
    ]


def from_steps(steps: Sequence[Any]) -> Formula:
    parts: list[Formula] = []
    for op, args, data, (rows, columns), origin in steps:
        data = _restored(op, data, (rows, columns))
        parts.append(Formula(op, [parts[k] for k in args], data, (rows, columns), origin))
    return parts[-1]
