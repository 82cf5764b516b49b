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
from .._linalg.dense import EPS, TINY, Array, quiet, solve_each, split, transpose
from .._support import checks
from .interconnection.operands import formula_of, shared_timebase
from .interconnection.operators import CLASSES, combined, in_state_space
from .interconnection.state_space import has_terms, model_of
from .substitution import of_opened
from .uncertain_model import Opened, UncertainModel, transformed

# A root this near the boundary, relative to its size, is on it.
_ON_THE_BOUNDARY = 1e-9
# L is fitted, to this relative error, to so many random plants whose terms have moved by up to this
# fraction. A zero that they all have belongs to every plant.
_EXACT, _PLANTS, _MOVE = 1e-9, 3, 0.1
# A sum that is below this fraction of its terms is zero but for rounding. `ct.ss` moves an
# integrator's pole too, as if it were a sum of this fraction of the fastest one.
_ROUNDING, _DRIFT = 64 * EPS, 1 / 16
# Apart from that, the quotient must be this accurate at these distances from a cancelled zero.
_ACCURATE, _DISTANCES = 1e-6, np.geomspace(1e-14, 1e6, 21)


def _transposed(M: Matrix) -> Any:
    if not isinstance(M, Varying):
        return M.T
    if M.blocks:  # A matrix-valued node has no transpose, but its entries can stand for it.
        M = M.by_entries()
    return Varying(M.constant.T, M.features, transpose(M.directions), ())


def _moves(model: UncertainModel) -> Array:
    reach = np.where(model.centres != 0, np.abs(model.centres), model.sides().max(0))
    fractions = np.random.default_rng(0).uniform(0.3, 1, (_PLANTS, len(reach)))
    return _MOVE * np.where(reach, reach, 1) * fractions


def _samples(M: Matrix, model: UncertainModel) -> Array:
    if not (M := lifted(M)).roots:
        return M.constant[None]
    return Program([M.node], model.labels).values(_moves(model))[-1]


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


def _response(S: Array, n: int, points: np.ndarray) -> tuple[np.ndarray, Array]:
    """The transfer matrix at each point, and the sum of the sizes of the terms that make it."""
    A, B, C, D = split(S, n)
    pencils = points[:, None, None] * np.eye(n) - A
    x = solve_each(pencils, B + 0 * pencils[..., :1])
    y = transpose(solve_each(transpose(pencils), C.T + 0 * pencils[..., :1]))
    drift = _DRIFT * np.abs(np.linalg.eigvals(A)).max(initial=0) * np.eye(n)
    sizes = np.abs(y) @ (np.abs(B) + (np.abs(pencils) + np.abs(A) + drift) @ np.abs(x))
    return D + C @ x + y @ (B - pencils @ x), np.abs(D) + np.abs(C) @ np.abs(x) + sizes


def _is_quotient(
    found: UncertainModel, model: UncertainModel, factors: list[tuple[Array, Array]]
) -> bool:
    """Whether `found` is `model` times each ``new / old``, on the way to the last old root.

    A fit cannot tell a zero from a gain that is small beside a fast pole, but this can.
    """
    root = np.roots(factors[-1][0])[0]
    points = root + np.exp(0.5j) * _DISTANCES
    ratio = np.prod([np.poly1d(new)(points) for _, new in factors], 0)
    zeros = np.concatenate([np.roots(old) for old, _ in factors])
    ratio = ((points[:, None] - zeros).prod(1) / ratio)[:, None, None]
    for mu in _moves(model):
        moved = dict(zip(model.labels, mu, strict=True))
        own = np.array([moved[label] for label in found.labels])
        true, sizes = _response(model.at(mu, model.centres + mu), model.n, points)
        ours, more = _response(found.at(own, found.centres + own), found.n, points)
        room = _ROUNDING * (sizes + np.abs(ratio) * more) + _ACCURATE * np.abs(true)
        if (np.abs(true - ratio * ours) > room.max((1, 2), keepdims=True)).any():
            return False
    return True


def _is_root(coefficients: Array, root: complex, times: int) -> bool:
    """Whether the polynomial has it so many times, but for rounding."""
    derivatives = (np.polyder(coefficients, k) for k in range(times))
    return all(
        abs(np.polyval(each, root)) <= _ROUNDING * np.polyval(np.abs(each), abs(root))
        for each in derivatives
    )


def _roots(coefficients: Array, discrete: bool) -> np.ndarray:
    """With repeated ones exactly equal. Rounding scatters them far more than their mean."""
    found: list[complex] = []
    for end in (1, -1) if discrete else ():
        times = sum(_is_root(coefficients, end, k) for k in range(1, len(coefficients)))
        factor = np.atleast_1d(np.poly([end] * times))
        coefficients = np.asarray(np.polydiv(coefficients, factor)[0], float)
        found += [end] * times
    left = np.roots(coefficients).astype(complex)
    while left.size:
        left = left[np.argsort(np.abs(left - left[0]))]
        counts = range(2, len(left) + 1)
        times = max((k for k in counts if _is_root(coefficients, left[:k].mean(), k)), default=1)
        mean = left[:times].mean()
        found += [mean if abs(mean.imag) > _ROUNDING * abs(mean) else mean.real] * times
        left = left[times:]
    return np.array(found, complex)


def _missing_zero(root: complex, discrete: bool) -> checks.BadValue:
    is_constant = root == step_of(discrete)
    where = f"{'z' if discrete else 's'} = {np.real_if_close(root) + 0.0:.6g}"
    if discrete:
        example = "z - 0.999 does for z - 1" if is_constant else "z + 0.999 does for z + 1"
    else:
        example = "s + 0.001 does for s" if is_constant else "s**2 + 0.01 * s + 1 does for s**2 + 1"
    return checks.BadValue(
        f"the limit is zero at {where}, but the system's gain is not, or not for every plant. "
        f"Give the loop {'an integrator' if is_constant else 'a pole there'}; or move the limit's "
        f"zero into the stable region, as {example}"
    )


def _stable_roots(coefficients: Array, discrete: bool) -> tuple[float, np.ndarray, np.ndarray]:
    """A gain and stable roots that give the polynomial's magnitude, with those on the boundary."""
    coefficients = np.trim_zeros(coefficients, "f")
    roots = _roots(coefficients, discrete)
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
            f"Let it level off: multiply it by (s / w + 1){f'**{delays}' * (delays > 1)}, for some "
            "frequency w far above the bandwidth"
        )
    model = given = model_of(weighted)
    pairs = [(old, new) for old, new in pairs if not np.array_equal(old, new)]
    for k, (old, new) in enumerate(pairs):
        with suppress(LinAlgError):
            model = _replacing(model, old, new)
            if _is_quotient(model, given, pairs[: k + 1]):
                continue
        raise _missing_zero(np.roots(old)[0], discrete)
    return CLASSES[StateSpace](model, dt=dt)
