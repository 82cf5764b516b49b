"""Logs as people have them: tables, gaps, offsets, and assumptions that the data break."""

import io
import pickle
import subprocess
import sys

import control as ct
import logs
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import control_multinoise as mn

pytestmark = pytest.mark.filterwarnings("error::control_multinoise.ModelWarning")
PLANT = logs.random(2)
X, U = logs.run(PLANT, 60, 0)
EXPECTED = mn.estimate_model(X, U)[0]


def table(index=None):
    return pd.DataFrame({"angle": X[0], "rate": X[1], "torque": np.append(U, 0)}, index=index)


def fit(log, **options):
    return mn.estimate_model(log[["angle", "rate"]], log["torque"], **options)[0]


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (None, True),
        (0.1 * np.arange(61), 0.1),
        (np.round(np.arange(61) / 3, 3), 1 / 3),
        (pd.Index(5 * np.arange(61), name="Time"), 5),
        (pd.date_range("2024-03-31", periods=61, freq="15min", tz="Europe/Berlin"), 900),
        (
            pd.date_range("2024-03-31", periods=61, freq="15min", tz="Europe/Berlin").astype(str),
            900,
        ),
        (pd.timedelta_range(0, periods=61, freq="2s").astype(str), 2),
        (pd.date_range("2024-01-01", periods=61).date, 86400),
        (pd.period_range("2024-01", periods=61, freq="M"), True),
        (np.round(np.arange(61) / 60, 3), 1 / 60),
        (pd.Index(2 * np.arange(61), name="Time (s)"), 2),
        (pd.RangeIndex(0, 305, 5), True),
        (pd.date_range("2024-01-01", periods=61, freq="10s").as_unit("ms"), 10),
        (pd.CategoricalIndex(np.arange(61) / 4), 0.25),
        (pd.timedelta_range(0, periods=61, freq="20ms"), 0.02),
        (pd.period_range("2024-01-01", periods=61, freq="h"), 3600),
        (pd.date_range("2024-01-01", periods=61, freq="s").astype(str), 1),
    ],
)
def test_a_table_gives_names_and_a_period(index, dt):
    sys = fit(table(index))
    assert_allclose(sys.A, EXPECTED.A)
    assert sys.dt == pytest.approx(dt, rel=1e-4) and (sys.dt is True) == (dt is True)
    assert sys.state_labels == sys.output_labels == ["angle", "rate"]
    assert sys.input_labels == ["torque"]


def test_other_forms_of_tables():
    log = table()
    x, u = log[["angle", "rate"]], log[["torque"]]
    runs = pd.concat({"a": log[:31], "b": log[30:].reset_index(drop=True)})
    for data in (
        (x.T, u.T),
        (pd.DataFrame(X), pd.DataFrame(U)),
        (pd.DataFrame(X.T), pd.DataFrame(U.T)),
        (x, U),
        (x.astype("Float64"), u[:-1]),
        ([log.angle, log.rate], log.torque),
        ([x[:31], x[30:][["rate", "angle"]]], [u[:31], u[30:]]),
        (runs[["angle", "rate"]], runs.torque),
    ):
        assert_allclose(mn.estimate_model(*data)[0].A, EXPECTED.A)


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA, ""])
def test_a_missing_value_splits_the_run(missing):
    log = table().astype(object)
    log.loc[20, "rate"] = log.loc[40, "torque"] = missing
    parts = (np.s_[:20], np.s_[21:41], np.s_[41:])
    whole = np.append(U, 0)[None]
    expected = mn.estimate_model([X[:, k] for k in parts], [whole[:, k] for k in parts])[0]
    assert_allclose(fit(log).A, expected.A)


def test_dropped_rows_and_masks_split_it_too():
    x = X.copy()
    x[:, 20] = np.nan
    expected = mn.estimate_model(x, U)[0].A
    assert not np.allclose(expected, EXPECTED.A)
    assert_allclose(fit(table().drop(20)).A, expected)
    assert_allclose(mn.estimate_model(np.ma.masked_invalid(x), U)[0].A, expected)
    with pytest.warns(mn.ModelWarning, match="uneven: the step from 9.5 to 10.5 is 1, not 0.5"):
        assert_allclose(fit(table(np.arange(61) / 2).drop(10.0)).A, expected)


@pytest.mark.parametrize("kind", ["timestamp[ms]", "timestamp[us, tz=UTC]", "duration[us]"])
def test_an_index_that_arrow_stores(kind):
    times = pd.timedelta_range(0, periods=61, freq="10s")
    times = times if kind.startswith("duration") else times + pd.Timestamp("2024-01-01")
    times = times.tz_localize("UTC") if "tz" in kind else times
    assert fit(table(pd.Index(times, dtype=f"{kind}[pyarrow]"))).dt == 10


@pytest.mark.parametrize(
    ("index", "advice", "dt"),
    [
        (pd.Index(100 * np.arange(61), name="millis"), "dt=0.1", 100),
        (pd.Index(100 * np.arange(61), name="Time (ms)"), "dt=0.1", 100),
        (pd.Index(1e5 * np.arange(61), name="t_us"), "dt=0.1", 1e5),
        (pd.Index(np.arange(61) / 600, name="time_min"), "dt=0.1", pytest.approx(1 / 600)),
        (1_700_000_000_000 + 100 * np.arange(61), "dt=0.1", 100),
        (pd.Index(np.round(np.arange(61) * 1000 / 30).astype(int)), "unit is not known", True),
    ],
)
def test_a_clock_that_does_not_count_seconds(index, advice, dt):
    with pytest.warns(mn.ModelWarning, match=advice):
        assert fit(table(index)).dt == dt
    assert fit(table(index), dt=0.1).dt == 0.1


@pytest.mark.parametrize("jitter", [0.01, 0.1, 0.2, 0.25])
@pytest.mark.parametrize("is_cumulative", [False, True])
def test_a_clock_that_jitters(jitter, is_cumulative):
    errors = np.random.default_rng(1).uniform(-jitter, jitter, 61)
    times = 3 * (np.arange(61) + (errors.cumsum() if is_cumulative else errors))
    sys, warned = logs.warned(fit, table(times))
    assert_allclose(sys.A, EXPECTED.A)
    assert sys.dt == pytest.approx(3, rel=jitter / 5)
    assert [text[:17] for text in warned] == ["the clock jitters"] * (jitter > 0.05)


@pytest.mark.parametrize(("late", "words"), [(0.07, None), (0.3, "9.0 to 10.3"), (40.6, "split")])
def test_a_late_row_or_a_pause(late, words):
    sys, warned = logs.warned(fit, table(np.arange(61) + late * (np.arange(61) > 9)))
    parts = mn.estimate_model([X[:, :10], X[:, 10:]], [U[:, :9], U[:, 10:]])[0]
    assert_allclose(sys.A, parts.A if words else EXPECTED.A)
    assert sys.dt == 1 and (words in warned[0] if words else not warned)


def test_the_dates_of_a_spreadsheet():
    with pytest.warns(mn.ModelWarning, match="For seconds, pass dt=3$"):
        fit(table(45717 + 3 * np.arange(61) / 86400))
    assert fit(table(45717 + np.arange(61) / 10)).dt == pytest.approx(0.1)


def test_stamps_that_are_rounded():
    with pytest.warns(mn.ModelWarning, match="jitters"):
        sys = fit(table(np.round(np.arange(61) / 30, 2)))
    assert sys.dt == pytest.approx(1 / 30) and np.allclose(sys.A, EXPECTED.A)
    with pytest.warns(mn.ModelWarning, match="leaves out 30 of its 60 steps.*pass dt="):
        fit(table(np.floor(1.5 * np.arange(61))))


def test_blank_and_repeated_stamps():
    log = table(np.arange(61) / 20)
    padded = pd.read_csv(io.StringIO(log.to_csv() + ",,,\n,,,\n"), index_col=0)
    assert_allclose(fit(padded).A, EXPECTED.A)
    blank = log.set_axis(np.where(np.arange(61) == 20, np.nan, log.index))
    assert_allclose(fit(blank).A, fit(table().drop(20)).A)
    with pytest.warns(mn.ModelWarning, match="the stamp 1.0 is repeated"):
        assert_allclose(fit(pd.concat([log.iloc[:21], log.iloc[20:]])).A, EXPECTED.A)
    twice = pd.concat([log, log]).sort_index()
    with pytest.raises(ValueError, match=r"log\[~log.index.duplicated\(\)\]"):
        fit(twice)
    assert_allclose(fit(twice[~twice.index.duplicated()]).A, EXPECTED.A)


def test_a_constant_state_is_named():
    assert "rate is constant" in logs.warned(fit, table().assign(rate=4.0))[1][0]


def with_cell(value):
    log = table().astype(object)
    log.loc[17, "rate"] = value
    return log


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(with_cell("--")), "'--' in row 17 and column 'rate'"),
        (
            lambda: fit(pd.read_csv(io.StringIO(with_cell("--").to_csv()))),
            "row 17 and column 'rate'",
        ),
        (lambda: fit(with_cell(np.inf)), "inf in row 17 and column 'rate'"),
        (lambda: mn.estimate_model([[1, 2, "x"]], [1, 2]), r"'x' at \[0, 2\]"),
        (lambda: fit(table(np.random.default_rng(0).exponential(1, 61).cumsum())), "uneven"),
        (lambda: fit(table(np.arange(61) // 4 * 1.0)), "repeats its stamps, such as 0.0"),
        (lambda: fit(table(np.arange(61.0)[::-1])), "sort_index"),
        (lambda: fit(table().sample(frac=1, random_state=0)), "sort_index"),
        (lambda: fit(with_cell("1,5")), "decimal"),
        (lambda: mn.estimate_model(table().assign(**{"Time (s)": np.arange(61) / 10})), "clock"),
        (lambda: fit(table(np.arange(61.0)), dt=0.1), "contradicts"),
        (lambda: mn.estimate_model(table().assign(time=np.arange(61))), "set_index"),
        (lambda: mn.estimate_model(table().assign(day=pd.Timestamp(0))), "set_index"),
        (lambda: mn.estimate_model(table()[:-1], table().torque[1:]), "same index"),
        (lambda: fit(table().assign(torque=2.0), offset=True), "torque is constant"),
        (lambda: mn.estimate_model(X, U, region="ball"), "unknown region"),
        (lambda: mn.estimate_model(X[:, :9], U[:, :8], method="instrumental"), "too little data"),
    ],
)
def test_bad_logs(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("region", ["box", "ellipsoid"])
@pytest.mark.parametrize("A", [np.array([[0.5]]), np.array([[0.5, 0.3], [-0.3, 0.5]])])
def test_a_log_without_inputs(A, region):
    x, _ = logs.run((A, np.zeros((len(A), 0)), np.zeros((0, len(A)))), 500, 0)
    sys, bounds = mn.estimate_model(pd.DataFrame(x.T), region=region)
    assert sys.ninputs == 0 and mn.robust_margin(sys, bounds=bounds).met
    assert_allclose(sys.A, A, atol=0.1)


def test_pandas_is_optional():
    code = "import sys; sys.modules['pandas'] = None; import control_multinoise as mn; "
    code += "assert mn.estimate_model([8, 4, 2, 1, None, 2, 1])[0].A.round(9) == 0.5"
    subprocess.run([sys.executable, "-c", code], check=True)


def heater(seed=0):
    u, x = 50.0 * (np.arange(1000) // 25 % 2), np.full(1001, 20.0)
    for t, w in enumerate(np.random.default_rng(seed).standard_normal(1000)):
        x[t + 1] = 20 + 0.95 * (x[t] - 20) + 0.03 * u[t] + 0.02 * w
    return x, u


@pytest.mark.parametrize("method", ["analytic", "bootstrap", "instrumental"])
def test_an_operating_point(method):
    with pytest.warns(mn.ModelWarning, match="offset=True"):
        mn.estimate_model(*heater(), method=method, samples=50, rng=0)
    sys, bounds = mn.estimate_model(*heater(), offset=True, method=method, samples=200, rng=0)
    assert logs.holds(sys, bounds, 0.95, 0.03) and sys.offset == pytest.approx([1], rel=0.01)
    x, u = pickle.loads(pickle.dumps(sys)).operating_point
    assert x == pytest.approx(20 + 0.6 * u, rel=1e-3) and u == pytest.approx([25], rel=0.05)


def test_the_reactor_around_an_operating_point():
    A, B, _ = plant = logs.reactor()
    x, u = logs.run(plant, 200, 0)
    x, u = x + np.array([[300], [2], [-40], [7]]), u + np.array([[10], [-3]])
    with pytest.warns(mn.ModelWarning, match="offset=True"):
        mn.estimate_model(x, u, region="ellipsoid")
    sys, region = mn.estimate_model(x, u, offset=True, region="ellipsoid")
    assert np.abs(np.linalg.eigvals(A - B @ mn.robust_design(sys, 1, 1, bounds=region).K)).max() < 1
    at, held = sys.operating_point
    assert_allclose(sys.A @ at + sys.B @ held + sys.offset, at)


def test_sensor_noise_is_named_and_instruments_mend_it():
    A, B, _ = plant = logs.slow()
    data = logs.run(plant, 16000, 0, sensor=0.02)
    with pytest.warns(mn.ModelWarning, match='likely cause is sensor noise.*"instrumental"'):
        assert not logs.holds(*mn.estimate_model(*data), A, B)
    hits, warned = logs.repeated(plant, 16000, 6, {"sensor": 0.02}, method="instrumental")
    assert hits >= 5 and not warned


@pytest.mark.parametrize("method", ["analytic", "instrumental"])
def test_a_missing_state_is_named(method):
    A = np.array([[0.9, 0.3, 0], [0, 0.8, 0.4], [0, 0, 0.7]])
    x, u = logs.run((A, np.array([[0], [0], [1]]), np.zeros((1, 3))), 1000, 0)
    with pytest.warns(mn.ModelWarning, match="likely cause is a missing state"):
        mn.estimate_model(x[:2], u, method=method)


def test_noise_that_grows_with_the_input_asks_for_the_bootstrap():
    sys = mn.mnss(0.5, 1, noise=mn.NoiseTerm(B=0.3))
    u = np.random.default_rng(0).standard_normal(1000)
    response = mn.monte_carlo_response(sys, np.arange(1000), u, trials=1, rng=1)
    with pytest.warns(mn.ModelWarning, match="bootstrap"):
        mn.estimate_model(response)
    mn.estimate_model(response, method="bootstrap", samples=50, rng=0)


def test_weak_instruments_are_named():
    data = logs.run((np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))), 300, 0)
    with pytest.warns(mn.ModelWarning, match="instruments are weak"):
        mn.estimate_model(*data, method="instrumental")


def test_clean_logs_are_seldom_doubted():
    warned = [
        logs.repeated(plant, steps, 100, log, region="ellipsoid", offset=offset)[1]
        for plant in (logs.reactor(), logs.integrator())
        for steps, log, offset in ((20, {}, False), (80, {}, True), (80, {"draw": "heavy"}, False))
    ]
    assert sum(map(len, warned)) <= 3


@pytest.mark.parametrize("region", ["box", "ellipsoid"])
@pytest.mark.parametrize("plant", [logs.reactor(), logs.slow()], ids=["feedback", "open loop"])
def test_coverage_with_instruments(plant, region):
    hits, _ = logs.repeated(plant, 600, 50, {"sensor": 0.04}, method="instrumental", region=region)
    assert scipy.stats.binomtest(hits, 50, 0.95, "less").pvalue > 0.01


def test_a_response_without_inputs():
    plant = ct.ss([[0.5, 0.3], [-0.3, 0.5]], np.zeros((2, 1)), np.eye(2), 0, 0.1)
    assert_allclose(mn.estimate_model(ct.initial_response(plant, 1, [1, 0]))[0].A, plant.A)


def test_most_rows_may_have_been_dropped():
    x, u = logs.run(PLANT, 600, 0)
    log = pd.DataFrame({"angle": x[0, :-1], "rate": x[1, :-1], "torque": u[0]})
    log[np.random.default_rng(0).random(600) > 0.4] = np.nan
    assert_allclose(fit(log.dropna()).A, fit(log).A)


def test_an_index_that_cannot_be_read_is_named():
    with pytest.warns(mn.ModelWarning, match="'03/01/2024', cannot be read as a clock"):
        fit(table(pd.date_range("2024-03-01", periods=61).strftime("%m/%d/%Y")))


def test_a_state_that_drifts_has_no_operating_point():
    with pytest.warns(mn.ModelWarning, match="no equilibrium"):
        mn.estimate_model(np.vstack((X, np.arange(61))), U, offset=True)


def test_the_digits_of_a_file_are_no_sensor_noise_unless_the_run_blows_up():
    def written(plant, steps):
        return [np.char.mod("%.6g", x).astype(float) for x in logs.run(plant, steps, 0, process=0)]

    assert logs.holds(*mn.estimate_model(*written(PLANT, 300)), *PLANT[:2])
    falling = ct.c2d(ct.ss([[0, 1], [10, -0.1]], [0, 1], [1, 0], 0), 0.1)
    with pytest.warns(mn.ModelWarning, match="may well miss"):
        mn.estimate_model(*written((falling.A, falling.B, np.zeros((1, 2))), 50))
