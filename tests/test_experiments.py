"""Each script runs, at a small size, and returns the number that checks it."""

import importlib
import os
import sys

import jax
import numpy as np
import pytest

from experiments import heston
from tests import processes

pytestmark = pytest.mark.slow

# The options, and a bound on that number. A bound of 3 is in standard errors.
SCRIPTS = {
    "batch": ("--count 8", 1e-10),
    "boundary_layer": ("", 0.005),
    "chaos": ("--length 40 --cells 700", 1e-6),
    "closed_loop": ("", 1e-9),
    "delay": ("", 1e-9),
    "doses": ("", 1e-9),
    "epidemic": ("", 3),
    "graph": ("--nodes 100", 0.005),
    "heat": ("--intervals 12", 3),
    "heston": ("", 1e-8),
    "levy_flight": ("--flights 300", 3),
    "neural": ("", 0.02),
    "neuron": ("", 3),
    "paper": ("", 0.004),
    "phase_field": ("--side 24 --length 0.05", 1e-4),
    "pid": ("", 0.25),
    "recover_order": ("", 0.01),
    "stiff": ("", 3),
    "study": ("--side 5", 1e-10),
    "two_orders": ("--side 23 --noise 1e-3", 3),
    "work_precision": ("--patience 0", 1e-3),
}
# The options, and the rows of the table.
BENCHMARKS = {
    "coverage": ("--trials 2", 2),
    "fields": ("--side 16 --only l1", 1),
    "first_calls": ("--rounds 1 --only solve_mild_linear", 1),
    "fixed_steps": ("--only rules", 3),
    "long_run": ("--steps 4000", 5),
    "many_problems": ("--count 2", 1),
    "non_stiff": ("--only one_solve", 1),
    "scaling": ("--only evaluation_points", 1),
    "speed": ("--only special_function", 1),
    "stepping": ("--only states", 3),
    "two_sided": ("--points 256 --orders 1.5", 1),
}
has_data = "JAXFRAC_DATA" in os.environ


@pytest.fixture
def run(monkeypatch, tmp_path):
    def main(name, options=""):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *options.split()])
        return importlib.import_module(f"experiments.{name}").main()

    return main


def test_no_script_is_left_out():
    names = {path.stem for path in (processes.ROOT / "experiments").glob("[a-z]*.py")}
    tested_below = {"battery", "heat_maps", "honesty", "operators", "posterior", "real_data"}
    assert names == {*SCRIPTS, *BENCHMARKS, *tested_below, "bergomi", "drive_cycle", "hard_fits"}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_meets_its_check(name, run):
    options, bound = SCRIPTS[name]
    assert abs(run(name, options)) < bound


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_its_table(name, run, capsys):
    options, rows = BENCHMARKS[name]
    assert run(name, options) == rows
    assert capsys.readouterr().out.count("\n| ") == rows + 1


@pytest.mark.parametrize(
    "kind",
    [
        "growing",
        "respond",
        "dispersion",
        *(pytest.param(one, marks=pytest.mark.long) for one in ("nonlinear", "dose")),
    ],
)
def test_random_problems_are_all_solved_with_the_right_values_and_derivatives(kind, run):
    record = run("honesty", f"--count 30 --only {kind}")[kind]
    assert record.share_ok == 1
    assert record.worst_error < 1e-8
    assert record.worst_derivative_error < 1e-7


@pytest.mark.parametrize(("kind", "least_ok"), [("jump", 0.1), ("pulse", 0.1), ("unstable", 0.2)])
def test_the_non_stiff_march_is_right_or_fails_on_random_hard_problems(kind, least_ok, run):
    (record,) = run("honesty", f"--count 100 --only loose_non_stiff_{kind}").values()
    assert record.share_ok > least_ok
    assert record.worst_error < 1e-4
    assert record.worst_derivative_error < 1e-2


@pytest.mark.long
def test_fit_solves_from_the_usual_starts_all_that_scipy_does(run):
    counts = run("hard_fits", "--random_starts 0")["the usual"]
    assert counts["by SciPy alone"] == counts["no minimum, with no warning"] == 0 < counts["fit"]


def test_the_heat_maps_pass_through_a_published_error(run):
    assert run("heat_maps", "--orders 3") == pytest.approx(3.40e-4, rel=0.004)


def test_the_rough_bergomi_smile_is_the_published_one(tmp_path):
    """The script runs in a new process, since so many paths need XLA's optimisations."""
    script = "from experiments import bergomi; print(bergomi.main())"
    options = "--out", tmp_path, "--paths", 60000, "--fitting", 1000
    assert float(processes.finish(processes.start(script, *options)).split()[-1]) < 0.015


def test_one_exponential_ranks_last_among_the_derivatives(run):
    assert run("operators", "--only Caputo–Fabrizio,Caputo") == "Caputo–Fabrizio"


@pytest.mark.long
def test_nuts_agrees_with_the_normal_curve_of_a_fit(run):
    shift, spread = run("posterior", "--draws 600")
    assert abs(shift) < 0.3
    assert spread == pytest.approx(1, abs=0.2)


@pytest.mark.long
def test_with_no_files_the_data_are_simulated(run, monkeypatch, capsys):
    monkeypatch.setenv("JAXFRAC_DATA", "nowhere")
    assert run("real_data") == pytest.approx([0.59, 0.63, 1.86], abs=0.03)
    assert run("battery") < 3  # mV, of which 2 are noise
    assert abs(run("drive_cycle")) < 20  # mV, of the 100 that it starts with
    assert capsys.readouterr().out.count("simulated") == 6


@pytest.mark.skipif(not has_data, reason="JAXFRAC_DATA is unset: see experiments/README.md")
def test_the_real_files_give_the_reference_figures(run):
    assert run("real_data") == pytest.approx([0.592022, 0.628520, 1.859805], abs=1e-4)
    assert run("battery") == pytest.approx(4.16, abs=0.01)
    assert abs(run("drive_cycle")) < 10


def test_the_rough_heston_prices_of_boyarchenko_de_innocentis_and_levendorskii():
    market = heston.Market(0.62, 0.1, 0.3156, 0.0392, 0.0331, -0.681, 1.0, 0.0, 1 / 252)
    strikes = np.array([0.95, 0.975, 1.0, 1.025, 1.05])
    published = [2.4557955e-7, 1.29117047e-4, 5.0111443104e-3, 9.16277402e-5, 3.3118e-8]
    calls = jax.jit(heston.calls)(strikes, market)
    np.testing.assert_allclose(calls - np.maximum(1 - strikes, 0), published, rtol=0, atol=1e-11)
