"""Dynamics whose slow poles hide in cancelling entries, moved to coordinates that show them."""

import numpy as np

from .._linalg.basis import Basis
from .._linalg.dense import Array, Index, inverse, spectral_size
from .._linalg.extended_precision import Precise, closed, in_chunks
from .._linalg.graphs import components
from .balanced_realization import Coordinates, balanced_coordinates
from .directions import Noise
from .dynamics import Dynamics, Stored
from .units import coupling, units

# A block is suspect if rounding its entries can move its inverse by this many roundings a state.
# A random matrix stays far below.
_SUSPECT = 100.0
# A change that gains less than this factor in condition is not made: the user's coordinates have
# exact zeros, which the limits make use of.
_WORTH_MOVING = 100.0
# Directions are made dense to be moved. Past this many numbers (1 GB) they are left as they are.
_MOST_NUMBERS = 2**27


def _skeel(A_delta: Array) -> float:
    """Skeel's condition number of a balanced delta form; inf if it is singular."""
    try:
        return float(
            np.nan_to_num(
                np.abs(inverse(A_delta)) @ np.abs(A_delta).sum(1), nan=np.inf, posinf=np.inf
            ).max()
        )
    except np.linalg.LinAlgError:
        return np.inf


def _is_worth_it(A_delta: Precise, coordinates: Coordinates) -> bool:
    """Whether the change mixes the states strongly, or undoes much of the cancellation."""
    rows, columns = coordinates.basis()
    # Bauer's condition number leaves out what a change of units can do, and Skeel's does too.
    if spectral_size(np.abs(columns) @ np.abs(rows)) > _WORTH_MOVING:
        return True
    return _WORTH_MOVING * _skeel(coordinates.of(A_delta)[0]) < _skeel(A_delta.high) < np.inf


def _square(G: Array, stored: Stored) -> Precise:
    """Stored [A B], or a stack, as the dynamics use it; with rows of zeros under any inputs."""
    n, size = G.shape[-2:]
    if stored.K is not None:
        matrices = closed(G[..., :n], G[..., n:], stored.K)
    else:
        matrices = Precise.of(np.concatenate((G, np.zeros((*G.shape[:-2], size - n, size))), -2))
    return matrices.transposed() if stored.is_transposed else matrices


def _joined(parts: list[tuple[Index, Coordinates]], scale: Array) -> Coordinates:
    """The coordinates of some blocks of the scaled states, as those of all."""
    scale = scale.copy()
    count = max(len(part.steps) for _, part in parts)
    steps = [Basis.identity(len(scale), 0) for _ in range(count)]
    for states, part in parts:
        scale[states] *= part.scale
        for whole, step in zip(steps[::-1], part.steps[::-1], strict=False):
            block = np.ix_(states, states)
            whole.rows[block], whole.columns[block] = step
    return Coordinates(scale, tuple(steps))


def _coordinates(dynamics: Dynamics, A_delta: Precise, suspects: list[Index]) -> Coordinates | None:
    scale = units(dynamics)
    balanced = dynamics.scaled(scale)
    A_delta = A_delta.scaled(scale[:, None] / scale)
    parts = []
    for states in suspects:
        block = Precise(*(part[np.ix_(states, states)] for part in A_delta))
        found = balanced_coordinates(block, balanced.part(states, False).noise, dynamics.discrete)
        if _is_worth_it(block, found):
            parts.append((states, found))
    return _joined(parts, scale) if parts else None


def _suspects(dynamics: Dynamics) -> list[Index]:
    """The states of each diagonal block in which entries may cancel."""
    n = dynamics.n
    scale = units(dynamics.nominal)[:n]
    A_delta = dynamics.A_delta[:, :n] * (scale[:, None] / scale)
    blocks = components(coupling(dynamics)[:, :n])
    return [
        part
        for part in blocks
        if len(part) > 1 and _skeel(A_delta[np.ix_(part, part)]) > _SUSPECT * len(part)
    ]


def _moved_noise(stored: Stored, coordinates: Coordinates) -> Noise | None:
    if stored.directions is None or not len(stored.variances):
        return None
    stack = stored.directions.toarray()
    n = len(stored.G)
    chunks = in_chunks(np.arange(len(stack)), stored.G.size)
    moved = np.concatenate([coordinates.of(_square(stack[k], stored))[0][:, :n] for k in chunks])
    return Noise(moved * np.sqrt(stored.variances)[:, None, None])


def uncancelled(dynamics: Dynamics) -> tuple[Dynamics, Basis | None]:
    """The same dynamics in coordinates that double precision can work in, and that basis, if any.

    They are made anew from the stored numbers, as one rounding of those can move a limit by 1%.
    The result keeps no stored numbers, so a second call costs nothing.
    """
    stored, n, discrete = dynamics.stored, dynamics.n, dynamics.discrete
    if stored is None:
        return dynamics, None
    is_movable = n > 1 and len(stored.variances) * stored.G.size <= _MOST_NUMBERS
    if is_movable and (suspects := _suspects(dynamics)):
        shift = np.diag(np.repeat([float(discrete), 0.0], [n, dynamics.m]))
        delta_form = _square(stored.G, stored).plus(-shift)
        if (coordinates := _coordinates(dynamics, delta_form, suspects)) is not None:
            G = (coordinates.of(delta_form)[0] + shift)[:n]
            rows, columns = coordinates.basis()
            return Dynamics(G, _moved_noise(stored, coordinates), discrete), Basis(
                rows[:n, :n], columns
            )
    return Dynamics(dynamics.G, dynamics.noise, discrete), None
