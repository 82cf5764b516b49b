"""Noise that python-control drops is recovered, or else there is a warning."""

import copy
import operator

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_multinoise as mn
from model.test_interconnect import assert_equal_systems, noisy

SYS = mn.mnss(0.9, 1, noise=mn.NoiseTerm(1, variance=0.5), inputs="u", outputs="y")
G = ct.ss(0.1, 1, 0.01, 0, True, inputs="u", outputs="y")


def wrapped(sys):
    return ct.interconnect([sys], inplist="u", outlist="y", inputs="push", outputs="place")


CALLS = {
    "verdict": mn.is_mean_square_stable,
    "radius": mn.mean_square_radius,
    "limit": mn.stability_limit,
    "best limit": mn.stabilizability_limit,
    "mlqr": lambda sys: mn.mlqr(sys, 1, 1)[0],
    "moments": lambda sys: mn.moment_response(sys, 3, 0, 1).covariance,
    "paths": lambda sys: mn.monte_carlo_response(sys, 3, 0, 1, trials=2, rng=0).states,
}
UNCERTAIN_CALLS = {
    "margin": lambda sys: mn.robust_margin(sys).bounds,
    "design": lambda sys: mn.robust_design(sys, 1, 1).K,
    "tradeoff": lambda sys: mn.robust_tradeoff(sys, 1, 1, points=2).gains,
    "loss": lambda sys: mn.mean_square_radius(mn.packet_loss(sys, 0.1)),
}


@pytest.mark.parametrize("name", CALLS | UNCERTAIN_CALLS)
def test_every_function_sees_through_interconnect(name):
    call = (CALLS | UNCERTAIN_CALLS)[name]
    nested = ct.interconnect([wrapped(SYS)], inplist="push", outlist="place")
    assert_allclose(call(nested), call(SYS), rtol=1e-6)


def test_the_scalar_by_hand():
    inside = wrapped(SYS)
    assert mn.mean_square_radius(inside) == pytest.approx(0.9**2 + 0.5)
    X = np.roots([0.5, -1.31, -1]).max()  # X = 1 + 1.31 X - 0.81 X^2 / (1 + X)
    assert mn.mlqr(inside, 1, 1)[0][0, 0] == pytest.approx(0.9 * X / (1 + X))
    with pytest.raises(mn.UnstableError):
        mn.mdlyap(inside, 1)
    again = mn.mnss(inside)
    assert (again.input_labels, again.output_labels) == (["push"], ["place"])
    assert (again.name, again.state_labels) == (inside.name, inside.state_labels)


def network(plant, actuator):
    plant = plant.copy(name="plant")
    actuator = actuator.copy(name="actuator")
    plant.update_names(inputs=["f", "d"], outputs=["p", "q"])
    actuator.update_names(inputs="e", outputs="f")
    junction = ct.summing_junction(["r", "-q"], "e")
    inner = ct.interconnect([actuator, plant], inputs=["e", "d"], outputs=["p", "q", "f"])
    return ct.interconnect([inner, junction], inplist=["r", "d"], outlist=["p", "f", "e"])


@pytest.mark.parametrize("dt", [True, 0])
def test_a_nested_network_keeps_its_terms_exactly(dt):
    plant, actuator = noisy(0, 2, dt), noisy(1, 1, dt, n=2)
    actuator.D[:] = 0  # ct.interconnect refuses an algebraic loop.
    mu = np.random.default_rng(0).standard_normal(6)
    expected = network(plant.perturbed(mu[3:]), actuator.perturbed(mu[:3]))
    assert_equal_systems(mn.mnss(network(plant, actuator)).perturbed(mu), expected)


@pytest.mark.parametrize("integral", [None, np.array([[1.0, 0, 0]])])
def test_state_feedback_system(integral):
    full = mn.mnss(noisy(0).A, noisy(0).B, noise=noisy(0).noise, dt=0.1)
    K, mu = np.full((2, 3 + (integral is not None)), 0.3), [0.3, -1, 2]
    loops = [
        ct.create_statefbk_iosystem(sys, K, integral_action=integral)[1]
        for sys in (full, full.perturbed(mu))
    ]
    assert_equal_systems(mn.mnss(loops[0]).perturbed(mu), loops[1])
    assert mn.mnss(loops[0]).output_labels == loops[1].output_labels


@pytest.mark.parametrize("operation", [operator.mul, operator.add, operator.sub, ct.feedback])
@pytest.mark.parametrize("first", [mn.mnss(G), SYS])
def test_an_interconnected_operand_brings_its_noise(operation, first):
    assert operation(first, wrapped(SYS)).noise == operation(first, SYS).noise


LOSSES = {
    "feedback": lambda: ct.feedback(G, SYS),
    "ss": lambda: ct.ss(SYS),
    "sibling": lambda: wrapped(G) * SYS,
    "append": lambda: ct.append(G, SYS),
    "inside interconnect": lambda: wrapped(ct.ss(SYS)),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", CALLS)
def test_lost_noise_gets_a_warning_from_the_users_line(loss, name):
    with pytest.warns(mn.ModelWarning, match="is lost"):
        plain = LOSSES[loss]()
    with pytest.warns(mn.ModelWarning, match=r"ct\.feedback\(G, sys\).*mn\.mnss\(G\)") as caught:
        CALLS[name](plain)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_what_is_plain_on_purpose_stays_quiet():
    for plain in (SYS.nominal, SYS.perturbed(0), copy.deepcopy(SYS.nominal), 0.9):
        assert mn.is_mean_square_stable(plain)
    assert mn.is_mean_square_stable(wrapped(SYS.nominal))
    assert mn.is_mean_square_stable(G, noise=[]) and mn.is_mean_square_stable(mn.mnss(G))
    assert not mn.is_mean_square_stable(ct.feedback(mn.mnss(G), SYS))


def test_the_advice_for_a_transfer_function_keeps_the_noise():
    H = ct.tf(1, [1, 0.5], True)
    with pytest.raises(ct.ControlArgument, match=r"noise of sys is gone.*mn\.mnss\(ct\.ss\(H\)\)"):
        mn.is_mean_square_stable(H * SYS)
    assert not mn.is_mean_square_stable(mn.mnss(ct.ss(H)) * SYS)


def test_a_time_base_that_ct_lqr_reads_the_other_way():
    with ct.config.defaults({"control.default_dt": None}):
        plain = ct.ss(-1, 1, 1, 0)
        for call in (lambda: mn.mlqr(plain, 1, 1, noise=[]), lambda: mn.mnss(plain)):
            with pytest.warns(mn.ModelWarning, match="dt=None"):
                call()
        assert_allclose(mn.mlqr(plain, 1, 1, noise=[], dt=0)[0], ct.lqr(plain, 1, 1)[0])
        assert mn.mclyap(plain, 2, noise=[]) == 1 and mn.mnss(1, 1).dt is True


def test_packet_loss_does_not_hide_a_loss():
    with pytest.warns(mn.ModelWarning, match="wrap the system"):
        mn.packet_loss(ct.ss(SYS), 0.1)


def test_a_loop_without_inputs_or_outputs():
    loop = mn.mnss(ct.interconnect([SYS, ct.ss(0.1, 1, 0.1, 0, True, inputs="y", outputs="u")]))
    assert (-loop).noise == loop.noise and ct.append(loop, loop).nstates == 4
