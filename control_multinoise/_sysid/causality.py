"""Granger's test of whether the outputs of a log say something about its inputs.

Under feedback the past outputs do. With a feedthrough, only the output of the same instant does.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._linalg.dense import quiet
from .arx import run_ages
from .regression import centred, history, span
from .transitions import Transitions

# The tests look so many steps back, with at least so many steps for each regressor.
_DEPTH, _STEPS_A_REGRESSOR = 6, 5
# The chances of seeing feedback, and a feedthrough, where there is none.
_FEEDBACK_ALARM, _FEEDTHROUGH_ALARM = 1e-3, 1e-5
# An input is mostly feedback if the outputs leave less than this fraction of what is new in it.
_MOSTLY = 0.2
# A sum of squares below this fraction of the input's is rounding.
_ROUNDING = 1e-20


class Causality(NamedTuple):
    is_mostly_feedback: bool = False
    has_feedthrough: bool = False


@quiet
def causality(data: Transitions) -> Causality:
    """From what is left of each input after its own past, the outputs' past and their present."""
    p, signals = len(data.after), len(data.before)
    depth = min(_DEPTH, len(data.follows) // (_STEPS_A_REGRESSOR * signals) - 1)
    kept = run_ages(data.follows) >= depth
    if signals == p or depth < 1 or kept.sum() < _STEPS_A_REGRESSOR * signals * depth:
        return Causality()
    now, *past = map(centred, history(data.before, data.follows, depth)[..., kept])
    inputs, known, left = now[p:], np.zeros((0, int(kept.sum()))), []
    for rows in ([x[p:] for x in past], [x[:p] for x in past], [now[:p]]):
        known = np.vstack((known, span(np.vstack(rows), known)))
        rest = inputs - inputs @ known.T @ known
        left.append((rest**2).sum(1) + _ROUNDING * (inputs**2).sum(1))
    earlier, at_once = -(kept.sum() - len(known)) * np.nan_to_num(np.diff(np.log(left), axis=0))
    has_feedback = earlier > chdtri(p * depth, _FEEDBACK_ALARM)
    is_at_once = at_once > chdtri(p, _FEEDTHROUGH_ALARM)
    return Causality(
        bool((left[2] < _MOSTLY * left[0]).any()), bool((is_at_once & ~has_feedback).any())
    )
