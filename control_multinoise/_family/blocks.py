"""A loop as independent diagonal blocks, each in coordinates that suit a proof."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.balance import components
from .._kernels.coordinates import Coordinates, nearly_normal
from .._kernels.dense import EPS, Array, Index, eigenvalues, norm, norms
from .._kernels.directions import Noise
from .._kernels.dynamics import feedback_map, growth
from .._kernels.precise import Precise, closed, in_chunks
from .affine import AffineFamily
from .exact import Chart, Exact
from .expressions.node import Node, labels_of, linked, ordered
from .expressions.varying import Varying, pattern
from .family import Family
from .loop import Loop
from .smooth import Doubts, SmoothFamily

# How far into the box a secant is taken, to show what the slopes at zero miss.
_HINT_SHARE = 0.1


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


def _increment(loop: Loop, states: Index) -> Precise:
    return _closed(loop.plant.G, loop.K, states).plus(-np.eye(len(states)) * loop.discrete)


def _moved(
    loop: Loop, stack: Array, states: Index, coordinates: Coordinates
) -> tuple[Array, Array]:
    """Directions of [A B] as those of a block in its coordinates, and their errors' norms."""
    chunks = in_chunks(np.arange(len(stack)), len(states) ** 2)
    moved, errors = zip(
        *(coordinates.of(_closed(stack[k], loop.K, states)) for k in chunks), strict=True
    )
    return np.concatenate(moved), norms(np.concatenate(errors))


def _affine_block(loop: Loop, states: Index) -> Block | None:
    H = loop.H[:, states[:, None], states]
    if not (terms := np.flatnonzero(H.any((1, 2)))).size:
        return None
    # Nothing is rounded before the change of coordinates, not even by the weights.
    E, weights = _increment(loop, states), loop.weights[terms]
    coordinates = nearly_normal(E, Noise(H[terms]), loop.discrete)
    nominal, error = coordinates.of(E)
    H, errors = _moved(loop, loop.plant.directions.toarray()[terms], states, coordinates)
    errors = np.append(norm(error) + EPS * loop.discrete, errors * weights)
    family = AffineFamily(nominal, H * weights[:, None, None], errors, loop.discrete)
    return Block(family, terms, loop.one_sided)


def _sides(
    loop: Loop, L: Array, R: Array, states: Index, coordinates: Coordinates
) -> tuple[Array, Array, tuple[Array, Array]]:
    """The two sides of a block of [A B] in a loop's coordinates, and their errors."""
    n, (rows, columns) = len(states), (L.shape[1], len(R))
    right = closed(R[:, states], R[:, loop.n :], loop.K[:, states])
    # As corners of one square matrix, they move as any direction does.
    square = Precise(*np.zeros((3, n + max(rows, columns), n + max(rows, columns))))
    square.high[:n, n : n + rows] = L[states]
    for whole, part in zip(square, right, strict=True):
        whole[n : n + columns, :n] = part
    moved, error = coordinates.padded(len(square.high)).of(square)
    left, below = np.s_[:n, n : n + rows], np.s_[n : n + columns, :n]
    return moved[left], moved[below], (error[left], error[below])


def _feedback_pattern(loop: Loop) -> Array:
    return np.abs(feedback_map(loop.K))


def _smooth(loop: Loop, exact: Exact, E: Varying, doubts: Doubts) -> Block | None:
    held = set(labels_of(E.roots))
    terms = np.flatnonzero([label in held for label in exact.labels] & (loop.weights > 0))
    if not terms.size:
        return None
    labels = [exact.labels[k] for k in terms.tolist()]
    family = SmoothFamily(E, doubts, labels, loop.plant.sides[:, terms], loop.discrete)
    return Block(family, terms, loop.one_sided)


def _smooth_block(loop: Loop, exact: Exact, states: Index, hints: Array) -> Block | None:
    G, reads = exact.G, _feedback_pattern(loop)[:, states]
    acting = np.flatnonzero((G.directions[:, states].any(1) @ reads).any(1))
    blocks = [
        (L, node, R) for L, node, R in G.blocks if linked(L[states], node.moves, R, reads).any()
    ]
    if not (acting.size or blocks):
        return None
    E = _increment(loop, states)
    coordinates = nearly_normal(E, Noise(hints[:, states[:, None], states]), loop.discrete)
    nominal, error = coordinates.of(E)
    H, errors = _moved(loop, G.directions[acting], states, coordinates)
    sides = [_sides(loop, L, R, states, coordinates) for L, _, R in blocks]
    blocks = [(L, node, R) for (L, R, _), (_, node, _) in zip(sides, blocks, strict=True)]
    doubts = Doubts(norm(error) + EPS * loop.discrete, errors, [each for *_, each in sides])
    return _smooth(
        loop, exact, Varying(nominal, [G.features[j] for j in acting], H, blocks), doubts
    )


def _guard_block(loop: Loop, exact: Exact, guard: Node) -> Block | None:
    """A stable state that nothing moves, so that only the guard's domain ends its margin."""
    stable = np.array([[-0.5]])
    if guard.moves is None:
        E, doubts = Varying(stable, [guard], np.zeros((1, 1, 1)), ()), Doubts(0, np.zeros(1), ())
    else:
        L = np.zeros((1, len(guard.moves)))
        E = Varying(stable, (), np.zeros((0, 1, 1)), [(L, guard, L.T)])
        doubts = Doubts(0, np.zeros(0), [(L, L.T)])
    return _smooth(loop, exact, E, doubts)


def _hints(loop: Loop, exact: Exact) -> Array:
    """Directions that the coordinates should keep small. A slope alone may be zero."""
    point = _HINT_SHARE * np.random.default_rng(0).uniform(0.5, 1, (1, len(loop.weights)))
    changes = exact.G.about(0 * exact.G.nominal)
    secant = Chart(changes, (), exact.labels, loop.plant.sides.max(0) * np.ones((2, 1))).at(point)[
        0
    ]
    return np.concatenate((loop.H, secant @ feedback_map(loop.K)))


def _blocks(loop: Loop) -> list[tuple[Index, Block | None]]:
    """The states of each diagonal block, with its family if a term acts on it.

    What they leave of the model's domain is watched by blocks without states.
    """
    if (exact := loop.plant.exact) is None:
        parts = components((loop.F != 0) | loop.H.any(0))
        return [(states, _affine_block(loop, states)) for states in parts]
    hints, moves = (
        _hints(loop, exact),
        linked(pattern(exact.G.about(0 * exact.G.nominal)), _feedback_pattern(loop)),
    )
    parts = components((loop.F != 0) | moves)
    found = [(states, _smooth_block(loop, exact, states, hints)) for states in parts]
    families = [block.family for _, block in found if block]
    watched = set(ordered(each.E.node for each in families if isinstance(each, SmoothFamily)))
    guards = (_guard_block(loop, exact, guard) for guard in exact.guards if guard not in watched)
    return [*found, *((np.empty(0, np.intp), block) for block in guards if block)]


def growth_rates(loop: Loop) -> Callable[[Array], Array]:
    """For pictures: how far the worst pole at each point lies beyond the boundary; NaN where the
    model is not defined. A stiff loop's own coordinates would show only rounding."""
    pairs, fixed = _blocks(loop), -np.inf
    for states, block in pairs:
        if block is None:
            fixed = max(
                fixed, growth(eigenvalues(loop.F[np.ix_(states, states)]), loop.discrete).max()
            )

    def rates(points: Array) -> Array:
        found = np.full(len(points), fixed)
        for states, block in pairs:
            if block is not None:
                own = points[:, block.terms]
                poles = np.linalg.eigvals(block.family.at(own)) + loop.discrete
                found = (
                    np.maximum(found, growth(poles, loop.discrete).max(1)) if len(states) else found
                )
                found[block.family.is_undefined(own)] = np.nan
        return found

    return rates


def uncertain_blocks(loop: Loop) -> list[Block]:
    """The diagonal blocks that some term acts on. The others keep their nominal poles."""
    return [block for _, block in _blocks(loop) if block]
