"""G_{K,D}, the theorems' bounds, and the mean over seeds."""

import numpy as np
import pytest

from detvr_mpi.analysis.curves import curve_of
from detvr_mpi.analysis.measures import AVERAGE, GRADIENT, Cost, averaged_norm, theorem_bound
from detvr_mpi.logs.reader import load_log
from tests.support.jobs import detvr
from tests.support.made_logs import made_run, write_log


def loaded(*runs):
    return load_log(write_log("a.h5", *runs)).runs


def running_mean(values):
    return np.cumsum(values)[:-1] / np.arange(1, len(values))


@pytest.mark.parametrize("errors", [[4, 2, 2, 7, 1e-300, 1], [1, 0, 0, 3, 0], [1], []])
def test_g_is_the_mean_over_the_rounds_before(errors):
    (run,) = loaded(made_run(errors=errors))
    averages = averaged_norm(run)
    assert len(averages) == len(errors)
    assert np.isnan(averages[:1]).all()
    np.testing.assert_allclose(averages[1:], running_mean(errors), rtol=1e-12)


def test_g_from_a_thinned_log_is_close_and_under_the_bound(real_data):
    flags = ["run", "--data", real_data("a1a"), "--tol", 0, "--rounds", 1000, "--out"]
    assert detvr(*flags, "thin.h5").status == detvr(*flags, "all.h5", "--log-every", 1).status == 0
    (thin,), (full,) = load_log("thin.h5").runs, load_log("all.h5").runs
    assert len(thin.round) < len(full.round) / 3
    exact = running_mean(full.grad_norm_sq_weighted)[thin.round[1:] - 1]
    np.testing.assert_allclose(averaged_norm(thin)[1:], exact, rtol=0.01)
    assert (exact < theorem_bound(thin)[1:]).all()


def test_g_bridges_gaps_exactly_at_a_constant_rate():
    rounds = np.array([0, 1, 5, 30])
    (run,) = loaded(made_run(errors=0.9**rounds, round=rounds))
    exact = running_mean(0.9 ** np.arange(31))[rounds[1:] - 1]
    np.testing.assert_allclose(averaged_norm(run)[1:], exact, rtol=1e-12)


def test_bounds():
    step = {"stepsize_geomean": 0.5, "certificate": 1 + 1e-15}
    reduced, plain, uncertified, lbfgs = loaded(
        made_run(**step),
        made_run("det-cgd", **step, sketch_noise=2.0, delta_star=0.1),
        made_run(**step | {"certificate": 1.01}),
        made_run("lbfgs"),
    )
    # f(x⁰) is 0.75, and there are four clients.
    assert theorem_bound(reduced)[1:] == pytest.approx([3, 1.5, 1])
    assert theorem_bound(reduced, lowest_objective=0.5)[1] == pytest.approx(1)
    assert theorem_bound(plain)[2] == pytest.approx(1.5 * 1.5**2 + 2 * 2 * 0.1 / (0.5 * 4))
    assert theorem_bound(uncertified) is theorem_bound(lbfgs) is None


def test_seeds_are_averaged_at_equal_cost():
    dearer = made_run(errors=[1, 0.01], bytes_up=np.array([0, 80]))
    curve = curve_of(loaded(made_run(errors=[1, 0.5, 0.25]), dearer), Cost("up", False), GRADIENT)
    assert curve.cost.tolist() == [0, 10, 20]
    assert curve.mean == pytest.approx([1, 0.3, 0.13])
    assert (curve.lowest[1], curve.highest[1]) == pytest.approx((0.1, 0.5))


@pytest.mark.parametrize(
    ("status", "progress", "end"),
    [("converged", GRADIENT, 3), ("converged", AVERAGE, 1), ("interrupted", GRADIENT, 1)],
)
def test_a_mean_goes_on_only_while_every_seed_has_a_value(status, progress, end):
    runs = loaded(made_run(), made_run(errors=[1, 1e-9], status=status))
    assert curve_of(runs, Cost("rounds"), progress).cost[-1] == end
