"""The optimizer's objective for a state gain: its quadratic cost on the plants of a box."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._analysis.branch_and_bound.budget import CALL, Budget
from ..._analysis.branch_and_bound.destabilizing_search import climb
from ..._family.loop import Loop, UncertainPlant
from ..._linalg.delta_operator import delta_form, growth
from ..._linalg.dense import Array, feedback_map, norm, sym, whitener
from ..._meansquare.dynamics import Dynamics
from ..._meansquare.lyapunov import batch_solver
from ..._meansquare.riccati import padded
from ..._meansquare.stability import solve_lyapunov
from ..._meansquare.units import units
from ..._support.progress import Report
from ..minimax.active_scenarios import Optimizer, margin_of
from ..minimax.margin_ascent import OPTIMIZER_TIME, WORK, Ascent
from ..minimax.slsqp import CLIMB_STEPS, SMALL_STATES, minimax

# SLSQP's work grows as the cube of the unknowns, and outweighs the costs' past this many.
_MAX_UNKNOWNS = 100
# Its iterations in a round, fewer where costs are dear; and its accuracy, on the log cost.
_ITERATIONS, _ITERATIONS_IF_LARGE, _ACCURACY = 30, 8, 1e-6
# A cost that is blind to a mode would let the gain push it to the boundary, so it gets this
# fraction.
_BLIND_FRACTION = 1e-7
# States that cost next to nothing still count, as this fraction of their own cost.
_EVEN_RIDGE = 1e-6


def cost_matrix(loop: Dynamics, K: Array, weight: Array) -> Array:
    """The checked cost matrix of a gain on the loop that it closes."""
    feedback = feedback_map(K)
    return solve_lyapunov(loop, sym(feedback.T @ weight @ feedback))


class _Costs(NamedTuple):
    """For each plant: the log cost (inf if unstable), and what its derivatives are made of."""

    logs: Array
    S: Array
    Y: Array  # The state covariance, divided by the cost.
    B: Array
    adjoint: Array  # A change dF of the loop changes the log cost by 2 <dF, adjoint>.


class GainCost:
    """The log of trace(start @ S), for the cost matrix S of a gain on a plant of the box.

    Gains go in and come out in the plant's units.
    """

    def __init__(self, plant: UncertainPlant, weight: Array, budget: Budget) -> None:
        n = self.states = len(plant.G)
        self.plant = plant
        self.terms = len(plant.weights)
        self.discrete, self.one_sided = plant.discrete, plant.one_sided
        scale = units(plant.dynamics(plant.weights**2))
        change = scale[:n, None] / scale
        self._change = change
        self._matrix = plant.matrix()
        self.G = plant.alpha_shifted(plant.G) * change
        self.weight = padded(weight / np.outer(scale, scale), _BLIND_FRACTION)
        self.start = np.diag(scale[:n] ** 2)
        self._gain_units = scale[n:, None] / scale[:n]
        self.budget = budget
        self._last: tuple[bytes, Any] = b"", None

    def loop(self, K: Array) -> Loop:
        return Loop(self.plant, K)

    def is_near(self, K: Array, other: Array, fraction: float) -> bool:
        return norm((K - other) * self._gain_units) < fraction * norm(K * self._gain_units)

    def weigh_evenly(self, K: Array) -> None:
        """Count all initial states alike, whatever their units, going by their cost under K."""
        S = self._costs(K * self._gain_units, np.zeros((1, self.terms))).S[0]
        white = whitener(S + _EVEN_RIDGE * np.diag(S.diagonal()))
        self.start = np.eye(self.states) if white is None else white.T @ white

    def _plants(self, points: Array) -> tuple[Array, np.ndarray]:
        """[A B] at each point, and whether the point is beyond the model's domain."""
        if (key := points.tobytes()) != self._last[0]:  # An optimization keeps its plants.
            G, is_undefined = self._matrix.at(points)
            self._last = key, (self.plant.alpha_shifted(G) * self._change, is_undefined)
        return self._last[1]

    def _costs(self, K: Array, points: Array) -> _Costs:
        n = self.states
        feedback = feedback_map(K)
        each = 150 * n**3 + 2000 * n**2 + 2 * self.terms * self.G.size
        self.budget.spend(len(points) * each + 100 * CALL)
        G, is_undefined = self._plants(points)
        F = np.nan_to_num(G @ feedback)
        stable = growth(np.linalg.eigvals(F), self.discrete).max(1) < 0
        stable &= ~is_undefined
        A_delta = np.where(stable[:, None, None], delta_form(F, self.discrete), -np.eye(n))
        cost = sym(feedback.T @ self.weight @ feedback)
        S, Y = (
            batch_solver(side, self.discrete)(np.broadcast_to(-C, (1, *A_delta.shape)))[0]
            for side, C in ((A_delta, cost), (A_delta.swapaxes(1, 2), self.start))
        )
        totals = (S * self.start).sum((1, 2))
        Y = Y / totals[:, None, None]
        logs = np.where(stable & (totals > 0), np.log(totals), np.inf)
        return _Costs(logs, S, Y, G[:, :, n:], S @ (F @ Y if self.discrete else Y))

    def values(self, K: Array, points: Array) -> Array:
        return self._costs(K * self._gain_units, points).logs

    def peaks(self, K: Array, starts: Array, scale: float) -> tuple[Array, Array]:
        K = K * self._gain_units

        def height(points: Array) -> tuple[Array, Array]:
            costs = self._costs(K, points * scale)
            weights = costs.adjoint @ feedback_map(K).T * self._change
            return costs.logs, self._matrix.gradient(points * scale, weights[:, None])[:, 0]

        return climb(height, starts, self.one_sided, CLIMB_STEPS)

    def _gradients(self, K: Array, costs: _Costs) -> Array:
        direct = (self.weight @ feedback_map(K))[self.states :] @ costs.Y
        return -2 * (direct + costs.B.swapaxes(1, 2) @ costs.adjoint)

    def _basis(self, K: Array, costs: _Costs) -> Array | None:
        """Changes of the gain that each bend the cost by about one, however it is scaled."""
        n = self.states
        fractions = np.exp(costs.logs - costs.logs.max())[:, None, None]
        fractions /= fractions.sum()
        curvature = self.weight[n:, n:]
        # In continuous time the cost has no such term; a time constant stands in for the step.
        step = 1.0 if self.discrete else 1 / np.linalg.norm(self.G @ feedback_map(K))
        curvature = curvature + step * (fractions * costs.B.swapaxes(1, 2) @ costs.S @ costs.B).sum(
            0
        )
        left, right = whitener(curvature), whitener(2 * (fractions * costs.Y).sum(0))
        if left is None or right is None:
            return None
        if K.size <= _MAX_UNKNOWNS:
            moves = np.eye(K.size)
        else:
            # Too many unknowns: move only along the plants' own Newton directions.
            gradients = left @ self._gradients(K, costs) @ right.T
            moves = np.linalg.qr(gradients.reshape(len(gradients), -1).T)[0].T
        return left.T @ moves.reshape(-1, *K.shape) @ right

    def minimized(self, K: Array, points: Array) -> Array:
        origin = K * self._gain_units
        first = self._costs(origin, points)
        if first.logs.max() == np.inf or (basis := self._basis(origin, first)) is None:
            return K

        def evaluate(z: Array) -> tuple[Array, Array]:
            gain = origin + np.tensordot(z, basis, 1)
            costs = self._costs(gain, points) if z.any() else first
            return costs.logs, np.tensordot(self._gradients(gain, costs), basis, ((1, 2), (1, 2)))

        iterations = _ITERATIONS if self.states <= SMALL_STATES else _ITERATIONS_IF_LARGE
        z = minimax(evaluate, len(basis), iterations, _ACCURACY)[0]
        return (origin + np.tensordot(z, basis, 1)) / self._gain_units


def ascent_of_gains(
    plant: UncertainPlant, weight: Array, gains: Sequence[Array], report: Report
) -> Ascent:
    """The ascent from some state gains, with their cost as the barrier."""
    cost = GainCost(plant, weight, Budget(WORK, report, OPTIMIZER_TIME))
    ascent = Ascent(Optimizer(cost), gains)
    cost.weigh_evenly(max(ascent.starts, key=margin_of).K)
    return ascent
