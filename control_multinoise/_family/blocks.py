"""A loop as independent diagonal blocks, each in coordinates that suit a proof."""

from typing import NamedTuple

import numpy as np

from .._kernels.balance import components
from .._kernels.coordinates import nearly_normal
from .._kernels.dense import EPS, Array, Index, norm, norms
from .._kernels.directions import Noise
from .._kernels.precise import Precise, closed, in_chunks
from .affine import AffineFamily
from .family import Family
from .loop import Loop


class Block(NamedTuple):
    """The family of one block, over the `terms` of the loop that act on it."""

    family: Family
    terms: Index
    one_sided: bool

    def box(self, scale: float) -> tuple[Array, Array]:
        """The lowest and the highest corner of the box of this scale."""
        high = np.full(len(self.terms), scale)
        return (0 * high if self.one_sided else -high), high


def _closed(G: Array, K: Array, states: Index) -> Precise:
    """The block of A - B K on some states, for G = [A B] or a stack of them."""
    return closed(G[..., states[:, None], states], G[..., states, G.shape[-2] :], K[:, states])


def _family(loop: Loop, states: Index, terms: Index) -> AffineFamily:
    # Nothing is rounded before the change of coordinates, not even by the weights.
    E = _closed(loop.plant.G, loop.K, states).plus(-np.eye(len(states)) * loop.discrete)
    coordinates = nearly_normal(E, Noise(loop.H[np.ix_(terms, states, states)]), loop.discrete)
    nominal, error = coordinates.of(E)
    directions = loop.plant.directions.toarray()
    H, errors = [], [np.array([norm(error) + EPS * loop.discrete])]
    for chunk in in_chunks(terms, nominal.size):
        moved, error = coordinates.of(_closed(directions[chunk], loop.K, states))
        H.append(moved * loop.weights[chunk, None, None])
        errors.append(norms(error) * loop.weights[chunk])
    return AffineFamily(nominal, np.concatenate(H), np.concatenate(errors), loop.discrete)


def uncertain_blocks(loop: Loop) -> list[Block]:
    """The diagonal blocks that some term acts on. The others keep their nominal poles."""
    found, moved = [], loop.H != 0
    for states in components((loop.F != 0) | moved.any(0)):
        terms = np.flatnonzero(moved[:, states[:, None], states].any((1, 2)))
        if terms.size:
            found.append(Block(_family(loop, states, terms), terms, loop.one_sided))
    return found
