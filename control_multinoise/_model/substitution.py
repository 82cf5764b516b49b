"""Putting values into a model: numbers for its terms, and systems for its blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._expressions import scalars
from .._expressions.node import Node
from .._expressions.substitution import substituted, substituted_scalar
from .._expressions.varying import Matrix
from .._family.delays import nominal_delay
from .._family.ports import closed_around
from .._support import checks
from . import blocks
from .blocks import Block, DelayBlock, DynamicBlock
from .uncertain_model import Opened, UncertainModel, assembled, derived, with_white

# A delay this far below its usual size is what rounding has left of zero.
_NO_DELAY = 1e-12


def _closed(opened: Opened, systems: Mapping[Any, tuple[Matrix, int]]) -> Opened:
    """With each block that is among the `systems` closed: a matrix and its number of states."""
    left = list(opened.blocks)

    def closed(S: Matrix) -> tuple[Matrix, int]:
        n = opened.model.n
        left[:] = opened.blocks
        for block in [each for each in left if each in systems]:
            shape = len(S) - n, S.shape[1] - n
            outputs, inputs = blocks.ports(left, left.index(block), shape)
            try:
                S = closed_around(S, n, outputs, inputs, *systems[block])
            except np.linalg.LinAlgError:
                raise checks.BadValue(
                    f"the loop through {block.name} is not well posed: its gain at infinite "
                    "frequency makes an algebraic loop singular"
                ) from None
            n += systems[block][1]
            left.remove(block)
        return S, n

    return Opened(assembled(closed, [opened.model]), tuple(left))


def of_opened(opened: Opened, like: UncertainModel) -> UncertainModel:
    """The model whose matrices hold stand-ins for those blocks. It was made from `like`."""
    visible = _closed(opened, {each: each.stand_in() for each in opened.blocks}).model
    approximated = tuple(sorted({*visible.approximated, *like.approximated}))
    return visible._replace(frozen=like.frozen, approximated=approximated).opened_as(*opened)


def with_pade_models(model: UncertainModel, subject: str) -> UncertainModel:
    """Its delays as Pade models, with the warning for that `subject`. Its dynamic blocks stay."""
    if not (model.opened and (delays := blocks.delays(model.blocks))):
        return model
    only_delays = model._replace(opened=Opened(model.opened.model, tuple(delays)))
    left = _closed(model.opened, {each: each.stand_in() for each in delays})
    return only_delays.without_blocks(subject).opened_as(*left)


def _delay_at(block: Block, values: Mapping[Any, Any]) -> Block:
    if not isinstance(block, DelayBlock):
        return block
    theta = substituted_scalar(block.theta, values)
    if not isinstance(theta, Node) and abs(theta) < _NO_DELAY * block.size:
        theta = 0.0
    if (nominal := nominal_delay(theta)) < 0:
        raise checks.BadValue(f"{block.name} would be {nominal:g}, but a delay cannot be negative")
    return block._replace(theta=theta)


def with_values(model: UncertainModel, values: Mapping[Any, Any]) -> UncertainModel:
    """The model with numbers for the terms that have these labels.

    For a dynamic block, a value is the matrix of a system and its number of states.
    """
    numbers = {label: x for label, x in values.items() if not isinstance(label, DynamicBlock)}
    if not model.opened:
        return _with_numbers(model, numbers)
    hidden = tuple(_delay_at(each, numbers) for each in model.blocks)
    opened = Opened(_with_numbers(model.opened.model, numbers), hidden)
    systems: dict[Block, Any] = {each: values[each] for each in hidden if each in values}
    systems |= {each: each.stand_in() for each in blocks.delays(hidden) if each.theta == 0}
    if systems:
        return of_opened(_closed(opened, systems), model)
    return _with_numbers(model.visible, numbers).opened_as(*opened)


def _with_numbers(model: UncertainModel, values: Mapping[Any, float]) -> UncertainModel:
    kept = [k for k, label in enumerate(model.labels) if label not in values]
    like = [(model.terms[k].variance, model.terms[k].name) for k in kept]
    parameters = tuple(each for each in model.parameters if each not in values)
    places = {k: new for new, k in enumerate(kept) if k < model.own}
    changes: dict[Any, Any] = {k: scalars.variable(new) for k, new in places.items() if k != new}
    S = substituted(model.matrix(), {**changes, **values})
    laws = tuple(
        (places[k], tuple(places[j] for j in law) if type(law) is tuple else law)
        for k, law in model.laws
        if k in places and (type(law) is not tuple or set(law) <= set(places))
    )
    result = derived(S, model.n, like, parameters)._replace(
        sampled=frozenset(places[k] for k in model.sampled if k in places),
        laws=laws,
        frozen=model.frozen,
        approximated=model.approximated,
    )
    # The values may have brought two NoiseTerms into a product.
    return with_white(result, S) if result.own else result
