import csv
import json
from pathlib import Path

import numpy as np
import pytest

from detvr_mpi.methods import METHODS
from detvr_mpi.server.loop import Loop
from tests.support.jobs import ROOT, detvr, run
from tests.support.problems import PAPER_METHODS, SHAPES, VARIANCE_REDUCED, generate


@pytest.fixture
def flags():
    return generate().write_shards()


def rows(*flags):
    return json.loads(detvr("plan", *flags, "--format", "json").out)


def test_a_plan_covers_the_methods_and_shapes_and_trains_nothing(flags, monkeypatch):
    monkeypatch.delattr(Loop, "run")
    outcome = detvr("plan", *flags)
    assert (outcome.status, outcome.err) == (0, "")
    shown = {tuple(line.split()[:2]) for line in outcome.out.split("\n\n")[1].splitlines()[1:]}
    assert {method for method, _ in shown} == set(PAPER_METHODS)
    assert {("det-dasha", shape) for shape in SHAPES} <= shown
    assert [path.name for path in Path().iterdir()] == ["shards"]


def test_a_tenth_of_the_target_takes_ten_times_the_rounds(flags):
    flags += ["--method", "det-marina", "--shape", "inv"]
    (loose,), (tight,) = (rows(*flags, "--eps-sq", target) for target in (1e-4, 1e-5))
    assert tight["promised_rounds"] == pytest.approx(10 * loose["promised_rounds"], abs=10)


@pytest.mark.parametrize("method", [*VARIANCE_REDUCED, "gd"])
def test_the_promised_rounds_are_the_fewest_at_which_the_bound_meets_the_target(flags, method):
    (row,) = rows(*flags, "--method", method, "--shape", "diag", "--eps-sq", 1e-3)
    rounds, bound = row["promised_rounds"], 2 * np.log(2) / row["stepsize_geomean"]  # f(0) = log 2.
    assert bound / rounds <= 1e-3 < bound / (rounds - 1)


@pytest.mark.parametrize("method", ["det-cgd", "dcgd"])
@pytest.mark.parametrize("target", [1e-3, 20])
def test_the_promised_rounds_without_variance_reduction_meet_the_papers_condition(
    flags, method, target
):
    flags += ["--method", method, "--shape", "diag", "--tau", 5, "--eps-sq", target]
    (row,) = rows(*flags)
    needed = 12 * np.log(2) / (row["stepsize_geomean"] * target)
    assert needed * (1 - 1e-9) <= row["promised_rounds"] <= needed + 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if "downlink" in METHODS[name].uses])
@pytest.mark.parametrize(
    "options",
    [
        "--tau 1 --shape inv",
        "--tau 9 --p 0.3 --shape diag --indices seeded --values natural",
        "--tau 20 --shape diag --features 300",  # Most columns are empty, and never change.
        "--tau 1 --shape inv --whiten",
    ],
)
def test_a_plan_forecasts_a_downlink_of_changes(method, options):
    flags = [*generate((40, 25, 60), features=40).write_shards(), *options.split()]
    flags += ["--method", method, "--downlink", "changes", "--lam", 0.01]
    (row,), log = rows(*flags), run(*flags, "--rounds", 400, "--tol", 0, "--log-every", 0)
    assert row["round_bytes_down"] == pytest.approx(log["bytes_down"][-1] / 3 / 400, rel=0.1)
    assert row["setup_bytes"] == (log["setup_bytes_up"] + log["setup_bytes_down"]) / 3


def test_a_change_too_small_to_alter_an_entry_is_not_forecast():
    """On the bundled one-hot columns, undoing the whitening leaves rounding errors for zeros."""
    flags = ["--clients", 2, "--tau", 1, "--whiten", "--downlink", "changes"]
    flags += ["--method", "det-dasha", "--shape", "inv"]
    (row,), log = rows(*flags), run(*flags, "--rounds", 600, "--tol", 0, "--log-every", 0)
    assert row["round_bytes_down"] == pytest.approx(log["bytes_down"][-1] / 2 / 600, rel=0.07)


def test_nothing_is_promised_without_a_certificate(flags):
    safe, bold = rows(*flags, "--method", "marina", "--stepsize-scale", "1,2")
    assert (safe["stepsize_scale"], safe["promised_rounds"] > 0) == (1, True)
    assert (bold["certificate"] > 2, bold["promised_rounds"]) == (True, None)


def test_csv_holds_what_json_does(flags):
    flags += ["--method", "det-dasha,gd", "--tau", "1,2"]
    cells = list(csv.DictReader(detvr("plan", *flags, "--format", "csv").out.splitlines()))
    spelt = [{k: "" if v is None else str(v) for k, v in row.items()} for row in rows(*flags)]
    assert cells == spelt
    assert {row["tau"] for row in cells} == {"1", "2", ""}


def test_a_file_name_in_csv_is_no_formula(flags):
    Path("=own.py").write_bytes((ROOT / "examples" / "ef21.py").read_bytes())
    result = detvr("plan", *flags, "--method", "=own.py:EF21", "--format", "csv")
    assert {row["method"] for row in csv.DictReader(result.out.splitlines())} == {"'=own.py:EF21"}


@pytest.mark.parametrize(("target", "cause"), [("0", "above 0"), ("1,2", "one target")])
def test_a_bad_target_is_refused(flags, target, cause):
    assert cause in detvr("plan", *flags, "--eps-sq", target).error()
