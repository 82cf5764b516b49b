"""A whole graph in Taylor-model arithmetic."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._linalg.dense import TINY, Array, quiet
from . import taylor_series
from .node import Node, value
from .program import Program
from .taylor_models import Taylor, combination, constant, space

# A remainder counts as at most this many times its polynomial, when terms are scored for it.
_HIGHEST_SCORE = 1e6
# The radius on which derivatives are read off: so small that no series notices, and a power of two.
_INSTANT = 2.0**-200
# Every node holds a slope for each term, so many terms go in groups of this size.
_TERMS_AT_ONCE = 256


def moving_part(node: Node, x: Taylor) -> Taylor:
    """A scalar as it is; a matrix without the entries that never move."""
    return x if node.moves is None else x.scaled(node.moves)


def _matrix(node: Node, args: list[Taylor]) -> Taylor:
    features, blocks = node.parts()
    count = len(features)
    parts = [
        moving_part(block, x).between(L, R)
        for x, (L, block, R) in zip(args[count:], blocks, strict=True)
    ]
    if features:
        parts.append(combination(args[:count], node.data[1]))
    return reduce(Taylor.plus, parts).shifted(node.data[0])


def _applied(node: Node, args: list[Taylor]) -> Taylor:
    match node.op:
        case "sum":
            return combination(args, np.array(node.data[1:])).shifted(node.data[0])
        case "product" | "matmul":
            return reduce(Taylor.times, args)
        case "matrix":
            return _matrix(node, args)
        case "entry":
            return Taylor(args[0].space, *(value(node, [x]) for x in args[0][1:]))
        case "expm1":
            return taylor_series.exponential(args[0])
        case "inverse":
            return taylor_series.inverse(args[0])
    return taylor_series.function(node, args[0])


@quiet
def enclosed(program: Program, centres: Array, radii: Array, order: int) -> list[Taylor]:
    """Every node on each cell. The order is at least 1."""
    monomials = space(program.terms, order)

    def variable(node: Node, k: int | None) -> Taylor:
        x = constant(monomials, np.zeros(len(centres)) if k is None else centres[:, k])
        if k is not None:
            x.coefficients[1 + k] = radii[:, k]
        return x.shifted(node.nominal)

    return program.run(variable, _applied)


def _totals(x: Taylor) -> tuple[Array, Array]:
    """The sizes of the coefficients (monomial, cell) and of the remainder, over all entries."""
    count, cells = x.coefficients.shape[:2]
    return np.abs(x.coefficients).reshape(count, cells, -1).sum(2), x.remainder.reshape(
        cells, -1
    ).sum(1)


@quiet
def remainder_scores(program: Program, models: list[Taylor]) -> Array:
    """For each cell, the fraction of the remainders that each term causes."""
    totals = list(map(_totals, models))
    powers = models[0].space.powers
    branching_scores = np.zeros((len(totals[0][1]), program.terms))
    for node, args, (sizes, remainder) in zip(program.nodes, program.args, totals, strict=True):
        if node.op not in ("variable", "sum", "matrix"):
            fraction = np.fmin(remainder / (sizes.sum(0) + TINY), _HIGHEST_SCORE)
            fraction *= np.isfinite(
                sum(totals[k][1] for k in args)
            )  # Else the fault lies further up.
            for k in args:
                spread = totals[k][0].T @ powers / (totals[k][0].sum(0)[:, None] + TINY)
                branching_scores += fraction[:, None] * np.nan_to_num(spread)
    return branching_scores / (branching_scores.sum(1, keepdims=True) + TINY)


def jacobians(roots: Sequence[Node], labels: Sequence[Any]) -> list[Array]:
    """The derivatives of each root at the nominal point, with the labels on the first axis."""
    found = []
    for start in range(0, len(labels), _TERMS_AT_ONCE):
        program = Program(roots, labels[start : start + _TERMS_AT_ONCE])
        origin = np.zeros((1, program.terms))
        models = enclosed(program, origin, origin + _INSTANT, 1)
        found.append([models[root].coefficients[1:, 0] / _INSTANT for root in program.roots])
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]
