"""The server half of the adaptive method. A round tries one step:

    s = round(−B⁻¹g), which is broadcast
    the clients return m_i, the change in their gradients, and v_i, which bounds the change in f
    B learns the pair (s, mean of m_i)
    if f is sure to have fallen, x gains s and g gains the mean of m_i

Steps and gradients are rounded, and B is kept, in the coordinates of the run's `Scaling`.
"""

import math

import numpy as np

from detvr_mpi._utils.arrays import NOTHING, Arrays, Bytes, Floats, Indices
from detvr_mpi.coding.arithmetic import LARGEST, clamp
from detvr_mpi.coding.levels import level_of, size_of
from detvr_mpi.methods.adaptive import messages
from detvr_mpi.methods.adaptive.curvature import CompactBfgs, Curvature
from detvr_mpi.methods.adaptive.messages import Grids
from detvr_mpi.methods.adaptive.penalty import Penalty
from detvr_mpi.methods.adaptive.proposals import Landscape, Proposal
from detvr_mpi.methods.base import Exchange, Server
from detvr_mpi.methods.scaling.coordinates import Scaling
from detvr_mpi.objectives import REGULARISERS

# The error that rounding may leave in g, as a share of g; and the share at which g is refined.
_GRADIENT_NOISE = 0.09
_TOO_NOISY = 0.5
# A run that outlasts this many rounds, and two for each feature, is ill-conditioned: that error
# hides its flat directions. From then on the error halves every 1 + d/4 rounds, this often at most.
_USUAL_ROUNDS = 20
_MOST_HALVINGS = 20
# The gradients' grid widens only to stay within this many levels of the one wanted. Rounding to
# the nearest point is unbiased only while the clients' errors are spread over a whole cell.
_SLACK = 3
# The share of the promised decrease that rounding the step may lose; and the grid for the values.
_STEP_LOSS = 0.17
_VALUE_GRID = 0.25
# The first step takes the curvature to be this share of its trace.
_FIRST_LEVEL = 0.25
# After the first rounds, a success may lower that level by this factor, and a failure not at all.
_FASTEST_FALL = 2
# A run is stuck after this many rounds in a row that move x by less than this share of it.
_PATIENCE = 30
_NEGLIGIBLE = 2.0**-46


def _norm(vector: Floats) -> float:
    return math.sqrt(vector @ vector)


class AdaptiveServer(Server):
    """Beyond x and g, its state is:

    losses: the losses' part of g, which is the mean of the g_i
    finest: the level of the finest grid that float64 gradients can fill
    radius: the longest step that is tried, but for a jump
    failures: how many trials in a row have failed, not counting jumps
    rate: the recent ratio of each ‖g‖ to the one before
    coarseness: how much wider than plain rounding would allow the step's grid has been
    caution: how much stiffer than the model a jump takes the losses to be
    """

    state = (
        *Server.state,
        *("losses", "finest", "radius", "rate", "coarseness", "caution"),
        *("has_failed", "failures", "idle_rounds"),
    )
    clients_follow = False
    scaling: Scaling
    _resumed: Bytes | None = None

    def briefing(self) -> Bytes:
        if self._resumed is not None:
            return np.concatenate([messages.RESUMED, self._resumed])
        if not self.scaling.exponents.any():
            return NOTHING
        channel, exponents = messages.exponents(len(self.x)), self.scaling.exponents[None].copy()
        return np.concatenate([messages.FRESH, channel.encode(np.empty((1, 0), int), exponents)])

    def start(self, exchange: Exchange) -> None:
        self._prepare()
        dimension = len(self.x)
        levels = messages.decode_levels(exchange(NOTHING, messages.LEVEL_SIZE))
        gradient_size = math.sqrt(np.mean([size_of(level) ** 2 for level in levels]))
        no_pairs = np.empty((0, dimension))
        self._curvature = Curvature(self.scaling.prior, _FIRST_LEVEL, no_pairs, no_pairs)
        self.radius, self.rate, self.coarseness = math.inf, 0.3, 1.0
        self.caution, self.has_failed, self.failures, self.idle_rounds = 1.0, False, 0, 0
        self.finest = level_of(self._grid_for(gradient_size * 2.0**-56))

        level = level_of(self._grid_for(_GRADIENT_NOISE * gradient_size / 2))
        self._grids = Grids(level, level, 2 * level)
        broadcast = messages.encode_levels([level])
        self.losses = np.zeros(dimension)
        self._move(self.x, self._gather(exchange, broadcast)[1])
        self._sharpen(exchange)

    def step(self, round_number: int, exchange: Exchange) -> None:
        proposal, is_jump = self._propose()
        if not 0 < proposal.decrease < math.inf:
            self.is_stuck = True
            return
        size, length = _norm(proposal.gradient), _norm(proposal.step)
        reach = 1.0 if is_jump or length <= self.radius else self.radius / length
        step_level, whole = self._round_step(proposal.model, reach * proposal.step)
        value_level = level_of(_VALUE_GRID * reach * proposal.decrease)
        grids = Grids(self._gradient_level(size, round_number), step_level, value_level)
        step = size_of(step_level) * whole.astype(np.float64)
        foreseen = proposal.losses_change(step)
        del proposal  # Its model can be large.

        surprise, change = self._try(exchange, grids, whole)

        x, losses, trial = self.x, self.losses, self.x + np.ldexp(step, -self.exponents)
        there = losses + change + self._penalty.gradient(trial)
        self.has_failed = not (self.estimate + there) @ (trial - x) / 2 + surprise < 0
        fall = math.inf if round_number <= 3 else 1 if self.has_failed else _FASTEST_FALL
        if not self.has_failed:
            self._advance(exchange, trial, change, size)
            change = self.losses - losses
        elif is_jump:
            self.caution *= 2
        else:
            self._retreat(exchange, reach * length * (0.5 if surprise < math.inf else 0.1))

        change = np.ldexp(change, -self.exponents)
        signal = max(_norm(change), _norm(foreseen))
        is_lost_in_rounding = self._grid_for(signal) <= size_of(grids.gradient) / 2
        if surprise < math.inf and not is_lost_in_rounding:
            self._curvature.learn(step, change, foreseen, fall)
        is_idle = (np.abs(self.x - x) <= _NEGLIGIBLE * np.abs(x)).all()
        self.idle_rounds = self.idle_rounds + 1 if is_idle else 0
        self.is_stuck = self.idle_rounds >= _PATIENCE

    def _advance(self, exchange: Exchange, trial: Floats, change: Floats, size: float) -> None:
        """Accept a trial, which was made from a g of this size."""
        self._move(trial, change)
        self._sharpen(exchange)
        self.rate = math.sqrt(self.rate * clamp(self._size() / max(size, 1e-300), 0.05, 1))
        self.radius, self.failures = 2 * self.radius, 0

    def _retreat(self, exchange: Exchange, radius: float) -> None:
        self.radius, self.failures = radius, self.failures + 1
        if self.failures > 2:  # Either g or B may be at fault.
            self._refine(exchange, self._grids.gradient - 2)
            self._curvature.keep(len(self._curvature.steps) // 2)

    def _propose(self) -> tuple[Proposal, bool]:
        """The step to try, and whether it is a jump."""
        landscape = Landscape(self.x, self.losses, self.exponents, self._curvature, self._penalty)
        usual = landscape.newton(self.x)
        may_jump = not (self.has_failed or self.failures) and len(self._curvature.steps) > 0
        jump = landscape.jump(usual, self.caution) if may_jump else None
        return jump or usual, jump is not None

    def _gradient_level(self, size: float, round_number: int) -> int:
        """The grid for the gradients at the end of a step from a g of this size."""
        overdue = round_number - _USUAL_ROUNDS - 2 * len(self.x)
        noise = _GRADIENT_NOISE / 2 ** clamp(overdue / (1 + len(self.x) / 4), 0, _MOST_HALVINGS)
        wanted = level_of(self._grid_for(noise * size * math.sqrt(self.rate)))
        return max(min(wanted, self._grids.gradient), wanted - _SLACK, self.finest)

    def _round_step(self, model: CompactBfgs, ideal: Floats) -> tuple[int, Indices]:
        """The coarsest grid, as a level, that keeps most of the decrease; and the step on it."""
        allowed = _STEP_LOSS * ideal @ model.times(ideal)
        plain = math.sqrt(12 * abs(allowed) / model.diagonal.sum())
        level = level_of(plain * self.coarseness)
        for _ in range(12):
            whole = model.nearest(ideal / size_of(level)).clip(-LARGEST, LARGEST)
            error = size_of(level) * whole - ideal
            excess = error @ model.times(error) / allowed
            if excess <= 1.5:
                break
            level -= max(1, level_of(excess) // 2)
        if plain > 0:
            self.coarseness = float(size_of(level) / plain / math.sqrt(clamp(excess, 0.25, 1.5)))
        return level, np.nan_to_num(whole).astype(np.int32)

    def _sharpen(self, exchange: Exchange) -> None:
        """Refine g for as long as it is lost in the rounding of the g_i."""
        while self._grids.gradient > self.finest:
            size = self._size()
            if not size_of(self._grids.gradient) > self._grid_for(_TOO_NOISY * size):
                return
            wanted = level_of(self._grid_for(_GRADIENT_NOISE * size))
            self._refine(exchange, max(wanted, self._grids.gradient - 8))

    def _refine(self, exchange: Exchange, level: int) -> None:
        """Try a step of zero, which brings g_i closer to the truth."""
        grids = self._grids._replace(gradient=max(level, self.finest))
        self._move(self.x, self._try(exchange, grids, np.zeros(len(self.x), np.int32))[1])
        self.has_failed = False

    def _try(self, exchange: Exchange, grids: Grids, step: Indices) -> tuple[float, Floats]:
        header = np.array([[self.has_failed, *grids.changes_from(self._grids)]])
        self._grids = grids
        return self._gather(exchange, self._trials.encode(header, step[None]), step)

    def _gather(
        self, exchange: Exchange, broadcast: Bytes, step: Indices | None = None
    ) -> tuple[float, Floats]:
        """The most by which f's change can exceed the trapezoid rule's, and the mean of the m_i."""
        replies = exchange.gatherv(broadcast, self._replies.longest)
        surprises, changes = self._replies.decode(replies, step)
        total = np.einsum("i,ij->j", self._factors, changes)
        change = np.ldexp(total * (size_of(self._grids.gradient) / self.clients), self.exponents)
        if surprises.max() >= LARGEST:
            return math.inf, change
        return (surprises.mean() + 0.5) * size_of(self._grids.value), change

    def _move(self, x: Floats, change: Floats) -> None:
        self.x, self.losses = x, self.losses + change
        self.estimate = self.losses + self._penalty.gradient(x)

    def _size(self) -> float:
        return _norm(np.ldexp(self.estimate, -self.exponents))

    def _grid_for(self, noise: float) -> float:
        """The grid on which the clients' rounding leaves an error of about this norm in g.

        With many clients the grid is wider than most changes, and their errors cancel less well.
        """
        independent = min(self.clients, math.sqrt(20 * self.clients))
        return noise * math.sqrt(12 * independent / len(self.x))

    def _prepare(self) -> None:
        problem, dimension = self.problem, len(self.x)
        self.exponents = self.scaling.exponents
        regulariser = None if problem.objective else REGULARISERS[problem.regulariser]
        self._penalty = Penalty(regulariser, problem.lam, problem.intercept)
        self._factors = messages.grid_factors(self.settings.seed, 0, self.clients)
        self._trials = messages.trials(dimension)
        self._replies = messages.replies(self.clients, dimension)

    def save(self) -> Arrays:
        learnt = {name: np.asarray(value) for name, value in vars(self._curvature).items()}
        shared = [*self._trials.arrays(), np.array([self._grids], np.int64), self.exponents[None]]
        packed = {"shared": messages.pack(shared), "replies": messages.pack(self._replies.arrays())}
        return super().save() | learnt | packed

    def restore(self, saved: Arrays) -> None:
        super().restore(saved)
        self._prepare()
        self._curvature = Curvature(
            saved["shape"], float(saved["level"]), saved["steps"], saved["changes"]
        )
        grids = np.zeros((1, 3), np.int64)
        messages.unpack(
            saved["shared"], [*self._trials.arrays(), grids, self.exponents[None].copy()]
        )
        messages.unpack(saved["replies"], self._replies.arrays())
        self._grids, self._resumed = Grids(*grids[0].tolist()), saved["shared"][0]
