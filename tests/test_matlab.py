"""Scripts written as in MATLAB keep their uncertainty, and need no time base."""

import pickle

import control as ct
import control.matlab
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_multinoise as mn
from control_multinoise import matlab
from control_multinoise.matlab import *

# python-control 0.10.2 does what NumPy 2.5 deprecates.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Setting the shape:DeprecationWarning")
s, k = tf("s"), ureal("k", 2, "Percentage", 50)


@pytest.fixture(autouse=True)
def no_figures():
    plt.close("all")
    yield
    plt.close("all")


def test_it_has_all_of_control_matlab():
    names = {name for name in vars(control.matlab) if not name.startswith("_")}
    assert names < set(matlab.__all__) <= set(vars(matlab))


LAG = ct.tf(1, [1, 1])
# Each is the loop gain k / (s + 1)**3, which is stable up to k = 8.
SPELLINGS = [
    lambda: k / (s + 1) ** 3,
    lambda: tf(k, [1, 3, 3, 1]),
    lambda: zpk(k / (zpk("s") + 1) ** 3),
    lambda: zpk([], [-1, -1, -1], k),
    lambda: ss([[-1, 1, 0], [0, -1, 1], [0, 0, -1]], [[0], [0], [k]], [[1, 0, 0]], 0),
    lambda: ss(-1, 1, 1, 0) * (k / (s + 1) ** 2),
    lambda: ss(LAG**3) * ss(k),
    lambda: series(ss(-1, k, 1, 0), LAG, LAG),
    lambda: parallel(ct.ss(LAG**3), (k - 1) * LAG**3),
    lambda: tf2ss([k], [1, 3, 3, 1]),
    lambda: ss2tf(-1, k, 1, 0) * LAG**2,
    lambda: minreal(ss(k / (s + 1) ** 3)),
    lambda: minreal(ct.ss(LAG**3), verbose=False) * tf(k),
    lambda: balred(ss(LAG**3), 3) * tf(k),
    lambda: split_tf(combine_tf([[k * LAG**3, LAG]]))[0, 0],
    lambda: lft(tf([[0, LAG**3], [1, 0]]), k),
    lambda: connect(append(ct.ss(LAG**3), k), [[1, 2]], [2], [1]),
    lambda: connect(
        tf(k, 1, inputs="e", outputs="u"), tf(LAG**3, inputs="u", outputs="y"), "e", "y"
    ),
    lambda: usubs(ss(-1, ureal("b", 1), 1, 0), "b", 1) * (k / (s + 1) ** 2),
]


@pytest.mark.parametrize("loop_gain", SPELLINGS)
def test_no_spelling_loses_the_uncertainty(loop_gain):
    stabmarg, wcu = robstab(feedback(1, loop_gain()))
    # Downwards the loop is stable to k = -1, which is 3 times the range.
    assert 2.96 < stabmarg.LowerBound <= 3 <= stabmarg.UpperBound < 3.001
    assert wcu == pytest.approx({"k": -1}, abs=1e-3) and stabmarg.loop.dt == 0


def test_random_and_sampled_systems_keep_what_they_are_connected_to():
    assert list((rss(2) * tf(k)).parameters) == ["k"]
    assert list((c2d(ct.ss(LAG), 0.1) * tf(k, [1, 0], 0.1)).parameters) == ["k"]
    assert list((usample(ss(-k, 1, 1, 0), rng=0) * tf(k)).parameters) == ["k"]
    with pytest.raises(ValueError, match="would lose the uncertainty"):
        balred(ss(k / (s + 1) ** 3), 2)


def test_connect_by_numbers_keeps_the_signs():
    loop = connect(append(1 / s, k), [[1, 2, 0], [2, -1, 0]], 2, [2, 1])
    assert_allclose(loop(1.0), [[2 / 3], [2 / 3]])
    with pytest.raises(ValueError, match="signal's number"):
        connect(append(1 / s, k), [[1, 2]], 0, 1)


def test_zeros_and_poles_may_be_uncertain():
    G = zpk([-k], [-1 + 1j, -1 - 1j, -2 * k], 5)
    assert usubs(G, k=3)(1j) == pytest.approx(5 * (1j + 3) / (1j + 6) / (1 + 2j))


@pytest.mark.parametrize(
    "plant",
    [
        lambda theta: exp(-theta * s) / s,
        lambda theta: tf(1, [1, 0], "InputDelay", theta),
        lambda theta: tf([1], [1, 0], IODelay=theta),
        lambda theta: ss(0, 1, 1, 0, "outputdelay", theta),
    ],
)
def test_a_delayed_integrator_is_stable_up_to_a_quarter_turn(plant):
    stabmarg, wcu = robstab(feedback(plant(ureal("theta", 1, "PlusMinus", 0.5)), 1))
    assert wcu["theta"] == pytest.approx(np.pi / 2, rel=1e-3)
    assert stabmarg.CriticalFrequency == pytest.approx(1, rel=1e-3)


def test_a_discrete_delay_counts_steps():
    assert tf(1, [1, -0.5], 0.1, "InputDelay", 2)(2.0) == pytest.approx(1 / 1.5 / 4)
    assert tf(k, [1, -0.5], -1).dt is True and ss(0.5, k, 1, 0, -1).dt is True


@pytest.mark.parametrize(
    ("parameter", "ends"),
    [
        (ureal("a", 2), (1, 3)),
        (ureal("a", 2, "percent", 10), (1.8, 2.2)),
        (ureal("a", 2, Percentage=[-10, 20]), (1.8, 2.4)),
        (ureal("a", 2, "Range", [0, 5]), (0, 5)),
        (ureal("a", 2, plusminus=[-1, 3]), (1, 5)),
    ],
)
def test_ureal(parameter, ends):
    assert parameter.range == pytest.approx(ends)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ureal("a", 2, 10), "after its name"),
        (lambda: ureal("a", 2, "P", 10), "choose from Percentage, Range, PlusMinus"),
        (lambda: ureal("a", 2, "Range", [0, 3], "perc", 10), "only one"),
        (lambda: ureal("a", 2, "Range", [0, 3], range=[0, 4]), "twice"),
        (lambda: ultidyn("d", [1, 1], "Type", "PositiveReal"), "no option 'Type'"),
        (lambda: usubs(k / s, "m", 1), "unknown uncertain element 'm'"),
        (lambda: robstab(1 / (s + 1)), "no uncertain elements"),
        (lambda: initial(ss(-1, 1, 1, 0), 1, 5), "which is the initial state"),
        (lambda: step([1, 2]), "needs a system"),
    ],
)
def test_a_wrong_call_is_explained(call, message):
    with pytest.raises((ct.ControlArgument, ValueError), match=message):
        call()


def test_the_results_work_whole_unpacked_and_pickled():
    delta = ultidyn("delta", [1, 1], "Bound", 0.25)
    margin = pickle.loads(pickle.dumps(robstab(feedback(2 / (s + 1) * (1 + delta), 1))))
    assert isinstance(margin, mn.RobustMargin) and margin.met
    assert margin.UpperBound == pytest.approx(1.5 / 0.25, rel=1e-3)  # The peak of T is 2 / 3.
    assert pole(usubs(margin.loop, margin.worst_parameters)).real.max() > -1e-6
    G = tf(1, [1, ureal("c", 0.5, "Range", [0.2, 1]), 1])
    wcg, wcu = wcgain(G)
    assert wcg.LowerBound == pytest.approx(1 / 0.2 / 0.99**0.5) and wcg.UpperBound > wcg.lower
    assert abs(usubs(G, wcu)(1j * wcg.CriticalFrequency)) == pytest.approx(wcg.LowerBound)


def test_the_critical_frequency_in_both_time_bases():
    gain = ureal("gain", 6)
    assert robstab(feedback(gain / (s + 1) ** 3, 1)).CriticalFrequency == pytest.approx(
        3**0.5, 1e-3
    )
    sampled = feedback(tf(gain / 4, [1, -1], 0.1), 1)
    assert robstab(sampled).CriticalFrequency == pytest.approx(np.pi / 0.1)


def test_usubs_and_usample():
    m = ureal("m", 4)
    assert usubs(k / m, "k", 3, "m", "NominalValue") == 0.75
    assert usubs(k / m, k=[1, 2], m=[2, 8]) == [0.5, 0.25]
    assert_allclose(usubs([[k, 1], [0, m]], {"k": 3, "m": 5}), [[3, 1], [0, 5]])
    assert list(usubs(k / (m * s + 1), "k", 3).parameters) == ["m"]
    assert usubs(usubs([[k * m, 1]], k=3), m=2).tolist() == [[6, 1]]
    values = usample(k, 30, rng=0)
    assert 1 <= min(values) < 1.5 < 2.5 < max(values) <= 3
    assert 1 <= dcgain(usample(k / (s + 1))) <= 3


def drawn():
    (number,) = plt.get_fignums()
    figure = plt.figure(number)
    figure.canvas.draw()
    (legend,) = figure.legends + [x.get_legend() for x in figure.axes if x.get_legend()]
    (title,) = (
        x for x in (*figure.texts, figure.axes[0].title) if x.get_visible() and x.get_text()
    )
    box = title.get_window_extent()
    assert figure.bbox.x0 <= box.x0 < box.x1 <= figure.bbox.x1 and box.y1 <= figure.bbox.y1
    return figure.axes[0].lines, [text.get_text() for text in legend.get_texts()]


def test_step_draws_the_nominal_response_among_samples():
    y, t = step(k / (s + 1), 4)
    assert_allclose(y, 2 * (1 - np.exp(-t)), atol=1e-9)
    (nominal, *samples), labels = drawn()
    assert labels == ["Nominal", "20 samples"] and len(samples) == 20
    assert_allclose(nominal.get_ydata(), y)
    gains = [line.get_ydata()[-1] / (1 - np.exp(-4)) for line in samples]
    assert 1 <= min(gains) < 1.5 < 2.5 < max(gains) <= 3


def test_bode_draws_the_nominal_response_among_samples():
    mag, phase, omega = bode(k / s**2 / (s + 1), {0.1, 10})
    assert_allclose(mag, 2 / omega**2 / np.hypot(omega, 1))
    assert_allclose(phase, -np.pi - np.arctan(omega))
    lines, labels = drawn()
    assert labels == ["Nominal", "20 samples"] and len(lines) == 21
    assert omega[[0, -1]] == pytest.approx([0.1, 10])


def test_the_phases_of_samples_stay_on_one_branch():
    bode((1 + 0.1 * ultidyn("delta")) / (s + 1), [0.001, 0.01, 0.1])
    assert np.abs([line.get_ydata() for line in plt.gcf().axes[1].lines]).max() < 15


@pytest.mark.parametrize("plot", [step, impulse, bode])
def test_several_systems_and_calls_share_one_legend(plot):
    G = tf(k, [1, 1], name="plant")
    plot(G, usubs(G, k=3) * 1, "r--")
    plot(usample(c2d(G, 0.1), 3, rng=0))
    lines, labels = drawn()
    assert labels == ["plant, nominal", "plant, 20 samples", "System 2", "System 3, 3 samples"]
    assert any(line.get_linestyle() == "--" and line.get_color() == "r" for line in lines)


def test_a_certain_system_is_drawn_only_if_its_response_is_not_asked_for():
    y, t = step(1 / (s + 1))
    assert_allclose(y, 1 - np.exp(-t), atol=1e-9)
    y, t = step(k / (s + 1), plot=False)
    assert not plt.get_fignums()
    step(1 / (s + 1))
    assert len(plt.gca().lines) == 1


def test_plots_go_into_subplots_and_an_unstable_sample_does_not_flatten_them():
    plt.subplot(211)
    step(k / (s + 1))
    plt.subplot(212)
    step(feedback(3.5 * k / (s + 1) ** 3, 1), 300)
    (number,) = plt.get_fignums()
    top, bottom = plt.figure(number).axes
    assert len(top.lines) == len(bottom.lines) == 21
    assert max(np.abs(line.get_ydata()).max() for line in bottom.lines) > 100
    assert np.abs(bottom.get_ylim()).max() < 6


def test_the_users_own_legend_names_the_full_lines():
    step(k / (s + 1), "b", 1 / (s + 1), "r--")
    assert [line.get_linestyle() for line in plt.legend(["a", "b"]).get_lines()] == ["-", "--"]


def test_initial_takes_both_orders():
    P, t = ss(np.diag([-1, -2]), [k, 1], [1, 1], 0), np.linspace(0, 3, 31)
    for arguments in ([[1, 0]], [[1, 0], t], [t, [1, 0]], [[1, 0], 3]):
        y, times = initial(P, *arguments, plot=False)
        assert_allclose(y, np.exp(-times), atol=1e-9)
    initial(P, [1, 0])
    assert drawn()[1] == ["Nominal", "20 samples"]


def test_a_loop_from_the_nominal_matrices_is_warned_of_and_the_advice_is_right():
    A, B, K = np.array([[0, 1], [-k, -1]]), np.array([[0], [1]]), np.array([[-1.5, 0]])
    P = ss(A, B, [[1, 0]], 0)
    with pytest.warns(mn.ModelWarning, match="uncertainty in k is lost"):
        ss(P.A - P.B @ K, P.B, P.C, 0)
    with pytest.warns(mn.ModelWarning, match="tfdata gives the nominal values"):
        tfdata(k / s)
    for loop in (P.closed_loop(K), ss(A - B @ K, P.B, P.C, 0)):
        assert robstab(loop).UpperBound == pytest.approx(0.5, rel=1e-3)
    assert not ss(*ssdata(P.nominal)).parameters


def test_assigning_a_property_of_matlab_is_warned_of_and_the_advice_is_right():
    G = k / s
    with pytest.warns(mn.ModelWarning, match=r"does not change the system.*mn.delay"):
        G.InputDelay = 0.6
    with pytest.warns(mn.ModelWarning, match="when the system is made"):
        ultidyn("delta").Bound = 5
    _, wcu = robstab(feedback(k / s * mn.delay(0.6), 1))
    assert wcu["k"] == pytest.approx(np.pi / 1.2, rel=1e-3)


def test_robstab_sees_the_uncertainty_inside_a_result_of_python_controls_interconnect():
    loop = ct.interconnect([ss(-k, 1, 1, 0)], inplist="u", outlist="y")
    assert robstab(loop).UpperBound == pytest.approx(2, rel=1e-3)
