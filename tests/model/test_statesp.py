"""NoiseTerm and MultNoiseStateSpace: construction, copies and printouts."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import control as ct
import numpy as np
import pytest
import reference as ref
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import control_multinoise as mn


def named(dt=0.1):
    noise = [mn.NoiseTerm(ref.MASS / 3, variance=2, name="<mass>"), mn.NoiseTerm(B=[0, 1])]
    labels = dict(name="cart", inputs="force", outputs="angle", states=["q", "v"])
    return mn.mnss(ref.PENDULUM_A / 7, ref.PENDULUM_B, [1, 0], 0.5, dt, noise=noise, **labels)


def assert_same(first, second):
    assert type(first) is type(second)
    for name in "ABCD":
        assert_array_equal(getattr(first, name), getattr(second, name))
    for name in ("noise", "name", "input_labels", "output_labels", "state_labels"):
        assert getattr(first, name) == getattr(second, name)
    assert repr(first.dt) == repr(second.dt)


@pytest.mark.parametrize("n", [2, 20])
def test_a_term_is_immutable_and_owns_its_arrays(n):
    A = np.eye(n)
    term = mn.NoiseTerm(A)
    A[0, 0] = 5
    assert_array_equal(term.A, np.eye(n))
    assert term.B is None and term.variance == 1 and term.name is None
    with pytest.raises(AttributeError, match="immutable"):
        term.variance = 2
    with pytest.raises(ValueError, match="read-only"):
        term.A[0, 0] = 2
    assert term == mn.NoiseTerm(scipy.sparse.eye(n)) != mn.NoiseTerm(A)
    assert len({term, mn.NoiseTerm(np.eye(n))}) == 1


def test_construction():
    sys = ref.pendulum()
    assert isinstance(sys, ct.StateSpace) and type(sys.nominal) is ct.StateSpace
    assert_array_equal(sys.C, np.eye(2))
    assert_array_equal(sys.noise[0].B, np.zeros((2, 1)))
    assert mn.mnss(sys).noise == sys.noise
    assert mn.mnss(sys, noise=[]).noise == ()
    (term,) = mn.MultNoiseStateSpace(sys, noise=mn.NoiseTerm(B=[1, 2])).noise
    assert_array_equal(np.hstack((term.A, term.B)), [[0, 0, 1], [0, 0, 2]])
    assert mn.mnss(1, 1, states="q").output_labels == ["q"]


def test_time_bases():
    assert mn.mnss(1, 1).dt is True and mn.MultNoiseStateSpace(1, 1, 1, 0).dt is True
    assert mn.mnss(1, 1, dt=0).dt == 0 and mn.mnss(ct.ss(1, 1, 1, 0)).dt == 0
    assert mn.mnss(1, 1, 1, 0, 0.2).dt == 0.2
    assert mn.is_mean_square_stable(mn.mnss(0.5, 1, dt=None))
    assert not mn.is_mean_square_stable(ct.ss(0.5, 1, 1, 0), noise=[])


def test_perturbed_and_closed_loop():
    sys = named()
    plant = sys.perturbed([3, 2])
    assert type(plant) is ct.StateSpace and plant.dt == 0.1
    assert_allclose(plant.A, sys.A + ref.MASS)
    assert_allclose(plant.B, [[0], [2.1]])
    K = np.array([[1.0, 2]])
    loop = sys.closed_loop([1, 2]).perturbed([3, 2])
    assert_allclose(loop.A, plant.A - plant.B @ K)
    assert_allclose(loop.B, plant.B)
    assert_allclose(loop.C, plant.C - plant.D @ K)
    for system in (plant, loop, sys.nominal, sys[0, 0]):
        assert (system.input_labels, system.output_labels) == (["force"], ["angle"])
    assert loop.state_labels == ["q", "v"] and sys.nominal.name == "cart"


def test_perturbed_with_sparse_terms():
    rng = np.random.default_rng(0)
    terms = mn.entrywise_noise(np.ones((20, 20)), np.ones((20, 2)))
    mu = rng.standard_normal(440)
    plant = mn.mnss(np.eye(20), np.zeros((20, 2)), noise=terms).perturbed(mu)
    assert_allclose(plant.A, np.eye(20) + mu[:400].reshape(20, 20))
    assert_allclose(plant.B, mu[400:].reshape(20, 2))


COPIES = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize("dt", [0, 0.1, True, None])
def test_copies_keep_everything(duplicate, dt):
    sys = named(dt)
    twin = duplicate(sys)
    assert_same(twin, sys)
    sys.A[:] = 0  # The copy's update function must be its own.
    assert_allclose(twin.updfcn(0, np.ones(2), np.zeros(1), {}), twin.A.sum(1))
    assert twin.copy(name="other").noise == sys.noise


def results():
    sys = ref.pendulum()
    return {
        "system": named(),
        "design": mn.robust_design(sys, 1, 1),
        "tradeoff": mn.robust_tradeoff(sys, 1, 1, points=3),
        "moments": mn.moment_response(sys, 0.3, 1, 1),
        "paths": mn.monte_carlo_response(sys, 0.3, 1, 1, trials=3, rng=0),
        "errors": [mn.UnstabilizableError("too strong", 0.25), mn.UnstableError("unstable")],
    }


def assert_whole(found, expected):
    assert_same(found["system"], expected["system"])
    K, S, E, margin = found["design"]
    assert type(found["design"]) is mn.RobustDesign
    for ours, theirs in zip(
        (K, S, abs(E)), (*expected["design"][:2], abs(expected["design"].E)), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-4)
    for name in ("bounds", "worst_case", "upper_scale"):
        assert_allclose(getattr(margin, name), getattr(expected["design"].margin, name), rtol=1e-4)
    assert "mass" in str(margin)
    assert_allclose(found["tradeoff"].gains[0], expected["tradeoff"].gains[0])
    assert_allclose(found["moments"].covariance, expected["moments"].covariance)
    assert (
        found["paths"].states.shape == (2, 3, 4) and type(found["paths"]) is mn.MonteCarloResponse
    )
    assert found["paths"].output_labels == ["y[0]", "y[1]"]
    assert [repr(error) for error in found["errors"]] == [repr(e) for e in expected["errors"]]
    assert found["errors"][0].limit == 0.25


@pytest.mark.parametrize("duplicate", COPIES[1:])
def test_results_and_errors_are_copied_whole(duplicate):
    expected = results()
    assert_whole(duplicate(expected), expected)


def test_what_version_0_1_stored_still_opens():
    """The file is a pickle of results(). Never write it again: add one for a new format."""
    stored = (Path(__file__).parents[1] / "data" / "results-0.1.pickle").read_bytes()
    assert_whole(pickle.loads(stored), results())


def test_a_pickle_names_nothing_private():
    stored = pickle.dumps(results(), protocol=0)
    assert b"control_multinoise._" not in stored and b"\nV_" not in stored


def test_multiprocessing():
    solve = partial(mn.mlqr, Q=1, R=1)
    with ProcessPoolExecutor(1) as pool:
        assert_allclose(pool.submit(solve, ref.pendulum(25)).result()[0], [[48.07074, 11.830656]])
        assert pool.submit(solve, ref.pendulum(200)).exception().limit == pytest.approx(0.5)


@pytest.mark.parametrize("dt", [0, 0.1, True, None])
def test_repr_evaluates_back(dt):
    assert_same(eval(repr(named(dt)), vars(mn)), named(dt))


def test_printouts_show_the_terms():
    sys = named()
    assert "<mass>: variance 2" in str(sys) and "mu[1]" in str(sys)
    assert "&lt;mass&gt;" in sys._repr_html_() and "&lt;mass&gt;" in sys._repr_markdown_()
    large = mn.mnss(np.eye(30), np.ones(30), noise=mn.entrywise_noise(np.ones((30, 30))))
    assert "and 888 more" in large._repr_html_()
