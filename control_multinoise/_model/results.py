"""What the result classes share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from control import StateSpace

from .._linalg.dense import Array, split
from .uncertain_model import UncertainModel


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """It pickles as its constructor's arguments, so a later release may add fields at the end."""

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


def values_at(model: UncertainModel, mu: Array) -> dict[str, float]:
    """The terms' values by name. One at the end of a stated range is exactly that end."""
    return dict(zip(model.names, model.values_at(mu).tolist(), strict=True))


def with_systems(
    values: dict[str, float], systems: Sequence[tuple[str, Array, int]], dt: Any
) -> dict[str, Any]:
    """Those values, and by name the system of each matrix with so many states."""
    return values | {name: StateSpace(*split(S, n), dt) for name, S, n in systems}
