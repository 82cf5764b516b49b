"""Beside python-control: plain behaviour without terms, no global state, and size limits."""

import copy
import operator
import pickle
import runpy
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
import scipy.stats
from jupyter_client.manager import KernelManager
from matplotlib.figure import Figure
from model.test_interconnect import assert_equal_systems, assert_law, noisy
from numpy.testing import assert_allclose, assert_array_equal

import control_multinoise as mn

PLAIN = ct.ss(-1, 1, 1, 2)
OTHERS = {
    "nonlinear": ct.nlsys(None, lambda t, x, u, p: u**3, inputs=1, outputs=1),
    "frequency data": ct.frd([1, 2], [1, 2]),
    "transfer function": ct.tf(1, [1, 3]),
    "system": ct.ss(-2, 1, 1, 1),
    "number": 2.0,
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("operation", [operator.mul, operator.add, operator.truediv, ct.feedback])
@pytest.mark.parametrize("order", [1, -1])
def test_without_terms_it_does_what_a_statespace_does(operation, other, order):
    try:
        expected = operation(*(PLAIN, OTHERS[other])[::order])
    except (TypeError, NotImplementedError) as error:
        with pytest.raises(type(error)):
            operation(*(mn.mnss(PLAIN), OTHERS[other])[::order])
        return
    found = operation(*(mn.mnss(PLAIN), OTHERS[other])[::order])
    assert isinstance(found, type(expected))
    if isinstance(found, ct.LTI):
        assert_allclose(found(1j), expected(1j))
    else:
        assert_array_equal(found.connect_map, expected.connect_map)


def test_a_repeated_index():
    assert_law(lambda sys: sys[[0, 0], 0], noisy(0))
    twice = noisy(0)[[0, 0], [1, 1]]
    assert_equal_systems(copy.copy(2 * twice), 2 * twice.nominal)
    assert len(mn.moment_response(twice, 2).output_labels) == 2


def test_copies_keep_params_and_attributes():
    sys = mn.mnss(0.5, 1, noise=mn.NoiseTerm(1), params={"g": [9.81]})
    sys.note = "mine"
    for twin in (sys.copy(), pickle.loads(pickle.dumps(sys))):
        assert (twin.params, twin.note) == ({"g": [9.81]}, "mine")
        assert twin.params["g"] is not sys.params["g"]
    assert mn.mnss(sys).params == sys.nominal.params == sys.params


def test_sampling_keeps_states_that_python_control_would_remove():
    sys = mn.mnss(np.diag([-1, 0]), [1, 0], [1, 0], 0, dt=0, noise=mn.NoiseTerm(np.eye(2)[::-1]))
    expected = sys.sample(0.1)
    with ct.config.defaults({"statesp.remove_useless_states": True}):
        assert ct.c2d(sys, 0.1).noise == expected.noise
    assert mn.mnss(sys.A, sys.B, sys.C, 0, remove_useless_states=True).nstates == 1


@pytest.mark.skipif(not hasattr(scipy.stats, "Uniform"), reason="SciPy before 1.15")
def test_scipys_newer_distributions():
    sys, shape = mn.mnss(0, 0, noise=mn.NoiseTerm(1)), scipy.stats.Uniform(a=0, b=1)
    draws = mn.monte_carlo_response(sys, 1, 0, 1, rng=0, distribution=shape).states[0, :, 1]
    assert_allclose([draws.min(), draws.max()], [-(3**0.5), 3**0.5], rtol=0.02)


def plots(name, axes=lambda: None):
    sys = mn.mnss(0.5, 1, noise=mn.NoiseTerm(1, 1, name=name), outputs=name)
    pair = mn.mnss(sys, noise=[*sys.noise, mn.NoiseTerm(1, name=name * 3)])
    for result in (
        mn.robust_margin(sys),
        mn.robust_margin(pair),
        mn.robust_tradeoff(sys, 1, 1, bounds=0.6, points=2),
        mn.moment_response(sys, 3, 1),
        mn.monte_carlo_response(sys, 3, 1, trials=5),
    ):
        yield result.plot(ax=axes())


def test_names_stay_text_and_the_settings_are_python_controls():
    with ct.config.defaults({"ctrlplot.rcParams": {"axes.labelsize": 23}}):
        for plot in plots("$a_$", lambda: None):
            plot.figure.canvas.draw()
            axis = plot.axes[0, 0]
            assert "$a_$" in axis.get_xlabel() + axis.get_ylabel()
            assert axis.xaxis.label.get_size() == 23
            plt.close("all")


def job(seed):
    sys = ref.design_plant(seed % 3)
    design = mn.robust_design(sys, 1, 1, method="auto")
    loop = ct.feedback(noisy(seed % 3, dt=0).sample(0.1), np.eye(2))
    large = ref.random_system(seed % 3, 16, 2)
    return [
        design.K,
        mn.robust_margin(ref.pendulum(), [100, 20], method="sdp").bounds,
        loop.noise[0].A,
        mn.mlqr(ref.times(large, 1e-3), 1, 1, method="slycot")[0],
        mn.moment_response(loop, 0.3).plot(ax=Figure().subplots(2)).lines.shape,
    ]


def test_threads_agree_and_leave_the_settings_alone(monkeypatch):
    expected = [job(seed) for seed in range(3)]
    with ct.config.defaults({"statesp.remove_useless_states": False}):
        before = list(warnings.filters), dict(ct.config.defaults), dict(plt.rcParams)
        with monkeypatch.context() as patch, ThreadPoolExecutor(3) as pool:
            patch.setattr(type(ct.config.defaults), "__setitem__", None)
            found = list(pool.map(job, range(6)))
        assert (warnings.filters, dict(ct.config.defaults), dict(plt.rcParams)) == before
    for ours, theirs in zip(found, 2 * expected, strict=True):
        for pair in zip(ours, theirs, strict=True):
            assert_array_equal(*pair)


def test_every_cell_of_the_notebook_shows_its_picture():
    docs = Path(__file__).parents[2] / "docs"
    of_page = runpy.run_path(str(docs / "notebooks.py"))["of_page"]
    notebook = of_page((docs / "tutorial.md").read_text(encoding="utf-8"))
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    manager, pictures = KernelManager(), []
    manager.start_kernel()
    client = manager.client()
    try:
        client.wait_for_ready(60)
        for cell in [*cells, "import matplotlib.pyplot as plt; plt.plot([1, 2]);"]:
            seen = []
            reply = client.execute_interactive(cell, output_hook=seen.append, timeout=120)
            assert reply["content"]["status"] == "ok"
            pictures.append(any("image/png" in m["content"].get("data", ()) for m in seen))
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert pictures == [*(".plot(" in cell for cell in cells), True] and sum(pictures) > 5


SYS, DATA, HUGE = ref.pendulum(), np.random.default_rng(0).standard_normal((2, 50)), 10**9


@pytest.mark.parametrize(
    "call",
    [
        lambda: mn.robust_tradeoff(SYS, 1, 1, points=HUGE),
        lambda: mn.monte_carlo_response(SYS, 1, trials=HUGE),
        lambda: mn.moment_response(SYS, range(HUGE)),
        lambda: mn.moment_response(SYS, HUGE),
        lambda: mn.estimate_model(*DATA, method="bootstrap", samples=HUGE),
        lambda: mn.covariance_noise(1, HUGE, 1),
        lambda: mn.covariance_noise(1, 1000, 1),
        lambda: mn.mnss(1, 1, states=HUGE),
        lambda: SYS[0, 0] ** HUGE,
    ],
)
def test_counts_are_checked_before_memory_is_taken(call):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
