"""Loops typed as a textbook has them are exact, however they are spelled."""

import copy
import pickle
import warnings

import control as ct
import diagrams
import numpy as np
import pytest
from expressions.test_taylor_models import loop_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn
from control_multinoise._family.diagonal_blocks import uncertain_blocks
from model.test_interconnect import noisy

P, SEEDS, POINT = mn.Parameter, st.integers(0, 10**6), 0.3 + 0.9j
s, K, TAU = mn.tf("s"), P("k", 1, percent=50), P("tau", 0.01, percent=20)
VARIABLES = pytest.mark.parametrize("s", [s, ct.tf("s")], ids=["mn", "ct"])

pytestmark = pytest.mark.filterwarnings("error::control_multinoise.ModelWarning")


def assert_poles(sys, polynomial, **values):
    """Both as it is, and as it is realized."""
    for each in (sys, mn.ss(sys)):
        assert_allclose(
            np.poly(each.at(**values).poles()), np.divide(polynomial, polynomial[0]), atol=1e-9
        )


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("leaf", "depth"), [(diagrams.Block, 2), (diagrams.Matrix, 0)])
@settings(max_examples=15)
@given(SEEDS)
def test_random_diagrams_in_several_spellings(leaf, depth, dt, seed):
    rng = np.random.default_rng(seed)
    diagram, values = diagrams.Diagram(rng, dt, leaf, depth), diagrams.point(rng)
    expected = diagram.numbers(values)
    warnings.filterwarnings("ignore", "this loop holds a product such as S")
    for _ in range(3):
        try:
            spelled = diagram.spelled(rng)
            realized = mn.ss(spelled)
        except ValueError as error:  # A loop that is not well posed somewhere in the ranges.
            assert "a divisor reaches zero" in str(error)
            continue
        own = {name: values[name] for name in spelled.parameters}
        plant = realized.at(**own)
        assert (plant.nstates, plant.dt) == (expected.nstates, dt)
        poles = [np.linalg.det(POINT * np.eye(x.nstates) - x.A) for x in (plant, expected)]
        assert_allclose(*poles, rtol=1e-7)
        for each in (plant, spelled.at(**own), spelled.fix(**own)):
            assert_allclose(each(POINT), expected(POINT), rtol=1e-6, atol=1e-9)


LOOPS = {
    "feedback": lambda C, G: mn.feedback(C * G, 1),
    "ct.feedback": lambda C, G: ct.feedback(G * C, 1),
    "in the return path": lambda C, G: mn.feedback(G, C),
    "sensitivity": lambda C, G: mn.feedback(1, C * G),
    "1 / (1 + L)": lambda C, G: 1 / (1 + C * G),
    "L / (1 + L)": lambda C, G: (L := G * C) / (1 + L),
    "typed twice": lambda C, G: C * G / (1 + G * C),
    "G / (1 + L)": lambda C, G: G / (C * G + 1),
    "L S": lambda C, G: (L := C * G) * (1 / (1 + L)),
    "S G": lambda C, G: (1 + C * G) ** -1 * G,
    "C S G": lambda C, G: C * (1 / (1 + G * C)) * G,
    "1 - S": lambda C, G: 1 - 1 / (1 + C * G),
    "feedforward": lambda C, G: (C + 2) * G / (1 + C * G),
}


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("form", [mn.tf, mn.ss])
@pytest.mark.parametrize("kd", [0, 3])
def test_every_spelling_of_a_loop_has_its_poles_once(loop, form, kd):
    """An unstable plant under an ideal PID, so that a second copy of either would show."""
    C, G = 4 + 2 / s + kd * s, form(K / (s - 1) / (s + 5))
    sys = LOOPS[loop](C if kd else form(C), G)
    assert_poles(sys, [1, 4 + 1.2 * kd, -5 + 1.2 * 4, 1.2 * 2], k=1.2)


@VARIABLES
@pytest.mark.parametrize("loop", ["feedback", "1 / (1 + L)", "L / (1 + L)", "typed twice"])
def test_the_margin_that_a_plain_controller_used_to_lose(s, loop):
    """Routh's test of (tau s + 1) (s + 1)^3 + 6 k, at the corner."""
    G = K / (mn.tf("s") + 1) ** 3 / (TAU * s + 1)
    margin = mn.robust_margin(LOOPS[loop](ct.tf(6, 1), G))
    assert margin.upper_scale == pytest.approx(0.581198, rel=1e-5) and margin.gap <= 0.01


@pytest.mark.parametrize("controller", [mn.ss, mn.tf])
def test_the_two_carts_of_mathworks_line_for_line(controller):
    C = 100 * controller((s + 1) / (0.001 * s + 1)) ** 3
    k, m1, m2 = (P(name, 1, percent=20) for name in ("k", "m1", "m2"))
    G1, G2 = 1 / s**2 / m1, 1 / s**2 / m2
    F = mn.tf([[0], [G1]]) * [[1, -1]] + np.array([[1], [-1]]) * mn.tf([[0, G2]])
    L = C * F.lft(k)
    margin = mn.robust_margin(mn.feedback(1, L))
    assert "2.886" in str(margin) and margin.loop.nstates == 7 and margin.gap <= 0.01


def test_the_two_carts_in_other_spellings():
    k, m1, m2 = (P(name, 1, percent=20) for name in ("k", "m1", "m2"))
    G1, G2 = 1 / (m1 * s**2), 1 / (m2 * s**2)
    for plant in (
        k * G1 * G2 / (1 + k * (G1 + G2)),
        k / ((m1 * s**2 + k) * (m2 * s**2 + k) - k**2),
        mn.tf([[0, G2], [G1, -G1 - G2]]).lft(k),
        (G1 * np.array([[0, 0], [1, -1]]) + G2 * np.array([[0, 1], [0, -1]])).lft(k),
    ):
        assert_poles(plant, [2 * 3, 0, 1.5 * (2 + 3), 0, 0], m1=2, m2=3, k=1.5)


def test_masons_formula_for_two_nested_loops():
    G1, G2, H1, H2 = K / s, 1 / (s - 1), 1 / (s + 3), (s + 1) / s
    nested = mn.feedback(G1 * mn.feedback(G2, H2), H1)
    assert_poles(G1 * G2 / (1 + G2 * H2 + G1 * G2 * H1), nested.den[0][0])


@pytest.mark.parametrize("form", [mn.tf, mn.ss])
@pytest.mark.parametrize(
    "controller",
    [
        lambda G0: (s - 1) / (s + 2),
        lambda G0: 1 / G0 / (s + 2),
        lambda G0: 1 / (1 + 3 / (s - 1)),
        lambda G0: mn.feedback(1, 3 * G0),
    ],
)
def test_a_controllers_zero_never_removes_a_plants_pole(controller, form):
    G0 = 1 / (s - 1)
    L = form(controller(G0)) * form(K * G0)
    for loop in (L / (1 + L), 1 / (1 + L), mn.feedback(L, 1)):
        assert np.isclose(loop.poles(), 1).any()
        with pytest.raises(mn.UnstableError):
            mn.robust_margin(loop)


def test_two_unstable_blocks_in_parallel_stay_two_but_one_block_stays_one():
    G = K / (s - 1)
    assert_poles(G + 2 / (s - 1), [1, -2, 1])
    assert_poles(G + G * 0.1 / (s + 2), [1, 1, -2])
    assert_poles(1 + K / s + 3 / s**2, [1, 0, 0])


def test_a_smith_predictor_is_not_taken_for_a_closed_loop():
    model, delay = 1 / (s - 1), (2 - s) / (2 + s)
    predictor = 3 / (1 + 3 * model * (1 - delay))
    with pytest.warns(mn.ModelWarning, match=r"own model of G.*mn\.feedback"):
        mn.feedback(predictor * (K * model * delay), 1)
    advised = mn.feedback(3, model * (1 - delay))
    with pytest.raises(mn.UnstableError):
        mn.robust_margin(mn.feedback(advised * (K * model * delay), 1))


def test_each_parameter_of_a_motor_takes_one_channel():
    R, L, J, b = (P(name, 1, percent=20) for name in "RLJb")
    plant = 0.1 / ((L * s + R) * (J * s + b) + 0.01)
    loop = (3 + 1 / s) * plant
    (block,) = uncertain_blocks(loop_of(mn.ss(loop / (1 + loop))))
    assert block.family.lft.ranks.tolist() == [1] * 4


@VARIABLES
@pytest.mark.parametrize(
    "make",
    [
        lambda s, k: k / (k * s + 1),
        lambda s, k: 1 / (s / k + 1),
        lambda s, k: k**2 / (s**2 + 0.4 * k * s + k**2),
        lambda s, k: (s + k) / (s - k) ** 2,
        lambda s, k: k + 2 / s + k * s,
        lambda s, k: k * (1 + 1 / (k * s) + k * s / (1 + k * s / 10)),
        lambda s, k: 1 / (1 / (k * s + 1) + 1 / (k * s + 3)),
        lambda s, k: (k * s + 1) ** -2 - (k - s),
    ],
)
def test_formulas(s, make):
    assert make(s, K).at(k=1.3)(POINT) == pytest.approx(make(POINT, 1.3))


def test_what_was_a_state_space_system_still_is():
    plain = ct.tf("s")
    for sys in (K + K / plain, K * (1 / plain), K / (plain + 1), mn.ss(1 / s) * (K / s)):
        assert type(sys) is mn.MultNoiseStateSpace
    assert type(K * plain) is type(plain * (K / s)) is mn.MultNoiseTransferFunction


@pytest.mark.parametrize(
    "arguments",
    [
        ([1, 2], [3, 4, 5]),
        (6, 1),
        ([0, 1], [2, 1], 0.1),
        ([[[1], [2, 1]], [[3], [0]]], [[[1, 1], [1, 2]], [[1, 3], [1]]]),
        ([[[1], [2]]], [1, 1], True),
        (np.array([1, 0]), 1),
        ("s",),
        ("z",),
        ([[ct.tf(1, [1, 1]), 2]],),
        (ct.ss(-1, 1, 2, 3, inputs="f", name="plant"),),
    ],
)
def test_the_call_forms_and_defaults_of_tf(arguments):
    found, expected = mn.tf(*arguments), ct.tf(*arguments)
    assert (found.dt, found.input_labels) == (expected.dt, expected.input_labels)
    for ours, theirs in zip(
        [*found.num_array.flat, *found.den_array.flat],
        [*expected.num_array.flat, *expected.den_array.flat],
        strict=True,
    ):
        assert_allclose(ours, theirs, atol=1e-15)


def test_the_defaults_of_ss():
    assert mn.ss(-K, 1, 1, 0).dt == 0 and mn.ss(K, 1, 1, 0, 0.1).dt == 0.1
    assert mn.ss([], [], [], K).dt is None and mn.mnss(ct.tf(1, [1, 1], 0.5)).dt == 0.5
    assert mn.ss(-1, 1, E=K, noise=mn.NoiseTerm(1)).at(k=2).A[0, 0] == -0.5


def test_a_matrix_with_shared_poles_is_minimal():
    satellite = mn.tf([[[1, -100], [10, 10]], [[-10, -10], [1, -100]]], [1, 0, 100])
    margin = mn.robust_margin(mn.feedback(satellite * P("g", 1, percent=10), 1))
    assert margin.loop.nstates == 2 and margin.upper_scale == pytest.approx(10, rel=1e-4)
    column = np.array([[87.8, -86.4], [108.2, -109.6]]) / (TAU * s + 1)
    assert mn.ss(column).nstates == 2 and mn.ss(column[0, 1]).nstates == 1


def test_ideal_pids_on_two_channels_and_by_names():
    G = mn.tf([[K / (s + 1), 1 / (s + 2)], [0.5 / (s + 3), (s + 4) / (s + 5)]])
    C, I = mn.append(1 + 1 / s + s, 2 + K * s), np.eye(2)
    L = G.at(k=1.3)(POINT) @ C.at(k=1.3)(POINT)
    for loop in (mn.feedback(G * C), G * C / (I + G * C), diagrams.by_names(G * C, mn.tf(I))):
        assert_allclose(mn.ss(loop).at(k=1.3)(POINT), L @ np.linalg.inv(I + L))
    pid = mn.tf(1 + 1 / s + s, inputs="e", outputs="u", name="pid")
    plant = mn.ss(K / (s + 1), inputs="u", outputs="y", name="plant")
    loop = mn.interconnect(
        [pid, plant, ct.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y"
    )
    assert_poles(loop, [1 + 2, 1 + 2, 2], k=2)


def test_interconnect_keeps_names_and_stays_uncertain():
    plant = mn.ss(-K, 1, 1, 0, inputs="e", outputs="y", name="plant", states="x")
    blocks = [plant, ct.summing_junction(["r", "-y"], "e")]
    ours, theirs = (
        m.interconnect(blocks, inputs="r", outputs=["y", "e"], name="l") for m in (mn, ct)
    )
    for key in ("name", "input_labels", "output_labels", "state_labels", "dt"):
        assert getattr(ours, key) == getattr(theirs, key)
    assert ct.c2d(2 * ours["e", "r"], 0.1).parameters == {"k": K}


def test_noise_terms_are_shared_in_a_loop_that_names_them_twice():
    L = noisy(0, 1, 0) * ct.tf(1, [1, 0])
    for loop in (L / (1 + L), 1 - 1 / (1 + L), mn.ss(mn.tf(L) / (1 + mn.tf(L)))):
        assert len(loop.noise) == 3 and loop.nstates == 4
        expected = ct.feedback(L.perturbed([1, 2, 3]))
        assert loop.perturbed([1, 2, 3])(POINT) == pytest.approx(expected(POINT))
    twice = L * L
    assert len((twice / (1 + twice)).noise) == 6


def test_a_system_that_was_written_to_forgets_its_formula():
    L = mn.ss(K / s) * mn.ss(1 / (s + 1))
    L.A[1, 1] -= 1
    assert_poles(L / (1 + L), np.poly(ct.feedback(L.nominal).poles()))


@pytest.mark.parametrize("form", [mn.tf, mn.ss])
def test_fix_keeps_the_rest_uncertain(form):
    loop = mn.feedback(form(P("kp", 1) * K / (s + 1) ** 3), 1)
    margin = mn.robust_margin(fixed := loop.fix(kp=6))
    assert type(fixed) is type(loop) and margin.upper_scale == pytest.approx(2 / 3)
    with pytest.raises(ValueError, match="terms are: k, kp"):
        loop.fix(ki=1)


def test_fix_takes_a_noise_term_and_a_gain_of_zero():
    sys = mn.mnss(0.5, 1, noise=[mn.NoiseTerm(1, name="v"), mn.NoiseTerm(B=1, name="w")])
    for each in (sys, mn.tf(sys)):
        plant = mn.ss(each.fix(v=0.25)).at(w=1)
        assert (plant.A[0, 0], plant.B[0, 0]) == (0.75, 2)
    pid = P("kp", 1) + P("ki", 1) / s + P("kd", 1) * s
    assert mn.ss(pid.fix(ki=0, kd=0)).nstates == 0


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_sampling_a_transfer_function(method):
    sampled = ct.c2d(K / (K * s + 1), 0.1, method)
    expected = ct.c2d(ct.tf(1.3, [1.3, 1]), 0.1, method)
    assert type(sampled) is mn.MultNoiseTransferFunction and sampled.dt == 0.1
    assert sampled.at(k=1.3)(POINT) == pytest.approx(expected(POINT))


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: eval(repr(x), vars(mn)),
    ],
)
def test_copies_of_a_transfer_function(duplicate):
    L = mn.tf(noisy(0, 1, 0)) * (K + np.sqrt(TAU) / s)
    twin = duplicate(sys := mn.tf(L / (1 + L), name="T", inputs="r"))
    mu = [0.1, 0.2, 0.3, 0.4, 0.001]
    assert twin.perturbed(mu)(POINT) == sys.perturbed(mu)(POINT) and str(twin) == str(sys)
    assert (duplicate(L) / (1 + L)).den[0][0].size == 5
    assert b"control_multinoise._" not in pickle.dumps(sys, 0)


def test_our_functions_take_a_transfer_function():
    a = P("a", 2, range=(1, 3), variance=0.5)
    G, kp = 1 / (s + a), P("kp", 1, range=(0, 4))
    assert mn.worst_case_gain(G).lower == pytest.approx(1)
    assert mn.robust_tune(mn.feedback(G, kp), kp).values == {"kp": 4}
    assert mn.mean_square_abscissa(G) == -3.5 and mn.stability_limit(G) == pytest.approx(8)
    assert mn.is_mean_square_stable(G) and mn.mean_square_norm(G) == pytest.approx(3.5**-0.5)
    assert mn.moment_response(G, 20, 1).output_mean[0, -1] == pytest.approx(0.5)
    assert mn.monte_carlo_response(G, 1, 1, trials=2).ntraces == 2
    assert len(mn.packet_loss(ct.c2d(G, 0.1), 0.1).noise) == 2
    assert mn.worst_case_gain(G.at(a=4)).upper == pytest.approx(0.25, rel=0.011)


G = K / (s + 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mn.mlqr(G, 1, 1), r"states.*mn\.ss\(sys\)"),
        (lambda: mn.robust_margin(G, 1), "states"),
        (lambda: mn.robust_design(G, 1, 1), "states"),
        (lambda: mn.moment_response(G, 1, 0, 1), "states"),
        (lambda: mn.ss(G, noise=mn.NoiseTerm(1)), "states"),
        (lambda: mn.robust_margin(K * s), "improper.*filter"),
        (lambda: mn.robust_margin(1 / (P("t", 1, range=(-1, 2)) * s + 1)), "divisor reaches zero"),
        (
            lambda: mn.ss(1 / (1 + mn.tf(-1, 1) * (s + K) / (s + 1) * mn.ss(G) / mn.ss(G))),
            "no inverse",
        ),
        (lambda: 1 / mn.ss(-K, 1), "D = 0 has no inverse"),
        (lambda: G * mn.tf("z"), "timebases"),
        (lambda: G * mn.tf(P("k", 2), 1), "one name"),
        (lambda: ct.feedback(mn.ss(G), P("k", 2)), "one name"),
        (lambda: ct.feedback(G, [[P("k", 2)]]), "one name"),
        (lambda: ct.feedback(ct.tf(1, [1, 1]), K), r"mn\.feedback"),
        (lambda: ct.feedback(K, G), r"mn\.feedback"),
        (lambda: ct.rss(2, 2, 2) * np.diag([K, K]), r"mn\.ss\(G\) \* M"),
        (lambda: mn.tf([[G, G]]) * mn.tf([[G, G]]), "cannot be multiplied"),
        (lambda: mn.tf(1, [0]), "zero"),
        (lambda: mn.tf("x"), "'s', 'z'"),
        (lambda: G**0.5, "integer"),
        (lambda: (1 / (K * s + K)).at(k=0), "not defined"),
    ],
)
def test_what_cannot_work_says_why(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_one_added_to_a_matrix_is_not_the_identity():
    L = mn.tf([[(s + K) / (s + 1), 0], [0, (s + 3) / (s + 2)]])
    with pytest.warns(mn.ModelWarning, match=r"np\.eye\(n\) \+ L"):
        1 / (1 + L)


def test_a_derivative_of_white_noise_is_warned_of():
    with pytest.warns(mn.ModelWarning, match="differentiates"):
        mn.ss(-1, 1, 1, 0, noise=mn.NoiseTerm(B=1)) * (1 + s)


def test_feedback_takes_names_and_spreads_a_number():
    sys = mn.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    loop = ct.feedback(sys, K, name="loop")
    assert loop.name == "loop"
    assert_allclose(loop.at(k=2).A, -3 * np.eye(2))
    assert_allclose((mn.ss(sys) * np.diag([K, TAU])).at(k=2, tau=3).B, np.diag([2, 3]))


BLOCKS = ["k / (tau * s + 1)", "1 / (s - k)", "3 + 1 / s", "k * (1 + 2 / s + s / 2)", "k", "s + k"]
FORMS = ["({} * {})", "({} + {})", "({} - 2 * {})", "({} / {})", "feedback({}, {})"]
FORMS += ["({0} / (1 + {0} * {1}))", "({0} * {1} / ({0} + {1}))"]


def formula_text(rng, depth):
    if not depth:
        return diagrams.choice(rng, ["G", "C", "H", "s", "2"])
    return diagrams.choice(rng, FORMS).format(*(formula_text(rng, depth - 1) for _ in range(2)))


@settings(max_examples=60)
@given(SEEDS)
def test_any_formula_has_the_value_that_was_typed(seed):
    """With improper parts, and with gains and polynomials as blocks of a loop."""
    rng = np.random.default_rng(seed)
    texts = dict(zip("GCH", rng.choice(BLOCKS, 3, replace=False), strict=True))
    text = f"{formula_text(rng, 2)} * k * tau / (s + 7) ** 6"
    warnings.filterwarnings("ignore", "this loop holds a product such as S")

    def value(**names):
        return eval(text, names | {key: eval(each, names) for key, each in texts.items()})

    try:
        expected = value(s=POINT, k=1.2, tau=0.011, feedback=lambda a, b: a / (1 + a * b))
        typed = value(s=s, k=K, tau=TAU, feedback=mn.feedback)
        realized = mn.ss(typed)
    except (ZeroDivisionError, ValueError) as error:
        assert any(word in str(error) for word in ("zero", "singular"))
        return
    for each in (typed, realized) if typed.parameters else ():
        assert_allclose(each.at(k=1.2, tau=0.011)(POINT), expected, rtol=1e-6, atol=1e-14)


def test_a_gain_with_a_derivative_in_its_return_path():
    """An amplifier of gain 10 within 20%, so that 1.5 around it is never stable."""
    amplifier = mn.feedback(P("gain", 10, percent=20), 0.05 * s)
    assert mn.worst_case_gain(amplifier).lower == pytest.approx(12)
    with pytest.raises(mn.UnstableError):
        mn.robust_margin(mn.feedback(amplifier / (s + 1) ** 2, 1.5))


def test_a_model_that_was_fixed_from_the_plant_is_another_block():
    """A Smith predictor cannot stabilize an unstable plant."""
    plant, lag = K / (s - 1), mn.tf(*ct.pade(0.1, 1))
    model = plant.fix(k=1)
    for loop in (mn.feedback(4, model + (plant - model) * lag), 4 / (1 + 4 * model) * plant):
        with pytest.raises(mn.UnstableError):
            mn.robust_margin(loop)


def test_a_stable_smith_predictor_and_a_model_error_get_no_warning():
    plant, control, lag = K / (s + 1), 3 + 1 / s, mn.tf(*ct.pade(1, 2))
    predictor = control / (1 + control / (s + 1) * (1 - lag))
    assert mn.robust_margin(mn.feedback(predictor * plant * lag, 1)).scale > 0
    assert mn.worst_case_gain((plant - 1 / (s + 1)) * lag).lower == pytest.approx(0.5)


@VARIABLES
@pytest.mark.parametrize(
    "text", ["F * C * G / (1 + C * G)", "(F + C) * G / (1 + C * G)", "F * C / (1 + C * G)"]
)
def test_a_controller_is_found_again_in_a_plain_product(s, text):
    blocks = {"G": mn.tf(K, [1, 1]), "C": 3 + 1 / s, "F": 1 / (s + 5)}
    assert_poles(eval(text, blocks), np.polymul([1, 5], [1, 4, 1]), k=1)


def test_blocks_in_a_row_or_a_column_stand_once_too():
    plant, control = K / (s - 1), 3 + 1 / s
    S = 1 / (1 + control * plant)
    gang_of_four = mn.tf([[1], [control]]) * S * mn.tf([[1, plant]])
    for each in (mn.tf([[1], [control]]) * S, mn.tf([[1, plant]]) / (1 + control * plant)):
        assert_poles(mn.ss(each), [1, 2, 1], k=1)
    G, C = plant(POINT), control(POINT)
    assert_allclose(mn.ss(gang_of_four)(POINT), np.outer([1, C], [1, G]) / (1 + C * G))
    assert_poles(mn.ss(gang_of_four), [1, 2, 1], k=1)


def test_rate_feedback_and_a_ladder_of_impedances():
    assert_poles(K / s**2 / (1 + K * 0.5 / s + K / s**2), [1, 0.6, 1.2], k=1.2)
    capacitor = impedance = 1 / (K * s)
    for _ in range(2):
        rest = 1 + impedance
        impedance = capacitor * rest / (capacitor + rest)
    assert_poles(impedance / (1 + impedance), [8, 20, 12, 1], k=2)


def test_a_fast_digital_loop_keeps_its_poles():
    """At 1 kHz no polynomial in z can hold them."""
    z, period = mn.tf("z", 1e-3), 1e-3
    lags = [(1 - pole) / (z - pole) for pole in np.exp(-period * np.array([1, 1.1, 1.2, 2]))]
    control = 1 + 0.3 * period * z / (z - 1)
    typed = mn.feedback(control * K * mn.series(*lags), 1)
    sampled = mn.feedback(control * ct.c2d(2 * K / (s + 1) ** 3 / (s + 2), period), 1)
    for loop in (typed, sampled):
        assert loop.dcgain() == pytest.approx(1)
        assert all(abs(each.poles()).max() < 1 for each in [loop, *loop.samples(5, rng=0)])
    with pytest.warns(mn.ModelWarning, match=r"close to z = 1.*mn\.ss\(sys\)"):
        ct.step_response(typed, 0.01)
    for loop in (mn.ss(typed), sampled):
        assert ct.step_response(loop, 40).outputs[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("method", "alpha"), [("tustin", 0.5), ("backward_diff", 1)])
def test_an_ideal_pid_is_sampled_by_substitution(method, alpha):
    x = (POINT - 1) / (0.1 * (alpha * POINT + 1 - alpha))
    sampled = ct.c2d(K + 2 / s + TAU * s, 0.1, method)
    assert sampled.at({"k": 1.2}, tau=0.011)(POINT) == pytest.approx(1.2 + 2 / x + 0.011 * x)
    with pytest.raises(ValueError, match="tustin"):
        ct.c2d(K + TAU * s, 0.1)


def test_slips_of_typing():
    G = K / (s + 1)
    with pytest.warns(mn.ModelWarning, match=r"every entry.*np\.eye"):
        1 - mn.append(G, G)
    with pytest.raises(ValueError, match=r"ct\.c2d$"):
        mn.tf("z") * G
    with pytest.raises(TypeError, match="one by one"):
        mn.series([G, G])
    with pytest.raises(TypeError, match="one list"):
        mn.interconnect(G, G)
