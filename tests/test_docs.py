"""The README, the examples and the tutorial run, and show what their text says."""

import ast
import re
import runpy
import warnings
from pathlib import Path

import logs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from synthesis.test_tuning import assert_meets_the_two_mass_benchmark

import control_multinoise as mn

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NOTEBOOKS = runpy.run_path(str(DOCS / "notebooks.py"))


def example(name, folder=DOCS / "examples"):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        found = runpy.run_path(str(folder / f"{name}.py"))
    plt.close("all")
    return found


def test_readme(tmp_path, capsys):
    text = PAGES[0].read_text(encoding="utf-8")
    names = NOTEBOOKS["run"](text, tmp_path)
    assert capsys.readouterr().out == "".join(re.findall("```text\n(.*?)```", text, re.DOTALL))
    assert names["margin"].met and (tmp_path / "docs" / "figures" / "pendulum.png").exists()


def page(name, folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        warnings.filterwarnings("error", category=mn.ModelWarning)
        return NOTEBOOKS["run"]((DOCS / f"{name}.md").read_text(encoding="utf-8"), folder)


def test_the_pages_with_code(tmp_path):
    assert page("parameters", tmp_path)["margin"].met
    assert page("robustness", tmp_path)["tracking"].dcgain() == pytest.approx(1)
    found = page("noise", tmp_path)
    assert mn.is_mean_square_stable(found["closed"])
    assert ref.riccati_residual(found["sys"], found["S"], np.eye(2), np.eye(1))[0] < 1e-12
    found = page("dynamics", tmp_path)
    assert (mn.worst_case_gain(found["weighted"]).upper < 1) == found["closed"].met
    found = page("specifications", tmp_path)
    assert found["step"].overshoot[1] < 12.1 and found["fastest"].objective > 0
    assert page("matlab", tmp_path)["gain"].lower == pytest.approx(1.0475, rel=1e-4)
    found = page("data", tmp_path)
    assert found["margin"].met and logs.stabilizes(found["heater"], found["controller"])


def test_pendulum_prints_table_1(capsys):
    example("pendulum")
    rows = [re.findall(r"\d+\.\d+", line) for line in capsys.readouterr().out.splitlines()[1:6]]
    assert rows[0][2:] == ["9.1395", "4.1530", "103.8769", "19.8515", "104.5283", "19.9486"]
    assert rows[1:] == [
        ["1.316", "1.019", "0.222", "0.225"],
        ["1.223", "0.833", "0.060", "0.020"],
        ["6.997", "3.970"],
        ["0.841", "0.632"],
    ]


def test_packet_loss(capsys):
    example("packet_loss")
    *_, possible, impossible = capsys.readouterr().out.splitlines()
    _, ignoring, designed = possible.split()
    assert float(designed) < 1 < float(ignoring) and "no gain" in impossible


def test_lossy_network():
    found = example("lossy_network")
    assert found["radii"]["mlqg"] < 1 < found["radii"]["plain LQG"]
    assert found["simulated"] == pytest.approx(found["exact"], rel=0.1)


def test_portfolio():
    """Li and Ng's closed forms for the gain and the efficient frontier."""
    found = example("portfolio")
    assert np.abs(found["K"][..., 0] - [0.40041, 0.64958, 2.31333]).max() < 1e-5
    b, risk = found["excess"], found["covariance"]
    left = (1 - b @ np.linalg.solve(risk + np.outer(b, b), b)) ** 4
    for mean, deviation in found["frontier"]:
        assert deviation**2 == pytest.approx(left / (1 - left) * (mean - 1.04**4) ** 2)


def test_motor_pi():
    found = example("motor_pi")
    assert found["tuned"].objective == pytest.approx(1.700, rel=0.003)


def test_motor_pid(monkeypatch):
    """The first band is cut short, to save time. The manual's build proves both."""
    limits, whole = [None, 1], mn.worst_case_step
    monkeypatch.setattr(mn, "worst_case_step", lambda *x: whole(*x, time_limit=limits.pop()))
    found = example("motor_pid")
    assert found["tuned"].objective < 1.03 * 1.279 and found["tuned"].checks[-1].met
    before, after = found["steps"]
    assert after.settling_time[0] < before.settling_time[0]
    assert (after.lower <= after.worst).all() and (after.worst <= after.upper).all() and after


def test_reaching_arm():
    found = example("reaching_arm")
    assert found["design"].cost == pytest.approx(0.00122980913, rel=1e-8)
    expected = [202.378539, 38.916151, 1.233297, 0.913796, -202.378539]
    assert found["design"].K[0, 0] == pytest.approx(expected, abs=1e-5)


def test_two_masses():
    found = example("two_masses")
    assert found["plain_margin"].upper_scale < 0.14
    assert_meets_the_two_mass_benchmark(found["design"], 4)


def test_dead_time():
    found = example("dead_time")
    assert found["margin"].upper_scale == pytest.approx(3.38835, rel=1e-4)
    assert found["by_pade"].scale > 4.9 and found["tuned"].objective < 1


def test_distillation():
    tuned = example("distillation")["tuned"]
    assert tuned.objective <= 1.01 and tuned.margin.met


def test_learning(tmp_path):
    """With fewer runs, to save time. The manual's build has them all."""
    text = (DOCS / "examples" / "learning.py").read_text(encoding="utf-8")
    (tmp_path / "brief.py").write_text(text.replace("640), 50", "640), 12"), "utf-8")
    robust, trusting = example("brief", tmp_path)["results"].values()
    assert 5 * np.isinf(robust).sum() < np.isinf(trusting).sum()
    assert 1 < np.median(robust[:, -1]) < 1.3 < 3 < np.median(robust[:, 0])


def test_data_to_controller(tmp_path):
    """With one box for each length, to save time. The manual's build runs them all."""
    text = (DOCS / "examples" / "data_to_controller.py").read_text(encoding="utf-8")
    (tmp_path / "brief.py").write_text(text.replace("BOX_TRIALS = 5", "BOX_TRIALS = 1"), "utf-8")
    found = example("brief", tmp_path)
    trusting, ellipsoid, box = found["shares"].to_numpy().T
    assert np.mean(list(map(found["fails"], found["proved_gains"]))) < 0.05 < trusting[2]
    assert ellipsoid[0] < 0.2 and ellipsoid[-1] == box[-1] == 1


def test_assignment_solution():
    found = example("assignment_solution")
    assert found["variance_limit"] == pytest.approx(0.36)
    assert found["second_moment"] == pytest.approx(1.14**30) and found["simulated"] < 1.14**30 / 10
    assert found["field_margin"].bounds[0] == pytest.approx(found["K_plain"][0, 0] - 4, rel=1e-5)
    assert found["critical_loss"] == pytest.approx(1 / 1.1**2, abs=1e-4)
    assert found["survives"] == [False, True]
    assert found["plain_margin"].upper_scale < 1 <= found["design"].margin.scale
    assert found["theorem"].scale < found["design"].margin.scale


def test_second_assignment_solution():
    found = example("assignment_2_solution")
    s = 1j * np.linspace(1, 10, 10**5)
    peak = np.abs(0.1 * s / (0.1 * s + 1) * 12 / (0.5 * s**2 + s + 12)).max()
    assert found["small_gain"] == pytest.approx(1 / peak, rel=1e-5)
    assert 0.99 / peak < found["delta_margin"].scale < 1 / peak
    assert found["margin"].met is False and found["worst_pole"] >= 0
    assert all(check.met for check in found["tuned"].checks)
    kp, kd = found["tuned"].values["kp"], found["tuned"].values["kd"]
    s = 1j * np.logspace(-1, 3, 2000)
    L = (kp + kd * s / (0.02 * s + 1)) * 2.5 / (s * (0.5 * s + 1))
    assert (1 / (abs(1 + L) - abs(L * 0.1 * s / (0.1 * s + 1)))).max() == pytest.approx(
        1.79, abs=0.01
    )
    assert found["step"].overshoot[1] < 20


def test_tutorial(tmp_path, capsys):
    found = page("tutorial", tmp_path)
    pendulum, real = found["pendulum"], found["real"]
    assert not mn.is_mean_square_stable(pendulum.closed_loop(found["K_plain"]))
    assert mn.is_mean_square_stable(pendulum.closed_loop(found["K_noise"]))
    assert max(abs(np.linalg.eigvals(real.A - real.B @ found["learned"].K))) < 1
    printed = capsys.readouterr().out
    assert "ranges are not met" in printed and "steps in place of 6" in printed
    drawn, shown = ({x.name for x in (root / "figures").iterdir()} for root in (tmp_path, DOCS))
    assert drawn == shown - {"pendulum.png"}


@pytest.mark.parametrize("script", sorted(DOCS.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_is_listed_and_becomes_a_notebook_with_the_same_code(script):
    source = script.read_text(encoding="utf-8")
    title, code = NOTEBOOKS["of_script"](source).cells
    assert list(map(ast.dump, ast.parse(code.source).body)) == list(
        map(ast.dump, ast.parse(source).body[1:])
    )
    assert title.source.startswith("# ") and script.name in (DOCS / "examples.md").read_text()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text(encoding="utf-8")):
        assert (path.parent / target).exists(), target


def test_reference_names_everything_public():
    listed = re.findall(r"^   ([\w.]+)$", (DOCS / "reference.md").read_text(), re.MULTILINE)
    names = {*mn.__all__, *(f"goals.{name}" for name in mn.goals.__all__)} - {"goals"}
    errors = {x.__name__ for x in subclasses(Exception) if x.__module__.startswith(mn.__name__)}
    names |= {f"errors.{name}" for name in errors - names - {"_Abandoned"}}
    assert sorted(name for name in listed if not name.startswith("matlab.")) == sorted(names)


def subclasses(kind):
    return {found for each in kind.__subclasses__() for found in (each, *subclasses(each))}
