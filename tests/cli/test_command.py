"""Flags: their defaults, their refusals, and when a run stops."""

import re
from pathlib import Path

import numpy as np
import pytest

from detvr_mpi import __version__
from tests.support.jobs import ROOT, detvr, read_log, run
from tests.support.problems import VARIANCE_REDUCED, generate


@pytest.fixture
def flags():
    return generate().write_file()


def test_the_defaults():
    generate(features=45).write_file()
    config = run("--data", "rows.svm", "--rounds", 0)["config"]
    expected = {"clients": 20, "split": "shuffle", "features": 45, "lam": 0.01, "tau": 2}
    expected |= {"p": 2 / 45, "method": "det-marina", "shape": "inv", "rule": "tight"}
    assert config.items() >= (expected | {"tol": 1e-8, "seed": 0}).items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("--method sgd", "choose from det-marina, det-dasha"),
        ("--shape round", "choose from inv, diag, identity"),
        ("--rule loose", "must be tight or paper"),
        ("--split sorted", "choose from shuffle, contiguous, label, dirichlet:ALPHA"),
        ("--split dirichlet", "needs a positive concentration"),
        ("--split dirichlet:0", "needs a positive concentration"),
        ("--shards folder", "not both"),
        ("--clients 0", "--clients is 0"),
        ("--tau 0", "--tau is 0"),
        ("--tau 8", "at most the number of features, 7"),
        ("--tau 1.5", "invalid whole number"),
        ("--p 0", "above 0 and at most 1"),
        ("--p 1.5", "above 0 and at most 1"),
        ("--p nan", "above 0 and at most 1"),
        ("--lam -1", "at least 0"),
        ("--lam inf", "finite"),
        ("--tol nan", "--tol is nan"),
        ("--rounds -1", "--rounds is -1"),
        ("--rounds inf", "invalid whole number"),
        ("--seed -1", "--seed is -1"),
        ("--stepsize-scale 0", "above 0"),
        ("--index-base 2", "0 or 1"),
        ("--round 5", "unrecognized arguments"),
        ("--method det-dasha --momentum 1", "no stepsize is certified"),
        ("--lam 0 --features 8", "L is singular"),
        ("--lam 0 --features 8 --shape diag", "zero for unused features"),
        ("--x0 nowhere", "cannot read --x0"),
        ("--method gd,sgd", "--method 'sgd' is unknown"),
        ("--method gd,", "--method '' is unknown"),
        ("--tau 2,8", "at most the number of features, 7"),
        ("--seed 4..2", "must rise"),
        ("--seed 0..1e18", "must rise, by less than 10,000"),
        ("--seed 0..999 --p .1,.2,.3,.4 --tau 1,2,3", "more than 10,000 runs"),
        ("--seed one", "is not like 3, 1,2,5 or 0..4"),
        ("--shape lowrank", "needs a positive whole rank"),
        ("--shape lowrank:7", "a rank below the 7 features"),
        ("--shape lowrank:2 --method det-cgd", "which det-cgd cannot be"),
        ("--shape file:nowhere", "cannot read --shape file:nowhere"),
        ("--rule paper --certificate scalar", "needs the matrices"),
        ("--features 9000 --shape inv", "6.48 GB of memory in all"),
        ("--loss hinge", "choose from logistic, squared-hinge, least-squares"),
        ("--checkpoint-every -1", "must be at least 0"),
        ("--timeout 0", "at least 1 second"),
        ("--plot figure.gif", "figure.gif"),
        ("--out same.png --plot", "is the log itself"),
        ("--study nowhere.toml", "cannot read --study nowhere.toml"),
    ],
)
def test_a_bad_flag_gets_one_error_and_leaves_nothing(flags, given, cause):
    assert cause in detvr("run", *flags, *given.split()).error()
    assert [path.name for path in Path().iterdir()] == ["rows.svm"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [("1 2 3", "has 3 numbers"), ("1 2 3 4 5 6 nan", "not finite"), ("one", "cannot read")],
)
def test_a_bad_starting_point_is_refused(flags, content, cause):
    Path("x0.txt").write_text(content)
    assert cause in detvr("run", *flags, "--x0", "x0.txt").error()


def test_a_flag_that_the_method_ignores_is_noted_and_not_logged(flags):
    outcome = detvr("run", *flags, "--momentum", 0.1, "--rounds", 0, "--out", "log.h5")
    assert "--momentum has no effect on det-marina" in outcome.err
    assert read_log("log.h5")["config"]["momentum"] is None


def test_version():
    outcome = detvr("--version")
    assert (outcome.status, outcome.out) == (0, f"detvr-mpi {__version__}\n")


def test_the_manual_lists_exactly_the_flags_that_help_does():
    manual = (ROOT / "docs" / "command.md").read_text()
    offered = re.findall(r"^  (--[a-z0-9-]+)", detvr("run", "--help").out, re.MULTILINE)
    assert set(re.findall(r"^\| `(--[a-z0-9-]+)", manual, re.MULTILINE)) == set(offered)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*VARIANCE_REDUCED, "gd"])
@pytest.mark.parametrize("logging", [[], ["--log-every", 0]])
def test_a_run_stops_soon_after_the_exact_gradient_meets_the_tolerance(flags, method, logging):
    flags += ["--method", method, "--tol", 1e-6]
    first_time = run(*flags, "--log-every", 1)
    ratios = first_time["grad_norm_sq"] / first_time["grad_norm_sq"][0]
    assert ratios[-1] <= 1e-6 < ratios[:-1].min()
    log = run(*flags, *logging)
    assert log["status"] == "converged"
    assert log["grad_norm_sq"][-1] <= 1e-6 * log["grad_norm_sq"][0]
    assert log["round"][-1] <= 1.25 * first_time["round"][-1]


def test_a_start_at_a_stationary_point_converges_at_once_unless_tol_is_zero():
    Path("rows").write_text("1 1:1\n-1 1:1\n")
    flags = ["--data", "rows", "--clients", 2, "--rounds", 5]
    stopped, full = run(*flags), run(*flags, "--tol", 0)
    assert (stopped["status"], stopped["round"][-1]) == ("converged", 0)
    assert (full["status"], full["round"][-1]) == ("max_rounds", 5)


@pytest.mark.parametrize(("every", "logged"), [(0, [0, 25]), (10, [0, 10, 20, 25]), (99, [0, 25])])
def test_the_first_and_last_rounds_are_always_logged(flags, every, logged):
    assert list(run(*flags, "--rounds", 25, "--tol", 0, "--log-every", every)["round"]) == logged


def test_logging_thins_out_by_default(flags):
    rounds = run(*flags, "--rounds", "5e3", "--tol", 0)["round"]
    assert list(rounds[:101]) == list(range(101))
    assert (rounds[-1], len(rounds) < 400) == (5000, True)
    assert (np.diff(rounds)[100:] <= rounds[100:-1] / 50).all()


def test_the_seed_decides_the_draws(flags):
    first, again, other = (run(*flags, "--rounds", 9, "--seed", seed)["x"] for seed in (1, 1, 2))
    assert first.tobytes() == again.tobytes() != other.tobytes()


def test_a_run_can_end_with_its_plot(flags):
    outcome = detvr("run", *flags, "--rounds", 5, "--out", "fit.h5", "--plot")
    assert outcome.out.split()[-2:] == ["plot", "fit.png"]
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
