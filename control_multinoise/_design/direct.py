"""Direct design: optimize the gain against the worst plants that a search finds, then prove it."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from .._kernels.continuation import noise_path
from .._kernels.dense import Array, quiet
from .._kernels.riccati import padded, solve_riccati
from .._kernels.stabilizability import path_limit
from .._margins.bracket import BRIEF, Bracket, bracket, searched, unit_box
from .._margins.loop import Loop, Plant, Proof, vertices
from .._progress import Report
from ..errors import UnstabilizableError
from .minimax import Objective
from .paper import Design, auxiliary_for_box, out_of_reach, path_of

_ROUNDS = 60
_BUDGET = 3e11  # Operations for each optimizer, so that results repeat.
_MAX_POINTS = 24


class _Optimizer:
    """A cost, and a working set of plants: points of the unit box that grow with its scale."""

    def __init__(self, plant: Plant, weight: Array, report: Report) -> None:
        self.plant, self.report = plant, report
        self.objective = Objective(plant, weight)
        terms, low = len(plant.weights), plant.one_sided - 1.0
        self.capacity = _MAX_POINTS if len(plant.G) <= 20 else 8
        if 2**terms < self.capacity:
            corners = vertices(terms, plant.one_sided)
        else:
            corners = np.random.default_rng(0).choice([low, 1.0], (self.capacity - 1, terms))
        self.points = np.unique(np.vstack((corners, np.zeros(terms))), axis=0)
        inside = np.random.default_rng(1).uniform(low, 1, (self.capacity // 3, terms))
        self.seeds = np.vstack((self.points, inside))

    def add(self, points: Array, K: Array, scale: float) -> None:
        """Put points into the working set, and drop the cheapest ones if it is full."""
        old = self.points
        old = old[(np.abs(old[:, None] - points).max(2) > 1e-4).all(1)]
        room = max(self.capacity - len(points), 1)
        if len(old) > room:
            old = old[np.argsort(-self.objective.values(K, old * scale), kind="stable")[:room]]
        self.points = np.vstack((old, points))

    def search(self, K: Array, near: float, known: float = np.inf) -> Bracket:
        """The smallest unstable plant that a search from below `near` finds for this gain."""
        self.objective.work += 1e4 * len(self.plant.G) ** 3
        return searched(Loop(self.plant, K), 0.3 * near, known)

    def grown(self, K: Array, found: Bracket, goal: float) -> list[tuple[Array, Bracket]]:
        """Ever more robust gains, until one seems to tolerate `goal` or progress ends.

        The cost is a barrier: minimizing it on a box just inside the margin pushes the margin out.
        """
        history, margins, optimum = [(K, found)], [], None
        scale = 0.7 * found.upper
        for _ in range(_ROUNDS):
            if found.worst is None or found.upper > goal or self.objective.work > _BUDGET:
                break
            self.report(f"margin about {found.upper:.6g}")
            self.add(found.worst[None] / found.upper, K, scale)
            if self.objective.values(K, self.points * scale).max() == np.inf:
                scale *= 0.9  # The search had missed a plant.
                continue
            trial = self.objective.minimized(K, self.points * scale)
            # Narrow islands of instability slip between a search's steps, but not past the cost.
            peaks, cost = self.peaks(trial, scale)
            outcome = self.search(trial, scale) if cost < np.inf else found
            if cost == np.inf or outcome.upper <= scale:
                self.add(
                    peaks
                    if cost == np.inf or outcome.worst is None
                    else outcome.worst[None] / scale,
                    K,
                    scale,
                )
                continue
            self.add(peaks, trial, scale)
            history.append((trial, outcome))
            margins.append(outcome.upper)
            gap = 1 - scale / outcome.upper
            stalled = len(margins) > 4 and outcome.upper < 1.003 * margins[-4] < 1.03 * scale
            if stalled or gap < 3e-4:
                break
            K, found = trial, outcome
            # The barrier lets the margin out only a little in each round, so extrapolate its path.
            if optimum is not None and gap < 0.05 and found.upper <= goal:
                K, found = self._extrapolated(trial, trial - optimum, outcome, goal)
                history.append((K, found))
            optimum, scale = trial, found.upper * (1 - 0.3 * gap)
        return history

    def _extrapolated(
        self, K: Array, step: Array, found: Bracket, goal: float
    ) -> tuple[Array, Bracket]:
        best = K, found
        for length in (1, 3, 9):
            trial = K + length * step
            if self.peaks(trial, best[1].upper)[1] == np.inf:
                break
            outcome = self.search(trial, best[1].upper)
            if not best[1].upper < outcome.upper < np.inf:
                break
            best = trial, outcome
            if outcome.upper > goal:
                break
        return best

    def peaks(self, K: Array, scale: float) -> tuple[Array, float]:
        """A few points of the unit box where the cost of K peaks, and the highest log cost."""
        starts = np.unique(np.vstack((self.points, self.seeds)), axis=0)
        peaks, values = self.objective.peaks(K, starts, scale)
        peaks, first = np.unique(peaks, axis=0, return_index=True)
        return peaks[np.argsort(-values[first], kind="stable")[:4]], float(values.max())

    def worst_cost(self, K: Array, scale: float) -> tuple[Array, float]:
        """As `peaks`, after a search for unstable plants."""
        found = self.search(K, scale, scale)
        return self.peaks(K, scale) if found.worst is None else (found.worst[None] / scale, np.inf)

    def cheapest(self, K: Array, scale: float) -> Array:
        """From a gain that seems stable on the box, one with the least worst cost that is found."""
        peaks, lowest = self.worst_cost(K, scale)
        for _ in range(_ROUNDS // 2):
            if lowest == np.inf or self.objective.work > 2 * _BUDGET:
                break
            self.report(f"worst cost about {np.exp(lowest):.6g}")
            self.add(peaks, K, scale)
            trial = self.objective.minimized(K, self.points * scale)
            promised = self.objective.values(trial, self.points * scale).max()
            peaks, cost = self.worst_cost(trial, scale)
            if promised > lowest - 1e-5:
                return trial if cost < lowest else K
            if cost < lowest:
                K, lowest = trial, cost
        return K


@quiet
def most_robust(
    plant: Plant,
    weight: Array,
    starts: list[Array],
    best: tuple[Loop, Bracket],
    rtol: float,
    report: Report,
) -> tuple[Loop, Bracket]:
    """The gain with the largest proved margin: `best`, or one grown from a gain in `starts`."""
    optimizer = _Optimizer(plant, weight, report)
    optimizer.objective.weigh_evenly(starts[0])
    history = []
    for K in starts:
        history += optimizer.grown(K, optimizer.search(K, best[1].proof.scale), np.inf)
    for _ in range(4):
        K, hope = max(history, key=lambda entry: entry[1].upper)
        if hope.upper <= best[1].proof.scale * 1.001:
            break
        loop = Loop(plant, K)
        found = bracket(loop, rtol, report)
        if found.proof.scale > best[1].proof.scale:
            best = loop, found
        if found.proof.scale * (1 + 2 * rtol) >= hope.upper:
            break
        # The search was too hopeful, or this gain is too delicate to prove: try a plainer one.
        history = [entry for entry in history if entry[1].upper < 0.97 * hope.upper]
        if found.upper < 0.98 * hope.upper:
            history += optimizer.grown(K, found, np.inf)
        elif found.proof.scale * 1.1 < found.upper:
            break  # The budget ran out, as it would for the next gain.
        if not history:
            break
    return best


def _riccati_starts(plant: Plant, weight: Array) -> list[Array]:
    """Gains for nearly the most noise that two Riccati families allow, or else the nominal gain."""
    weight = padded(weight, 1e-6)
    starts = []
    for path in (noise_path(plant.dynamics(plant.weights**2)), path_of(plant, "auxiliary")):
        with suppress(LinAlgError):
            limit = path_limit(path)
            starts.append(solve_riccati(path.at(0.95 * limit if limit < np.inf else 4.0), weight).K)
    return starts or [solve_riccati(path.at(0.0), weight).K]


@quiet
def for_box(
    plant: Plant, weight: Array, rtol: float, report: Report, fallback: Design | None = None
) -> Design:
    """A gain proved for the box of scale 1, with the least worst cost that is found.

    The search starts from `fallback`, a design for the box; by default Algorithm 2's.
    """
    optimizer, grower = _Optimizer(plant, weight, report), _Optimizer(plant, weight, report)
    try:
        fallback = fallback or auxiliary_for_box(plant, weight)
        starts = [fallback.loop.K]
    except LinAlgError as error:
        if isinstance(error, UnstabilizableError) and not error.limit:
            raise
        starts = _riccati_starts(plant, weight)
    grower.objective.weigh_evenly(starts[0])
    gains = [(K, grower.search(K, 0.0)) for K in starts]
    ceiling = np.inf if fallback is None else optimizer.worst_cost(starts[0], 1.0)[1]

    # The cheapest gain may be too delicate to prove. Those for larger boxes have more in hand.
    scales, exhausted = [1.0, 1.3, 1.8, 2.5], False
    for _ in range(8):
        for start in sorted(gains[: len(starts)], key=lambda entry: -entry[1].upper):
            if not exhausted and max(found.upper for _, found in gains) <= scales[0] * 1.02:
                gains += grower.grown(*start, scales[0] * 1.02)
        K, found = max(gains, key=lambda entry: entry[1].upper)
        exhausted = found.upper <= scales[0] * 1.02
        if found.upper <= scales[0]:
            break
        loop = Loop(plant, optimizer.cheapest(K, scales[0]))
        if optimizer.worst_cost(loop.K, 1.0)[1] > ceiling:
            break
        attempt = unit_box(loop)
        if attempt.proof.scale >= 1:
            return Design(loop, attempt.proof)
        if attempt.worst is not None and attempt.upper <= 1:
            optimizer.add(attempt.worst[None] / scales[0], K, scales[0])
        elif not (scales := scales[1:]):
            break
    if fallback is not None:
        return fallback

    best = Proof(0.0, "")
    for K, found in sorted(
        [*gains[: len(starts)], max(gains, key=lambda e: e[1].upper)], key=lambda e: -e[1].upper
    ):
        if found.upper > best.scale * (1 + rtol):
            loop = Loop(plant, K)
            tight = min(rtol, found.upper - 1) if found.upper > 1 else rtol
            proof = bracket(loop, tight, report, effort=BRIEF).proof
            if proof.scale >= 1:
                return Design(loop, proof)
            best = max(best, proof, key=lambda each: each.scale)
    raise refusal(plant, best.scale)


def refusal(plant: Plant, limit: float) -> UnstabilizableError:
    """The error for a box of which direct design proves only the share `limit`."""
    return out_of_reach(plant, limit, "the best gain that could be found and proved")
