"""What version 0.2.0 stored opens whole. That of 0.1.0 is tested beside the copies of systems."""

import pickle
from functools import cache
from pathlib import Path

import control as ct
import logs
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose

import control_multinoise as mn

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


def test_a_pickle_names_nothing_private():
    assert b"control_multinoise._" not in pickle.dumps(results(), protocol=0)
