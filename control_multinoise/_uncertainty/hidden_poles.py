"""Naming a pole that is not stable, but cancels. It explains a refusal, and proves nothing."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import matrix_balance

from .._arguments.parsing import ParsedSystem
from .._linalg.delta_operator import growth, step_of
from .._linalg.dense import Array, quiet, split
from ..errors import BadValue, UnstableError

# Beside the nominal plant, this many are looked at, whose terms have moved by up to this fraction.
_PLANTS, _MOVE = 2, 0.05
# Relative to the loop's size: a pole this near the boundary is on it, and a mode that the inputs
# or outputs reach this weakly is hidden.
_ON_THE_BOUNDARY, _HIDDEN = 1e-9, 1e-7
# Larger loops get no explanation, which would take longer than the refusal.
_MOST_STATES = 100


def _hidden(S: Array, n: int, discrete: bool) -> np.ndarray:
    """The poles that are not stable, if all of them are uncontrollable or unobservable (Hautus)."""
    A, B, C, _ = split(S, n)
    A, (scale, _) = matrix_balance(A - step_of(discrete) * np.eye(n), permute=False, separate=True)
    size = np.linalg.norm(A, 2) or 1.0
    B, C = (size * M / (np.linalg.norm(M, 2) or 1.0) for M in (B / scale[:, None], C * scale))
    poles = np.linalg.eigvals(A)
    poles = poles[growth(poles + step_of(discrete), discrete) >= -_ON_THE_BOUNDARY * size]
    for pole in poles:
        pencil = pole * np.eye(n) - A
        tests = np.hstack((pencil, B)), np.vstack((pencil, C))
        if min(np.linalg.svd(M, compute_uv=False)[-1] for M in tests) > _HIDDEN * size:
            return poles[:0]
    poles = np.where(np.abs(poles) > _HIDDEN * size, poles, 0) + step_of(discrete)
    return np.sort_complex(poles)


@quiet
def cancelled_pole(parsed: ParsedSystem, *, must_stay: bool = False) -> str:
    """A sentence about such a pole, or "". If it `must_stay`, no term may move it."""
    model, rng = parsed.model, np.random.default_rng(0)
    if not 0 < model.n <= _MOST_STATES or model.n in model.nominal.shape:
        return ""
    sizes = np.where(model.sides().any(0), model.sides().max(0), np.abs(model.centres))
    moves = _MOVE * np.where(sizes, sizes, 1) * rng.uniform(0.5, 1, (_PLANTS, len(sizes)))
    try:
        plants = [model.nominal, *(model.at(mu, model.centres + mu) for mu in moves)]
    except BadValue:
        return ""
    first, *others = found = [_hidden(S, model.n, parsed.discrete) for S in plants]
    if not all(each.size for each in found):
        return ""
    if must_stay and not all(x.shape == first.shape and np.allclose(x, first) for x in others):
        return ""
    where = f"{'z' if parsed.discrete else 's'} = {np.real_if_close(first[-1]):.6g}"
    example = "z - 0.999999 for z - 1" if parsed.discrete else "s + 1e-6 for s"
    return (
        f". A pole at {where} cancels for every plant, but it is still a mode of the system. If it "
        "belongs to a weight, or to a stable element such as (1 - delay) / s, move it just inside "
        f"the stable region, as with {example}. If it is a plant's pole that a controller cancels, "
        "the loop is not internally stable"
    )


@contextmanager
def naming_cancelled_pole(parsed: ParsedSystem) -> Iterator[None]:
    """Add that sentence to the refusal of a nominal system."""
    try:
        yield
    except UnstableError as error:
        error.args = (f"{error}{cancelled_pole(parsed)}",)
        raise
