"""The squared H2 norm of a noisy system: its output's variance under unit white input."""

import numpy as np

from .._linalg.dense import Array, quiet
from .cancellation import uncancelled
from .directions import Directions
from .dynamics import Dynamics
from .stability import solve_lyapunov


def _as_states(S: Array, directions: Directions, n: int) -> tuple[Array, Directions]:
    """The system as one square matrix on (x, u, y), so that all of it moves with the states."""
    m, size = S.shape[1] - n, len(S) + S.shape[1] - n
    rows = np.append(np.arange(n), np.arange(n + m, size))
    square = np.zeros((1 + len(directions.dense), size, size))
    square[:, rows, : n + m] = np.concatenate((S[None], directions.dense))
    entries = directions.entries and directions.entries._replace(row=rows[directions.entries.row])
    return square[0], directions._replace(dense=square[1:], entries=entries)


@quiet
def squared_h2_norm(
    S: Array, directions: Directions, variances: Array, n: int, discrete: bool
) -> float:
    """For S = [A B; C D]. A stiff loop's B and C cancel too, so they change coordinates with A."""
    m = S.shape[1] - n
    whole, basis = uncancelled(Dynamics.of(*_as_states(S, directions, n), variances, discrete))
    scale = np.ones(whole.n) if basis is None else basis.rows.diagonal()
    spread = whole.noise.transposed()
    moments = np.zeros((whole.n, whole.n))

    def driven() -> Array:
        return whole.G @ moments @ whole.G.T + spread(moments)

    moments[n : n + m, n : n + m] = np.diag(scale[n : n + m] ** 2)
    moments[:n, :n] = solve_lyapunov(whole.part(np.arange(n)).transposed(), driven()[:n, :n])
    if not discrete and S[n:, n:].any():
        return np.inf
    return max(float((driven().diagonal() / scale**2)[n + m :].sum()), 0.0)
