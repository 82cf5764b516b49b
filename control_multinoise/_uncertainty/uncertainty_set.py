"""What margins and state-feedback designs ask of a set of plants, whatever its shape."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arguments.parsing import ParsedSystem
from .._family.diagonal_blocks import growth_rates
from .._family.loop import Loop
from .._linalg.dense import Array, ComplexArray
from .._meansquare.stability import is_stable, require_stable
from .._support.progress import Report
from .._support.time_base import hinting_timebase
from ..errors import UnstabilizableError, UnstableError
from .hidden_poles import naming_cancelled_pole

# The keywords of a `RobustMargin`.
MarginFields = dict[str, Any]


class Options(NamedTuple):
    """The keywords that say which plants are meant and what they must do, as a user gave them."""

    weights: Any = None
    bounds: Any = None
    one_sided: Any = False
    integral_action: Any = None
    decay: Any = 0.0
    time_varying: Any = False


class StateFeedback(NamedTuple):
    """A state-feedback gain, its nominal cost matrix and poles, and its margin."""

    K: Array
    S: Array
    poles: ComplexArray
    margin: MarginFields


class UncertaintySet(Protocol):
    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states, with any integrators, and of inputs."""

    def margin(self, K: Array, method: str, Q: Array, rtol: float, report: Report) -> MarginFields:
        """The robust stability margin under ``u = -K x``."""

    def design(self, weight: Array, method: str, backoff: float, report: Report) -> StateFeedback:
        """A gain that robustly stabilizes the set at low cost, or the largest multiple of it."""

    def tradeoff(self, weight: Array, points: int, report: Report) -> list[StateFeedback]:
        """Gains from the plain regulator to that one, by rising cost."""


def rate_for_unit_time(decay: float, parsed: ParsedSystem) -> float:
    """A decay for each step as the user gave it, without the rounding of the way there and back."""
    return float(f"{decay / parsed.period:.15g}")


def require_nominally_stable(loop: Loop, parsed: ParsedSystem) -> None:
    which = "closed loop A - B K" if len(loop.K) else "system"
    advice = "" if len(loop.K) else " (if it is an open loop, close it or give a gain K)"
    plain = loop.without_decay
    naming = nullcontext() if len(loop.K) else naming_cancelled_pole(parsed)
    with naming, hinting_timebase(plain.F, parsed.dt):
        require_stable(
            plain.nominal, f"the nominal {which} is not stable, so it has no margin{advice}"
        )
    if loop.plant.decay and not is_stable(loop.nominal):
        slowest = growth_rates(plain)(np.zeros((1, len(loop.weights))))[0]
        rate = -(np.log1p(slowest) if loop.discrete else slowest) / parsed.period
        raise UnstableError(
            f"the nominal {which} decays at the rate {rate:.6g}, so it has no margin for "
            f"decay={loop.plant.decay / parsed.period:g}"
        )


@contextmanager
def explaining_refusal(decay: float, if_too_large: str = "", always: str = "") -> Iterator[None]:
    """Say what a decay rate has to do with a refusal, and add hints."""
    try:
        yield
    except UnstabilizableError as error:
        message = str(error)
        if decay:
            message += f". With decay={decay:g}, a mode that is slower than that counts as unstable"
        if error.limit:
            message += if_too_large
        raise UnstabilizableError(message + always, error.limit) from None
