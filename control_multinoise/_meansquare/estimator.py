"""The best linear estimator under multiplicative noise, as the dual of a regulator."""

import numpy as np
from scipy.linalg import block_diag

from .._linalg.dense import Array, quiet, sym
from .._linalg.graphs import upstream
from ..errors import UnstabilizableError
from .compensator import LQGProblem, as_estimator
from .dynamics import Dynamics
from .riccati import Solution, solve_riccati
from .stability import is_stable, noise_limit, solve_lyapunov


def _state_moments(states: Dynamics, read: np.ndarray, source: Array) -> Array:
    """E[x x'], on the states that the noise reads and on those that drive them."""
    kept = np.flatnonzero(upstream((states.G != 0) | (states.noise.squares() > 0), read))
    X = np.zeros_like(source)
    block = np.ix_(kept, kept)
    if not kept.size:
        return X
    if not is_stable(part := states.part(kept)):
        limit = min(noise_limit(part), 1.0) if is_stable(part.nominal) else 0.0
        remedy = f"The variances must stay below {limit:.8g} times their values. " * (limit > 0)
        raise UnstabilizableError(
            "the noise multiplies a state that is not mean-square stable, so no estimator that "
            f"cannot see the noise keeps its error bounded. {remedy}If it can, as with lost "
            "packets, pass measured=True; to control the plant too, use mlqg",
            limit,
        )
    X[block] = solve_lyapunov(part.transposed(), source[block])
    return X


@quiet
def solve_estimator(plant: LQGProblem, QN: Array, RN: Array, measured: bool) -> Solution:
    """The error's covariance, and the transposed gain. The plant's inputs are the process noise."""
    n = len(plant.G)
    rows, columns = (len(plant.G) + len(RN), plant.G.shape[1])
    on_states = plant.noise.between(None, np.eye(columns, n))
    on_inputs = plant.noise.between(np.eye(n, rows), np.eye(columns)[:, n:])
    G = plant.G[:, n:]
    covariance = block_diag(sym(G @ QN @ G.T + on_inputs.transposed()(QN)), RN)
    dual = plant.dynamics()[1]
    if measured:
        dual = Dynamics(dual.G, on_states.transposed(), plant.discrete)
    else:
        # What the estimator cannot see is more additive noise, as large as the state is.
        states = Dynamics(plant.G[:, :n], on_states.between(np.eye(n, rows), None), plant.discrete)
        X = _state_moments(states, on_states.squares().sum(0) > 0, covariance[:n, :n])
        covariance = sym(covariance + on_states.transposed()(X))
    with as_estimator("G QN G'", "RN"):
        return solve_riccati(dual, covariance)
