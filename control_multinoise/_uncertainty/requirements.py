"""A goal as the engines take it, and from some of those the parts of one tuning."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _deadline as deadline
from .._arguments.parsing import ParsedSystem, parse_own
from .._expressions.linear_algebra import solve
from .._expressions.scalars import variable
from .._expressions.varying import Matrix, block_diagonal, lifted
from .._family.plant_matrix import ExpressionMatrix, deviations
from .._family.system import SystemOnBox
from .._linalg.dense import Array
from .._model.results import values_at
from .._model.substitution import with_values
from .._model.uncertain_model import UncertainModel
from .._support import checks
from .._synthesis.structured.goals import Goal, WorstCase
from .._synthesis.structured.joint import Part
from .._synthesis.structured.structures import TunableStructure
from ..parameters import Parameter
from ..statesp import MultNoiseStateSpace
from .block_set import named_systems
from .box import Box, required_box, uncertain_system, with_block_bounds

# Two loops have the same poles if at a random plant each of one's is this near one of the other's.
_SAME_POLE = 1e-6


class Row(NamedTuple):
    """One limit of a goal. `value` takes the measure of one of the goal's details to its units."""

    label: str
    limit: float
    is_most: bool  # Whether the limit is the most that is allowed, or the least.
    value: Callable[[float], float]
    detail: int = 0
    share: float = 1.0  # Its own measure over that one, if another limit of the goal is stricter.


class Requirement(NamedTuple):
    """`goal` makes the engine's goal for the system on a box."""

    parsed: ParsedSystem
    goal: Callable[[SystemOnBox], Goal]
    rows: Sequence[Row]


def fixed_at(parsed: ParsedSystem, values: Mapping[Parameter, float]) -> ParsedSystem:
    """With numbers for those of the Parameters that it has."""
    own = {key: x for key, x in values.items() if key in parsed.model.parameters}
    return parse_own(MultNoiseStateSpace(with_values(parsed.model, own), dt=parsed.dt))


def check_fields(
    rows: Sequence[Row], model: UncertainModel, dt: Any, mu: Array | None, proof: WorstCase
) -> dict[str, Any]:
    """The keywords of a `GoalCheck`, for a loop with this model whose worst plant is at `mu`."""
    details = proof.details or [(proof.proved, proof.attained)] * len(rows)
    if not (proof.is_stable or proof.is_refuted) or proof.is_borderline:
        details, mu = [(np.inf, 0.0)] * len(rows), None
    table = [
        (
            row.label,
            row.limit,
            row.is_most,
            *(float(row.share * x) for x in details[row.detail]),
            *map(row.value, details[row.detail]),
        )
        for row in rows
    ]
    return {
        "rows": tuple(table),
        "worst_values": None if mu is None else tuple(values_at(model, mu).items()),
        "worst_dynamics": () if mu is None else named_systems(model, proof.values),
        "is_unstable": proof.is_refuted and not proof.is_borderline,
        "dt": dt,
        "frozen": model.frozen,
        "approximated": model.approximated,
        "is_out_of_time": deadline.has_run_out(),
    }


def _own_bounds(model: UncertainModel, bounds: Any) -> Any:
    """Those of a tuning's `bounds=` that are about one of its loops."""
    if isinstance(bounds, Mapping):
        return {key: x for key, x in bounds.items() if str(key) in model.every_name}
    return bounds if model.terms else None


def _continuous(system: SystemOnBox) -> Matrix:
    """A matrix that is stable in continuous time exactly where the system is stable."""
    A, I = system.S[: system.n, : system.n], np.eye(system.n)
    return I - 2 * solve(A + I, I) if system.discrete else A


class Problem:
    """Some requirements over one box, which has the terms of all their loops but the tunable ones.

    A NoiseTerm belongs to one loop. Two may share a coordinate: each goal has its own worst case.
    """

    def __init__(
        self, requirements: Sequence[Requirement], chosen: Sequence[Parameter], bounds: Any
    ) -> None:
        self.requirements, self.chosen = [], list(chosen)
        self.boxes: list[Box] = []
        self.start = np.array([each.nominal for each in chosen])
        systems, reach, self._labels = [], dict[Any, Array](), []
        if isinstance(bounds, Mapping):
            names = (name for each in requirements for name in each.parsed.model.every_name)
            checks.per_term(
                bounds, "bounds", [x for x in dict.fromkeys(names) if x not in map(str, chosen)]
            )
        is_alone = len(requirements) == 1
        for each in requirements:
            parsed, own = with_block_bounds(
                each.parsed, bounds if is_alone else _own_bounds(each.parsed.model, bounds)
            )
            rest = fixed_at(parsed, dict(zip(chosen, self.start.tolist(), strict=True)))
            own = own if is_alone else _own_bounds(rest.model, own)
            is_held = isinstance(own, Mapping) and not (own or is_alone)
            self.boxes.append(
                Box(0 * rest.model.sides(), True) if is_held else required_box(rest, own)
            )
            sides = self.boxes[-1].sides
            system = uncertain_system(parsed, sides, rest.model.labels)
            noise = {k: (k, float(sides[1, k])) for k in range(rest.model.own)}
            systems.append(system.substituted({k: variable(label) for k, label in noise.items()}))
            self._labels.append([noise.get(x, x) for x in rest.model.labels])
            reach |= dict(zip(self._labels[-1], sides.T, strict=True))
            self.requirements.append(each._replace(parsed=parsed))
        box = {"labels": list(reach), "sides": np.reshape(list(reach.values()), (-1, 2)).T}
        self._systems = [system._replace(**box) for system in systems]  # type: ignore[arg-type]

    def _structure(self, system: SystemOnBox) -> TunableStructure:
        low, high = np.array([each.range or (-np.inf, np.inf) for each in self.chosen]).T
        return TunableStructure(system, list(self.chosen), low, high)

    def parts(self, soft: int) -> list[Part]:
        """The first so many are soft."""
        pairs = enumerate(zip(self.requirements, self._systems, strict=True))
        return [Part(self._structure(x), each.goal(x), k >= soft) for k, (each, x) in pairs]

    def _poles(self, system: SystemOnBox) -> np.ndarray:
        """Those that the terms or the tunable Parameters move, at one random plant."""
        sizes = np.where(self.start, np.abs(self.start), 1.0) / 10
        whole = system.with_terms(self.chosen, sizes)
        A = ExpressionMatrix(
            lifted(system.S[: system.n, : system.n]), (), whole.labels, whole.sides
        )
        points = np.random.default_rng(0).uniform(0.2, 1, (2, len(whole.labels)))
        first, second = np.linalg.eigvals(A.at(points)[0])
        return first[~_are_among(first, second)]

    def stability(self) -> TunableStructure:
        """One that has the poles of all the loops, those that they share only once."""
        kept: list[tuple[SystemOnBox, np.ndarray]] = []
        for system in sorted(self._systems, key=lambda each: each.n):
            poles = self._poles(system)
            if not any(_are_among(poles, other).all() for _, other in kept):
                kept.append((system, poles))
        systems = [system for system, _ in kept]
        if len(systems) == 1:
            return self._structure(systems[0])
        discrete = all(each.discrete for each in systems)
        blocks = [x.S[: x.n, : x.n] if discrete else _continuous(x) for x in systems]
        A = lifted(block_diagonal(blocks))
        return self._structure(
            SystemOnBox(A, len(A), systems[0].labels, systems[0].sides, discrete)
        )

    def checks(self, x: Array, proofs: Sequence[WorstCase]) -> list[dict[str, Any] | None]:
        """The keywords of each `GoalCheck`; None for a requirement without rows."""
        values = dict(zip(self.chosen, x.tolist(), strict=True))
        labels, sides = list(self._systems[0].labels), self._systems[0].sides
        found: list[dict[str, Any] | None] = []
        for each, own, proof in zip(self.requirements, self._labels, proofs, strict=True):
            point = np.zeros(len(labels)) if proof.point is None else proof.point
            mu = deviations(point, sides)[list(map(labels.index, own))] + 0.0
            rest = fixed_at(each.parsed, values)
            found.append(
                check_fields(each.rows, rest.model, rest.dt, mu, proof) if each.rows else None
            )
        return found


def _are_among(poles: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isclose(poles[:, None], others, _SAME_POLE, 1e-12).any(1)
