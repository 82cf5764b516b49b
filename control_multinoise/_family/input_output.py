"""A system's whole matrix as one family, in coordinates that suit a question about its gain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _deadline as deadline
from .._expressions.node import labels_of
from .._expressions.scalars import variable
from .._expressions.taylor_enclosure import jacobians
from .._expressions.varying import Varying, lifted, pattern, placed
from .._linalg.delta_operator import step_of
from .._linalg.dense import Array, Index, norm, norms, quiet, transpose
from .._linalg.extended_precision import Precise
from .._linalg.graphs import upstream
from .._lti import system_norms
from .._meansquare.balanced_realization import Coordinates, balanced_coordinates
from .._meansquare.directions import Noise
from .companion_form import companion
from .diagonal_blocks import DiagonalBlock, secant
from .exact_transfer_function import ExactTransferFunction
from .precise_feedback import PreciseFeedback
from .smooth import ErrorBounds, SmoothFamily
from .system import SystemOnBox

# A gain below this fraction of |B| |C| / |A_delta|, in good coordinates, is only rounding.
_NO_GAIN = 1e-9
# Past this cancellation, cells shrink so much that the companion form is worth its cost.
# Past the second number, values at single points lose the digits that an optimizer needs.
_CANCELLING, _SPOILING = 20.0, 2000.0
# About the seconds that choosing coordinates takes, over the cube of the number of states.
_PLACING = 1.5e-7


class BalancedSystem(NamedTuple):
    """The matrix [A_delta B; C D] with n states, in good coordinates, and made square with zeros.

    Its gains are in multiples of `unit`. If no term acts on it, its block has the idle term -1.
    """

    block: DiagonalBlock
    n: int
    unit: float
    has_feedthrough: bool
    has_dynamics: bool
    is_cancelling: bool  # Then its values away from the nominal plant have lost digits.

    def own(self, points: Array) -> Array:
        """Points of the system's box as the block's."""
        return np.hstack((points, np.zeros((len(points), 1))))[:, self.block.terms]

    def whole(self, points: Array, terms: int) -> Array:
        """Rows with one number for each of the block's terms, as such for all the system's."""
        found = np.zeros((*points.shape[:-1], terms + 1))
        found[..., self.block.terms] = points
        return found[..., :terms]


class _Form(NamedTuple):
    """A square system with n states, and in 30 digits the parts of its delta form."""

    S: Varying
    nominal: Precise
    constant: Precise
    directions: Precise
    n: int


class _Placed(NamedTuple):
    """A form in its best coordinates. Away from the nominal plant, `cancellation` is how many
    times larger the parts of its response are than their sum, at its input or at its output."""

    family: SmoothFamily
    n: int
    unit: float
    cancellation: float


def _power_of_two(x: float) -> float:
    return float(np.exp2(np.round(np.log2(x)))) if 0 < x < np.inf else 1.0


def _coordinates(whole: Precise, hints: Array, n: int, discrete: bool) -> tuple[Coordinates, float]:
    """Coordinates for a square system, and a power of two near its gain.

    The coordinates keep a feedback from the outputs to the inputs small too. How strong that
    should be depends on the gain, which can be computed only in good coordinates.
    """
    size = len(whole.high)
    moved = whole.high + hints[0]
    unit = 1.0
    A_delta = Precise(*(part[:n, :n] for part in whole))
    mix = np.random.default_rng(0)
    feedback = moved[:n, n:] @ mix.uniform(0.5, 1, (size - n,) * 2) @ moved[n:, :n]
    for _ in range(1 if deadline.is_up(_PLACING * n**3) else 2):
        noise = Noise(np.concatenate((hints[:, :n, :n], feedback[None] / unit)))
        coordinates = balanced_coordinates(A_delta, noise, discrete).padded(size)
        found = coordinates.of(whole.plus(hints[0]))[0]
        B, C = norm(found[:n, n:]), norm(found[n:, :n])
        floor = _NO_GAIN * B * C / (norm(found[:n, :n]) or 1.0)
        unit = _power_of_two(max(system_norms.typical(found, n, discrete), floor))
    io_scale = _power_of_two((B * unit / C) ** 0.5 if C else 1.0)
    scale = np.where(np.arange(size) < n, coordinates.scale, io_scale)
    return coordinates._replace(scale=scale), unit


def _placed(form: _Form, labels: Sequence[Any], sides: Array, discrete: bool) -> _Placed:
    S, nominal, constant, directions, n = form
    jacobian = jacobians([S.node], labels)[0] * sides.max(0)[:, None, None]
    hints = np.concatenate((secant(S, labels, sides), jacobian))
    coordinates, unit = _coordinates(nominal, hints, n, discrete)
    rows = np.where(np.arange(len(S)) < n, 1, 1 / unit)[:, None]
    closure = PreciseFeedback(np.zeros((0, len(S))), np.arange(len(S)))
    blocks = [closure.block((rows * L, node, R), coordinates) for L, node, R in S.blocks]
    H, errors = np.empty((0, *S.shape)), np.empty((0, *S.shape))
    if S.features:
        H, errors = coordinates.of(directions.scaled(rows))
    centre, error = coordinates.of(constant.scaled(rows))
    error_bounds = ErrorBounds(norm(error), norms(errors), [each for _, each in blocks])
    M = Varying(centre, S.features, H, [block for block, _ in blocks])
    family = SmoothFamily(M, error_bounds, labels, sides, discrete)
    away = family.at(np.random.default_rng(0).uniform(-1, 1, (1, len(labels))))
    frequencies = system_norms.grid(away, n, discrete)
    B = away[:, :n, n:]
    X, G = system_norms.responses(away, n, discrete, frequencies)
    seen = system_norms.largest(
        system_norms.responses(transpose(away), n, discrete, frequencies)[0]
    )
    parts = max(norm(away[:, n:, :n]) * system_norms.largest(X).max(), norm(B) * seen.max())
    return _Placed(family, n, unit, float(np.nan_to_num(parts / system_norms.largest(G).max())))


def _connected(system: SystemOnBox) -> Index:
    """The states that lie on a path from an input to an output."""
    links = pattern(system.S)
    n = system.n
    seen = upstream(links[:n, :n], np.any(links[n:, :n], 0))
    return np.flatnonzero(seen & upstream(links[:n, :n].T, np.any(links[:n, n:], 1)))


def _square(system: SystemOnBox, states: Index) -> Varying:
    """Without the other states. If none is left, an idle one stands in."""
    rows, columns = np.subtract(system.S.shape, system.n)
    n = max(len(states), 1)
    own = [np.append(states, np.arange(size) + system.n) for size in (rows, columns)]
    new = [np.append(np.arange(len(states)), np.arange(size) + n) for size in (rows, columns)]
    size = n + max(rows, columns, 1)
    S = lifted(placed(system.S[own[0], own[1]], new[0], new[1], (size, size)))
    if not len(states):
        S.constant[0, 0] -= 0.5
    return S


def _exact(
    system: SystemOnBox, S: Varying, n: int, labels: Sequence[Any], sides: Array
) -> ExactTransferFunction:
    """That of the square matrix S, without the zeros that made it square."""
    outputs, inputs = np.maximum(np.subtract(system.S.shape, system.n), 1)
    M = lifted(S[: n + outputs, : n + inputs])
    return ExactTransferFunction(M, n, labels, sides, discrete=system.discrete)


@quiet
def balanced_system(system: SystemOnBox, *, is_for_values: bool = False) -> BalancedSystem:
    """A proof leaves out the states that cannot matter to the gain. An optimizer needs all."""
    states = np.arange(system.n) if is_for_values else _connected(system)
    S = _square(system, states)
    n = max(len(states), 1)
    held = set(labels_of(S.roots))
    terms = np.flatnonzero(np.array([x in held for x in system.labels], bool) & system.sides.any(0))
    labels = [system.labels[k] for k in terms.tolist()]
    sides = system.sides[:, terms]
    has_feedthrough = bool(pattern(S)[n:, n:].any())
    if not terms.size:
        S = Varying(S.constant, [variable(None)], np.zeros((1, *S.shape)), ())
        terms = np.array([-1])
        labels = [None]
        sides = np.ones((2, 1))
    shift = -np.diag(np.arange(len(S)) < n).astype(float) * step_of(system.discrete)
    nominal, constant = (Precise.of(M).plus(shift) for M in (S.nominal, S.constant))
    form = _Form(S, nominal, constant, Precise.of(S.directions), n)
    best = _placed(form, labels, sides, system.discrete)
    exact = _exact(system, S, n, labels, sides)
    is_worth_it = best.cancellation > (_SPOILING if is_for_values else _CANCELLING)
    if is_worth_it and (found := companion(exact)) and found[0]:
        features, matrices, size = found
        constant, rest = (Precise(*(x[k] for x in matrices)) for k in (0, np.s_[1:]))
        M = Varying(constant.high, features, rest.high, ())
        form = _Form(M, Precise.of(M.nominal), constant, rest, size)
        other = _placed(form, labels, sides, system.discrete)
        best = min(best, other, key=lambda each: each.cancellation)
    return BalancedSystem(
        block=DiagonalBlock(best.family, terms, False, exact=exact),
        n=best.n,
        unit=best.unit,
        has_feedthrough=has_feedthrough,
        has_dynamics=bool(states.size),
        is_cancelling=best.cancellation > _CANCELLING,
    )
