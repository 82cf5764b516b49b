"""A loop as independent diagonal blocks, each in coordinates that suit a proof."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions.node import Node, labels_of, linked, ordered
from .._expressions.scalars import variable
from .._expressions.varying import Varying, pattern
from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import EPS, Array, Index, eigenvalues, feedback_map, norm
from .._linalg.extended_precision import Precise
from .._linalg.graphs import components
from .._meansquare.balanced_realization import Coordinates, balanced_coordinates
from .._meansquare.directions import Noise
from .affine import AffineFamily
from .exact_transfer_function import ExactTransferFunction
from .family import Family
from .loop import Loop
from .plant_matrix import ExpressionMatrix
from .precise_feedback import PreciseFeedback
from .smooth import ErrorBounds, SmoothFamily

# How far into the box a secant is taken, to show what the derivatives at zero miss.
_HINT_FRACTION = 0.1
# The effect of rounding is the largest of this many trials, each with random signs.
_TRIALS = 3


class DiagonalBlock(NamedTuple):
    """The family of one block, over the `terms` of the loop that act on it."""

    family: Family
    terms: Index
    one_sided: bool
    coordinates: Coordinates | None = None  # Of the loop's states, if it has any.
    states: Index | None = None
    # Its transfer function, or for a loop its characteristic polynomial.
    exact: ExactTransferFunction | None = None
    # Whether it is a whole loop with dynamic blocks or delays. Its last term scales the former.
    has_complex_blocks: bool = False

    def box(self, scale: float) -> tuple[Array, Array]:
        """The lowest and the highest corner of the box of this scale."""
        high = np.full(len(self.terms), scale)
        return (0 * high if self.one_sided else -high), high


def _delta_form(loop: Loop, closure: PreciseFeedback, G: Array) -> Precise:
    states = closure.states
    shift = loop.plant.shift[np.ix_(states, states)] - np.eye(len(states)) * step_of(loop.discrete)
    return closure.of(G).plus(shift)


def _polynomial(
    loop: Loop, G: Varying, states: Index, terms: Index, labels: Sequence[Any]
) -> ExactTransferFunction:
    """That of a block, from [A B] as it is stored."""
    blocks = [(L[states], node, R) for L, node, R in G.blocks]
    return ExactTransferFunction(
        Varying(G.constant[states], G.features, G.directions[:, states], blocks),
        len(states),
        labels,
        loop.plant.sides[:, terms],
        discrete=loop.discrete,
        right=feedback_map(loop.K)[:, states],
        factor=loop.plant.factor,
        shift=float(loop.plant.shift[0, 0]),
    )


def _affine_block(loop: Loop, states: Index) -> DiagonalBlock | None:
    H = loop.H[:, states[:, None], states]
    if not (terms := np.flatnonzero(H.any((1, 2)))).size:
        return None
    # Nothing is rounded before the change of coordinates, not even by the weights.
    closure = PreciseFeedback(loop.K, states, loop.plant.factor)
    weights = loop.weights[terms]
    A_delta = _delta_form(loop, closure, loop.plant.G)
    coordinates = balanced_coordinates(A_delta, Noise(H[terms]), loop.discrete)
    nominal, error = coordinates.of(A_delta)
    directions = loop.plant.directions.toarray()[terms]
    H, errors = closure.directions(directions, coordinates)
    errors = np.append(norm(error) + EPS * step_of(loop.discrete), errors * weights)
    family = AffineFamily(nominal, H * weights[:, None, None], errors, loop.discrete)
    variables = [variable(k) for k in terms.tolist()]
    G = Varying(loop.plant.G, variables, directions, ())
    exact = _polynomial(loop, G, states, terms, terms.tolist())
    return DiagonalBlock(family, terms, loop.one_sided, coordinates, states, exact)


def _feedback_pattern(loop: Loop) -> Array:
    return np.abs(feedback_map(loop.K))


def _smooth(
    loop: Loop, exact: ExpressionMatrix, A_delta: Varying, error_bounds: ErrorBounds
) -> DiagonalBlock | None:
    held = set(labels_of(A_delta.roots))
    terms = np.flatnonzero([label in held for label in exact.labels] & (loop.weights > 0))
    if not terms.size:
        return None
    labels = [exact.labels[k] for k in terms.tolist()]
    family = SmoothFamily(A_delta, error_bounds, labels, loop.plant.sides[:, terms], loop.discrete)
    return DiagonalBlock(family, terms, loop.one_sided)


def _smooth_block(
    loop: Loop, exact: ExpressionMatrix, states: Index, hints: Array
) -> DiagonalBlock | None:
    G = exact.M
    reads = _feedback_pattern(loop)[:, states]
    acting = np.flatnonzero((G.directions[:, states].any(1) @ reads).any(1))
    blocks = [
        (L, node, R) for L, node, R in G.blocks if linked(L[states], node.moves, R, reads).any()
    ]
    if not (acting.size or blocks):
        return None
    closure = PreciseFeedback(loop.K, states, loop.plant.factor)
    A_delta = _delta_form(loop, closure, loop.plant.G)
    coordinates = balanced_coordinates(
        A_delta, Noise(hints[:, states[:, None], states]), loop.discrete
    )
    constant, error = coordinates.of(_delta_form(loop, closure, G.constant))
    H, errors = closure.directions(G.directions[acting], coordinates)
    moved = [closure.block(each, coordinates) for each in blocks]
    error_bounds = ErrorBounds(
        norm(error) + EPS * step_of(loop.discrete), errors, [each for _, each in moved]
    )
    M = Varying(constant, [G.features[j] for j in acting], H, [each for each, _ in moved])
    if (block := _smooth(loop, exact, M, error_bounds)) is None:
        return None
    G = Varying(G.constant, M.features, G.directions[acting], blocks)
    polynomial = _polynomial(loop, G, states, block.terms, [exact.labels[k] for k in block.terms])
    return block._replace(coordinates=coordinates, states=states, exact=polynomial)


def _guard_block(loop: Loop, exact: ExpressionMatrix, guard: Node) -> DiagonalBlock | None:
    """A stable state that nothing moves, so that only the guard's domain ends its margin."""
    stable = np.array([[-0.5]])
    if guard.moves is None:
        A_delta = Varying(stable, [guard], np.zeros((1, 1, 1)), ())
        error_bounds = ErrorBounds(0, np.zeros(1), ())
    else:
        L = np.zeros((1, len(guard.moves)))
        A_delta = Varying(stable, (), np.zeros((0, 1, 1)), [(L, guard, L.T)])
        error_bounds = ErrorBounds(0, np.zeros(0), [(L, L.T)])
    return _smooth(loop, exact, A_delta, error_bounds)


def secant(M: Varying, labels: Sequence[Any], sides: Array) -> Array:
    """The change of M some way into the box, in a stack. A slope alone may be zero."""
    point = _HINT_FRACTION * np.random.default_rng(0).uniform(0.5, 1, (1, len(labels)))
    moving = M.without_constant()
    matrix = ExpressionMatrix(moving, (), labels, sides.max(0) * np.ones((2, 1)))
    return matrix.at(point)[0] - moving.nominal


def _blocks(loop: Loop, is_whole: bool = False) -> list[tuple[Index, DiagonalBlock | None]]:
    """The states of each diagonal block, with its family if a term acts on it.

    What they leave of the model's domain is watched by blocks without states.
    """
    if not isinstance(exact := loop.plant.unit_matrix, ExpressionMatrix):
        parts = components((loop.F != 0) | loop.H.any(0) | is_whole)
        return [(states, _affine_block(loop, states)) for states in parts]
    far = secant(exact.M, exact.labels, loop.plant.sides) @ feedback_map(loop.K)
    moves = linked(pattern(exact.M.without_constant()), _feedback_pattern(loop))
    parts = components((loop.F != 0) | moves | is_whole)
    hints = np.concatenate((loop.H, far))
    found = [(states, _smooth_block(loop, exact, states, hints)) for states in parts]
    families = [block.family for _, block in found if block]
    watched = set(ordered(each.A_delta.node for each in families if isinstance(each, SmoothFamily)))
    guards = (_guard_block(loop, exact, guard) for guard in exact.guards if guard not in watched)
    return [*found, *((np.empty(0, np.intp), block) for block in guards if block)]


def poles_at(loop: Loop) -> Callable[[Array], np.ndarray]:
    """The poles of the delta form at each point; NaN where the model is not defined.

    A stiff loop's own coordinates would show only rounding.
    """
    pairs, step = _blocks(loop), step_of(loop.discrete)
    fixed = [eigenvalues(loop.F[np.ix_(x, x)]) - step for x, block in pairs if block is None]

    def poles(points: Array) -> np.ndarray:
        found: list[np.ndarray] = [np.tile(each, (len(points), 1)) for each in fixed]
        is_undefined = np.zeros((len(points), 1), bool)
        for states, block in pairs:
            if block is not None:
                own = points[:, block.terms]
                found.append(np.linalg.eigvals(block.family.at(own))[:, : len(states)])
                is_undefined |= block.family.is_undefined(own)[:, None]
        return np.where(is_undefined, np.nan, np.hstack(found) + 0j)

    return poles


def growth_rates(loop: Loop) -> Callable[[Array], Array]:
    """For pictures: how far the worst pole at each point lies beyond the boundary."""
    poles = poles_at(loop)
    return lambda points: growth(poles(points) + step_of(loop.discrete), loop.discrete).max(1)


def uncertain_blocks(loop: Loop, *, is_whole: bool = False) -> list[DiagonalBlock]:
    """The diagonal blocks that some term acts on. The others keep their nominal poles.

    If it `is_whole`, all the states are one block.
    """
    return [block for _, block in _blocks(loop, is_whole) if block]


def rounding_effect(loop: Loop, blocks: Sequence[DiagonalBlock]) -> float:
    """By about what fraction one more rounding of each entry changes the slowest decay rate.

    It estimates what the rounding that built a stiff loop has done, and is no part of a proof.
    """
    effect = 0.0
    for family, terms, _, coordinates, states, *_ in blocks:
        if coordinates is None or states is None or len(coordinates.steps) == 1:
            continue
        signs = np.random.default_rng(0).choice([-1, 1], (_TRIALS, len(states), len(states)))
        errors = signs * np.spacing(loop.F[np.ix_(states, states)]) / 2
        A_delta = family.at(np.zeros((1, len(terms))))
        poles = np.linalg.eigvals(
            np.vstack((A_delta, A_delta + coordinates.of(Precise.of(errors))[0]))
        )
        rates = growth(poles + step_of(loop.discrete), loop.discrete).max(1)
        effect = max(effect, float(np.abs(rates / rates[0] - 1).max()))
    return effect
