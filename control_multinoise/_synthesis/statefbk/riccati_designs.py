"""The paper's Algorithms 1 and 2: Riccati designs for as much noise as can be stabilized."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.refinement import ProofOutcome
from ..._analysis.certificates.theorem_3_2 import is_affordable, require_affordable, theorem_scale
from ..._analysis.stability_margin import decided
from ..._family.loop import NOTHING, Loop, Proof, UncertainPlant
from ..._linalg.dense import Array, quiet
from ..._meansquare.continuation import Path, auxiliary_path, noise_path
from ..._meansquare.lyapunov import Effort, certificate
from ..._meansquare.riccati import padded, solve_riccati
from ..._meansquare.stabilizability import has_free_gain, path_limit, require_nominal_gain
from ..._meansquare.units import units
from ..._support.digits import rounded_down
from ...errors import BadValue, UnstabilizableError

ALGORITHMS = ("shared", "auxiliary")

# Algorithm 1's bound need not grow with the noise, so these fractions of the limit are scanned;
# with no limit, these multiples of the largest weight. Bisection then places the noise to 1 in
# 4,000.
_FRACTIONS = np.array([0, 1e-3, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1])
_MULTIPLES = np.append(0, 4.0 ** np.arange(-2, 12))
_BISECTIONS = 12
# A refusal lists the box of at most this many terms.
_SHOWN_TERMS = 12
# Where the noise has no limit, a start is designed for this many times the box.
_PLENTY = 4.0
# A singular cost that has no stabilizing optimum is made definite by this fraction.
_PADDING = 1e-6
# Under a time limit, each of the algorithms' gains may take this fraction of what is left.
_START_TIME = 0.25


class Design(NamedTuple):
    """A gain, as the loop that it closes, and what is proved about it."""

    loop: Loop
    proof: Proof


def proved_for_box(loop: Loop, work: float) -> ProofOutcome:
    """The Design of a loop that is proved on the box of scale 1, or a plant of it that fails."""
    found = decided(loop, 1.0, work)
    if found.proof.scale >= 1:
        return ProofOutcome(Design(loop, found.proof))
    return ProofOutcome(
        None, found.worst[None] if found.worst is not None and found.upper <= 1 else None
    )


def path_of(plant: UncertainPlant, method: str) -> Path:
    """The family of Riccati equations that the algorithm "shared" or "auxiliary" moves along."""
    dynamics = plant.dynamics(plant.weights)
    if method == "shared":
        return noise_path(dynamics)
    return auxiliary_path(dynamics, float(plant.weights.sum()))


def endless_margin(reason: str) -> BadValue:
    """The error for a request to maximize a margin that has no maximum."""
    return BadValue(
        f"there is no most robust gain: {reason}. Pass bounds= to say how large the errors can be"
    )


@quiet
def finite_limit(path: Path) -> float:
    """The paper's z* or y*, where a design just short of it makes sense."""
    if has_free_gain(path.dynamics):
        require_nominal_gain(path)  # An unstabilizable nominal pair is the deeper trouble.
        raise endless_margin(
            "in continuous time an input that is free of uncertainty takes any gain, and as a "
            "rule the largest margin is only approached by ever larger gains"
        )
    limit = path_limit(path)
    if limit == np.inf:
        raise endless_margin("some gain tolerates any amount of this noise")
    return limit


@quiet
def design_at(plant: UncertainPlant, weight: Array, method: str, path: Path, t: float) -> Design:
    """The Riccati design at one point of the path, with the algorithm's own proof."""
    dynamics = path.at(t)
    P, K = solve_riccati(dynamics, weight)
    loop = Loop(plant, K)
    if not plant.is_affine:
        return Design(loop, NOTHING)  # The algorithms prove only the first order.
    if method == "shared":
        return Design(
            loop, Proof(theorem_scale(loop, P, loop.H) if is_affordable(plant) else 0, method, P)
        )
    operator = dynamics.closed(K)
    if not operator.is_proved_stable_by(P):
        # With a singular Q, the Riccati solution need not decay strictly.
        scale = units(operator)
        verdict = certificate(operator.scaled(scale), None, Effort.PATIENT)
        if verdict is None or not verdict[0]:
            raise LinAlgError("the design is too close to its limit to be proved; raise backoff")
        P = verdict[1] * np.outer(scale, scale)
    return Design(loop, Proof(t, method, P))


def regulator(plant: UncertainPlant, weight: Array) -> Design:
    """The plain regulator, at which both algorithms begin."""
    return design_at(plant, weight, "shared", path_of(plant, "shared"), 0.0)


def fallback(plant: UncertainPlant, weight: Array) -> Design:
    """What there is if the time runs out before any robust gain is found."""
    return regulator(plant, padded(weight, _PADDING))


@contextmanager
def advising_backoff() -> Iterator[None]:
    """Near the limit the cost grows without bound, fastest for poles on the boundary."""
    try:
        yield
    except LinAlgError as error:
        if type(error) is LinAlgError and "accurately" in str(error):
            error.args = (f"{error}. To stay further from the limit, raise backoff, say to 0.2",)
        raise


def most_robust(plant: UncertainPlant, weight: Array, method: str, backoff: float) -> Design:
    """Algorithm 1 ("shared") or 2 ("auxiliary"), stopped short of its limit by `backoff`."""
    path = path_of(plant, method)
    limit = finite_limit(path)
    with advising_backoff():
        return design_at(plant, weight, method, path, (1 - backoff) * limit)


def starting_gains(plant: UncertainPlant, weight: Array, backoff: float) -> list[Array]:
    """The gains of the two algorithms, one for noise that ignores the directions' units, and the
    plain regulator; of each, those that exist and differ."""
    paths = [path_of(plant, method) for method in ALGORITHMS]
    paths.append(noise_path(plant.dynamics(plant.weights**2)))
    problems, starts = [], list[Array]()
    for path in paths:
        with suppress(LinAlgError), deadline.optional(_START_TIME / 2):
            limit = path_limit(path)
            problems.append(path.at((1 - backoff) * limit if limit < np.inf else _PLENTY))
    for problem in (*problems, paths[0].at(0.0)):
        for cost in (weight, padded(weight, _PADDING)):
            with suppress(LinAlgError), deadline.optional(_START_TIME):
                K = solve_riccati(problem, cost).K
                starts += [] if any(np.allclose(K, other, atol=0) for other in starts) else [K]
                break
    return starts or [solve_riccati(paths[0].at(0.0), padded(weight, _PADDING)).K]


def classical_designs(
    plant: UncertainPlant, weight: Array, backoff: float
) -> tuple[list[Design], int]:
    """The designs of the paper's algorithms, and how many those are; then the plain regulator."""
    if not plant.is_affine:  # Its margin may well have a maximum where the first order's has none.
        gains = starting_gains(plant, weight, backoff)
        return [Design(Loop(plant, K), NOTHING) for K in gains], len(gains)
    designs, failure = [], None
    for method in ALGORITHMS:
        try:
            with deadline.optional(_START_TIME):
                designs.append(most_robust(plant, weight, method, backoff))
        except LinAlgError as error:
            failure = failure or error
    if failure is not None and not designs:
        raise failure
    count = len(designs)
    with suppress(LinAlgError):  # Without noise, a singular cost may have no stabilizing optimum.
        designs.append(regulator(plant, weight))
    return designs or [fallback(plant, weight)], count


def out_of_reach(
    plant: UncertainPlant, limit: float, who: str, advice: str = ""
) -> UnstabilizableError:
    """The error for a box that is too large; `limit` is the fraction of it that can be had."""
    sizes = [rounded_down(size) for size in limit * plant.sides.min(0)[:_SHOWN_TERMS]]
    box = ", ".join(sizes + ["..."] * (len(plant.weights) > _SHOWN_TERMS))
    # `bounds` are the same on both sides, so they cannot say what uneven ranges reach.
    reach = "" if np.ptp(plant.sides, axis=0).any() else f", that is bounds=[{box}]"
    return UnstabilizableError(
        f"the uncertainty box is too large: the nominal pair (A, B) is stabilizable, but {who} "
        f"reaches only {rounded_down(limit)} times the given ranges{reach}{advice}",
        limit,
    )


_TRY_AUTO = '. The default method="auto" may reach further'


def auxiliary_for_box(plant: UncertainPlant, weight: Array) -> Design:
    """Algorithm 2 for the box of scale 1."""
    path = path_of(plant, "auxiliary")
    try:
        return design_at(plant, weight, "auxiliary", path, 1.0)
    except LinAlgError as error:
        # Far past the limit, even the noise-free auxiliary system may be beyond double precision.
        limit = path_limit(path)
        if limit > 1 and not isinstance(error, UnstabilizableError):
            raise
    raise out_of_reach(plant, min(limit, 1.0), "Algorithm 2", _TRY_AUTO)


def auxiliary_if_it_proves(plant: UncertainPlant, weight: Array) -> Design | None:
    """The same; None if it fails, or if its proof would be only for the plant's first order."""
    with suppress(LinAlgError), deadline.optional(2 * _START_TIME):
        return auxiliary_for_box(plant, weight) if plant.is_affine else None
    return None


def shared_for_box(plant: UncertainPlant, weight: Array, backoff: float) -> Design:
    """Algorithm 1 with about the least noise that lets Theorem 3.2 prove the box of scale 1."""
    path = path_of(plant, "shared")
    limit = path_limit(path)
    trials = (
        (1 - backoff) * limit * _FRACTIONS if limit < np.inf else plant.weights.max() * _MULTIPLES
    )
    low = reached = 0.0
    for high in trials:
        try:
            found = design_at(plant, weight, "shared", path, high)
        except LinAlgError:
            if high:
                break
            require_nominal_gain(path)
            continue  # Behind a fast lead, the problem with noise is the better conditioned.
        if found.proof.scale >= 1:
            for _ in range(_BISECTIONS if high else 0):
                middle = (low + high) / 2
                trial = design_at(plant, weight, "shared", path, middle)
                if trial.proof.scale >= 1:
                    found, high = trial, middle
                else:
                    low = middle
            return found
        low = high
        reached = max(reached, found.proof.scale)
    raise out_of_reach(plant, reached, "Algorithm 1", _TRY_AUTO)


def by_algorithm(
    plant: UncertainPlant, weight: Array, method: str, backoff: float, has_box: bool
) -> Design:
    """One of the `ALGORITHMS`, for the box of scale 1 or for the largest one."""
    if method == "shared":
        require_affordable(plant)
    if not has_box:
        design = most_robust(plant, weight, method, backoff)
    elif method == "shared":
        design = shared_for_box(plant, weight, backoff)
    else:
        design = auxiliary_for_box(plant, weight)
    if not design.proof.scale:
        raise LinAlgError(
            "Theorem 3.2 proves no box for this gain, because Q is singular or the states are "
            'badly scaled; use method="auto"'
        )
    return design
