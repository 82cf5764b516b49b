"""Losses of uncertainty, and the usual slips, are named at the line where they happen."""

import pickle
import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_multinoise as mn

P, s = mn.Parameter, mn.tf("s")
K = P("k", 1, percent=50)
TF = mn.tf(K * (s + 4) / (s + 1) / (s + 2) / (s + 3), inputs="u", outputs="y")
SS, H, G = mn.ss(TF), ct.tf(6, [1, 1]), ct.ss(-1, 1, 1, 0)

pytestmark = pytest.mark.filterwarnings("error::control_multinoise.ModelWarning")

# Each lossy call, with the one that its warning advises.
LOSSES = {
    "ct.feedback(H, x)": "mn.feedback(H, x)",
    "ct.feedback(G, x)": "mn.feedback(G, x)",
    "ct.feedback(1, x)": "mn.feedback(1, x)",
    "H.feedback(x)": "mn.feedback(H, x)",
    "ct.append(G, x)": "mn.append(G, x)",
    "ct.append(H, x)": "mn.append(H, x)",
    "ct.append(G, G).lft(x)": "mn.ss(ct.append(G, G)).lft(x)",
    "ct.ss(x)": "mn.ss(x)",
    "ct.tf(x)": "mn.tf(x)",
    "x.to_ss()": "mn.ss(x)",
    "x.to_tf()": "mn.tf(x)",
    "ct.augw(x, H)": None,
}
OF_STATE_SPACE = {
    "H * x": "mn.tf(H) * x",
    "H + x": "mn.tf(H) + x",
    "H - x": "mn.tf(H) - x",
    "H / (1 + x)": "mn.tf(H) / (1 + x)",
    "ct.series(x, H)": "mn.series(x, H)",
    "ct.parallel(H, x)": "mn.parallel(H, x)",
    "ct.StateSpace(x)": "mn.ss(x)",
    "ct.ss2tf(x)": "mn.tf(x)",
    "x.linearize(0, 0)": "mn.ss(x)",
    "ct.linearize(x, 0, 0)": "mn.ss(x)",
    "ct.similarity_transform(x, 2 * np.eye(3))": None,
    "ct.canonical_form(x)": None,
    "ct.modal_form(x)": None,
    "ct.model_reduction(x, [2])": None,
    "ct.balanced_reduction(x, 2)": None,
    "ct.mixsyn(x, H, ct.tf(1, 1))": None,
}
OF_TRANSFER_FUNCTIONS = {
    "G * x": "mn.ss(G) * x",
    "G + x": "mn.ss(G) + x",
    "ct.series(x, G)": "mn.series(x, G)",
    "ct.TransferFunction(x)": "mn.tf(x)",
    "ct.combine_tf([[x, H]])": "mn.tf([[x, H]])",
    "ct.interconnect([x], None, 'u', 'y')": "mn.interconnect([x], None, 'u', 'y')",
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("x", "call", "advice"),
    [
        *((SS, *pair) for pair in (LOSSES | OF_STATE_SPACE).items()),
        *((TF, *pair) for pair in (LOSSES | OF_TRANSFER_FUNCTIONS).items()),
    ],
)
def test_a_loss_is_warned_of_once_and_the_advice_keeps_it(x, call, advice):
    with pytest.warns(mn.ModelWarning) as caught:
        lossy = eval(compile(call, "script", "eval"))
    (warning,) = (each for each in caught if each.category is mn.ModelWarning)
    assert warning.filename == "script" and "uncertainty in k is lost" in str(warning.message)
    with pytest.raises(mn.ModelWarning):
        eval(call)
    if advice:
        assert advice[:5] in str(warning.message)
        x, kept = x.at(k=1.4), eval(advice)
        assert_allclose(kept(1j), lossy(1j), atol=1e-12)
        assert_allclose(kept.at(k=1.4)(1j), eval(advice)(1j), atol=1e-12)


NOMINAL = [
    *("ct.step_response(x)", "x.step_response()", "ct.step_info(x)", "ct.impulse_response(x)"),
    *("ct.forced_response(x, [0, 1], 1)", "ct.poles(x)", "ct.zeros(x)", "ct.dcgain(x)", "x(1j)"),
    *("ct.frequency_response(x)", "ct.bode_plot(x)", "ct.nyquist_response(x)", "ct.margin(x)"),
    *("ct.root_locus_map(x)", "ct.pole_zero_map(x)", "ct.system_norm(x)", "ct.linfnorm(x)"),
    *(
        "ct.damp(x)",
        "ct.bandwidth(x)",
        "ct.disk_margins(x, np.ones(2))",
        "ct.gangof4_response(x, H)",
    ),
    *("ct.ssdata(x)", "ct.tfdata(x)", "str(x), repr(x), x._repr_html_(), x.copy()"),
    *("ct.ss(x.nominal)", "ct.feedback(H, x.fix(k=1))", "ct.c2d(x, 0.1)", "ct.series(H, x)"),
]


@pytest.mark.parametrize("x", [SS, TF], ids=["ss", "tf"])
@pytest.mark.parametrize("call", NOMINAL)
def test_nominal_analyses_stay_quiet(x, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eval(call)
    plt.close("all")
    assert not [each for each in caught if each.category is mn.ModelWarning]


def test_python_control_sees_the_nominal_system():
    assert_allclose(ct.step_response(TF, 3).outputs, ct.step_response(SS, 3).outputs, atol=1e-12)
    assert_allclose(ct.margin(20 * TF), ct.margin(20 * TF.nominal))


@pytest.mark.parametrize("form", [mn.ss, mn.tf])
@pytest.mark.parametrize(
    "join",
    [
        lambda x: x,
        lambda x: mn.ss(x),
        lambda x: mn.tf(x),
        lambda x: mn.ss(G) * x,
        lambda x: mn.tf(H) * x,
        lambda x: P("w", 1, percent=1) * x,
        lambda x: 1 / (P("w", 1, percent=1) + x),
        lambda x: mn.series(H, x, G),
        lambda x: mn.append(G, x)[1, 1],
        lambda x: ct.c2d(mn.feedback(x, 0.01), 0.1),
        lambda x: mn.interconnect([x], inplist="u", outlist="y"),
        lambda x: pickle.loads(pickle.dumps(mn.series(x, 2))),
    ],
)
def test_what_at_has_frozen_is_not_called_proved_without_a_word(form, join):
    loop = mn.feedback(form(P("kp", 1) * K / (s + 1) ** 3), 1)
    with pytest.warns(mn.ModelWarning, match="froze k at the nominal value.*fix in place of at"):
        gain = mn.worst_case_gain(join(loop.at(kp=1)))
    assert "not covered: k" in str(gain)
    assert "not covered" not in str(mn.worst_case_gain(join(loop.at(kp=1, k=1))))


def test_fix_gives_the_answer_that_at_has_hidden():
    loop = ct.feedback(mn.mntf(K, [1, 3, 3, 1], 0) * P("kp", 1), 1)
    with pytest.raises(mn.UnstableError):
        mn.worst_case_gain(loop.fix(kp=6))


SPRING = [[0, 1], [-P("k", 2, percent=10), -0.5]], [0, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda **dt: mn.mnss(*SPRING, **dt),
        lambda **dt: mn.mnss(-1, 1, E=K, **dt),
        lambda **dt: mn.mlqr(*SPRING, 1, 1, **dt),
        lambda **dt: mn.robust_design(*SPRING, 1, 1, **dt),
        lambda **dt: mn.robust_margin(-K / 2, **dt),
    ],
)
def test_parameters_without_a_time_base(call):
    with pytest.warns(mn.ModelWarning, match="read as discrete time.*dt=0"):
        call()
    call(dt=0), call(dt=True)


@pytest.mark.parametrize(("dt", "name"), [(0, "continuous time"), (0.1, "discrete time, dt = 0.1")])
def test_every_printout_names_the_time_base(dt, name):
    pole = 0.5 if dt else -1
    sys, kp = mn.ss(pole * P("a", 1, percent=9, variance=0.01), 1, dt=dt), P("kp", 0, range=(0, 1))
    certain = mn.ss(sys.nominal)
    for result in (
        *(sys, mn.tf(sys), mn.robust_margin(sys), mn.worst_case_gain(sys)),
        *(mn.robust_design(sys, 1, 1), mn.robust_tradeoff(sys, 1, 1, points=2)),
        *(mn.robust_tune(certain.closed_loop(kp), kp), mn.robust_lqg(certain, 1, 1, 1, 1)),
        *(mn.mlqg(sys, 1, 1, 1, 1), mn.moment_response(sys, 1)),
    ):
        assert name in str(result)


def test_a_refused_design_hints_at_the_time_base():
    sys = mn.mnss(P("a", 2, range=(-3, 3)), 1, dt=True)
    for call in (
        lambda: mn.robust_design(sys, 1, 1),
        lambda: mn.robust_tune(sys.closed_loop(P("kp", 2)), "kp"),
    ):
        with pytest.raises(mn.UnstabilizableError, match="pass dt=0"):
            call()


@pytest.mark.parametrize("simulate", [mn.moment_response, mn.monte_carlo_response])
def test_a_tolerance_that_is_simulated_as_white_noise(simulate):
    with pytest.warns(mn.ModelWarning, match=r"tolerance of k is read.*white noise.*samples"):
        simulate(pickle.loads(pickle.dumps(SS)), 1)
    simulate(mn.ss(-P("k", 1, percent=50, variance=K.variance), 1), 1)


def test_a_refusal_of_mlqr_says_how_it_has_read_a_tolerance():
    sys = mn.ss(20, P("b", 1, percent=50))
    with pytest.raises(mn.UnstabilizableError, match=r"white noise.*robust_design") as caught:
        mn.mlqr(sys, 1, 1)
    assert caught.value.limit == pytest.approx(12 / 40) and mn.robust_design(sys, 1, 1).margin.met


def test_a_tolerance_that_is_not_proved_is_false():
    sys = mn.mnss(0.5, 1, noise=mn.NoiseTerm(1))
    assert mn.robust_margin(sys, bounds=0.4) and mn.robust_margin(sys)
    assert not mn.robust_margin(sys, bounds=0.6) and not mn.robust_margin(sys, bounds=0.5)
    assert mn.robust_design(sys, 1, 1, bounds=0.6)


def test_one_side_does_not_meet_a_range_with_two():
    margin = mn.robust_margin(mn.ss(-P("a", 1, range=(-1, 1.5)), 1), one_sided=True)
    assert margin.met is None and not margin
    assert "-1 to 1.5" in str(margin) and "leaves out all values below" in str(margin)
    assert mn.robust_margin(mn.ss(-P("a", 1, range=(1, 1.5)), 1), one_sided=True).met


@pytest.mark.parametrize("second", [1, P("tau", 1, percent=10)])
def test_the_plot_draws_the_stated_ranges(second):
    margin = mn.robust_margin(mn.feedback(7.5 * K / (s + 1) ** 2 / (second * s + 1)))
    axis = margin.plot().axes[0, 0]
    (stated,) = (x for x in axis.patches if x.get_label() == "Stated ranges: not met")
    assert (stated.get_x(), stated.get_width()) == pytest.approx((0.5, 1))
    assert axis.get_xlim()[0] < 0.5 and axis.get_xlim()[1] > 1.5
    plt.close("all")


def test_a_whole_design_given_as_the_gain():
    with pytest.raises(TypeError, match=r"K, S, E = ct\.lqr"):
        mn.robust_margin(SS, ct.lqr(SS, np.eye(3), 1))
    with pytest.raises(TypeError, match=r"its \.K"):
        SS.closed_loop(mn.robust_design(SS, 1, 1))


def test_a_sympy_symbol_and_the_advice():
    sympy = pytest.importorskip("sympy")
    M = sympy.Matrix([[0, 1], [-(k := sympy.Symbol("k")), -1]])
    with pytest.raises(TypeError, match=r"SymPy.*lambdify"):
        mn.ss(M, [0, 1])
    assert mn.ss(sympy.lambdify([k], M.tolist())(K), [0, 1]).at(k=2).A[1, 0] == -2


def test_a_tunable_that_was_redefined():
    loop = mn.feedback(TF * P("kp", 1, range=(0, 2)))
    with pytest.raises(ValueError, match=r"redefined.*pass the name 'kp'"):
        mn.robust_tune(loop, P("kp", 1, range=(0, 5)))
