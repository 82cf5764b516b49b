"""From a model's hidden inputs and outputs to the channels of Delta, as the engines take them."""

import numpy as np

from .._expressions.varying import block_diagonal, lifted
from .._family.delays import Delayed
from .._family.system import SystemOnBox
from .._lti.block_structure import ComplexBlock
from . import blocks
from .uncertain_model import Opened

# An optimizer keeps its Pade models while the gains change, so they have at least this order.
_LEAST_ORDER = 7


def with_ports(system: SystemOnBox, opened: Opened) -> SystemOnBox:
    """The system with the channels of its delays first, and then those of its dynamic blocks.

    A block that is not square is padded with channels that lead nowhere.
    """
    model, hidden = opened
    shape = model.nominal.shape[0] - model.n, model.nominal.shape[1] - model.n
    delays, dynamic = blocks.delays(hidden), blocks.dynamic_blocks(hidden)
    # The last row of each identity is one of zeros, for the padding.
    units = [np.eye(size + 1, size) for size in shape]
    chosen: tuple[list[int], list[int]] = [], []
    distinct: list[blocks.Block] = [*delays, *dynamic]
    for block in distinct:
        copies = [blocks.ports(hidden, k, shape) for k, each in enumerate(hidden) if each == block]
        for entry in range(max(block.shape)):
            for copy in copies:
                for own, signals in zip(chosen, copy, strict=True):
                    own.append(signals[entry] if entry < len(signals) else -1)
    visible = np.subtract(shape, blocks.port_counts(hidden))
    left, right = (
        block_diagonal([np.eye(model.n), unit[[*own, *range(count)]]])
        for unit, own, count in zip(units, chosen, visible, strict=True)
    )
    S = lifted(left @ model.matrix() @ right.T)
    structure = tuple(ComplexBlock(max(x.shape), hidden.count(x), x.bound) for x in dynamic)
    system = system.with_states(S, model.n)._replace(blocks=structure)
    if not delays:
        return system
    delayed = Delayed(
        S,
        model.n,
        thetas=tuple(each.theta for each in delays),
        copies=tuple(map(hidden.count, delays)),
        sizes=tuple(each.size for each in delays),
    )
    approximated = delayed.approximated(max(delayed.order(), _LEAST_ORDER))
    return system.with_states(*approximated)._replace(delayed=delayed)
