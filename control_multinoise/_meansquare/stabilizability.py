"""Whether some gain stabilizes a noisy system, and up to which limit."""

from typing import NoReturn

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.basis import Basis
from .._linalg.delta_operator import growth
from .._linalg.dense import Array, norm, quiet
from ..errors import UnstabilizableError
from .cancellation import uncancelled
from .continuation import Journey, Path, Point, follow, noise_path
from .dynamics import Dynamics
from .feedthrough import with_either_input
from .lyapunov import floored
from .noise_free import candidate_gains
from .stability import is_stable, natural_noise_level, noise_limit, start_at
from .units import units
from .weak_gains import needs_no_feedback, without_slow_modes

# A mode is called immovable only if a change of the entries by this fraction would make it so.
_IMMOVABLE = 1e-12
# Each refinement of a pole about squares its error.
_REFINEMENTS = 3
# Poles within this fraction of the plant's size from the boundary may be at fault. Only so many of
# those that the inputs reach least are examined.
_SUSPECT, _MOST_SUSPECTS = 1e-7, 10
# An input is free of noise below the first fraction, and drives a state above the second.
_CLEAN, _DRIVEN = 1e-14, 1e-11
# A journey that got stuck still gives a limit if its gap is below this fraction of it; or, for a
# refusal, below the second fraction of its distance from 1. A limit above 1 by the third is surely
# above it.
_LIMIT_RTOL, _REFUSAL_RTOL, _ABOVE = 1e-6, 1e-3, 1e-7


def show_pole(pole: complex) -> str:
    """A pole as a message should print it."""
    pole = pole + 0j  # Turns -0 into 0.
    return f"{pole.real:.6g}" if abs(pole.imag) <= 1e-9 * abs(pole) else f"{pole:.6g}"


def _is_immovable(A: Array, B: Array, pole: complex) -> bool:
    """Whether rounding each entry could hide a mode near `pole` from the inputs.

    Entry by entry, since a fast controller's slow path is tiny beside its norm, and still exact.
    """
    n = len(A)
    for _ in range(_REFINEMENTS):
        left = np.linalg.svd(np.hstack((A - pole * np.eye(n), B)))[0][:, -1].conj()
        # What is only rounding in the vector would otherwise count as a path.
        left = np.where(np.abs(left) > _IMMOVABLE * np.abs(left).max(), left, 0)
        pole = left @ A @ left.conj() / np.vdot(left, left)
        pencil = np.hstack((A - pole * np.eye(n), B))
        sizes = np.abs(left) @ (np.abs(np.hstack((A, B))) + abs(pole) * np.eye(*pencil.shape))
        if (np.abs(left @ pencil) <= _IMMOVABLE * sizes).all():
            return True
    return False


def _refuse_nominal(dynamics: Dynamics) -> NoReturn:
    """No back end stabilized (A, B): name the mode at fault, or admit that there is none."""
    n = dynamics.n
    A, B = dynamics.G[:, :n], dynamics.G[:, n:]
    size = norm(dynamics.A_delta[:, :n]) or 1.0
    B = B * size / np.sqrt(floored((B**2).sum(0)))
    poles, left = np.linalg.eig(A.T)
    suspects = np.flatnonzero(growth(poles, dynamics.discrete) > -_SUSPECT * size)
    suspects = suspects[np.argsort(np.linalg.norm(left.T[suspects] @ B, axis=1))]
    for pole in poles[suspects[:_MOST_SUSPECTS]]:
        if _is_immovable(A, B, pole):
            raise UnstabilizableError(
                "the nominal pair (A, B) is not stabilizable, whatever the noise: the inputs "
                f"cannot move the mode at {show_pole(pole)}, which is not stable"
            )
    raise LinAlgError(
        "no stabilizing gain can be computed accurately in double precision: the nominal pair "
        "(A, B) is too close to unstabilizable, for example through modes that nearly cancel, "
        "too many unstable modes for each input, or a fast controller whose entries cancel"
    )


def _nominal_start(dynamics: Dynamics, method: str | None) -> Point:
    """A gain that stabilizes balanced dynamics without their noise."""
    if not dynamics.m:
        return start_at(0.0, dynamics.n)
    for K, X in candidate_gains(dynamics, np.eye(dynamics.n + dynamics.m), method):
        if X.diagonal().min() > 0 and is_stable(dynamics.nominal.closed(K), method):
            return Point(0.0, K, X)
    _refuse_nominal(dynamics)


@quiet
def explore(path: Path, method: str | None = None, target: float = np.inf) -> Journey:
    """Follow a path from t = 0 with the best gains."""
    n = path.dynamics.n
    scale = units(path.dynamics)
    balanced = path.dynamics.scaled(scale)
    natural = natural_noise_level(balanced) if balanced.noise.squares().any() else 0.0
    start = _nominal_start(balanced, method)
    journey = follow(
        path._replace(dynamics=balanced), start, method, target=target, natural=natural
    )
    if journey.gain is None:
        return journey
    basis, K = journey.gain
    return journey._replace(gain=(Basis(np.diag(scale[:n]), np.diag(1 / scale)).then(basis), K))


def require_nominal_gain(path: Path) -> None:
    """Raise unless some gain stabilizes the path's start."""
    with_either_input(
        path.dynamics, lambda dynamics, _: explore(path._replace(dynamics=dynamics), target=0.0)
    )


def _clean_inputs(dynamics: Dynamics) -> tuple[Array, Array, Array] | None:
    """Bases of the noisy inputs, and of the states that the other inputs do and do not drive."""
    n, m = dynamics.n, dynamics.m
    if not m:
        return None
    gram = dynamics.noise(np.eye(n))[n:, n:]
    unit = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, inputs = np.linalg.eigh(gram / np.outer(unit, unit))
    inputs = inputs / unit[:, None]
    clean = values < _CLEAN * m
    B = dynamics.G[:, n:]
    reach = np.linalg.norm(np.abs(B) @ np.abs(inputs[:, clean]), axis=0)
    states, strengths, _ = np.linalg.svd(B @ inputs[:, clean] / np.where(reach > 0, reach, 1))
    rank = int((strengths > _DRIVEN).sum())
    return (inputs[:, ~clean], states[:, :rank], states[:, rank:]) if rank else None


def has_free_gain(dynamics: Dynamics) -> bool:
    """Whether an input is free of noise in continuous time, so that no gain on it is too large."""
    return not dynamics.discrete and _clean_inputs(dynamics.scaled(units(dynamics))) is not None


def _without_free_gain(dynamics: Dynamics) -> Dynamics | None:
    """Dynamics with the same limit, at which the gains stay bounded; None if no state is left.

    High gain on a noise-free input sets the states that it drives at will, so they become inputs.
    """
    while True:
        dynamics = dynamics.scaled(units(dynamics))
        if (bases := _clean_inputs(dynamics)) is None:
            return dynamics
        noisy, driven, kept = bases
        if not kept.size:
            return None
        n = dynamics.n
        size = dynamics.n + noisy.shape[1]
        columns = np.zeros((n + dynamics.m, size))
        columns[:n, :n] = np.hstack((kept, driven))
        columns[n:, n:] = noisy
        dynamics = dynamics.projected(kept.T, columns)


def _without_weak_gain(path: Path, dynamics: Dynamics | None) -> Dynamics | None:
    """Dynamics with the same limit, at which no gain vanishes; None if the limit is infinite."""
    if dynamics is None or path.rate[1]:
        return dynamics
    return None if needs_no_feedback(dynamics) else without_slow_modes(dynamics)


@quiet
def path_limit(path: Path) -> float:
    """The t beyond which no gain stabilizes; it may be infinite."""
    given = path.dynamics
    path = path._replace(dynamics=uncancelled(given)[0])
    if not given.m and not path.rate[1]:
        return noise_limit(path.dynamics)
    # Whether a pole is marginal to rounding depends on the entries that were rounded.
    reduced = _without_weak_gain(path, given)
    reduced = path.dynamics if reduced is given else reduced
    if reduced is not None and has_free_gain(reduced):
        reduced = _without_weak_gain(path, _without_free_gain(reduced))
    if reduced is not path.dynamics:
        require_nominal_gain(path)
    if reduced is None:
        return np.inf

    def limit(dynamics: Dynamics, base: Array | None) -> float:
        rest = dynamics if base is None else _without_weak_gain(path, dynamics)
        if rest is not dynamics and reduced is path.dynamics:  # Otherwise that was done above.
            require_nominal_gain(path)
        return np.inf if rest is None else _settled(explore(path._replace(dynamics=rest)))

    return with_either_input(reduced, limit)


def _settled(journey: Journey) -> float:
    if journey.outcome == "stuck" and not journey.gap < _LIMIT_RTOL * journey.limit:
        raise LinAlgError(
            "the limit of stabilizability cannot be computed accurately in double precision, "
            f"as the problem is too ill-conditioned; the search ended near {journey.reached:.3g}"
        )
    return journey.limit


def stabilizing_gain(dynamics: Dynamics, method: str | None) -> tuple[Basis, Array]:
    """A gain that stabilizes in mean square, in coordinates that suit it; or why there is none."""
    path = noise_path(dynamics)
    journey = explore(path, method, target=1.0)
    if journey.outcome == "target" and journey.gain is not None:
        return journey.gain
    has_weak_gains = needs_no_feedback(dynamics) or without_slow_modes(dynamics) is not dynamics
    if has_free_gain(dynamics) or has_weak_gains:
        limit = path_limit(path)
        if limit > 1 + _ABOVE:
            raise LinAlgError(
                "some gain stabilizes the system, but it is too large or too delicate to be "
                "computed accurately in double precision"
            )
    elif journey.gap < _REFUSAL_RTOL * min(1 - journey.limit, journey.limit):
        limit = journey.limit
    else:
        limit = _settled(journey)
    limit = min(limit, 1.0)
    raise UnstabilizableError(
        "the noise is too strong: the nominal pair (A, B) is stabilizable, but no gain makes the "
        f"loop mean-square stable. The variances must stay below {limit:.8g} times their values",
        limit,
    )
