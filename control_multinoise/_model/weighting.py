"""A system divided by the limit on its gain, as a stable and proper system of the same magnitude.

The limit's zeros become poles. Those outside the stable region are mirrored, which keeps the
magnitude. Those on its boundary must cancel against zeros that every plant has, as an integrator
gives the sensitivity one at s = 0. Then some row L has ``[C D] = L [A B]``, so the output is the
derivative of ``L x``, and dividing by s takes no state.
"""

import operator
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction
from numpy.linalg import LinAlgError
from scipy.linalg import qr

from .._expressions.linear_algebra import solve
from .._expressions.program import Program
from .._expressions.varying import Matrix, Varying, block_matrix, lifted
from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import TINY, Array, quiet, transpose
from .._support import checks
from .interconnection.operands import formula_of, shared_timebase
from .interconnection.operators import CLASSES, combined, in_state_space
from .interconnection.state_space import has_terms, model_of
from .uncertain_model import Opened, UncertainModel, of_opened, transformed

# A root this near the boundary, relative to its size, is on it. Rounding splits a repeated root of
# a discrete polynomial by about the second number.
_ON_THE_BOUNDARY, _AT_ONE = 1e-9, 1e-5
# A zero belongs to every plant if it is there, to this relative error, for so many random ones,
# whose terms have moved by up to this fraction.
_EXACT, _PLANTS, _MOVE = 1e-9, 3, 0.1


def _transposed(M: Matrix) -> Any:
    if not isinstance(M, Varying):
        return M.T
    if M.blocks:  # A matrix-valued node has no transpose, but its entries can stand for it.
        M = M.by_entries()
    return Varying(M.constant.T, M.features, transpose(M.directions), ())


def _samples(M: Matrix, model: UncertainModel) -> Array:
    if not (M := lifted(M)).roots:
        return M.constant[None]
    reach = np.where(model.centres != 0, np.abs(model.centres), model.sides().max(0))
    rng = np.random.default_rng(0)
    moves = _MOVE * np.where(reach, reach, 1) * rng.uniform(0.3, 1, (_PLANTS, len(reach)))
    return Program([M.node], model.labels).values(moves)[-1]


def _left_factor(K: Matrix, target: Matrix, model: UncertainModel) -> Matrix:
    """L with ``L K = target`` for every plant, on as few states as can be; or a LinAlgError."""
    Ks, targets = _samples(K, model), _samples(target, model)
    count = max(len(Ks), len(targets))
    Ks, targets = (np.broadcast_to(x, (count, *x.shape[1:])) for x in (Ks, targets))
    units = np.abs(np.hstack((Ks, targets))).max((0, 1)) + TINY
    sizes = np.abs(Ks / units).max((0, 2)) + TINY
    Ks, targets = Ks / units / sizes[:, None], targets / units

    def fitted(K: Array, target: Array) -> Array | None:
        L: Any = np.linalg.lstsq(K.T, target.T)[0].T
        L[np.abs(L) < _EXACT * np.abs(L).max(1, keepdims=True)] = 0
        return L if np.abs(L @ K - target).max() <= _EXACT * np.abs(target).max() else None

    if (constant := fitted(np.hstack(list(Ks)), np.hstack(list(targets)))) is not None:
        return constant / sizes
    each = list(map(fitted, Ks, targets))
    if any(L is None for L in each):
        raise LinAlgError("some plant lacks the zero")
    rows = np.flatnonzero(np.any(np.array(each), (0, 1)))
    columns = qr(Ks[0, rows], pivoting=True)[2][: len(rows)]
    inverse = solve(K[rows, :][:, columns], np.eye(len(rows)))
    return target[:, columns] @ inverse @ np.eye(len(K))[rows]


def _with_factor(
    S: Matrix, n: int, outputs: int, old: Array, new: Array, model: UncertainModel
) -> Matrix:
    """S with its first outputs times ``new / old``: two monic polynomials of degree 1 or 2."""
    A, B, own = S[:n, :n], S[:n, n:], S[n : n + outputs, :]
    I = np.eye(n)
    if len(old) == 2:
        K, target = block_matrix([[A + old[1] * I, B]]), own
    else:
        K = block_matrix([[A @ (A + old[1] * I) + old[2] * I, A @ B, B]])
        target = block_matrix([[own, np.zeros((outputs, B.shape[1]))]])
    L = _left_factor(K, target, model)
    added = L * (new[-1] - old[-1]) + (L @ A * (new[1] - old[1]) if len(old) == 3 else 0 * L)
    changed = own + added @ np.eye(n, S.shape[1])
    return block_matrix([[S[:n, :]], [changed], [S[n + outputs :, :]]])


def _replacing(model: UncertainModel, old: Array, new: Array) -> UncertainModel:
    """The model times ``new / old``. The zeros may show at its outputs, or at its inputs."""
    outputs, inputs = np.subtract(model.nominal.shape, model.n)
    inner = model.with_ports

    def operation(S: Matrix) -> Matrix:
        with suppress(LinAlgError, checks.BadValue):
            return _with_factor(S, inner.n, outputs, old, new, inner)
        return _transposed(_with_factor(_transposed(S), inner.n, inputs, old, new, inner))

    found = transformed(operation, inner.n, inner._replace(white=None))
    return of_opened(Opened(found, model.blocks), model) if model.opened else found


def _stable_roots(coefficients: Array, discrete: bool) -> tuple[float, np.ndarray, np.ndarray]:
    """A gain and stable roots that give the polynomial's magnitude, with those on the boundary."""
    coefficients = np.trim_zeros(coefficients, "f")
    roots = np.roots(coefficients).astype(complex)
    for end in (-1, 1) if discrete else ():
        roots[np.abs(roots - end) < _AT_ONE] = end
    rates = growth(roots, discrete)
    is_marginal = np.abs(rates) <= _ON_THE_BOUNDARY * np.abs(roots)
    outside, inside = roots[~is_marginal & (rates > 0)], roots[~is_marginal & (rates < 0)]
    gain = abs(coefficients[0]) * (np.abs(outside).prod() if discrete else 1)
    mirrored = 1 / outside if discrete else -outside
    return float(gain), np.append(inside, mirrored), roots[is_marginal]


def _real_factors(roots: np.ndarray) -> Iterator[np.ndarray]:
    for root in roots[roots.imag >= 0]:
        yield np.poly([root, root.conjugate()] if root.imag else [root]).real


@quiet
def over_limit(system: Any, limit: Any) -> Any:
    """One of our state-space systems, whose gain is that of `system` over that of `limit`."""
    if not limit.issiso():
        raise ControlDimension("a limit on a gain must have one input and one output")
    if has_terms(limit):
        raise checks.BadValue("a limit on a gain must be a known transfer function")
    dt = shared_timebase(system, limit)
    discrete = bool(dt)
    limit = CLASSES[TransferFunction](formula_of(limit), dt=dt)
    if not limit.num_array[0, 0].any():
        raise checks.BadValue("a limit on a gain must not be zero")
    below, poles, marginal = _stable_roots(limit.num_array[0, 0], discrete)
    above, *zeros = _stable_roots(limit.den_array[0, 0], discrete)
    tops, bottoms = list(_real_factors(np.concatenate(zeros))), list(_real_factors(poles))
    # Each factor on the boundary is a stable one at first: if it can be, one that cancels.
    speeds = np.abs(np.append(poles, zeros[0]) - step_of(discrete))
    spare = 0.0 if discrete else -float(np.exp(np.log(speeds).mean()) if speeds.size else 1)
    pairs = []
    for old in _real_factors(marginal):
        twins = [k for k, x in enumerate(tops) if len(x) == len(old)]
        if (same := [k for k in twins if np.allclose(tops[k], old)]) or twins:
            new = tops.pop((same or twins)[0])
        else:
            bottoms.append(new := np.poly([spare] * (len(old) - 1)))
        pairs.append((old, new))
    delays = sum(map(len, tops)) - len(tops) - sum(map(len, bottoms)) + len(bottoms)
    bottoms += [np.array([1.0, 0.0])] * (max(delays, 0) if discrete else 0)
    weighted = system * (above / below)
    for factor in [*((1, x) for x in bottoms), *((x, 1) for x in tops)]:
        weighted = combined(operator.mul, CLASSES[TransferFunction](*factor, dt), weighted)
    if not isinstance(weighted := in_state_space(weighted), StateSpace):
        raise checks.BadValue(
            "this limit cannot be met: at high frequency it falls faster than the system's gain. "
            "Let it level off, as 10 / s + 0.001 does"
        )
    model = model_of(weighted)
    for old, new in pairs:
        try:
            model = _replacing(model, old, new) if not np.array_equal(old, new) else model
        except LinAlgError:
            root = np.real_if_close(np.roots(old)[0]) + 0.0
            raise checks.BadValue(
                f"the limit is zero at {'z' if discrete else 's'} = {root:.6g}, but the system's "
                "gain is not, or not for every plant. Give the loop a pole there, such as an "
                "integrator; or let the limit level off, as s + 0.001 does in place of s"
            ) from None
    return CLASSES[StateSpace](model, dt=dt)
