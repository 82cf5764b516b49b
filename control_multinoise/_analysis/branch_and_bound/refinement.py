"""Counterexample-guided refinement: optimize on a few plants, prove on all, and try again.

An optimizer is drawn to the very points that its plants miss, and its optimum leaves no room for a
proof. So a proof that fails either gives it another plant, or makes it back off.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..._linalg.dense import Array


class ProofOutcome(NamedTuple):
    """What a proof gives: the result if it holds, or else the plants at which it fails, if any."""

    result: Any = None
    counterexamples: Array | None = None


def optimize_and_prove(
    optimize: Callable[[Any], Any],
    prove: Callable[[Any], ProofOutcome],
    learn: Callable[[Array, Any], None] | None = None,
    *,
    backoffs: Iterable[Any] = (None,),
    tries: int = 1,
) -> Any:
    """The first result that is proved, or None.

    `optimize` gives a candidate for one of the `backoffs`, or None to give up. `learn` takes
    counterexamples and the backoff, and each backoff gets at most so many `tries`.
    """
    for backoff in backoffs:
        for _ in range(tries):
            if (candidate := optimize(backoff)) is None:
                return None
            result, counterexamples = prove(candidate)
            if result is not None:
                return result
            if learn is None or counterexamples is None:
                break
            learn(counterexamples, backoff)
    return None
