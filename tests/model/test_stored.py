"""What the releases stored opens whole. That of 0.1.0 is tested beside the copies of systems."""

import pickle
from functools import cache
from pathlib import Path

import control as ct
import logs
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import control_multinoise as mn
from control_multinoise.matlab import robstab, wcgain

STORED = Path(__file__).parents[1] / "data" / "results-0.2.pickle"


@cache
def results():
    """The file is a pickle of these. Never write it again: add one for a new release."""
    a, k = mn.Parameter("a", 1, range=(0.5, 2)), mn.Parameter("k", 3, range=(0, 5))
    scalar = mn.mnss(a, 1, 1, 0, dt=0, inputs="force", outputs="speed")
    lossy = mn.packet_loss(mn.mnss(0.9, 1), 0.2, outputs=0.1, hold=True)
    x, u = logs.run(logs.random(2), 200, 0)
    estimate, region = mn.estimate_model(x + 5, u, offset=True, region="ellipsoid", dt=0.1)
    return {
        "expression": np.sqrt(a) / k,
        "sampled": ct.c2d(plants.motor(), 0.05),
        "lossy": lossy,
        "estimate": estimate,
        "region": region,
        "margin": mn.robust_margin(scalar, 4, decay=1, time_varying=True),
        "gain": mn.worst_case_gain(scalar.closed_loop(4)),
        "tuning": mn.robust_tune(scalar.closed_loop(k), k, objective="decay"),
        "robust compensator": mn.robust_lqg(scalar, 1, 1, 1, 1),
        "compensator": mn.mlqg(lossy, 1, 1, 1, 1),
        "design": mn.robust_design(estimate, 1, 1, bounds=region),
        "error": mn.UnstableError("unstable", np.array([1.0]), {"a": 2.0}),
    }


@pytest.mark.parametrize("is_fresh", [False, True], ids=["stored", "fresh"])
def test_it_opens_whole(is_fresh):
    expected = results()
    found = pickle.loads(pickle.dumps(expected) if is_fresh else STORED.read_bytes())
    assert {key: type(x) for key, x in found.items()} == {k: type(x) for k, x in expected.items()}
    assert all(map(str, found.values())) and found["expression"] == expected["expression"]

    point = {"R": 1.5, "J": 0.025}
    assert_allclose(found["sampled"].at(**point).A, ct.c2d(plants.motor().at(**point), 0.05).A)
    paths = [mn.monte_carlo_response(x["lossy"], 5, 1, trials=9, rng=0) for x in (found, expected)]
    assert_allclose(paths[0].outputs, paths[1].outputs)

    # Under the gain 4, the pole is a - 4 and the gain 1 / (4 - a).
    margin, gain, tuning = found["margin"], found["gain"], found["tuning"]
    assert margin.scale == pytest.approx(2, rel=0.01) and margin.decay == 1 and margin.met
    assert margin.P is not None and margin.loop.parameters["a"].range == (0.5, 2)
    assert gain.lower == pytest.approx(0.5) and gain.worst_parameters == {"a": 2}
    assert tuning.values == {"k": 5} and tuning.loop.at(a=2).poles() == pytest.approx([-3])
    assert tuning.loop.input_labels == ["force"] and tuning.margin.met

    for key in ("robust compensator", "compensator"):
        assert found[key].cost == pytest.approx(expected[key].cost, rel=0.01)
        gains = [x[key].controller.dcgain() for x in (found, expected)]
        assert_allclose(*gains, rtol=0.02)

    estimate, region, (K, _, _, proof) = found["estimate"], found["region"], found["design"]
    assert_allclose(estimate.operating_point.states, expected["estimate"].operating_point.states)
    assert region.contains(*logs.random(2)[:2]) and proof.region.radius == region.radius
    assert mn.robust_margin(estimate, K, bounds=region).met and proof.cost_bound > 0
    assert found["error"].worst_parameters == {"a": 2}


@cache
def results_of_0_3():
    """That release's file is a pickle of these. Never write it again."""
    s, k = mn.tf("s"), mn.Parameter("k", 2, range=(1, 3))
    theta, kp = mn.Parameter("theta", 0.2, percent=50), mn.Parameter("kp", 1, range=(0, 4))
    L = k / s
    dynamic = 1 / (1 + L * (1 + 0.25 * mn.UncertainDynamics("delta")))
    goal = mn.goals.Poles(mn.feedback(kp * L), decay=2)
    scalar = mn.mnss(0.9, 1, 1, 0, noise=mn.NoiseTerm(B=1, variance=0.1))
    rng = np.random.default_rng(0)
    u = rng.standard_normal(300)
    y = lfilter([0, 1], [1, -1.2, 0.35], u + 0.01 * rng.standard_normal(300))
    return {
        "improper": k * s + 1,
        "fraction": L / (1 + L),
        "delayed": mn.ss(mn.feedback(L * mn.delay(theta))),
        "margin": mn.robust_margin(dynamic.fix(k=2)),
        "gain": mn.worst_case_gain(dynamic),
        "disk": mn.worst_disk_margins(L),
        "step": mn.worst_case_step(L / (1 + L)),
        "goal": goal,
        "check": mn.goals.Gain(1 / (s + k), 0.9).check(),
        "tuning": mn.robust_tune([goal], [kp]),
        "finite": mn.mlqg_finite(scalar, 1, 1, 0, 1, horizon=1, Qf=1, initial_state=1),
        "arx": mn.estimate_model(y, u, order=2, region="ellipsoid"),
        "robstab": robstab(mn.feedback(L)),
        "wcgain": wcgain(1 / (s + k)),
    }


@pytest.mark.parametrize("is_fresh", [False, True], ids=["stored", "fresh"])
def test_what_0_3_stored_opens_whole(is_fresh):
    expected = results_of_0_3()
    stored = STORED.with_name("results-0.3.pickle").read_bytes()
    found = pickle.loads(pickle.dumps(expected) if is_fresh else stored)
    assert {key: type(x) for key, x in found.items()} == {k: type(x) for k, x in expected.items()}
    assert all(map(str, found.values()))

    assert found["improper"].at(k=3)(2.0) == 7 and found["fraction"].at(k=3).poles() == [-3]
    # An integrator under the gain k tolerates a delay of pi / (2 k).
    worst = mn.robust_margin(found["delayed"].fix(k=3)).worst_parameters
    assert worst["theta"] == pytest.approx(np.pi / 6, rel=1e-3)
    margin = found["margin"]
    assert margin.scale == pytest.approx(4, rel=0.01) and margin.met
    assert margin.loop.at(**margin.worst_parameters).poles().real.max() > -1e-6
    assert found["gain"].upper == pytest.approx(expected["gain"].upper, rel=0.02)
    assert set(found["gain"].worst_parameters) == {"k", "delta"}
    assert tuple(found["disk"])[2] == pytest.approx(90, rel=0.02)
    step = found["step"]
    assert (step.lower <= 1 - np.exp(-step.time)).all() and step.settling_time[1] >= np.log(50)

    assert found["check"].met is False and found["check"].worst_parameters == {"k": 1}
    assert mn.robust_tune([found["goal"]], ["kp"]).values == {"kp": 4}
    assert found["tuning"].values == {"kp": 4} and found["tuning"].checks[0].met
    assert found["finite"].K.item() == pytest.approx(0.9 / 2.1)
    model, region = found["arx"]
    assert np.sort(model.poles().real)[-2:] == pytest.approx([0.5, 0.7], abs=0.01)
    K = mn.robust_design(model, 1, 1, bounds=region).K
    assert model.controller(K).nstates and model.order == expected["arx"][0].order
    assert found["robstab"].UpperBound == pytest.approx(2, rel=1e-3)
    assert tuple(found["wcgain"])[1] == {"k": 1}


@pytest.mark.parametrize("made", [results, results_of_0_3])
def test_a_pickle_names_nothing_private(made):
    assert b"control_multinoise._" not in pickle.dumps(made(), protocol=0)
