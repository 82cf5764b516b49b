"""The worst gain: published cases, closed forms, brute force, and certificates that must fail."""

import itertools
import pickle

import control as ct
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import plants
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import s

import control_multinoise as mn
from control_multinoise._analysis import worst_case_gain
from control_multinoise._analysis.branch_and_bound.cover import Cover
from control_multinoise._analysis.norms import H2, H_INFINITY
from control_multinoise._arguments.parsing import parse
from control_multinoise._family.input_output import balanced_system
from control_multinoise._linalg.dense import quiet
from control_multinoise._uncertainty.box import box_of, uncertain_system

NORMS = pytest.mark.parametrize("p", ["inf", 2])


def oscillator():
    """Its worst norms are at c = 0.2."""
    return mn.mntf(1, [1, mn.Parameter("c", 0.5, range=(0.2, 1)), 1], 0)


def pole():
    """1 / (z - a), whose worst norms are at a = -0.8, with the peak at the Nyquist frequency."""
    return mn.mntf(1, [1, -mn.Parameter("a", 0.1, range=(-0.8, 0.5))], 0.1)


def hidden_peak():
    """The damping is least inside the range, at q = 0.3."""
    q = mn.Parameter("q", 0, range=(-1, 1))
    return mn.mntf(1, [1, 0.2 + (q - 0.3) ** 2, 1], 0)


def two_by_two():
    """A rotation of diag(g / (s + a), 1 / (s + 2)), whose worst norms are at g = 3 and a = 0.5."""
    g, a = mn.Parameter("g", 2, percent=50), mn.Parameter("a", 1, percent=50)
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    return mn.mnss(np.diag([-a, -2]), turn, turn @ np.diag([g, 1]), 0, dt=0)


def carts():
    return plants.PHYSICAL["Two carts"][0]()


RESONANCE = 1 / (0.2 * 0.99**0.5)
# Each system with its worst H-infinity and H2 norms.
KNOWN = {
    oscillator: (RESONANCE, 2.5**0.5),
    pole: (5, 1 / 0.6),
    hidden_peak: (RESONANCE, 2.5**0.5),
    two_by_two: (6, 9.25**0.5),
    carts: (1.04750, 11.0288),
}


def norm_of(sys, p):
    if p == "inf":
        return ct.linfnorm(sys)[0]
    solve = (
        scipy.linalg.solve_discrete_lyapunov if sys.dt else scipy.linalg.solve_continuous_lyapunov
    )
    Y = solve(sys.A, sys.B @ sys.B.T * (1 if sys.dt else -1))
    return np.trace(sys.C @ Y @ sys.C.T + sys.D @ sys.D.T) ** 0.5


@NORMS
@pytest.mark.parametrize("make", KNOWN)
def test_known_worst_cases(make, p):
    found, true = mn.worst_case_gain(make(), p), KNOWN[make][p == 2]
    assert found.lower == pytest.approx(true, rel=1e-5)
    assert true * (1 + 1e-5) < found.upper < 1.01 * found.lower


def test_where_the_worst_cases_are():
    assert mn.worst_case_gain(carts()).worst_parameters == {"k": 0.8, "m1": 1.2, "m2": 1.2}
    found = mn.worst_case_gain(carts(), 2)
    assert found.worst_parameters == {"k": 1.2, "m1": 0.8, "m2": 0.8} and found.frequency is None
    found = mn.worst_case_gain(hidden_peak())
    assert found.worst_parameters["q"] == pytest.approx(0.3, abs=1e-3)
    assert found.frequency == pytest.approx(0.98**0.5, rel=1e-4)
    found = mn.worst_case_gain(pole(), np.inf)
    assert (found.frequency, found.nominal) == pytest.approx((10 * np.pi, 1 / 0.9))


class Fixed(worst_case_gain.Peak):
    """It learns nothing, so only the certificate stands between a cover and a false proof."""

    def examine(self, block, suspects):
        return False


@quiet
def covers(make, p, share, rounds):
    """Whether each certificate alone proves that share of the true worst gain."""
    model, _ = parse("test", (make(),), None, None, inputs=False, reading="uncertainty")
    transfer = balanced_system(uncertain_system(model, box_of(model, None, None).sides))
    peak = Fixed(transfer, H2 if p == 2 else H_INFINITY)
    peak.gain, peak.gap = share * KNOWN[make][p == 2] / transfer.unit, 0.0
    verdicts = []
    for certificate in peak.norm.certificates(peak.balanced, peak.level):
        cover = Cover(transfer.block, certificate, peak, 1.0, 0.0)
        for _ in range(rounds):
            if cover.open.size and cover.outlook < np.inf:
                cover.advance()
        verdicts.append(not cover.open.size)
    return verdicts


@NORMS
@pytest.mark.parametrize("make", KNOWN)
def test_each_certificate_proves_just_above_and_fails_just_below(make, p):
    verdicts = covers(make, p, 1.02, 60)
    assert len(verdicts) == (3 if p == "inf" else 2)
    # Under the carts' fast lead, one inequality for the whole LFT is too ill-conditioned.
    assert all(verdicts[:1] if (make, p) == (carts, 2) else verdicts)
    assert not any(covers(make, p, 0.998, 14))


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([0, True]), st.sampled_from(["inf", 2]))
def test_no_plant_of_a_grid_beats_either_end(seed, dt, p):
    rng, n = np.random.default_rng(seed), 3
    a, b = mn.Parameter("a", 1, range=(0.8, 1.3)), mn.Parameter("b", 2, percent=15)
    A = rng.standard_normal((n, n))
    A = A / 2 / np.linalg.norm(A, 2) if dt else A - 1.5 * np.linalg.norm(A, 2) * np.eye(n)
    scales = np.array([a, 2 / b, np.sqrt(a)])
    B, C, D = (rng.standard_normal(shape) for shape in ((n, 2), (1, n), (1, 2)))
    D = D * a * (dt or p == "inf")
    sys = mn.mnss(A * scales, B * scales[:2], C * b, D, dt=dt)
    found = mn.worst_case_gain(sys, p)
    grid = itertools.product(np.linspace(*a.range, 4), np.linspace(*b.range, 4))
    assert max(norm_of(sys.at(a=x, b=y), p) for x, y in grid) <= found.lower * (1 + 1e-6)
    assert norm_of(sys.at(**found.worst_parameters), p) == pytest.approx(found.lower, rel=1e-6)
    assert norm_of(sys.nominal, p) == pytest.approx(found.nominal, rel=1e-6)
    assert found.lower <= found.upper <= 1.01 * found.lower


@NORMS
def test_a_sampled_plant_under_a_gain(p):
    sys = plants.held_cart_pole(0.05)
    corners = itertools.product(*(x.range for x in sys.parameters.values()))
    true = max(norm_of(sys.at(**dict(zip(sys.parameters, x, strict=True))), p) for x in corners)
    found = mn.worst_case_gain(sys, p)
    assert found.lower == pytest.approx(true, rel=1e-6) and found.gap < 0.01


def test_a_sampled_stiff_loop():
    """The reference is the worst plant's response at that frequency, in 40 digits."""
    lead = ct.c2d(ct.ss(plants.lead(100, 1e-3)), 1e-3, "tustin")
    sys = ct.feedback(ct.c2d(plants.physical_carts(), 1e-3) * lead, 1)
    found = mn.worst_case_gain(sys)
    worst = sys.at(**found.worst_parameters)
    with mpmath.workdps(40):
        A, B, C = map(mpmath.matrix, (worst.A, worst.B, worst.C))
        z = mpmath.expj(found.frequency * 1e-3)
        response = abs((C * mpmath.lu_solve(z * mpmath.eye(7) - A, B))[0])
    assert found.lower == pytest.approx(float(response), rel=1e-3) and found.gap < 0.01


def test_twelve_terms_of_rank_one():
    entries, rng = plants.entries(0, 10, 12), np.random.default_rng(0)
    B, C = rng.standard_normal((10, 2)), rng.standard_normal((3, 10))
    sys = mn.mnss(entries.A, B, C, 0, dt=0, noise=[mn.NoiseTerm(x.A) for x in entries.noise])
    found = mn.worst_case_gain(sys, bounds=0.05)
    assert np.abs(found.worst_case).max() == pytest.approx(0.05) and found.gap < 0.01
    assert norm_of(sys.perturbed(found.worst_case), "inf") == pytest.approx(found.lower, rel=1e-6)
    corners = rng.choice([-0.05, 0.05], (100, 12))
    assert max(norm_of(sys.perturbed(mu), "inf") for mu in corners) <= found.lower * (1 + 1e-6)


@NORMS
def test_units_do_not_matter(p):
    c, T = mn.Parameter("c", 0.5, range=(0.2, 1)), np.diag([1e-7, 1e5])
    A = T @ np.array([[0, 1], [-1, -c]]) @ np.linalg.inv(T)
    found = mn.worst_case_gain(mn.mnss(A, T @ [0, 1e9], [1e-5, 0], 0, dt=0), p)
    assert found.lower == pytest.approx(1e-3 * KNOWN[oscillator][p == 2]) and found.gap < 0.01


@NORMS
def test_a_smaller_rtol_closes_the_gap_further(p):
    assert mn.worst_case_gain(oscillator(), p, rtol=1e-5).gap < 1e-5


def test_an_unstable_plant_is_named():
    sys = mn.mntf(1, [1, mn.Parameter("c", 0.5, range=(-0.1, 1)), 1], 0)
    with pytest.raises(mn.UnstableError, match="contain an unstable plant: c = ") as caught:
        mn.worst_case_gain(sys)
    error = pickle.loads(pickle.dumps(caught.value))
    assert -0.1 <= error.worst_parameters["c"] <= 0
    assert sys.perturbed(error.worst_case).poles().real.max() >= 0


def test_an_unstable_mode_that_the_gain_does_not_see_counts_too():
    a = mn.Parameter("a", 1, range=(-1, 2))
    with pytest.raises(mn.UnstableError, match="a = "):
        mn.worst_case_gain(mn.mnss(np.diag([-1, -a]), [1, 0], [1, 0], 0, dt=0))


def test_degenerate_gains():
    g = mn.Parameter("g", 0, range=(-2, 1))
    static = mn.worst_case_gain(mn.mnss(-1, 0, 0, g, dt=0))
    assert (static.lower, static.nominal) == (2, 0) and static.gap < 0.01
    endless = mn.worst_case_gain(mn.mnss(-1, 1, 1, g, dt=0), 2)
    assert endless.lower == endless.upper == np.inf and "infinite" in str(endless)
    zero = mn.worst_case_gain(mn.mnss(-3 + g, 0, 1, 0, dt=0))
    assert zero.lower == zero.upper == 0
    certain = mn.worst_case_gain(mn.mnss(ct.ss(3 / (s + 2))))
    assert certain.lower == pytest.approx(1.5) and certain.worst_parameters == {}
    lead = mn.worst_case_gain(mn.mntf([3 + g, 1], [1, 1], 0))
    assert lead.lower == pytest.approx(4) and lead.frequency == np.inf


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mn.worst_case_gain(oscillator(), 1), ValueError, "unknown norm"),
        (lambda: mn.worst_case_gain(oscillator(), rtol=0), ValueError, "rtol"),
        (lambda: mn.worst_case_gain(mn.mnss(1, 1, dt=0)), mn.UnstableError, "nominal"),
        (lambda: mn.worst_case_gain(mn.mnss(0.5, 1), bounds=1), ValueError, "no uncertain terms"),
        (lambda: mn.worst_case_gain(1 / (s + 1)), ct.ControlArgument, "StateSpace"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("make", [carts, pole])
def test_the_result_pickles_and_plots(make):
    found = mn.worst_case_gain(make())
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    nominal, worst, *samples = found.plot().lines[0, 0]
    assert worst.get_ydata().max() == pytest.approx(found.lower)
    assert nominal.get_ydata().max() == pytest.approx(found.nominal, rel=1e-3)
    assert len(samples) == 20 and max(x.get_ydata().max() for x in samples) < found.upper
    plt.close("all")


def test_the_lower_end_is_right_where_the_companion_form_is_too_large(monkeypatch):
    monkeypatch.setattr("control_multinoise._family.companion_form._MOST_STATES", 0)
    monkeypatch.setattr("control_multinoise._uncertainty.performance.FULL", 0)
    found = mn.worst_case_gain(carts(), 2)
    alone = mn.worst_case_gain(mn.mnss(carts().at(**found.worst_parameters)), 2)
    assert found.lower == pytest.approx(alone.lower, rel=1e-3) and found.upper == np.inf


@NORMS
@pytest.mark.parametrize("lag", [1e-3, 1e-5])
def test_a_pid_with_a_fast_filter(lag, p):
    sys = plants.filtered_pid(lag)
    found = mn.worst_case_gain(sys, p)
    assert found.lower == pytest.approx(norm_of(sys.at(**found.worst_parameters), p), rel=1e-4)
    assert found.gap < 0.01
