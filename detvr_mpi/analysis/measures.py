"""What a run has spent, and how far it has come, at each of its logged rounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detvr_mpi._utils.arrays import Floats
from detvr_mpi.logs.reader import Run
from detvr_mpi.stepsizes.stepsize import CERTIFIED

_DIRECTIONS = {"bytes": "up and down", "up": "up", "down": "down"}
COSTS = (*_DIRECTIONS, "rounds", "seconds")


@dataclass(frozen=True)
class Cost:
    """One of COSTS. Bytes are one client's share; the monitor's are never among them."""

    name: str = "bytes"
    with_setup: bool = True

    @property
    def is_bytes(self) -> bool:
        return self.name in _DIRECTIONS

    @property
    def label(self) -> str:
        if not self.is_bytes:
            return self.name
        setup = "with" if self.with_setup else "without"
        return f"bytes {_DIRECTIONS[self.name]} per client, {setup} set-up"

    def of(self, run: Run) -> Floats:
        if not self.is_bytes:
            return (run.round if self.name == "rounds" else run.seconds).astype(np.float64)
        up = run.bytes_up + self.with_setup * run.setup_bytes_up
        down = run.bytes_down + self.with_setup * run.setup_bytes_down
        return {"up": up, "down": down, "bytes": up + down}[self.name] / run.clients


@np.errstate(all="ignore")
def averaged_norm(run: Run) -> Floats:
    """The paper's G_{K,D}: the mean of the weighted ‖∇f‖² over rounds 0 to K−1; NaN at K = 0.

    Between two logged rounds the norm is taken to change by a constant factor a round, so each gap
    adds a geometric series. With every round logged, the result is exact.
    """
    norms, gaps = run.grad_norm_sq_weighted, np.diff(run.round)
    growth = np.diff(np.log(norms))
    terms = np.expm1(growth) / np.expm1(growth / gaps)
    terms = np.where(np.isfinite(terms), terms, gaps)  # The norm stood still, or left zero.
    sums = np.concatenate([[np.nan], np.cumsum(norms[:-1] * terms)])
    return sums[: len(norms)] / run.round


@dataclass(frozen=True)
class Measure:
    """A measure that falls as a run goes on. The label is Matplotlib's mathtext.

    A measure of the current iterate alone keeps its value once a run has stopped.
    """

    label: str
    of: Callable[[Run], Floats]
    is_of_iterate: bool = True


GRADIENT = Measure(r"$\|\nabla f(x)\|^2$", lambda run: run.grad_norm_sq)
AVERAGE = Measure(r"$G_{K,D}$", averaged_norm, is_of_iterate=False)
OBJECTIVE = Measure(r"$f(x)$", lambda run: run.objective)
PROGRESS = {
    "gradient": GRADIENT,
    "weighted": Measure(
        r"$\|\nabla f(x)\|^2_{D/\det(D)^{1/d}}$", lambda run: run.grad_norm_sq_weighted
    ),
    "average": AVERAGE,
    "objective": OBJECTIVE,
}


@np.errstate(all="ignore")
def theorem_bound(run: Run, lowest_objective: float = 0.0) -> Floats | None:
    """What the run's theorem promises after each logged round K, or None if no theorem covers it.

    With Δ⁰ = f(x⁰) − f* and δ = det(D)^(1/d), the variance-reduced methods and GD have
    E G_{K,D} ≤ 2Δ⁰/(δK). For det-CGD and DCGD the least expected weighted ‖∇f‖² so far is at most
    2Δ⁰(1 + λ_D/n)^K/(δK) + 2λ_D Δ*/(δn). Any lower bound on f may stand for f*.
    """
    geomean = run.stepsize_geomean
    if not geomean or run.certificate is None or run.certificate > CERTIFIED:
        return None
    rounds = np.where(run.round > 0, run.round, np.nan)
    bound = 2 * (run.objective[:1] - lowest_objective) / (geomean * rounds)
    if run.sketch_noise is None:
        return bound
    noise = run.sketch_noise / run.clients
    return bound * (1 + noise) ** rounds + 2 * noise * (run.delta_star or 0.0) / geomean
