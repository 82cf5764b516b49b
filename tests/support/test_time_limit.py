"""time_limit, on a clock that advances each time it is read, so that no test is timed."""

from functools import partial
from itertools import count

import numpy as np
import plants
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn
from control_multinoise import _deadline
from control_multinoise._analysis.branch_and_bound import budget
from control_multinoise._synthesis.structured import goals

P, s = mn.Parameter, mn.tf("s")
GAIN, KP = P("k", 1, percent=50), P("kp", 1, range=(0, 4))
LOOP = mn.feedback(4 * GAIN / (s + 1) ** 3, 1)  # Stable for k < 2, which is the scale 2.
TUNED = mn.feedback(1, KP * GAIN / (s + 1) ** 3) / (s + 0.1)
PLANT = mn.ss(P("a", 1, range=(0, 3)), 1, 1, 0)
PENDULUM = ref.pendulum()
CALLS = {
    "margin": partial(mn.robust_margin, LOOP),
    "varying": partial(mn.robust_margin, PENDULUM, [48, 12], time_varying=True),
    "theorem": partial(mn.robust_margin, PENDULUM, [48, 12], method="auxiliary"),
    "gain": partial(mn.worst_case_gain, LOOP),
    "design": partial(mn.robust_design, PENDULUM, 1, 1),
    "for a box": partial(mn.robust_design, PENDULUM, 1, 1, bounds=8),
    "algorithm": partial(mn.robust_design, PENDULUM, 1, 1, method="auxiliary"),
    "quadratic": partial(mn.robust_design, PENDULUM, 1, 1, time_varying=True),
    "tradeoff": partial(mn.robust_tradeoff, PENDULUM, 1, 1, points=3),
    "tune": partial(mn.robust_tune, TUNED, KP),
    "lqg": partial(mn.robust_lqg, PLANT, 1, 1, 1, 1),
}


def with_readings(call, readings):
    """The call, with a limit that is over after so many readings of the clock."""
    with pytest.MonkeyPatch.context() as patch:
        clock = partial(next, count(0, 1 / readings))
        patch.setattr(_deadline, "monotonic", clock)
        patch.setattr(budget, "monotonic", clock)
        return call(time_limit=1)


def margin_of(result):
    result = result.designs[-1] if hasattr(result, "designs") else result
    return getattr(result, "margin", result)


@pytest.mark.parametrize("name", CALLS)
def test_with_no_time_there_is_still_a_result_and_it_says_so(name):
    result = with_readings(CALLS[name], 1)
    assert result.is_out_of_time and "The time ran out" in str(result)


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=4)
@given(st.integers(2, 400))
def test_wherever_it_stops_what_is_proved_holds(name, readings):
    try:
        result = with_readings(CALLS[name], readings)
    except mn.UnstabilizableError as error:
        assert "The time ran out" in str(error)
        return
    if name == "gain":  # The peak of 6 / ((s + 1)^3 + 6).
        peak = np.abs(np.polyval([1, 3, 3, 7], 1j * np.linspace(1, 2, 20001))).min()
        assert result.lower <= 6 / peak * (1 + 1e-6) and 6 / peak <= result.upper
        return
    margin = margin_of(result)
    for end in next(iter(margin.ranges.values())) if margin.scale < np.inf else ():
        poles = margin.loop.perturbed((end - margin.loop._model.centres) * (1 - 1e-9)).poles()
        assert (np.abs(poles) - 1 if margin.loop.dt else poles.real).max() < 0


@pytest.mark.parametrize("name", ["margin", "gain", "design"])
def test_with_ample_time_nothing_is_said(name):
    result = with_readings(CALLS[name], 1e9)
    assert not margin_of(result).is_out_of_time and margin_of(result).gap < 0.01


def test_a_long_limit_raises_the_budget():
    with _deadline.limited(600):
        assert budget.Budget(budget.FULL).total > 15 * budget.FULL
    assert budget.Budget(budget.FULL).total == budget.FULL


def test_tuned_values_survive_a_proof_that_runs_out_of_work(monkeypatch):
    best = CALLS["tune"]()
    monkeypatch.setattr(goals, "_GAIN_WORK", 1.0)
    with pytest.warns(mn.ModelWarning, match="no bound.*time_limit"):
        found = CALLS["tune"]()
    assert best and not found and "no bound is proved" in str(found)
    assert found.values == pytest.approx(best.values) and found.objective == np.inf


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limit", [None, 1])
def test_a_huge_problem_says_so_before_it_starts(limit):
    sys = plants.open_loop(np.eye(1500) / 2, plants.entry(1500, 0, 0))
    with pytest.raises(mn.ModelWarning, match="with 1500 states"):
        mn.robust_margin(sys, time_limit=limit)


@pytest.mark.parametrize("limit", [0, -1, np.inf, np.nan, "1", True, 1e308])
def test_bad_limits(limit):
    with pytest.raises((ValueError, TypeError), match="time_limit"):
        mn.robust_margin(LOOP, time_limit=limit)
