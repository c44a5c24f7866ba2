"""The server half of the adaptive method. A round tries one step:

    plan      s = round(−B⁻¹g)
    try       broadcast s; the clients return m_i, the change in their gradients, and v_i, which
              bounds the change in f
    accept    if f is sure to have fallen, x gains s and g gains the mean of m_i
    reject    otherwise the next step is shorter
    learn     either way, B learns the pair (s, mean of m_i)

Steps and gradients are rounded, and B is kept, in the coordinates of the run's `Scaling`. Only B
and the coders' memories change in place. All else is a `Position`, and a step returns the next.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from detvr_mpi._utils.arrays import NOTHING, Arrays, Bytes, Floats, Indices
from detvr_mpi.coding.arithmetic import LARGEST, clamp
from detvr_mpi.coding.levels import level_of, size_of
from detvr_mpi.methods.adaptive import messages
from detvr_mpi.methods.adaptive.curvature import Curvature
from detvr_mpi.methods.adaptive.messages import Grids
from detvr_mpi.methods.adaptive.penalty import Penalty
from detvr_mpi.methods.adaptive.proposals import Landscape
from detvr_mpi.methods.adaptive.rounding import GRADIENT_NOISE, GradientGrids, round_step
from detvr_mpi.methods.base import Exchange, Server
from detvr_mpi.methods.scaling.coordinates import Scaling

# Once the error in g is this share of it, g is refined before it misleads a step: by at most this
# many levels at a time, as its size is itself in doubt.
_TOO_NOISY, _MOST_REFINEMENT = 0.5, 8
# Below this share of the first gradient, float64 has no digits left to send.
_FINEST = 2.0**-56
# The values' grid, as a share of the promised decrease: just fine enough to show that f fell.
_VALUE_GRID = 0.25
# The first step takes the curvature to be this share of its trace, which overstates it.
_FIRST_LEVEL = 0.25
# That is a guess, so in the first rounds the level may fall freely. Later a success may lower it
# by this factor and a failure not at all, lest one flat direction lengthen every step.
_FIRST_ROUNDS, _FASTEST_FALL = 3, 2
# The ratio of each ‖g‖ to the last is first taken to be typical of a quasi-Newton method. One
# lucky step counts for no more than the second figure, or the next grid would be wastefully fine.
_FIRST_RATE, _BEST_RATE = 0.3, 0.05
# As in any trust region, a success doubles the radius and a failure halves the step. One that
# overflowed was far too long. A failed jump makes the next twice as cautious.
_GROWTH, _SHRINKAGE, _SHRINKAGE_AFTER_OVERFLOW = 2, 0.5, 0.1
# After more failures in a row, g or B may be at fault: g gains these levels, and B forgets half.
_FORGIVEN, _REFINEMENT = 2, 2
# A run is stuck after this many rounds in a row that move x by less than this share of it.
_PATIENCE, _NEGLIGIBLE = 30, 2.0**-46
# What is rounded to the nearest point of a grid is off by at most this share of its width.
_HALF_CELL = 0.5


class Position(NamedTuple):
    """Where a run stands between two exchanges."""

    x: Floats
    estimate: Floats  # g.
    losses: Floats  # The losses' part of g, which is the mean of the g_i.
    grids: Grids  # Those of the last trial.
    finest: int  # The level of the finest grid that float64 gradients can fill.
    radius: float = math.inf  # The longest step that is tried, but for a jump.
    rate: float = _FIRST_RATE  # The recent ratio of each ‖g‖ to the one before.
    coarseness: float = 1.0  # How much wider than plain rounding would allow the step's grid is.
    caution: float = 1.0  # How much stiffer than the model a jump takes the losses to be.
    has_failed: bool = False  # Whether the clients must be told to drop the last trial.
    failures: int = 0  # How many trials in a row have failed, not counting jumps.
    idle_rounds: int = 0  # How many rounds in a row have hardly moved x.


class Trial(NamedTuple):
    """A step that is ready to be sent."""

    whole: Indices  # In cells of its grid.
    step: Floats  # In the scaled coordinates.
    length: float  # Its norm before rounding.
    size: float  # The norm of the g that it was made from.
    foreseen: Floats  # The change in the losses' gradient that B expects.
    is_jump: bool


def _norm(vector: Floats) -> float:
    return math.sqrt(vector @ vector)


class AdaptiveServer(Server):
    clients_follow = False
    scaling: Scaling
    _resumed: Bytes | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        objective, dimension = self.objective, len(self.x)
        self._exponents = self.scaling.exponents
        self._penalty = Penalty(objective.regulariser, objective.lam, objective.intercept)
        self._grids = GradientGrids(self.clients, dimension)
        self._factors = messages.grid_factors(self.settings.seed, 0, self.clients)
        self._trials = messages.trials(dimension)
        self._replies = messages.replies(self.clients, dimension)

    def briefing(self) -> Bytes:
        if self._resumed is not None:
            return np.concatenate([messages.RESUMED, self._resumed])
        if not self._exponents.any():
            return NOTHING
        channel, exponents = messages.exponents(len(self.x)), self._exponents[None].copy()
        return np.concatenate([messages.FRESH, channel.encode(np.empty((1, 0), int), exponents)])

    def start(self, exchange: Exchange) -> None:
        """Ask how large the clients' gradients are, and then for them, on a grid to suit."""
        self._exchange, no_pairs = exchange, np.empty((0, len(self.x)))
        self._curvature = Curvature(self.scaling.prior, _FIRST_LEVEL, no_pairs, no_pairs)
        levels = messages.decode_levels(exchange(NOTHING, messages.LEVEL_SIZE))
        size = math.sqrt(np.mean([size_of(level) ** 2 for level in levels]))
        level = self._grids.level_for(GRADIENT_NOISE * size / 2)  # Their mean is often smaller.
        grids, finest = Grids(level, level, 2 * level), self._grids.level_for(size * _FINEST)
        _, change = self._gather(grids, messages.encode_levels([level]), None)
        blank = Position(self.x, self.estimate, np.zeros_like(self.x), grids, finest)
        self._stand_at(self._sharpen(self._moved(blank, self.x, change)))

    def step(self, round_number: int, exchange: Exchange) -> None:
        self._exchange, before = exchange, self._position
        if (planned := self._plan(before, round_number)) is None:
            self.is_stuck = True
            return
        trial, tried = planned
        surprise, change = self._try(before, tried.grids, trial.whole)
        there = self._moved(tried, before.x + np.ldexp(trial.step, -self._exponents), change)
        # The trapezoid rule, and the most by which the clients say that it can be wrong.
        has_fallen = (before.estimate + there.estimate) @ (there.x - before.x) / 2 + surprise < 0
        if has_fallen:
            after = self._accept(there, trial)
            change = after.losses - before.losses
        else:
            after = self._reject(tried, trial, has_overflowed=not surprise < math.inf)
        if surprise < math.inf:
            fall = math.inf if round_number <= _FIRST_ROUNDS else _FASTEST_FALL if has_fallen else 1
            self._learn(trial, change, tried.grids, fall)
        is_idle = (np.abs(after.x - before.x) <= _NEGLIGIBLE * np.abs(before.x)).all()
        self._stand_at(after._replace(idle_rounds=before.idle_rounds + 1 if is_idle else 0))

    def _plan(self, here: Position, round_number: int) -> tuple[Trial, Position] | None:
        """The trial, and the position with its grids; or None if no step promises a decrease."""
        landscape = Landscape(here.x, here.losses, self._exponents, self._curvature, self._penalty)
        usual = landscape.newton(here.x)
        may_jump = not (here.has_failed or here.failures) and len(self._curvature.steps) > 0
        proposal = (may_jump and landscape.jump(usual, here.caution)) or usual
        is_jump = proposal is not usual
        del usual  # Its model can be large.
        if not 0 < proposal.decrease < math.inf:
            return None
        size, length = _norm(proposal.gradient), _norm(proposal.step)
        reach = 1.0 if is_jump or length <= here.radius else here.radius / length
        level, whole, coarser = round_step(proposal.model, reach * proposal.step, here.coarseness)
        gradient = self._grids.level_after(here.grids.gradient, size, here.rate, round_number)
        value = level_of(_VALUE_GRID * reach * proposal.decrease)
        grids = Grids(max(gradient, here.finest), level, value)
        step = size_of(level) * whole.astype(np.float64)
        trial = Trial(whole, step, reach * length, size, proposal.losses_change(step), is_jump)
        return trial, here._replace(grids=grids, coarseness=coarser)

    def _accept(self, there: Position, trial: Trial) -> Position:
        there = self._sharpen(there._replace(has_failed=False))
        ratio = clamp(self._size(there) / max(trial.size, sys.float_info.min), _BEST_RATE, 1)
        rate = math.sqrt(there.rate * ratio)
        return there._replace(rate=rate, radius=_GROWTH * there.radius, failures=0)

    def _reject(self, here: Position, trial: Trial, has_overflowed: bool) -> Position:
        if trial.is_jump:
            return here._replace(has_failed=True, caution=_GROWTH * here.caution)
        radius = trial.length * (_SHRINKAGE_AFTER_OVERFLOW if has_overflowed else _SHRINKAGE)
        here = here._replace(has_failed=True, radius=radius, failures=here.failures + 1)
        if here.failures <= _FORGIVEN:
            return here
        self._curvature.keep(len(self._curvature.steps) // 2)
        return self._refine(here, here.grids.gradient - _REFINEMENT)

    def _learn(self, trial: Trial, change: Floats, grids: Grids, fall: float) -> None:
        """Give B the pair, unless it is lost in the rounding of the m_i."""
        change = np.ldexp(change, -self._exponents)
        signal = max(_norm(change), _norm(trial.foreseen))
        if not self._grids.width_for(signal) <= _HALF_CELL * size_of(grids.gradient):
            self._curvature.learn(trial.step, change, trial.foreseen, fall)

    def _sharpen(self, here: Position) -> Position:
        """Refine g for as long as it is lost in the rounding of the g_i."""
        while (level := here.grids.gradient) > here.finest:
            size = self._size(here)
            if not size_of(level) > self._grids.width_for(_TOO_NOISY * size):
                break
            wanted = self._grids.level_for(GRADIENT_NOISE * size)
            here = self._refine(here, max(wanted, level - _MOST_REFINEMENT))
        return here

    def _refine(self, here: Position, level: int) -> Position:
        """Try a step of zero, which brings g_i closer to the truth."""
        grids = here.grids._replace(gradient=max(level, here.finest))
        _, change = self._try(here, grids, np.zeros(len(here.x), np.int32))
        return self._moved(here._replace(grids=grids, has_failed=False), here.x, change)

    def _try(self, here: Position, grids: Grids, step: Indices) -> tuple[float, Floats]:
        header = np.array([[here.has_failed, *grids.changes_from(here.grids)]])
        return self._gather(grids, self._trials.encode(header, step[None]), step)

    def _gather(self, grids: Grids, sent: Bytes, step: Indices | None) -> tuple[float, Floats]:
        """The most by which f's change can exceed the trapezoid rule's, and the mean of the m_i."""
        replies = self._exchange.gatherv(sent, self._replies.longest)
        surprises, changes = self._replies.decode(replies, step)
        total = np.einsum("i,ij->j", self._factors, changes)
        change = np.ldexp(total * (size_of(grids.gradient) / self.clients), self._exponents)
        if surprises.max() >= LARGEST:
            return math.inf, change
        return (surprises.mean() + _HALF_CELL) * size_of(grids.value), change

    def _moved(self, here: Position, x: Floats, change: Floats) -> Position:
        losses = here.losses + change
        return here._replace(x=x, losses=losses, estimate=losses + self._penalty.gradient(x))

    def _size(self, here: Position) -> float:
        return _norm(np.ldexp(here.estimate, -self._exponents))

    def _stand_at(self, position: Position) -> None:
        self._position, self.x, self.estimate = position, position.x, position.estimate
        self.is_stuck = position.idle_rounds >= _PATIENCE

    def save(self) -> Arrays:
        state = self._position._asdict() | vars(self._curvature)
        grids = np.array([state.pop("grids")], np.int64)
        state["shared"] = messages.pack([*self._trials.arrays(), grids, self._exponents[None]])
        state["replies"] = messages.pack(self._replies.arrays())
        return {name: np.asarray(value) for name, value in state.items()}

    def restore(self, saved: Arrays) -> None:
        state: Any = {name: each if each.ndim else each.item() for name, each in saved.items()}
        grids, exponents = np.zeros((1, 3), np.int64), self._exponents[None].copy()
        messages.unpack(state["shared"], [*self._trials.arrays(), grids, exponents])
        messages.unpack(state["replies"], self._replies.arrays())
        state["grids"], self._resumed = Grids(*grids[0].tolist()), state["shared"][0]
        self._curvature = Curvature(*map(state.__getitem__, ("shape", "level", "steps", "changes")))
        self._stand_at(Position(*map(state.__getitem__, Position._fields)))
