"""Uncertain dynamics and delays, as the blocks of a block diagram that no matrix can hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions.intervals import ranges
from .._expressions.node import Node, from_steps, labels_of, steps_of
from .._expressions.program import Program
from .._expressions.scalars import Scalar
from .._expressions.taylor_enclosure import jacobians
from .._expressions.text import text
from .._expressions.varying import Matrix
from .._family.delays import nominal_delay
from .._family.ports import kept_positive, pade_model
from .._linalg.dense import TINY, Index
from .._support import checks
from .._support.warning import caution, listed

_TAKE_BLOCKS = (
    "robust_margin of a closed loop, the H-infinity worst_case_gain, worst_disk_margins, "
    "goals.Gain, goals.DiskMargins and a tuning of those"
)


class DynamicBlock(NamedTuple):
    """Any stable system of this shape whose peak gain is at most `bound`."""

    name: str
    shape: tuple[int, int]
    bound: float

    def stand_in(self) -> tuple[Matrix, int]:
        """The system that takes its place in the matrices, and its number of states."""
        return np.zeros(self.shape), 0


class DelayBlock(NamedTuple):
    """``exp(-theta s)``, whose Pade approximation has this order."""

    theta: Scalar
    order: int

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1

    @property
    def name(self) -> str:
        shown = text(self.theta) if isinstance(self.theta, Node) else f"{self.theta:g}"
        return f"delay({shown})"

    def span(self) -> tuple[float, float]:
        """Bounds on theta over the stated ranges."""
        if not isinstance(self.theta, Node):
            return self.theta, self.theta
        parameters = labels_of([self.theta])
        ends = np.array([np.subtract(x.range or [x.nominal] * 2, x.nominal) for x in parameters])
        low, high = ranges(Program([self.theta], parameters), *ends.T[:, None])[0, :, 0]
        return float(low), float(high)

    @property
    def size(self) -> float:
        """About how long it is; never zero."""
        longest = self.span()[1]
        return max(nominal_delay(self.theta), longest if longest > 2 * TINY else 0.0) or 1.0

    def stand_in(self) -> tuple[Matrix, int]:
        if self.theta == 0:
            return np.ones((1, 1)), 0
        low, _ = self.span()
        theta = self.theta if low > 0 else kept_positive(self.theta, self.size)
        return pade_model(theta, self.order), self.order


Block = DynamicBlock | DelayBlock


def dynamic_blocks(blocks: Iterable[Block]) -> list[DynamicBlock]:
    """The distinct ones, sorted by name."""
    return sorted({each for each in blocks if isinstance(each, DynamicBlock)})


def delays(blocks: Iterable[Block]) -> list[DelayBlock]:
    """The distinct ones."""
    return list(dict.fromkeys(each for each in blocks if isinstance(each, DelayBlock)))


def zeros_of_delays(blocks: Iterable[Block]) -> Iterator[tuple[Any, float, float]]:
    """For each delay that is linear in one Parameter: that, where the delay is 0, and the slope."""
    for theta in (each.theta for each in delays(blocks)):
        if isinstance(theta, Node) and theta.degree == 1 and len(own := labels_of([theta])) == 1:
            slope = float(jacobians([theta], own)[0][0])
            yield own[0], own[0].nominal - float(theta.nominal) / slope, slope


def port_counts(blocks: Iterable[Block]) -> tuple[int, int]:
    """How many hidden outputs of a system go to these blocks, and how many inputs come back."""
    shapes = [each.shape for each in blocks]
    return sum(columns for _, columns in shapes), sum(rows for rows, _ in shapes)


def ports(blocks: Sequence[Block], place: int, shape: tuple[int, int]) -> tuple[Index, Index]:
    """The hidden outputs and inputs of one of the blocks, in a system of that whole shape."""
    first = np.subtract(shape, port_counts(blocks[place:]))
    rows, columns = blocks[place].shape
    return first[0] + np.arange(columns), first[1] + np.arange(rows)


def require_distinct(blocks: Iterable[Block], other_names: Iterable[str]) -> None:
    names = list(other_names)
    for block in dynamic_blocks(blocks):
        if block.name in names:
            raise checks.BadValue(
                f"two different uncertain elements have the name {block.name!r}. Use one of them "
                "in both places, or give them different names"
            )
        names.append(block.name)


def refuse_or_warn(blocks: Sequence[Block], subject: str) -> None:
    """For a `subject` that has no answer for dynamic blocks, and one for Pade models only."""
    if dynamic := dynamic_blocks(blocks):
        names = [each.name for each in dynamic]
        raise checks.BadValue(
            f"{subject} cannot take uncertain dynamics, such as {listed(names)}. Only "
            f"{_TAKE_BLOCKS} can. To ask about one such system, put it in with "
            f"sys.fix({{{names[0]!r}: value}}): a value of 0 leaves the block out"
        )
    caution(
        f"{subject} cannot take an exact delay, so this is about the Pade approximation of "
        f"{listed([each.name for each in delays(blocks)])}. Only "
        f"{_TAKE_BLOCKS} prove the true delay"
    )


def stored(block: Block) -> list[Any]:
    """A block as a plain list."""
    if isinstance(block, DynamicBlock):
        return ["dynamics", *block]
    theta = block.theta
    return ["delay", steps_of(theta) if isinstance(theta, Node) else theta, block.order]


def restored(kind: str, first: Any, second: Any, *rest: Any) -> Block:
    if kind == "dynamics":
        return DynamicBlock(first, (second[0], second[1]), *rest)
    return DelayBlock(from_steps(first) if isinstance(first, list) else first, second)
