"""Maps from unknowns to an uncertain loop: tunable variables, and a whole compensator."""

from typing import NamedTuple, Protocol

import numpy as np

from ... import _deadline as deadline
from ..._expressions.scalars import variable
from ..._expressions.substitution import substituted
from ..._expressions.varying import Matrix, block_matrix, lifted, made
from ..._family.system import SystemOnBox
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import Array, norm

# A change of a compensator's states counts as one if its effect is above this fraction of the
# largest.
_GAUGE_RANK = 1e-10
# About the seconds that finding those changes takes in a few rounds, over the order to the sixth.
_GAUGE_SECONDS = 3e-9


class Local(NamedTuple):
    """The loop near some unknowns. Its last variables add multiples of the `moves` to those."""

    system: SystemOnBox
    moves: Array


class Structure(Protocol):
    """The unknowns stay between `low` and `high`."""

    low: Array
    high: Array
    has_meaning: bool  # Whether each unknown means something by itself.

    def fixed(self, x: Array) -> SystemOnBox: ...

    def around(self, x: Array) -> Local: ...


class TunableStructure:
    """A system in which the variables with some labels are the unknowns, and the rest uncertain."""

    has_meaning = True

    def __init__(self, system: SystemOnBox, labels: list[object], low: Array, high: Array) -> None:
        self._system, self._labels, self.low, self.high = system, labels, low, high

    def fixed(self, x: Array) -> SystemOnBox:
        values = dict(zip(self._labels, x.tolist(), strict=True))
        return self._system.substituted(values)

    def around(self, x: Array) -> Local:
        sizes = np.fmin(
            np.where(x, np.abs(x), 1), np.where(self.high > self.low, self.high - self.low, 1)
        )
        values = {
            key: variable(key, each) for key, each in zip(self._labels, x.tolist(), strict=True)
        }
        system = self._system.with_matrix(substituted(self._system.S, values))
        return Local(system.with_terms(self._labels, sizes), np.diag(sizes))


class CompensatorStructure:
    """A plant under ``u = -K z``, ``z+ = F z + L (y - D u)``, where D is the nominal one.

    The unknowns are [F L; K 0], with F less the identity in discrete time. The loop goes from
    standard noise to outputs whose variance is the cost. `roots` are those of Q, R, W and V.
    """

    has_meaning = False

    def __init__(self, plant: SystemOnBox, roots: list[Array], order: int) -> None:
        self.plant, self._roots, self.order = plant, roots, order
        outputs, inputs = np.subtract(plant.S.shape, plant.n)
        self._is_free = np.ones((order + inputs, order + outputs), bool)
        self._is_free[order:, order:] = False
        self.high = np.where(self._is_free, np.inf, 0.0)
        self.low = -self.high

    def _closed(self, unknowns: Matrix) -> SystemOnBox:
        plant = self.plant
        k = self.order
        n = self.plant.n
        Q, R, W, V = self._roots
        S = plant.S
        F = unknowns[:k, :k]
        L = unknowns[:k, k:]
        K = unknowns[k:, :k]
        D = lifted(S[n:, n:])
        F = F + np.eye(k) * step_of(plant.discrete) - L @ (D.about(0 * D.nominal) @ K)
        A = block_matrix([[S[:n, :n], -(S[:n, n:] @ K)], [L @ S[n:, :n], F]])
        B, C = (
            block_matrix([[a, np.zeros((len(a), b.shape[1]))], [np.zeros((len(b), a.shape[1])), b]])
            for a, b in ((W, L @ V), (Q.T, R.T @ K))
        )
        whole = block_matrix([[A, B], [C, np.zeros((len(C), B.shape[1]))]])
        return plant.with_matrix(whole)._replace(n=n + k)

    def fixed(self, x: Array) -> SystemOnBox:
        return self._closed(x)

    def matrices(self, x: Array) -> tuple[Array, Array, Array]:
        """A, B and C of the compensator, from y to -u."""
        k, plant = self.order, self.plant
        F, L, K, D = x[:k, :k], x[:k, k:], x[k:, :k], plant.S.nominal[plant.n :, plant.n :]
        return F + np.eye(k) * step_of(plant.discrete) + L @ D @ K, L, K

    def _moves(self, x: Array) -> Array:
        """The changes that are no mere change of the compensator's own states."""
        k = self.order
        free = self._is_free.ravel()
        sizes = np.ones(x.shape)
        for part in (np.s_[:k, :k], np.s_[:k, k:], np.s_[k:, :k]):
            sizes[part] = norm(x[part]) or 1.0
        if deadline.is_up(_GAUGE_SECONDS * k**6):  # Then only the size of K is tuned.
            move = np.zeros((1, *x.shape))
            move[0, k:, :k] = x[k:, :k] if x[k:, :k].any() else 1.0
            return move
        units = np.eye(k * k).reshape(-1, k, k)
        gauge = np.zeros((k * k, *x.shape))
        gauge[:, :k] += units @ x[:k]
        gauge[:, :, :k] -= x[:, :k] @ units
        _, values, rows = np.linalg.svd((gauge / sizes).reshape(k * k, -1)[:, free])
        rows = rows[np.count_nonzero(values > _GAUGE_RANK * values[0]) :]
        moves = np.zeros((len(rows), x.size))
        moves[:, free] = rows
        return moves.reshape(-1, *x.shape) * sizes

    def around(self, x: Array) -> Local:
        moves = self._moves(x)
        labels = [("move", j) for j in range(len(moves))]
        system = self._closed(made(x, zip(map(variable, labels), moves, strict=True)))
        return Local(system.with_terms(labels, np.ones(len(moves))), moves)
