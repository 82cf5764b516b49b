"""robust_tradeoff, and what each plot shows."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import control_multinoise as mn

K = [[48, 12]]


@pytest.fixture(autouse=True)
def no_figures():
    plt.close("all")
    yield
    plt.close("all")


def legend(axis):
    return [text.get_text() for text in axis.get_legend().get_texts()]


def test_tradeoff_runs_from_lqr_to_the_most_robust_gain():
    sys = ref.pendulum()
    curve = mn.robust_tradeoff(sys, np.eye(2), 1)
    gain, S, _ = ct.dlqr(sys.A, sys.B, np.eye(2), 1)
    assert_allclose(curve.gains[0], gain)
    assert curve.costs[0] == pytest.approx(np.trace(S))
    assert len(curve.costs) == 12 and curve.scales[-1] > 9.9
    assert (np.diff(curve.costs) > 0).all() and (np.diff(curve.scales) > 0).all()
    for gain, cost, bounds in zip(curve.gains, curve.costs, curve.bounds, strict=True):
        assert ref.attack(sys, gain, bounds) < 0
        assert cost == pytest.approx(ref.worst_cost(sys, gain, np.eye(2), np.eye(1), [0], 1))
    assert len(str(curve).splitlines()) == 13

    plot = curve.plot(label="pendulum")
    assert_allclose(plot.lines[0, 0][0].get_xydata().T, [curve.bounds[:, 0], curve.costs])
    assert "mass" in plot.axes[0, 0].get_xlabel() and "cost" in plot.axes[0, 0].get_ylabel()


def test_continuous_tradeoff_needs_bounds():
    sys = mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mn.NoiseTerm(ref.MASS))
    with pytest.raises(ValueError, match="bounds="):
        mn.robust_tradeoff(sys, 1, 1)
    curve = mn.robust_tradeoff(sys, 1, 1, bounds=20, points=4)
    assert len(curve.costs) == 4 and curve.bounds[-1, 0] >= 20
    assert_allclose(curve.bounds[:, 0], curve.gains[:, 0, 0] - 5, rtol=1e-4)


def test_responses_share_their_axes():
    loop = ref.pendulum(4).closed_loop(K)
    paths = mn.monte_carlo_response(loop, 2, 0, 1, trials=50, rng=0)
    exact = mn.moment_response(loop, 2, 0, 1)
    first, second = paths.plot(paths=5), exact.plot(title="Pendulum", color="black")
    assert isinstance(first, ct.ControlPlot) and first.figure is second.figure
    assert [len(lines) for lines in first.lines[:, 0]] == [6, 6]
    assert_allclose(first.lines[1, 0][0].get_ydata(), paths.outputs[1].mean(0))
    assert_allclose(second.lines[1, 0][0].get_ydata(), exact.mean[1])
    top, bottom = first.axes[:, 0]
    assert (top.get_title(), top.get_ylabel(), bottom.get_xlabel()) == ("Pendulum", "y[0]", "Time")
    edge = bottom.collections[-1].get_paths()[0].vertices[:, 1].min()
    assert edge == pytest.approx((exact.mean[1] - 2 * np.sqrt(exact.covariance[1, 1])).min())


def test_styles_and_figures_of_other_signals():
    paths = mn.monte_carlo_response(ref.pendulum(), 1, 0, 1, trials=3)
    first = paths.plot("r--", lw=1)
    line = first.lines[0, 0][0]
    assert (line.get_color(), line.get_linestyle(), line.get_linewidth()) == ("r", "--", 1)
    renamed = mn.moment_response(mn.mnss(ref.pendulum(), outputs=["q", "v"]), 1, 0, 1)
    assert renamed.plot().figure is not first.figure
    with pytest.raises(TypeError, match="time_response_plot"):
        paths.plot(plot_inputs=True)


def test_a_cautious_margin_is_shown_against_the_boundary():
    margin = mn.robust_margin(ref.pendulum(), K, method="auxiliary")
    assert margin.plot().lines[0, 0][0].get_ydata().max() > 1


def test_given_axes_are_used_and_other_figures_are_left_alone():
    exact = mn.moment_response(ref.pendulum(), 1, 0, 1)
    figure, axes = plt.subplots(1, 2)
    assert list(exact.plot(ax=axes).axes[:, 0]) == list(axes)
    assert exact.plot().figure is not figure
    with pytest.raises(ct.ControlDimension, match="2 axes"):
        exact.plot(ax=axes[0])


@pytest.mark.parametrize("dt", [True, 0])
def test_margin_of_one_term(dt):
    margin = mn.robust_margin(-0.5, noise=mn.NoiseTerm(1, name="pole"), dt=dt)
    plot = margin.plot()
    mu, measure = plot.lines[0, 0][0].get_data()
    assert_allclose(measure, abs(mu - 0.5) if dt else mu - 0.5, atol=1e-12)
    axis = plot.axes[0, 0]
    assert "pole" in axis.get_xlabel() and ("radius" if dt else "abscissa") in axis.get_ylabel()
    assert {"Proved stable", "Worst case"} <= set(legend(axis))


@pytest.mark.parametrize("one_sided", [False, True])
def test_margin_of_a_pair(one_sided):
    margin = mn.robust_margin(ref.random_system(0, 3, on_A=2), weights=[1, 2], one_sided=one_sided)
    _, axis = plt.subplots()
    plot = margin.plot(ax=axis)
    corners = axis.patches[0].get_bbox().get_points()
    assert_allclose(corners, [margin.bounds * (one_sided - 1), margin.bounds])
    assert_allclose(plot.lines[0, 0][-1].get_xydata()[0], margin.worst_case)
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("mu[0]", "mu[1]")


def test_margin_of_many_terms_or_without_a_worst_case():
    margin = mn.robust_margin(ref.random_system(0, 3, on_A=3))
    with pytest.raises(ValueError, match="terms="):
        margin.plot()
    assert "Worst case" not in legend(margin.plot(terms=["mu[2]", 0]).axes[0, 0])
    endless = mn.robust_margin(np.eye(2) / 2, noise=mn.NoiseTerm([[0, 1], [0, 0]]))
    assert "Proved stable" in legend(endless.plot().axes[0, 0])
