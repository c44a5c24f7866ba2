"""Verdicts on made-up logs: each can come out either way, and none hangs on rounding."""

import numpy as np
import pytest

from detvr_mpi.analysis.groups import group_runs
from detvr_mpi.analysis.measures import AVERAGE, GRADIENT
from detvr_mpi.analysis.paper.claims import (
    ALMOST_ALWAYS,
    SOMETIMES,
    Beats,
    Counting,
    Descends,
    Panel,
)
from detvr_mpi.analysis.paper.experiment import ALL_BYTES, ROUNDS, TOL
from detvr_mpi.logs.reader import load_log
from tests.support.made_logs import made_run, write_log

PAIR = [({"method": "a"}, {"method": "b"})]
IN_ROUNDS = Counting("", GRADIENT, ROUNDS, TOL)


def falling(method, rounds_a_decade, floor=0.0, **given):
    errors = 10.0 ** (-(np.arange(401) / rounds_a_decade).clip(max=40)) + floor
    return made_run(method, errors, **{"status": "max_rounds", **given})


def panel(*runs):
    return Panel("", group_runs([load_log(write_log("a.h5", *runs))]))


def race(*runs, counting=IN_ROUNDS):
    verdict = Beats("", PAIR).judge([panel(*runs)], counting)
    return verdict.outcome, pytest.approx(verdict.cases[0].value, rel=0.03)


@pytest.mark.parametrize("counting", [IN_ROUNDS, Counting("", AVERAGE, ROUNDS)])
def test_a_claim_holds_ties_or_is_reversed(counting):
    assert race(falling("a", 20), falling("b", 40), counting=counting) == ("holds", 2)
    assert race(falling("a", 40), falling("b", 20), counting=counting) == ("reversed", 0.5)
    assert race(falling("a", 20), falling("b", 20.5), counting=counting) == ("fails", 1.02)


def test_the_floor_of_float64_decides_nothing():
    assert race(falling("a", 5, floor=1e-30), falling("b", 10, floor=1e-34)) == ("holds", 2)
    assert race(falling("a", 5, floor=1e-34), falling("b", 5, floor=1e-30)) == ("fails", 1)


def test_a_quick_start_that_levels_off_loses_by_at_least_what_it_spent():
    for steady, level, figure in [
        ("a", "b", "holds: 1 of 1, >2.50x"),
        ("b", "a", "reversed: 0 of 1, <0.400x"),
    ]:
        runs = falling(steady, 20), falling(level, 1, floor=1e-4)
        assert str(Beats("", PAIR).judge([panel(*runs)], IN_ROUNDS)) == figure


def test_short_of_the_target_they_are_compared_where_the_slower_ends():
    assert race(falling("a", 100), falling("b", 400)) == ("holds", 4)


def test_runs_that_two_panels_share_count_once():
    shared = panel(falling("a", 5), falling("b", 10))
    assert len(Beats("", PAIR).judge([shared, shared], IN_ROUNDS).cases) == 1


def test_a_claim_may_speak_of_some_panels_only():
    won = panel(falling("a", 5, config={"p": 0.5}), falling("b", 10))
    lost = panel(falling("a", 20, config={"p": 0.1}), falling("b", 10))
    assert Beats("", PAIR).judge([won, lost], IN_ROUNDS).outcome == "mixed"
    assert Beats("", PAIR, where={"p": 0.5}).judge([won, lost], IN_ROUNDS).outcome == "holds"


def test_going_deeper_only_by_spending_more_is_no_win():
    brief = made_run("b", [1, 1e-2, 1e-4], status="max_rounds")
    assert race(falling("a", 20), brief) == ("reversed", 2 / 81)


def test_set_up_bytes_can_reverse_a_claim():
    runs = falling("a", 5, setup_bytes_down=100_000), falling("b", 10)
    assert race(*runs)[0] == "holds"
    assert race(*runs, counting=Counting("", GRADIENT, ALL_BYTES, TOL))[0] == "reversed"


def test_a_diverged_run_loses_though_its_gradient_vanishes():
    assert race(falling("a", 1, status="diverged"), falling("b", 500)) == ("reversed", 0)
    assert race(*(falling(name, 1, status="diverged") for name in "ab")) == ("fails", 1)


@pytest.mark.parametrize(
    ("wins", "share", "outcome"),
    [
        (4, 1, "mixed"),
        (4, ALMOST_ALWAYS, "holds"),
        (3, ALMOST_ALWAYS, "mixed"),
        (1, SOMETIMES, "holds"),
    ],
)
def test_the_papers_wording_sets_the_share_of_wins(wins, share, outcome):
    paces = [5] * wins + [20] * (5 - wins)
    panels = [panel(falling("a", pace), falling("b", 10)) for pace in paces]
    verdict = Beats("", PAIR, share).judge(panels, IN_ROUNDS)
    assert str(verdict).startswith(f"{outcome}: {wins} of 5, 0.5")


@pytest.mark.parametrize(
    ("seeds", "outcome"),
    [
        ([[0.7, 0.6, 0.6 + 2e-16, 0.6]], "holds"),
        ([[0.7, 0.6, 0.6 + 1e-9, 0.5]], "fails"),
        ([[0.7, 0.7, 0.7, 0.7]], "fails"),
        ([[0.7, 0.6, 0.61, 0.5], [0.7, 0.6, 0.55, 0.5]], "holds"),
    ],
)
def test_descent_is_of_the_mean_and_up_to_rounding(seeds, outcome):
    runs = [made_run(objective=np.array(f), config={"seed": seed}) for seed, f in enumerate(seeds)]
    assert Descends("").judge([panel(*runs)], IN_ROUNDS).outcome == outcome
